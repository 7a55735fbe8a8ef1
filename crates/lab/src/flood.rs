//! Bursts of large frames, which fill a link or a booking.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crate::Endpoint;

const LONGEST_FLOOD: Duration = Duration::from_secs(3600);

/// A thread that sends frames until this is dropped.
pub struct Flood {
    stop: Arc<AtomicBool>,
    sender: Option<JoinHandle<()>>,
}

impl Flood {
    pub const FRAME_BYTES: usize = 1400;

    /// Sends `bits_per_second` in this many bursts a second. The frames are of an EtherType that is
    /// set aside for experiments, so no host answers them.
    pub fn start(from: Endpoint, bits_per_second: u64, bursts_per_second: u32) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let (is_stopped, gap) = (stop.clone(), Duration::from_secs(1) / bursts_per_second);
        let frames =
            bits_per_second / u64::from(bursts_per_second) / (8 * Self::FRAME_BYTES as u64);
        let sender = thread::spawn(move || {
            let (start, mut frame) =
                (Instant::now(), vec![2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 8, 0x88, 0xb6]);
            frame.resize(Self::FRAME_BYTES, 0);
            while !is_stopped.load(Ordering::SeqCst) && start.elapsed() < LONGEST_FLOOD {
                let began = Instant::now();
                (0..frames).for_each(|_| _ = from.send(&frame));
                thread::sleep(gap.saturating_sub(began.elapsed()));
            }
        });
        Self { stop, sender: Some(sender) }
    }
}

impl Drop for Flood {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::SeqCst);
        _ = self.sender.take().map(JoinHandle::join);
    }
}
