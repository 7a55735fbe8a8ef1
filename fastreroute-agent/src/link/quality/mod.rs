//! Measures the loss and the delay of one link, after RFC 6374. It does no I/O.
//!
//! Each end sends batches of synthetic frames, each of which holds a [`Report`] of that end's
//! counters. The receiver works out the loss of that direction in `history`, grades it in `verdict`,
//! and returns the grade in its own reports. So both ends act alike, with no controller.

mod history;
#[cfg(test)]
mod tests;
mod verdict;

use std::collections::VecDeque;
use std::time::Duration;

use sidestep_proto::v1;
use tokio::time::Instant;

use self::history::{History, Sample, Synthetic};
use self::verdict::Verdict;
use crate::dataplane::wire_format::{Basis, Checkpoint, Counts, Grade, Report};
use crate::settings::LossThresholds;

/// A link is busy if it has carried more frames than this since the last tick, in both directions
/// together. That is more than the agents' own frames on an idle link.
const BUSY_FRAMES: u32 = 20;
/// The size of a batch on a busy link, of which at least one frame is very likely to arrive.
const SMALL_BATCH: u32 = 3;
/// The size of a batch while there is a sign of loss, which makes 100 frames a second.
const LARGE_BATCH: u32 = 25;
/// Each frame of a batch needs this much of the line rate, so that batches take 2% of it at most.
const LINE_RATE_PER_FRAME: u64 = 640_000;
/// A longer gap in the numbers is an outage or a stalled agent, and not a measure of loss.
const LONGEST_GAP: u32 = 8 * LARGE_BATCH;
/// A link that sends no report for this long is not measured.
const SILENCE: Duration = Duration::from_secs(25);
/// The delay is the least of this many, which leaves out the time that an agent was late.
const DELAYS_KEPT: usize = 8;

/// A reading of a link's counters at this end.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    pub frames: Option<Counts>,
    pub interface: Option<Counts>,
    /// The drops of the link's queue for booked traffic, whose frames have been counted as sent.
    pub queue_drops: u32,
}

impl Reading {
    fn best_basis(self) -> Basis {
        match (self.frames, self.interface) {
            (Some(_), Some(_)) => Basis::Frames,
            (None, Some(_)) => Basis::Interface,
            (_, None) => Basis::None,
        }
    }

    fn counts(self, basis: Basis) -> Counts {
        let counts = match basis {
            Basis::Frames => self.frames,
            Basis::Interface => self.interface,
            Basis::None => None,
        };
        counts.unwrap_or_default()
    }
}

#[derive(Default)]
pub(crate) struct Quality {
    /// Identifies a run of this end's counters in which they can be compared.
    epoch: u32,
    /// The counters at the last tick.
    last_reading: Reading,
    last_sequence: u32,
    /// The far end's latest report, and when it arrived.
    far: Option<(Report, Instant)>,
    /// Whether the counters have yet to be read after that report.
    needs_reading: bool,
    /// The checkpoint for the far end's history.
    checkpoint: Option<Checkpoint>,
    /// The batch that the checkpoint is from.
    checkpointed: Option<u32>,
    synthetic: Synthetic,
    history: History,
    /// The latest differences between this clock at a report's arrival and the far clock at its
    /// departure, in microseconds.
    transit_times: VecDeque<i32>,
    incoming: Verdict,
    /// The far end's grade of the outgoing direction, with its loss.
    outgoing: (Grade, f32),
}

impl Quality {
    /// Forgets the counts at both ends, because frames may have been lost for a reason other than
    /// the link's quality. The grades stay.
    pub(crate) fn restart(&mut self) {
        self.epoch = fastrand::u32(1..);
        self.history.clear();
        self.checkpoint = None;
    }

    /// Notes that the link has a fault, though reports may still cross it.
    pub(crate) fn note_fault(&mut self, now: Instant) {
        self.history.fault_at = Some(now);
    }

    /// Returns whether a report has arrived within this time.
    pub(crate) fn has_heard_within(&self, time: Duration, now: Instant) -> bool {
        self.far.is_some_and(|(_, at)| now < at + time)
    }

    /// Takes in one synthetic frame, which arrived at `clock_micros` on this machine's clock.
    pub(crate) fn on_report(&mut self, report: Report, at: Instant, clock_micros: u32) {
        let previous = self.far.map(|(previous, _)| previous);
        let Some(previous) = previous.filter(|it| it.epoch == report.epoch) else {
            if previous.is_none() {
                // The far end remembers the verdict of an agent that has restarted.
                (self.incoming.grade, self.incoming.loss) = report.outgoing;
            }
            self.history.clear();
            return self.begin_batch(report, at, clock_micros);
        };
        let step = report.sequence.wrapping_sub(previous.sequence);
        let Synthetic { frames, lost_singly } = &mut self.synthetic;
        frames.received = frames.received.wrapping_add(1);
        if step.cast_signed() <= 0 {
            // This frame was overtaken, and so was not lost after all.
            return;
        }
        frames.sent = frames.sent.wrapping_add(step);
        if report.sent_at_micros == previous.sent_at_micros {
            *lost_singly = lost_singly.wrapping_add(u32::from(step == 2));
            (self.far, self.needs_reading) = (Some((report, at)), true);
        } else {
            if step > LONGEST_GAP {
                self.history.clear();
            }
            self.begin_batch(report, at, clock_micros);
        }
    }

