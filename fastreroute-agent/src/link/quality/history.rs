//! Works out the loss on one direction of a link from the far end's reports.
//!
//! The two ends cannot read their counters at the same moment. So a period counts only the frames
//! that were certainly sent in it, against all that may have been received in it. That gives a lower
//! bound on the loss, however late either agent runs, and frames in flight never look lost.
//!
//! ```text
//! far end     ......... checkpoint.sent ==================== sent ..........
//!                      /                                         \
//! this end    checkpoint.received ================================ received
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use tokio::time::Instant;

use crate::dataplane::wire_format::{Basis, Counts};

pub(super) const KEPT: Duration = Duration::from_secs(60);
/// Two periods count as separate only if this long lies between them, so that one brief outage
/// cannot fall in both.
const GAP: Duration = Duration::from_millis(400);
/// A period that starts this soon after a fault may count frames from a checkpoint before its end.
const AFTER_FAULT: Duration = Duration::from_secs(1);
/// A figure covers the shortest of these periods, in seconds, in which enough frames were lost.
const FIGURE_PERIODS: [u64; 6] = [1, 2, 4, 8, 15, 30];
const ENOUGH_LOST: u32 = 30;
/// Loss has ended if there was none for at least this many seconds.
const LEAST_CLEAN_PERIOD: u64 = 8;
/// The interfaces' loss is believed if it is at most this many times that of the synthetic frames.
/// The margin is wide, because those are few, and mostly small.
const CONFIRMING_FACTOR: f64 = 10.0;
/// Random loss of up to a half leaves at least one lost frame in this many between two that arrive.
const LOST_PER_SINGLE_LOSS: u32 = 4;

/// The frames that were sent in a period, and how many of them were lost.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Loss {
    pub sent: u32,
    pub lost: u32,
}

impl Loss {
    fn of(sent: u32, received: u32) -> Self {
        Self { sent, lost: sent.saturating_sub(received) }
    }

    pub(super) fn ratio(self) -> f64 {
        f64::from(self.lost) / f64::from(self.sent.max(1))
    }

    /// Returns whether enough frames were sent to measure a loss of this ratio.
    pub(super) fn would_show(self, ratio: f64) -> bool {
        f64::from(self.sent) * ratio >= f64::from(ENOUGH_LOST)
    }

    /// Returns a ratio that the true one is very likely to exceed, as it is two standard deviations
    /// below the measured one.
    fn at_least(self) -> f64 {
        let lost = f64::from(self.lost);
        (lost - 2.0 * lost.sqrt()).max(0.0) / f64::from(self.sent.max(1))
    }
}

/// The counts of synthetic frames. Like all counts here, they wrap around.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Synthetic {
    pub frames: Counts,
    /// The frames that were lost although those sent just before and after them arrived.
    pub lost_singly: u32,
}

/// The counts when one report arrived.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sample {
    pub at: Instant,
    /// The time at which the far end sent the batch, by its own clock.
    pub batch: u32,
    pub synthetic: Synthetic,
    /// The far end's count of traffic before it sent the report, and this end's after it arrived.
    pub traffic: Counts,
    /// An earlier count of this end's, and the far end's count after it had heard of that one.
    pub checkpoint: Counts,
}

/// The samples of the last minute, oldest first.
#[derive(Default)]
pub(super) struct History {
    samples: VecDeque<Sample>,
    pub basis: Basis,
    /// When the link last had a fault, such as BFD being down.
    pub fault_at: Option<Instant>,
}

/// The positions of the first and the last sample of a period.
type Period = (usize, usize);

impl History {
    /// Adds a sample. It replaces one from the same batch, which has a looser bound on the loss.
    pub(super) fn push(&mut self, sample: Sample) {
        self.samples.pop_back_if(|last| last.batch == sample.batch);
        while self.samples.front().is_some_and(|oldest| sample.at - oldest.at > KEPT) {
            self.samples.pop_front();
        }
        self.samples.push_back(sample);
    }

    pub(super) fn clear(&mut self) {
        self.samples.clear();
    }

    /// Returns whether the samples reach back nearly as far as they can.
    pub(super) fn is_full(&self) -> bool {
        let ends = self.samples.front().zip(self.samples.back());
        ends.is_some_and(|(oldest, newest)| newest.at - oldest.at >= KEPT * 3 / 4)
    }

    /// Returns the last sample that is at least `length` older than the one at `end`.
    fn before(&self, end: usize, length: Duration) -> Option<usize> {
        let end = self.samples[end].at;
        self.samples.partition_point(|sample| sample.at + length <= end).checked_sub(1)
    }

