//! Decides when a link counts as degraded, and when it has recovered.

use std::time::Duration;

use tokio::time::Instant;

use super::history::{History, KEPT};
use crate::dataplane::wire_format::Grade;
use crate::link::wait_to_restore::WaitToRestore;
use crate::settings::LossThresholds;

/// The periods, in milliseconds, over which loss is tested. A busy link shows its loss in a short
/// one, and an idle link only in a long one. Light loss is not urgent, and skips the shortest.
const PERIODS_MS: [u64; 4] = [200, 1000, 4000, 15_000];
/// A recovery is judged over so many frames that a link at the threshold would lose this number.
const EXPECTED_AT_THRESHOLD: f64 = 6.0;
/// A link has recovered if its loss is less than the threshold divided by this.
const HYSTERESIS: f64 = 3.0;
/// How long a link must then stay clean. The wait doubles each time that the loss comes back.
const WAIT_TO_RESTORE: Duration = Duration::from_secs(10);

/// The grade of one direction. It gets worse at once, and better only on evidence.
pub(super) struct Verdict {
    pub grade: Grade,
    /// The loss of a degraded link, as it was last well measured. It changes only in steps of 1.5 times or more.
    pub loss: f32,
    /// The waits before the link ceases to be lightly degraded, and heavily degraded.
    restores: [WaitToRestore; 2],
}

impl Default for Verdict {
    fn default() -> Self {
        let restores = [(); 2].map(|()| WaitToRestore::new(WAIT_TO_RESTORE));
        Self { grade: Grade::Clean, loss: 0.0, restores }
    }
}

impl Verdict {
    pub(super) fn review(&mut self, history: &History, thresholds: LossThresholds, now: Instant) {
        let is_over = |threshold: Option<f64>, periods: &[u64]| {
            let mut periods = periods.iter().copied().map(Duration::from_millis);
            threshold.is_some_and(|it| periods.any(|period| history.stays_over(it, period)))
        };
        let found = if is_over(thresholds.heavy(), &PERIODS_MS) {
            Grade::Heavy
        } else if is_over(thresholds.light(), &PERIODS_MS[1..]) {
            Grade::Light
        } else {
            Grade::Clean
        };
        let figure = history.figure().unwrap_or_default();
        if found > Grade::Clean || figure.would_show(self.loss.into()) {
            let loss = figure.ratio() as f32;
            if loss > 1.5 * self.loss || loss < self.loss / 1.5 {
                self.loss = loss;
            }
        }
        // Traffic returns from the bypass only once the loss is under the light threshold too.
        let (light, heavy) = (thresholds.light(), thresholds.heavy());
        let to_end_heavy =
            light.map(|it| HYSTERESIS * it).into_iter().chain(heavy).reduce(f64::min);
        let before = std::mem::take(&mut self.grade).max(found);
        let grades = [(Grade::Light, light.or(heavy)), (Grade::Heavy, to_end_heavy)];
        for ((grade, threshold), restore) in grades.into_iter().zip(&mut self.restores) {
            let has_recovered =
                || found < grade && threshold.is_none_or(|it| is_proved_under(it, history));
            restore.observe(before < grade || has_recovered(), now);
            if !restore.is_up() {
                self.grade = grade;
            }
        }
        if self.grade == Grade::Clean {
            self.loss = 0.0;
        }
    }
}

fn is_proved_under(threshold: f64, history: &History) -> bool {
    let lengths = (2..=KEPT.as_secs()).step_by(2).map(Duration::from_secs);
    let mut losses = lengths.filter_map(|length| history.loss_in(length));
    let enough = losses.find(|loss| f64::from(loss.sent) * threshold >= EXPECTED_AT_THRESHOLD);
    // A very low threshold, or a slow line, would need more frames than the history holds.
    let evidence = enough.or(history.loss_in(KEPT).filter(|_| history.is_full()));
    evidence.is_some_and(|loss| loss.ratio() <= threshold / HYSTERESIS)
}
