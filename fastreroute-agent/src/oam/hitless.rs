//! Keeps the window of each hitless line in step with its paths' delays, and passes on the counters
//! that have changed.

use std::collections::HashMap;

use sidestep_forwarding::Desired;
use sidestep_proto::v1;

use super::probes::Probes;
use crate::dataplane::RuleAudit;

/// The last reading of each line, by its owner.
#[derive(Default)]
pub(crate) struct HitlessLines(HashMap<u64, v1::EliminationReading>);

impl HitlessLines {
    /// Reviews every line that ends here, and returns the readings that the controller lacks.
    pub(crate) fn review(
        &mut self,
        plane: &mut impl RuleAudit,
        desired: &Desired,
        probes: &Probes,
    ) -> Vec<v1::EliminationReading> {
        let (before, mut changed) = (std::mem::take(&mut self.0), Vec::new());
        let heads =
            Vec::from_iter(desired.hitless_heads.iter().map(|(&key, &booking)| (key, booking)));
        for heads in heads.chunk_by(|((owner, _), _), ((other, _), _)| owner == other) {
            let ((owner, _), booking) = heads[0];
            // The whole difference between the round trips may lie in one direction.
            let round_trips =
                || heads.iter().filter_map(|&((_, label), _)| probes.round_trip(label));
            let difference =
                round_trips().max().unwrap_or_default() - round_trips().min().unwrap_or_default();
            let Some(reading) = plane.review_hitless_line(owner, booking, difference) else {
                continue;
            };
            if before.get(&owner) != Some(&reading) {
                changed.push(reading);
            }
            self.0.insert(owner, reading);
        }
        changed
    }
}
