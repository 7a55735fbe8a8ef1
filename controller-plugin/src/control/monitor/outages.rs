//! Recognises a failure that the other end of the link has reported already.
//!
//! While the controller is away, both agents of a link keep its changes. They then report one after
//! the other, and the second would make each failure that has ended look like a new one.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;

use crate::fabric::{LinkKey, SwitchKey};
use crate::intent::{AgentReport, Timing};

/// An agent keeps 1,024 changes, and a failure takes two.
const KEPT: usize = 512;

#[derive(Default)]
pub(super) struct PastOutages {
    /// The failures of each link that became events only after they had ended, with their reporters.
    ended: HashMap<LinkKey, VecDeque<(SwitchKey, RangeInclusive<u64>)>>,
    /// When each link failed, by the last report of a failure.
    failed_at: HashMap<LinkKey, u64>,
}

impl PastOutages {
    /// Returns the times of an outage, if these two reports on a link are its start and its end.
    pub(super) fn between(first: &AgentReport, next: &AgentReport) -> Option<RangeInclusive<u64>> {
        let (down, up) = first.timing.zip(next.timing).filter(|_| !first.up && next.up)?;
        Some(down.changed_at..=up.acted_at)
    }

    /// Returns whether the link's other end has reported an outage at the same time.
    pub(super) fn has(
        &self,
        link: LinkKey,
        reporter: SwitchKey,
        new: &RangeInclusive<u64>,
    ) -> bool {
        self.ended.get(&link).into_iter().flatten().any(|(other, old)| {
            *other != reporter && old.start() <= new.end() && new.start() <= old.end()
        })
    }

    /// Keeps a recovery from being dated before its failure. A report that has waited in a socket, as
    /// it does for a frozen controller, is older than it says.
    pub(super) fn in_order(&mut self, link: LinkKey, up: bool, timing: Timing) -> Timing {
        let failed_at = self.failed_at.entry(link).or_default();
        if !up {
            *failed_at = timing.changed_at;
        }
        Timing {
            changed_at: timing.changed_at.max(*failed_at),
            acted_at: timing.acted_at.max(*failed_at),
        }
    }

    pub(super) fn insert(&mut self, link: LinkKey, reporter: SwitchKey, new: RangeInclusive<u64>) {
        let known = self.ended.entry(link).or_default();
        known.push_front((reporter, new));
        known.truncate(KEPT);
    }
}
