//! The counters of one direction of one pseudowire, which keep counting when it moves to another
//! LSP.

use std::time::Duration;

use sidestep_proto::v1;
use sidestep_store::history::{self, IngressCounters};

/// The length of a span, which is the interval over which each reported rate is averaged.
const SPAN: Duration = Duration::from_secs(5);
/// The number of spans kept. Two of them are not shown, as the latest may not be fully reported.
const SPANS: usize = 36 + 2;
/// The number of LSPs whose readings are kept, since a replaced one may still report once more.
const PATHS_KEPT: usize = 4;

/// The counts of frames, bytes and policed frames.
pub(super) type Counts = [u64; 3];

/// Stores a counter's new `reading` in `last`, and returns what the counter has gained. A counter
/// that has fallen was recreated, and so started from zero.
pub(super) fn increase(last: &mut u64, reading: u64) -> u64 {
    reading.checked_sub(std::mem::replace(last, reading)).unwrap_or(reading)
}

#[derive(Clone)]
pub(super) struct TrafficCounters {
    total: Counts,
    /// The last reading of each label, newest last.
    readings: Vec<(u32, Counts)>,
    /// The last reading of the shaper, which serves every LSP.
    shaper_drops: u64,
    /// The bytes of each span, up to and including the one numbered `span`.
    recent: [f32; SPANS],
    span: u64,
    /// Whether `readings` are from an earlier term, and so cover an unknown interval.
    is_restored: bool,
}

impl Default for TrafficCounters {
    fn default() -> Self {
        Self {
            total: Counts::default(),
            readings: Vec::new(),
            shaper_drops: 0,
            recent: [0.0; SPANS],
            span: 0,
            is_restored: false,
        }
    }
}

impl TrafficCounters {
    pub(super) fn restore(saved: &IngressCounters) -> Self {
        let counts = |it: history::Counts| [it.frames, it.bytes, it.policed_frames];
        let readings = saved.readings.iter().map(|it| (it.label, counts(it.counts))).collect();
        let (total, shaper_drops) = (counts(saved.total), saved.shaper_drops);
        Self { total, readings, shaper_drops, is_restored: true, ..Self::default() }
    }

    pub(super) fn save(&self, service_id: u64, end: usize) -> IngressCounters {
        let counts = |[frames, bytes, policed_frames]: Counts| history::Counts {
            frames,
            bytes,
            policed_frames,
        };
        let reading = |&(label, it): &(u32, Counts)| history::Reading { label, counts: counts(it) };
        IngressCounters {
            service_id,
            end: end as u32,
            total: counts(self.total),
            readings: self.readings.iter().map(reading).collect(),
            shaper_drops: self.shaper_drops,
        }
    }

    /// Records a policer's reading, and returns the counts that it adds.
    pub(super) fn record(
        &mut self,
        label: u32,
        reading: &v1::MeterReading,
        now: Duration,
    ) -> Counts {
        let counts = [reading.frames, reading.bytes, reading.policed_frames];
        let before = self.readings.extract_if(.., |(known, _)| *known == label).next();
        // A count that has fallen comes from a policer that was recreated, and so started from
        // zero.
        let before = before.map(|(_, before)| before);
        let before = before.filter(|before| (0..3).all(|at| before[at] <= counts[at]));
        let added = [0, 1, 2].map(|at| counts[at] - before.unwrap_or_default()[at]);
        self.readings.push((label, counts));
        self.readings.drain(..self.readings.len().saturating_sub(PATHS_KEPT));
        self.total = [0, 1, 2].map(|at| self.total[at].saturating_add(added[at]));
        let is_restored = std::mem::take(&mut self.is_restored);
        if reading.interval_ms > 0 && before.is_some() && !is_restored {
            self.spread(added[1], Duration::from_millis(reading.interval_ms.into()), now);
        }
        added
    }

    /// Records a shaper's reading, and returns the policed frames that it adds.
    pub(super) fn record_shaper(&mut self, reading: &v1::ShaperReading) -> u64 {
        let added = increase(&mut self.shaper_drops, reading.dropped_frames);
        let [.., policed] = &mut self.total;
        *policed = policed.saturating_add(added);
        added
    }

    /// Spreads bytes over the spans of the interval that ends `now`.
    fn spread(&mut self, bytes: u64, interval: Duration, now: Duration) {
        self.advance(now);
        let mut end = now;
        for span in self.recent.iter_mut().rev() {
            let start =
                SPAN * end.saturating_sub(Duration::from_nanos(1)).div_duration_f64(SPAN) as u32;
            let covered = end.saturating_sub(start.max(now.saturating_sub(interval)));
            *span += bytes as f32 * covered.div_duration_f32(interval);
            end = start;
        }
    }

    fn advance(&mut self, now: Duration) {
        let span = now.saturating_sub(Duration::from_nanos(1)).as_secs() / SPAN.as_secs();
        let passed = span.saturating_sub(self.span).min(SPANS as u64) as usize;
        self.recent.rotate_left(passed);
        self.recent[SPANS - passed..].fill(0.0);
        self.span = self.span.max(span);
    }

    /// Returns the totals, and the rates up to the last span that has been fully reported.
    pub(super) fn message(mut self, now: Duration) -> v1::Traffic {
        /// The time after a span's end by which the agents' readings are expected to cover it.
        const READING_TIME: Duration = Duration::from_millis(3500);
        self.advance(now);
        let into_span = now.as_secs_f64() % SPAN.as_secs_f64();
        let unread = if into_span < READING_TIME.as_secs_f64() { 2 } else { 1 };
        let [frames, bytes, policed_frames] = self.total;
        let spans = self.recent[2 - unread..SPANS - unread].iter();
        let rates = spans.map(|bytes| (8.0 * bytes / SPAN.as_secs_f32()).round() as u64);
        v1::Traffic { frames, bytes, policed_frames, recent_bps: rates.collect(), quality: None }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reading(frames: u64) -> v1::MeterReading {
        v1::MeterReading { frames, bytes: 1000 * frames, interval_ms: 2000, ..Default::default() }
    }

    #[test]
    fn counts_run_on_across_a_new_path_a_repeated_reading_and_a_new_policer() {
        let mut traffic = TrafficCounters::default();
        for (label, frames) in [(20, 5), (20, 9), (22, 3), (20, 10), (22, 3), (22, 1)] {
            traffic.record(label, &reading(frames), Duration::ZERO);
        }
        assert_eq!(traffic.message(Duration::ZERO).frames, 10 + 3 + 1);
    }

    #[test]
    fn a_steady_rate_reads_as_steady_though_readings_and_spans_do_not_line_up() {
        let mut traffic = TrafficCounters::default();
        for step in 0..=150 {
            traffic.record(20, &reading(10 * step), Duration::from_millis(2000 * step + 300));
        }
        let rates = traffic.message(Duration::from_secs(301)).recent_bps;
        assert_eq!(rates, [40_000; 36]);
    }
}
