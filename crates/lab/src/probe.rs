//! Sends frames through a virtual link, and counts those that come out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use sidestep_proto::v1;

use crate::{Endpoint, Lab};

/// The Ethernet header of a probe: two local addresses, and the EtherType that IEEE 802 sets aside
/// for experiments.
const HEADER: [u8; 14] = [2, 0, 0, 0, 0, 2, 2, 0, 0, 0, 0, 1, 0x88, 0xb5];
const FRAME_BYTES: usize = 64;
const LONGEST_STREAM: Duration = Duration::from_secs(300);
/// How long to wait for outstanding frames after the last one is sent, before they count as lost.
const STRAGGLER_TIMEOUT: Duration = Duration::from_secs(1);

/// The hosts at the two ends of a virtual link.
#[derive(Clone)]
pub struct Circuit {
    pub ends: [Endpoint; 2],
}

impl Lab {
    /// Opens the hosts' interfaces at the two ends of a network's virtual link.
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

/// Returns a frame that no other probe sends. Its last eight bytes are left for a sequence number.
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

    /// Sends `frame`, and returns whether it comes out at the far end, unchanged, within `timeout`.
    pub fn carries(&self, frame: &[u8], timeout: Duration) -> Result<bool> {
        let deadline = Instant::now() + timeout;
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

    /// Sends a frame in each direction, and returns the time that they took, or `None` if one is
    /// lost.
    pub fn ping(&self, timeout: Duration) -> Result<Option<Duration>> {
        let start = Instant::now();
        let answered = self.carries(&unique_frame(), timeout)?
            && self.reversed().carries(&unique_frame(), timeout)?;
        Ok(answered.then(|| start.elapsed()))
    }

    /// Starts sending numbered frames from the first end to the second.
    pub fn stream(&self, per_second: u32) -> Stream {
        self.stream_of(unique_frame(), per_second)
    }

    /// Works like [`Self::stream`], with frames from one Ethernet address to another.
    #[doc(hidden)]
    pub fn stream_between(&self, from: [u8; 6], to: [u8; 6], per_second: u32) -> Stream {
        self.stream_of([&to, &from, &unique_frame()[12..]].concat(), per_second)
    }

    fn stream_of(&self, frame: Vec<u8>, per_second: u32) -> Stream {
        let shared = Arc::new(Shared::default());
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
    /// One more than the highest sequence number received.
    reached: AtomicU64,
    stop: AtomicBool,
    all_sent: AtomicBool,
}

impl Shared {
    /// Sends frames on a fixed schedule, and catches up after a stall, so that a count of lost
    /// frames measures a time.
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

    /// Receives until the stream ends.
    fn receive(&self, to: &Endpoint, prefix: &[u8]) -> Result<Arrivals> {
        let (mut arrivals, mut last_heard) = (Arrivals::default(), Instant::now());
        loop {
            if !self.all_sent.load(SeqCst) {
                last_heard = Instant::now();
            } else if arrivals.distinct == self.sent.load(SeqCst)
                || last_heard.elapsed() > self.straggler_timeout()
            {
                return Ok(arrivals);
            }
            let frame = to.receive(Duration::from_millis(10))?.unwrap_or_default();
            if let Some(number) = frame.strip_prefix(prefix).and_then(|rest| rest.first_chunk()) {
                arrivals.record(u64::from_be_bytes(*number));
                self.reached.store(arrivals.has_arrived.len() as u64, SeqCst);
                last_heard = Instant::now();
            }
        }
    }

    /// Returns how long to wait for outstanding frames. Once the last frame has arrived, only
    /// reordered frames can still come, so the wait is shorter.
    fn straggler_timeout(&self) -> Duration {
        if self.reached.load(SeqCst) == self.sent.load(SeqCst) {
            STRAGGLER_TIMEOUT / 20
        } else {
            STRAGGLER_TIMEOUT
        }
    }
}

/// The frames of a stream that have arrived so far.
#[derive(Default)]
struct Arrivals {
    /// An item for each sequence number up to the highest that has arrived.
    has_arrived: Vec<bool>,
    distinct: u64,
    duplicated: u64,
    reordered: u64,
    /// The most by which a frame's number was below the highest when it arrived.
    furthest_behind: u64,
}

impl Arrivals {
    fn record(&mut self, number: u64) {
        let behind = (self.has_arrived.len() as u64).saturating_sub(number + 1);
        self.has_arrived.resize(self.has_arrived.len().max(number as usize + 1), false);
        if std::mem::replace(&mut self.has_arrived[number as usize], true) {
            self.duplicated += 1;
        } else {
            self.distinct += 1;
            self.reordered += u64::from(behind > 0);
            self.furthest_behind = self.furthest_behind.max(behind);
        }
    }
}

type Threads = (JoinHandle<Result<()>>, JoinHandle<Result<Arrivals>>);

/// A running stream of numbered frames. Dropping it stops the stream.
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
    /// The number of times that a frame arrived again.
    pub duplicated: u64,
    /// The frames that arrived after a later one.
    pub reordered: u64,
    /// The longest time between sending a frame and sending one that overtook it.
    pub deepest_reordering: Duration,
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
        let Arrivals { distinct, duplicated, reordered, furthest_behind, .. } =
            receiver.join().map_err(|_| anyhow!("the receiver panicked"))??;
        let (sent, lost) = (self.sent(), self.sent() - distinct);
        let [outage, deepest_reordering] =
            [lost, furthest_behind].map(|frames| Duration::from_secs(frames) / self.per_second);
        Ok(Tally { sent, lost, outage, duplicated, reordered, deepest_reordering })
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.shared.stop.store(true, SeqCst);
        self.shared.all_sent.store(true, SeqCst);
    }
}
