//! Decides whether each link may carry traffic, and tells the reconciler and the controller.
//!
//! Traffic takes a link's bypasses while the link has a fault (on its port, or in its `adjacency`),
//! during the `wait_to_restore` that follows, and while the controller orders its `avoidance`. It
//! also leaves a link whose `quality` shows heavy loss.

mod adjacency;
mod avoidance;
mod quality;
mod wait_to_restore;

use std::collections::BTreeMap;
use std::time::Duration;

use sidestep_forwarding::{Desired, DesiredLink, Reconciler};
use sidestep_proto::v1;
use tokio::time::Instant;

use self::adjacency::Adjacency;
pub(crate) use self::adjacency::Expected;
use self::avoidance::{Avoidance, Health};
use self::quality::Quality;
pub(crate) use self::quality::Reading;
use self::wait_to_restore::WaitToRestore;
use crate::controller::Outbox;
use crate::dataplane::wire_format::Grade;
use crate::metrics::METRICS;

/// A link that hellos find to be cut failed about this long after the last one came back, which is
/// half the interval between them.
const AFTER_LAST_ECHO: Duration = Duration::from_millis(500);

pub(crate) struct Link {
    pub entry: u64,
    pub end: v1::LinkEnd,
    pub adjacency: Adjacency,
    pub quality: Quality,
    /// The grade of the link's quality at the last review.
    grade: Grade,
    /// When a hello last came back from the right port.
    pub last_echo: Option<Instant>,
    /// When the link's last fault ended. This is `None` while it has one.
    works_since: Option<Instant>,
    restore: WaitToRestore,
    avoidance: Avoidance,
}

impl Link {
    /// Returns how long ago the link itself failed or recovered, as far as that is known.
    fn time_since_change(&self, now: Instant) -> Duration {
        let changed_at = if self.restore.is_up() {
            self.works_since
        } else {
            self.last_echo.filter(|_| self.adjacency.is_cut()).map(|at| at + AFTER_LAST_ECHO)
        };
        changed_at.map_or(Duration::ZERO, |at| now - at)
    }

    fn health(&self) -> Health {
        if !self.restore.is_up() {
            return Health::Down;
        }
        let is_verified = self.adjacency.is_verified();
        Health::Up { restored_at: self.restore.restored_at(), is_verified }
    }
}

#[derive(Default)]
pub(crate) struct Links {
    pub by_name: BTreeMap<String, Link>,
}

impl Links {
    /// Adds, changes and removes links to match the desired state. A link on a new port starts
    /// afresh.
    pub(crate) fn follow(&mut self, desired: &Desired, wait: Duration) {
        self.by_name.retain(|name, link| {
            let wanted = desired.links.get(name);
            wanted.is_some_and(|it| it.entry == link.entry && it.end.port == link.end.port)
        });
        for (name, DesiredLink { entry, end, .. }) in &desired.links {
            if self.by_name.get(name).is_some_and(|link| link.end == *end) {
                continue;
            }
            let link = self.by_name.entry(name.clone()).or_insert_with(|| Link {
                entry: *entry,
                end: end.clone(),
                adjacency: Adjacency::default(),
                quality: Quality::default(),
                grade: Grade::Clean,
                last_echo: None,
                works_since: None,
                restore: WaitToRestore::new(wait),
                avoidance: Avoidance::new(end, Instant::now()),
            });
            link.end.clone_from(end);
            link.avoidance.update(end, Instant::now());
            if let Some(echoes) = end.far_end_echoes {
                link.adjacency.set_far_end_echoes(echoes);
            }
        }
    }

    /// Returns the times at which links finish their wait to restore.
    pub(crate) fn restore_deadlines(&self) -> impl Iterator<Item = Instant> {
        self.by_name.values().filter_map(|link| link.restore.deadline())
    }

    /// Returns the links that lose so much that their traffic is better off on their bypasses.
    pub(crate) fn heavily_degraded(&self) -> impl Iterator<Item = &str> {
        let links = self.by_name.iter().filter(|(_, link)| link.grade == Grade::Heavy);
        links.map(|(name, _)| &**name)
    }

    /// Moves each link's state on, given its present fault.
    pub(crate) fn review(
        &mut self,
        reconciler: &mut Reconciler,
        outbox: &Outbox,
        fault_of: impl Fn(&mut Link) -> Option<&'static str>,
    ) {
        let now = Instant::now();
        for (name, link) in &mut self.by_name {
            let fault = fault_of(link);
            link.works_since = link.works_since.or(Some(now)).filter(|_| fault.is_none());
            let has_changed = link.restore.observe(fault.is_none(), now);
            let up = link.restore.is_up();
            if has_changed {
                tracing::info!(link = name, up, cause = fault, "link changed");
                if up { &METRICS.restorations } else { &METRICS.flips }.inc();
            }
            let has_changed = link.avoidance.review(outbox.contact.get(), link.health(), now);
            let obeyed = link.avoidance.is_in_force();
            if has_changed {
                tracing::info!(link = name, obeyed, "the controller's order to avoid it changed");
            }
            let grade = link.quality.grade();
            if std::mem::replace(&mut link.grade, grade) != grade {
                tracing::info!(link = name, ?grade, "the link's loss has changed its grade");
            }
            reconciler.set_bypassed(name, obeyed || !up);
            // A link that the controller avoids is not reported as up until hellos have tested it,
            // because an earlier agent may have found a fault that this one has yet to find.
            if !(up && obeyed && link.adjacency.is_undecided()) {
                let delay = link.time_since_change(now);
                outbox.report_link(name, up, fault.unwrap_or("port alive"), delay);
            }
        }
    }
}
