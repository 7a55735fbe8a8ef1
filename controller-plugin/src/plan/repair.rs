//! Decides when the engine reroutes primaries.
//!
//! A primary moves at once if it is down or its link is drained. If a bypass carries its traffic,
//! it moves only after the hold time, in case the link comes back. Each review also moves what it
//! can off the links with light loss.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use sidestep_embedding::internal::{Engine, LinkState};

/// The delay between freeing capacity and retrying the virtual links that found no route. The delay
/// lets one retry cover several releases.
const RETRY: Duration = Duration::from_millis(100);

pub(crate) struct Repairs {
    /// The hold time, or `None` if a failure is never to move a primary.
    hold_time: Option<Duration>,
    /// The time at which each failed link went down, by the link's name.
    down_since: BTreeMap<String, Duration>,
    /// The links that have been drained since the last review.
    drained: BTreeSet<String>,
    /// The time at which [`Self::review`] must next run.
    pub review_at: Option<Duration>,
}

impl Repairs {
    pub(super) fn new(hold_time: Option<Duration>) -> Self {
        let (down_since, drained) = Default::default();
        Self { hold_time, down_since, drained, review_at: Some(Duration::ZERO) }
    }

    pub(crate) fn may_move_primaries(&self) -> bool {
        self.hold_time.is_some()
    }

    pub(crate) fn note_state(&mut self, link: &str, state: LinkState, now: Duration) {
        if state == LinkState::Down {
            self.down_since.entry(link.to_owned()).or_insert(now);
        } else {
            self.down_since.remove(link);
        }
        self.review_by(now);
    }

    pub(crate) fn note_drain(&mut self, link: &str, now: Duration) {
        self.drained.insert(link.to_owned());
        self.review_by(now);
    }

    /// Schedules a review, because a repair that found no route before may find one now.
    pub(crate) fn note_freed(&mut self, now: Duration) {
        self.review_by(now + RETRY);
    }

    /// Schedules a review for `time`, unless an earlier one is scheduled.
    pub(crate) fn review_by(&mut self, time: Duration) {
        self.review_at = Some(self.review_at.map_or(time, |earlier| earlier.min(time)));
    }

    /// Queues the reroutes that are due in the engine. Returns false if no review is due.
    pub(crate) fn review(&mut self, engine: &mut Engine, now: Duration) -> bool {
        if self.review_at.take_if(|time| *time <= now).is_none() {
            return false;
        }
        let (substrate, drained) = (engine.substrate().clone(), std::mem::take(&mut self.drained));
        self.down_since.retain(|link, _| substrate.link_named(link).is_some());
        if let Some(hold_time) = self.hold_time {
            let is_held = |since: &&Duration| now < **since + hold_time;
            engine.begin_reroute(|link| {
                let name = &substrate[link].name;
                drained.contains(name) || self.down_since.get(name).filter(is_held).is_none()
            });
            self.review_at =
                self.down_since.values().filter(is_held).min().map(|&it| it + hold_time);
        } else if !drained.is_empty() {
            engine.begin_reroute(|link| drained.contains(&substrate[link].name));
        }
        engine.begin_leave_degraded(self.may_move_primaries());
        true
    }
}
