//! Sends frames through a virtual link, and counts those that come out.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use sidestep_proto::v1;

use crate::{Endpoint, Lab};

/// Two local addresses, and the EtherType that IEEE 802 sets aside for experiments.
const HEADER: [u8; 14] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5];
const FRAME_BYTES: usize = 64;
const LONGEST_STREAM: Duration = Duration::from_secs(300);
/// After the last frame is sent, how long a silence means that it is lost.
const STRAGGLER_TIME: Duration = Duration::from_secs(1);

/// The hosts at the two ends of a virtual link.
#[derive(Clone)]
pub struct Circuit {
    pub ends: [Endpoint; 2],
}

impl Lab {
    /// The hosts of a network's virtual link.
    pub fn circuit(&self, network: &v1::Network, route: &v1::Route) -> Result<Circuit> {
        let end = |node: &String, attachment: &Option<v1::Attachment>| {
            let switch = network.nodes.iter().find(|placed| placed.name == *node);
            let (switch, attachment) = switch
                .zip(attachment.as_ref())
                .with_context(|| format!("{node} is not attached"))?;
            let vlan = attachment.vlan.map(u16::try_from).transpose()?;
            anyhow::Ok(self.endpoint(&switch.at, &attachment.port)?.on_vlan(vlan))
        };
        Ok(Circuit {
            ends: [
                end(&route.from, &route.from_attachment)?,
                end(&route.to, &route.to_attachment)?,
            ],
        })
    }
}

/// A frame that no other probe sends, whose last eight bytes are left for a number.
fn unique_frame() -> Vec<u8> {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    let mut frame =
        [&HEADER[..], &std::process::id().to_be_bytes(), &COUNT.fetch_add(1, SeqCst).to_be_bytes()]
            .concat();
    frame.resize(FRAME_BYTES, 0);
    frame
}

impl Circuit {
    pub fn reversed(&self) -> Self {
        Self { ends: [self.ends[1].clone(), self.ends[0].clone()] }
    }

    /// Whether `frame` comes out at the far end, unchanged, within `patience`.
    pub fn carries(&self, frame: &[u8], patience: Duration) -> Result<bool> {
        let deadline = Instant::now() + patience;
        self.ends[0].send(frame)?;
        while let Some(received) =
            self.ends[1].receive(deadline.saturating_duration_since(Instant::now()))?
        {
            if received == frame {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// The time for a frame to go there and another to come back, if both do.
    pub fn ping(&self, patience: Duration) -> Result<Option<Duration>> {
        let start = Instant::now();
        let answered = self.carries(&unique_frame(), patience)?
            && self.reversed().carries(&unique_frame(), patience)?;
        Ok(answered.then(|| start.elapsed()))
    }

    /// Starts sending numbered frames from the first end to the second.
    pub fn stream(&self, per_second: u32) -> Stream {
        let (shared, frame) = (Arc::new(Shared::default()), unique_frame());
        let [from, to] = self.ends.clone();
        let (sending, receiving) = ((shared.clone(), frame.clone()), shared.clone());
        let sender = thread::spawn(move || sending.0.send(&from, sending.1, per_second));
        let receiver = thread::spawn(move || receiving.receive(&to, &frame[..FRAME_BYTES - 8]));
        Stream { shared, per_second, threads: Some((sender, receiver)) }
    }
}

#[derive(Default)]
struct Shared {
    sent: AtomicU64,
    /// One more than the highest number received.
    reached: AtomicU64,
    stop: AtomicBool,
    all_sent: AtomicBool,
}

impl Shared {
    /// Keeps to the clock: after a stall it catches up, so that a count of frames is a time.
    fn send(&self, from: &Endpoint, mut frame: Vec<u8>, per_second: u32) -> Result<()> {
        let (start, gap) = (Instant::now(), Duration::from_secs(1) / per_second);
        for number in
            (0..).take_while(|&number| !self.stop.load(SeqCst) && gap * number < LONGEST_STREAM)
        {
            thread::sleep((gap * number).saturating_sub(start.elapsed()));
            frame[FRAME_BYTES - 8..].copy_from_slice(&u64::from(number).to_be_bytes());
            from.send(&frame)?;
            self.sent.fetch_add(1, SeqCst);
        }
        Ok(())
    }

    /// Returns how many distinct frames came.
    fn receive(&self, to: &Endpoint, prefix: &[u8]) -> Result<u64> {
        let (mut numbers, mut last_heard) = (HashSet::new(), Instant::now());
        loop {
            if !self.all_sent.load(SeqCst) {
                last_heard = Instant::now();
            } else if numbers.len() as u64 == self.sent.load(SeqCst)
                || last_heard.elapsed() > self.patience()
            {
                return Ok(numbers.len() as u64);
            }
            let frame = to.receive(Duration::from_millis(10))?.unwrap_or_default();
            if let Some(number) = frame.strip_prefix(prefix).and_then(|rest| rest.first_chunk()) {
                numbers.insert(*number);
                self.reached.fetch_max(u64::from_be_bytes(*number) + 1, SeqCst);
                last_heard = Instant::now();
            }
        }
    }

    /// Once the last frame is in, only one that it overtook can still come.
    fn patience(&self) -> Duration {
        if self.reached.load(SeqCst) == self.sent.load(SeqCst) {
            STRAGGLER_TIME / 20
        } else {
            STRAGGLER_TIME
        }
    }
}

type Threads = (JoinHandle<Result<()>>, JoinHandle<Result<u64>>);

/// Numbered frames on their way. Dropping it stops them.
pub struct Stream {
    shared: Arc<Shared>,
    per_second: u32,
    threads: Option<Threads>,
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tally {
    pub sent: u64,
    pub lost: u64,
    /// The time that the lost frames took to send.
    pub outage: Duration,
}

impl Tally {
    pub fn median_outage(tallies: &[Self]) -> Duration {
        let mut outages: Vec<_> = tallies.iter().map(|tally| tally.outage).collect();
        outages.sort_unstable();
        let at = |position: usize| outages.get(position).copied().unwrap_or_default();
        (at(outages.len() / 2) + at(outages.len().saturating_sub(1) / 2)) / 2
    }
}

impl Stream {
    pub fn sent(&self) -> u64 {
        self.shared.sent.load(SeqCst)
    }

    /// Waits until a frame sent `frames` from now, or later, has arrived.
    pub fn run_for(&self, frames: u64) -> Result<()> {
        let goal = self.sent() + frames;
        crate::wait_until("frames arrive", || Ok(self.shared.reached.load(SeqCst) > goal))
    }

    pub fn finish(mut self) -> Result<Tally> {
        let (sender, receiver) = self.threads.take().context("the stream has ended")?;
        self.shared.stop.store(true, SeqCst);
        sender.join().map_err(|_| anyhow!("the sender panicked"))??;
        self.shared.all_sent.store(true, SeqCst);
        let lost =
            self.sent() - receiver.join().map_err(|_| anyhow!("the receiver panicked"))??;
        Ok(Tally { sent: self.sent(), lost, outage: Duration::from_secs(lost) / self.per_second })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        self.shared.all_sent.store(true, SeqCst);
    }
}