    /// Returns the latest period of this length, or as much of it as there is.
    fn latest(&self, length: Duration) -> Option<Period> {
        let end = self.samples.len().checked_sub(1).filter(|&end| end > 0)?;
        Some((self.before(end, length).unwrap_or(0), end))
    }

    fn traffic(&self, (start, end): Period) -> Loss {
        let counts = self.samples[end].traffic.since(self.samples[start].checkpoint);
        Loss::of(counts.sent, counts.received)
    }

    fn synthetic(&self, (start, end): Period) -> Loss {
        let counts = self.samples[end].synthetic.frames.since(self.samples[start].synthetic.frames);
        Loss::of(counts.sent, counts.received)
    }

    /// Returns whether synthetic frames were lost one at a time, and not only in runs.
    fn is_random(&self, period: Period) -> bool {
        let [first, last] = [period.0, period.1].map(|at| self.samples[at].synthetic.lost_singly);
        let singly = last.wrapping_sub(first);
        singly >= 2 && singly.saturating_mul(LOST_PER_SINGLE_LOSS) >= self.synthetic(period).lost
    }

    /// Returns the loss in `period` that can be believed. `context` is a period that includes it.
    fn loss(&self, period: Period, context: Period) -> Loss {
        let (traffic, synthetic) = (self.traffic(period), self.synthetic(period));
        // A cut that BFD finds is a failure, and not loss. But heavy loss makes BFD fail too.
        let start = self.samples[period.0].at;
        let has_fault = self.fault_at.is_some_and(|at| start <= at + AFTER_FAULT);
        let traffic = if has_fault && !self.is_random(context) {
            Loss { lost: 0, ..traffic }
        } else if self.basis == Basis::Frames {
            let sent = traffic.sent.saturating_add(synthetic.sent);
            Loss { sent, lost: traffic.lost.saturating_add(synthetic.lost) }
        } else if CONFIRMING_FACTOR * self.synthetic(context).ratio() >= traffic.ratio() {
            traffic
        } else {
            // An interface's counters also count frames that the carrier keeps for itself, and count
            // merged packets once. So their loss is believed only if synthetic frames are lost too.
            Loss { lost: 0, ..traffic }
        };
        // An overloaded switch loses synthetic frames too, but in runs and not one at a time.
        let synthetic =
            if self.is_random(period) { synthetic } else { Loss { lost: 0, ..synthetic } };
        // A long delay loosens the bound on the traffic's loss, and leaves the synthetic one exact.
        let rank = |loss: Loss| (loss.at_least(), loss.sent);
        if rank(synthetic) > rank(traffic) { synthetic } else { traffic }
    }

    /// Returns the loss in the latest period of this length.
    pub(super) fn loss_in(&self, length: Duration) -> Option<Loss> {
        self.latest(length).map(|period| self.loss(period, period))
    }

    /// Returns the loss to report.
    pub(super) fn figure(&self) -> Option<Loss> {
        let loss_in = |seconds| self.loss_in(Duration::from_secs(seconds));
        let mut losses = FIGURE_PERIODS.into_iter().filter_map(loss_in);
        let loss = losses.find(|it| it.lost >= ENOUGH_LOST).or(self.loss_in(KEPT))?;
        let longer = FIGURE_PERIODS.into_iter().filter(|&it| it >= LEAST_CLEAN_PERIOD);
        let mut clean = longer.filter_map(loss_in).filter(|it| it.lost == 0);
        Some(clean.find(|it| it.would_show(loss.ratio())).unwrap_or(loss))
    }

    /// Returns whether the loss was over `threshold` in the latest period of this length, and also
    /// in a separate one before it.
    pub(super) fn stays_over(&self, threshold: f64, length: Duration) -> bool {
        let periods = || {
            let (start, end) = self.latest(length)?;
            let begins = self.samples[start].checkpoint.sent;
            let ends_before =
                |&at: &usize| begins.wrapping_sub(self.samples[at].traffic.sent).cast_signed() >= 0;
            let earlier_end = (0..=self.before(start, GAP)?).rev().find(ends_before)?;
            Some([(self.before(earlier_end, length)?, earlier_end), (start, end)])
        };
        periods().is_some_and(|both @ [(first, _), (_, last)]| {
            both.into_iter().all(|period| self.loss(period, (first, last)).at_least() >= threshold)
        })
    }

    /// Returns whether there is a sign of loss that only more synthetic frames can confirm.
    pub(super) fn has_sign_of_loss(&self) -> bool {
        self.latest(KEPT / 2).is_some_and(|period| {
            let traffic = self.traffic(period);
            self.synthetic(period).lost > 0
                || self.basis == Basis::Interface && traffic.lost >= 2 && traffic.ratio() >= 2e-4
        })
    }
}
