//! The engine's methods for what happens to the physical network: failures, drains, and switches or
//! links that should get nothing new.

use super::reroute::{Blocked, Improvement, reoptimise};
use super::{Engine, RouteChange};
use crate::ledger::TransientLoad;
use crate::model::{LinkId, LinkState, NodeId, Severity};

impl Engine {
    /// Applies new link states. Traffic on bypasses counts against the backup pools from now on,
    /// bypasses that no longer fit are dropped, and unprotected hops get bypasses where there is
    /// room. No primary moves until [`Self::reroute`] is called.
    pub fn set_link_states(&mut self, states: impl IntoIterator<Item = (LinkId, LinkState)>) {
        for (link, state) in states {
            self.begin_link_state(link, state);
            for hop in self.state.networks.hops_on(link).collect::<Vec<_>>() {
                self.state.networks.mark_changed(hop.route(), RouteChange::Backing);
            }
        }
        self.settle();
    }

    pub fn begin_link_state(&mut self, link: LinkId, state: LinkState) {
        let affected = self.state.router.set_state(link, state);
        self.state.networks.revision += 1;
        self.reprotection.link_state_changed(&self.state, link, affected);
    }

    /// Gives a new path, where there is room for one, to each virtual link that:
    ///
    /// - is down,
    /// - crosses a link that is out of service and for which `vacate` returns `true`,
    /// - cannot have its required protection where it is, or
    /// - breaks a path constraint, or is a hitless link whose paths are not disjoint.
    pub fn reroute(&mut self, vacate: impl Fn(LinkId) -> bool) {
        self.begin_reroute(vacate);
        self.settle();
    }

    pub fn begin_reroute(&mut self, vacate: impl Fn(LinkId) -> bool) {
        self.rerouting.begin(&self.state, vacate);
    }

    /// Plans the `blocked` part of a virtual link again, so that it avoids closed links. Required
    /// protection is given up for that only if `is_urgent` is set, and the primary moves only if
    /// `may_move_primary` is set. Returns whether the primary has changed.
    pub fn reroute_around(
        &mut self,
        network: &str,
        position: usize,
        blocked: Blocked,
        is_urgent: bool,
        may_move_primary: bool,
    ) -> bool {
        let Self { state, reprotection, rerouting, .. } = self;
        let Some(route) = state.networks.id(network).map(|id| id.route(position)) else {
            return false;
        };
        rerouting.reroute_around(state, reprotection, route, blocked, is_urgent, may_move_primary)
    }

    /// Gives a virtual link the path that the strategy would choose now, if that is safer, or as
    /// safe and cheaper, and preempts no other bypass. A virtual link that crosses a link which is
    /// out of service is left for [`Self::reroute`]. Returns the moves, of which a hitless link may
    /// have two.
    pub fn begin_reoptimise(&mut self, network: &str, position: usize) -> Vec<Improvement> {
        let Some(id) = self.state.networks.id(network) else { return Vec::new() };
        reoptimise(&mut self.state, &mut self.reprotection, id.route(position))
    }

    pub fn transient_load(&self, link: LinkId) -> TransientLoad {
        self.state.ledger().transient_load(link)
    }

    /// Sets the traffic that routes which are no longer planned may still put on a link.
    pub fn set_transient_load(&mut self, link: LinkId, load: TransientLoad) {
        let (before, changes) = (self.transient_load(link), &mut self.reprotection.queue.changes);
        self.state.router.set_transient_load(link, load);
        if load.primary < before.primary {
            changes.primary_freed.push(link);
        }
        if load.diverted < before.diverted {
            changes.backup_freed.insert(link);
        }
    }

    pub fn is_excluded(&self, switch: NodeId) -> bool {
        self.state.router.is_excluded(switch)
    }

    /// Sets whether these switches are excluded. Such a switch keeps the routes that it has,
    /// and gets no new one while there is another way.
    pub fn set_excluded(&mut self, switches: &[NodeId], excluded: bool) {
        self.state.router.set_excluded(switches, excluded);
        if !excluded {
            let links = switches.iter().flat_map(|&switch| self.state.substrate().links_at(switch));
            self.reprotection.queue.changes.backup_freed.extend(links);
        }
    }

    /// Sets whether a link is suspect, because probes are lost on it. Such a link keeps the routes
    /// that it has, and gets no new one while there is another way.
    pub fn set_suspect(&mut self, link: LinkId, suspect: bool) {
        self.state.router.set_suspect(&[link], suspect);
        if !suspect {
            self.reprotection.queue.changes.backup_freed.insert(link);
        }
    }

    pub fn degradation(&self, link: LinkId) -> Option<Severity> {
        self.state.router.degradation(link)
    }

    /// Records how badly a link loses frames. For heavy loss, the caller also sets the link's state
    /// to drained. Nothing moves off a link with light loss until [`Self::begin_leave_degraded`].
    pub fn set_degradation(&mut self, link: LinkId, severity: Option<Severity>) {
        self.state.router.set_degradation(link, severity);
    }

    /// Queues a move for each primary and bypass that crosses a lightly degraded link. It moves if
    /// another way has room, with the same guarantees, and otherwise stays.
    pub fn begin_leave_degraded(&mut self, may_move_primaries: bool) {
        self.degraded_moves.begin(&self.state, may_move_primaries);
    }

    /// Records why a hitless line cannot end on a switch, or with `None` that it can. The lines that
    /// end there already are left as they are.
    pub fn set_hitless_fault(&mut self, switch: NodeId, reason: Option<&str>) {
        _ = match reason {
            Some(reason) => self.state.unfit_ends.insert(switch, reason.into()),
            None => self.state.unfit_ends.remove(&switch),
        };
    }

    /// Records why a switch cannot have a site of a LAN, or that it can.
    pub fn set_lan_fault(&mut self, switch: NodeId, reason: Option<&str>) {
        _ = match reason {
            Some(reason) => self.state.unfit_for_sites.insert(switch, reason.into()),
            None => self.state.unfit_for_sites.remove(&switch),
        };
    }

    /// Records which names are the same port of a switch, so that later attachments cannot clash.
    pub fn set_port_names(&mut self, switch: NodeId, ports: &[Vec<String>]) {
        self.state.attachments.set_names(switch, ports);
    }
}
