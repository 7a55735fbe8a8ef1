//! Keeps new routes off excluded switches, which cannot be programmed, and off links on which probes are lost.
//!
//! Such links are closed. A closed link keeps the routes that it has, and takes a new one only if a
//! search has found no other path.
//!
//! A lightly degraded link is closed to primaries only, because a lossy bypass is better than none.

use super::router::Router;
use super::strategy::LedgerChange;
use crate::model::{LinkId, NodeId, Rejection, Severity};

impl Router {
    pub(crate) fn is_excluded(&self, switch: NodeId) -> bool {
        self.excluded.contains(&switch)
    }

    pub(crate) fn excluded_switches(&self) -> Vec<NodeId> {
        self.excluded.iter().copied().collect()
    }

    pub(super) fn suspect_links(&self) -> Vec<LinkId> {
        self.suspect.iter().copied().collect()
    }

    pub(crate) fn has_closed_links(&self) -> bool {
        !self.excluded.is_empty() || !self.suspect.is_empty()
    }

    pub(crate) fn set_excluded(&mut self, switches: &[NodeId], excluded: bool) {
        if switches.is_empty() {
            return;
        }
        if excluded {
            self.excluded.extend(switches);
        } else {
            switches.iter().for_each(|switch| _ = self.excluded.remove(switch));
        }
        let links: Vec<_> = switches.iter().flat_map(|&at| self.substrate().links_at(at)).collect();
        self.update_closed(&links);
    }

    pub(crate) fn set_suspect(&mut self, links: &[LinkId], suspect: bool) {
        if suspect {
            self.suspect.extend(links);
        } else {
            links.iter().for_each(|link| _ = self.suspect.remove(link));
        }
        self.update_closed(links);
    }

    fn update_closed(&mut self, links: &[LinkId]) {
        for &link in links {
            let is_closed = self.suspect.contains(&link)
                || self.substrate()[link].ends.iter().any(|&end| self.is_excluded(end));
            self.ledger.set_closed(link, is_closed);
        }
        self.notify(LedgerChange::Capacity(links));
    }

    /// Runs `work` with no link closed for its switches or its probes.
    pub(crate) fn with_all_open<T>(&mut self, work: impl FnOnce(&mut Self) -> T) -> T {
        let suspect = self.suspect_links();
        self.set_suspect(&suspect, false);
        let result = self.with_switches_open(&self.excluded_switches(), work);
        self.set_suspect(&suspect, true);
        result
    }

    /// Runs `work` as if these switches were not excluded.
    pub(crate) fn with_switches_open<T>(
        &mut self,
        switches: &[NodeId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        let opened: Vec<_> = switches.iter().copied().filter(|&it| self.is_excluded(it)).collect();
        self.set_excluded(&opened, false);
        let result = work(self);
        self.set_excluded(&opened, true);
        result
    }

    /// Runs `work` with these drained links open to primaries.
    pub(crate) fn with_drained_open<T>(
        &mut self,
        links: &[LinkId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        self.ledger.set_open_drained(links);
        let result = work(self);
        self.ledger.set_open_drained(&[]);
        result
    }

    /// Tries `work` with only the switches `ends` opened, as no route can avoid those. If that
    /// fails, tries it again with the lightly degraded links opened too, and then with no link
    /// closed.
    pub(crate) fn preferring_open_links<T>(
        &mut self,
        ends: &[NodeId],
        mut work: impl FnMut(&mut Self) -> Result<T, Rejection>,
    ) -> Result<T, Rejection> {
        let degraded = self.degraded_links(Severity::Light);
        let mut work = |router: &mut Self| match work(router) {
            Err(_) if !degraded.is_empty() => router.with_degraded_open(&degraded, &mut work),
            result => result,
        };
        let result = self.with_switches_open(ends, &mut work);
        let others_are_closed =
            !self.suspect.is_empty() || self.excluded.iter().any(|it| !ends.contains(it));
        if result.is_err() && others_are_closed { self.with_all_open(work) } else { result }
    }
}

/// Degraded links.
impl Router {
    pub(crate) fn degradation(&self, link: LinkId) -> Option<Severity> {
        self.degraded.get(&link).copied()
    }

    pub(crate) fn degraded_links(&self, severity: Severity) -> Vec<LinkId> {
        self.degraded.iter().filter(|(_, it)| **it == severity).map(|(&link, _)| link).collect()
    }

    pub(crate) fn set_degradation(&mut self, link: LinkId, severity: Option<Severity>) {
        match severity {
            Some(severity) => self.degraded.insert(link, severity),
            None => self.degraded.remove(&link),
        };
        self.ledger.set_closed_to_primaries(link, severity == Some(Severity::Light));
    }

    /// Runs `work` with these lightly degraded links open to primaries.
    pub(crate) fn with_degraded_open<T>(
        &mut self,
        links: &[LinkId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        links.iter().for_each(|&link| self.ledger.set_closed_to_primaries(link, false));
        let result = work(self);
        links.iter().for_each(|&link| self.ledger.set_closed_to_primaries(link, true));
        result
    }

    /// Runs `work` with these links closed to bypasses as well as to primaries.
    pub(crate) fn with_links_closed<T>(
        &mut self,
        links: &[LinkId],
        work: impl FnOnce(&mut Self) -> T,
    ) -> T {
        links.iter().for_each(|&link| self.ledger.set_closed(link, true));
        self.notify(LedgerChange::Capacity(links));
        let result = work(self);
        self.update_closed(links);
        result
    }
}
