//! Recognises a failure that the other end of the link has reported already.
//!
//! While the controller is away, both agents of a link keep its changes. They then report one after
//! the other, and the second would make each failure that has ended look like a new one.

use std::collections::{HashMap, VecDeque};
use std::ops::RangeInclusive;

use crate::fabric::{LinkKey, SwitchKey};
use crate::intent::AgentReport;

/// An agent keeps 1,024 changes, and a failure takes two.
const KEPT: usize = 512;

/// The failures of each link that an agent reported only after they had ended.
#[derive(Default)]
pub(super) struct PastOutages(HashMap<LinkKey, VecDeque<(SwitchKey, RangeInclusive<u64>)>>);

impl PastOutages {
    /// Takes one agent's reports on one link, oldest first, and leaves out the failures that are no news.
    pub(super) fn without_repeats(
        &mut self,
        link: LinkKey,
        reporter: SwitchKey,
        reports: Vec<AgentReport>,
    ) -> Vec<AgentReport> {
        let mut news: Vec<AgentReport> = Vec::new();
        for report in reports {
            let failure = news.last().filter(|last| report.up && !last.up);
            let times = failure.and_then(|failure| failure.timing).zip(report.timing);
            let outage = times.map(|(down, up)| down.changed_at..=up.acted_at);
            if outage.is_some_and(|outage| !self.insert(link, reporter, outage)) {
                news.pop();
            }
            news.push(report);
        }
        news
    }

    /// Records an outage, and returns whether the other end has reported none at the same time.
    fn insert(&mut self, link: LinkKey, reporter: SwitchKey, new: RangeInclusive<u64>) -> bool {
        let known = self.0.entry(link).or_default();
        let is_known = known.iter().any(|(other, old)| {
            *other != reporter && old.start() <= new.end() && new.start() <= old.end()
        });
        if !is_known {
            known.push_front((reporter, new));
            known.truncate(KEPT);
        }
        !is_known
    }
}