    fn begin_batch(&mut self, report: Report, at: Instant, clock_micros: u32) {
        self.far = Some((report, at));
        self.needs_reading = true;
        self.outgoing = report.incoming.unwrap_or(self.outgoing);
        self.transit_times
            .push_front(clock_micros.wrapping_sub(report.sent_at_micros).cast_signed());
        self.transit_times.truncate(DELAYS_KEPT);
    }

    /// Returns whether the counters should be read now, and given to [`Self::after_report`].
    pub(crate) fn needs_reading(&self) -> bool {
        self.needs_reading
    }

    pub(crate) fn after_report(&mut self, reading: Reading, thresholds: LossThresholds) {
        self.needs_reading = false;
        let Some((report, at)) = self.far else { return };
        self.choose_basis(reading);
        if report.basis != self.history.basis {
            return;
        }
        let own = reading.counts(report.basis);
        let counts = Counts { sent: own.sent, received: report.counts.received };
        // The soonest reading after the far end's gives the tightest checkpoint.
        if self.checkpointed.replace(report.sent_at_micros) != Some(report.sent_at_micros) {
            self.checkpoint = Some(Checkpoint { epoch: report.epoch, counts });
        }
        let Some(checkpoint) = report.checkpoint.filter(|it| it.epoch == self.epoch) else {
            return;
        };
        let traffic = Counts { sent: report.counts.sent, received: own.received };
        let (synthetic, checkpoint) = (self.synthetic, checkpoint.counts);
        self.history.push(Sample {
            at,
            batch: report.sent_at_micros,
            synthetic,
            traffic,
            checkpoint,
        });
        self.incoming.review(&self.history, thresholds, at);
    }

    /// Uses the best counters that both ends have.
    fn choose_basis(&mut self, reading: Reading) {
        let far_best = self.far.map_or(Basis::Frames, |(report, _)| report.best_basis);
        let basis = reading.best_basis().min(far_best);
        if std::mem::replace(&mut self.history.basis, basis) != basis || self.epoch == 0 {
            self.restart();
        }
    }

    /// Returns the frames to send on this tick. An idle link gets one, and only on a routine tick.
    pub(crate) fn next_batch(
        &mut self,
        reading: Reading,
        end: &v1::LinkEnd,
        is_routine: bool,
        clock_micros: u32,
    ) -> Vec<Report> {
        self.choose_basis(reading);
        let (basis, before) =
            (self.history.basis, std::mem::replace(&mut self.last_reading, reading));
        let new = reading.counts(basis).since(before.counts(basis));
        // A count falls if its interface or its map has been made again.
        let has_fallen = new.sent.cast_signed() < 0 || new.received.cast_signed() < 0;
        if has_fallen || reading.queue_drops != before.queue_drops {
            self.restart();
        }
        let wants_more = self.incoming.grade > Grade::Clean || self.history.has_sign_of_loss();
        let size = if self.far.is_some_and(|(report, _)| report.wants_more) {
            let room =
                Some(end.line_rate_bps / LINE_RATE_PER_FRAME).filter(|_| end.line_rate_bps > 0);
            room.unwrap_or(u64::MAX).clamp(SMALL_BATCH.into(), LARGE_BATCH.into()) as u32
        } else if wants_more || new.sent.saturating_add(new.received) > BUSY_FRAMES {
            SMALL_BATCH
        } else {
            is_routine.into()
        };
        let mut report = Report {
            stamp: end.stamp,
            epoch: self.epoch,
            sequence: 0,
            sent_at_micros: clock_micros,
            transit_micros: self.transit_times.iter().copied().min(),
            best_basis: reading.best_basis(),
            basis,
            counts: reading.counts(basis),
            checkpoint: self.checkpoint,
            wants_more,
            incoming: self.far.map(|_| (self.incoming.grade, self.incoming.loss)),
            outgoing: self.outgoing,
        };
        let numbered = (0..size).map(|_| {
            self.last_sequence = self.last_sequence.wrapping_add(1);
            // The interfaces count the frames of the batch itself.
            report.counts.sent =
                report.counts.sent.wrapping_add((basis == Basis::Interface).into());
            Report { sequence: self.last_sequence, ..report }
        });
        numbered.collect()
    }

    /// Returns the worse of the grades of the two directions.
    pub(crate) fn grade(&self) -> Grade {
        self.incoming.grade.max(self.outgoing.0)
    }

    pub(crate) fn degradation(&self) -> Option<v1::Degradation> {
        (self.grade() > Grade::Clean).then(|| v1::Degradation {
            heavy: self.grade() == Grade::Heavy,
            outgoing_loss: self.outgoing.1.into(),
            incoming_loss: self.incoming.loss.into(),
        })
    }

    /// Returns the loss and the delay of the direction that ends here, if they are known.
    pub(crate) fn incoming(&self, now: Instant) -> Option<v1::Quality> {
        let (far, _) = self.far.filter(|_| self.has_heard_within(SILENCE, now))?;
        let times = self.transit_times.iter().copied().min().zip(far.transit_micros);
        // The clocks' offset cancels in the round trip. If either time is negative, the offset is
        // more than the delay, and the best guess is half the round trip.
        let delay = times.map(|(incoming, outgoing)| match incoming.min(outgoing) {
            0.. => incoming,
            _ => incoming.wrapping_add(outgoing) / 2,
        });
        let delay_micros = delay.and_then(|micros| micros.try_into().ok());
        Some(v1::Quality { loss: self.history.figure()?.ratio(), delay_micros })
    }
}
