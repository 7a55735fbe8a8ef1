//! The end of a schedule. The faults are repaired one kind at a time, and after each, everything
//! that can recover must have recovered.

use std::collections::BTreeSet;
use std::time::Duration;

use sidestep_embedding::internal::{Condition, LinkId, LinkState, Network, NodeId, Protection};

use super::checks::{both_ways, journeys};
use super::plane::Journey;
use super::world::{LINKS, Store, World};
use crate::control::View;
use crate::fabric::{CopyLoss, Defect, WireFormat};
use crate::plan::drain::Target;

/// This is longer than the hold time and all the timeouts together.
const LONG_ENOUGH: Duration = Duration::from_secs(15);

impl World {
    pub(super) fn end(mut self) {
        self.say(|| "the end, with switches and the store as they are".into());
        self.settle();
        self.check_repairs();

        self.say(|| "the switches and the store are repaired".into());
        self.store = Store::Working;
        for name in self.names() {
            self.switch(&name).away = false;
            self.switch(&name).full = false;
            self.switch(&name).max_rules = None;
            self.survey(&name);
            self.acknowledge(&name);
        }
        self.settle();
        assert_eq!(self.clients.unanswered.len(), 0, "a client is never answered");
        for view in self.views.values().filter(|view| !self.lan_lacks_vxlan(view)) {
            let pending_reason = view.pending_reason.as_ref().filter(|_| !is_on_removed_link(view));
            assert_eq!(pending_reason, None);
            let is_as_planned = view.status == Some(view.planned) || has_weak_copy(view);
            assert!(is_as_planned, "{} is not {:?}", view.network.name(), view.planned);
        }
        let is_any_down = self.views.values().any(|view| {
            let mut statuses = view.sites.iter().map(|site| site.status).chain([view.status]);
            statuses.any(|status| status == Some(Condition::Down))
        });
        let is_any_copy_lost = self.views.values().any(|view| {
            view.network.request.spec().has_hitless() && view.status != Some(Condition::Protected)
        });
        let is_any_lan_waiting = self.views.values().any(|view| self.lan_lacks_vxlan(view));
        assert!(!self.has_reservations() || is_any_down || is_any_copy_lost || is_any_lan_waiting);
        self.check_deltas();
        if self.has_loss {
            self.check_degraded_links_are_left();
        }

        self.say(|| "the links are repaired".into());
        for link in (0..LINKS).map(|n| format!("l{n}")) {
            self.report_link(&link, true);
            self.drain(Target::Link(link.clone()), false, false);
            self.set_loss(link.clone(), None);
            self.set_cut(link, false);
        }
        self.settle();
        assert!(self.control.engine().link_states().iter().all(|&state| state == LinkState::Up));
        let works = |view: &View| journeys(view, &self.plane()).is_some();
        assert!(self.views.values().all(|view| works(view) || self.lan_lacks_vxlan(view)));

        self.say(|| "the agents are upgraded".into());
        for name in self.names() {
            self.disconnect(&name);
            self.switch(&name).old = false;
            self.switch(&name).edge_broken = false;
            self.switch(&name).cannot_eliminate = false;
        }
        self.settle();
        let mut formats = self.views.values().flat_map(|view| view.formats.iter().flatten());
        assert!(formats.all(|choice| choice.format == WireFormat::Vxlan));
        assert!(self.views.values().all(|view| view.status == Some(view.planned)));
        self.check_both_copies_arrive();

        Vec::from_iter(self.views.keys().cloned()).into_iter().for_each(|name| self.release(name));
        self.settle();
        assert!(self.switches.values().all(|switch| switch.is_idle()), "a rule is left");
        assert!(!self.has_reservations(), "capacity is left reserved");
        assert!(!self.disk.keys().any(|key| key.contains('/')), "a record is left");
    }

    fn names(&self) -> Vec<String> {
        self.switches.keys().cloned().collect()
    }

    fn settle(&mut self) {
        self.connect_all();
        self.run_for(LONG_ENOUGH);
    }

    fn has_reservations(&self) -> bool {
        self.control.overview().reserved.iter().any(|reserved| reserved.0 > 0)
    }

    fn check_both_copies_arrive(&self) {
        let plane = self.plane();
        for view in self.views.values() {
            for (position, (demand, route)) in view.network.virtual_links().enumerate() {
                let expected = if demand.is_hitless() && !route.hops.is_empty() { 2 } else { 1 };
                for Journey { copies, .. } in both_ways(view, position, &plane).unwrap() {
                    assert_eq!(copies, expected, "{} of {}", demand.name, view.network.name());
                }
            }
        }
    }

    /// Checks that new streams, which start with the whole state, change no rule.
    fn check_deltas(&mut self) {
        self.run_for(3 * LONG_ENOUGH);
        let rules = |world: &Self| {
            world.switches.values().map(|switch| switch.rules.clone()).collect::<Vec<_>>()
        };
        let before = rules(self);
        self.names().iter().for_each(|name| self.connect(name));
        self.settle();
        assert!(rules(self) == before, "the deltas did not add up");
    }

    /// Checks that the routes have come to rest, with no primary on a lightly degraded link that it
    /// could leave.
    fn check_degraded_links_are_left(&mut self) {
        let mut copy = self.control.engine().clone();
        self.run_for(LONG_ENOUGH);
        assert_eq!(self.control.engine().revision(), copy.revision(), "routes keep changing");
        copy.begin_leave_degraded(true);
        copy.settle();
        let primary = |network: &Network| Vec::from_iter(network.hops().map(|hop| hop.link));
        for (moved, network) in copy.networks().zip(self.control.engine().networks()) {
            assert_eq!(primary(moved), primary(network), "{} could leave", network.name());
        }
    }

    /// Checks that every virtual link carries frames on its primary, if healthy switches offer it a
    /// route.
    fn check_repairs(&self) {
        let plane = self.reported_plane();
        let is_changing = |view: &View| self.clients.possible[view.network.name()].len() > 1;
        for view in
            self.views.values().filter(|view| !is_changing(view) && !self.lan_lacks_vxlan(view))
        {
            for (position, (demand, route)) in view.network.virtual_links().enumerate() {
                let frames = both_ways(view, position, &plane);
                let is_on_primary =
                    frames.is_some_and(|frames| frames.iter().all(|frame| frame.bypass.is_empty()));
                // A virtual link is not brought up without the protection that it requires.
                let was_never_up =
                    matches!(demand.protection, Protection::Required | Protection::Hitless)
                        && view.formats[position].is_none();
                let mut switches = route.hops.iter().flat_map(|hop| view.substrate[hop.link].ends);
                let is_unknown =
                    switches.any(|switch| self.switches[&view.substrate[switch].name].unknown);
                // A switch whose agent is disconnected keeps its rules, which the controller may
                // not know.
                let states = self.control.engine().link_states();
                let is_intact =
                    route.hops.iter().all(|hop| states[hop.link.index()] == LinkState::Up);
                let is_hidden = is_unknown && is_intact && view.formats[position].is_some();
                if !is_on_primary && !was_never_up && !is_hidden {
                    let (name, reason) = (view.network.name(), &view.pending_reason);
                    let has_way = self.has_way(route.ends, demand.bandwidth.0);
                    let link = &demand.name;
                    assert!(!has_way, "{link} of {name} is not repaired: {reason:?} on {route:?}");
                }
            }
        }
    }

    /// Returns whether healthy switches join `ends`, over links that have room beyond what bypasses
    /// take.
    fn has_way(&self, ends: [NodeId; 2], bandwidth: u64) -> bool {
        let overview = self.control.overview();
        let substrate = &overview.substrate;
        let is_healthy = |node: NodeId| {
            let switch = self.switches.get(&substrate[node].name);
            // A switch that has refused rules is in hold-down, although it may accept them by now.
            switch.is_some_and(|switch| !switch.away && !switch.full && !switch.has_refused)
        };
        let diverted = |link: LinkId| -> u64 {
            let routes = self.control.engine().networks().flat_map(|network| network.links());
            let hops =
                routes.flat_map(|(demand, route)| route.hops.iter().map(move |hop| (demand, hop)));
            let diverting = hops.filter(|(_, hop)| overview.states[hop.link] != LinkState::Up);
            let over = diverting.filter(|(_, hop)| hop.bypass_links().any(|over| over == link));
            over.map(|(demand, _)| demand.bandwidth.0).sum()
        };
        let has_room = |link: LinkId| {
            let taken = overview.primary[link].0 + overview.reserved[link].0 + diverted(link);
            overview.states[link] == LinkState::Up
                && taken + bandwidth <= substrate[link].primary_pool.0
        };
        let mut reached = BTreeSet::from_iter(is_healthy(ends[0]).then_some(ends[0]));
        for _ in substrate.nodes() {
            for link in substrate.links().filter(|&link| has_room(link)) {
                let ends = substrate[link].ends;
                if ends.iter().all(|&end| is_healthy(end))
                    && ends.iter().any(|end| reached.contains(end))
                {
                    reached.extend(ends);
                }
            }
        }
        reached.contains(&ends[1])
    }
}

/// Returns whether a hitless line is worse off than planned because of an old or unfit switch, or of
/// a link with heavy loss.
fn has_weak_copy(view: &View) -> bool {
    view.defects.iter().any(|(position, defect)| match defect {
        Defect::CopyLost(_, loss) => {
            matches!(loss, CopyLoss::UnfitEnd { .. } | CopyLoss::InMpls(_))
        }
        Defect::LossyLink { degradation, .. } => {
            degradation.is_heavy && view.network.request.demands()[*position].is_hitless()
        }
        _ => false,
    })
}

/// Returns whether a network is down with an LSP over a link that the topology no longer has. The
/// switches refuse that LSP, which is kept until there is a working route.
fn is_on_removed_link(view: &View) -> bool {
    let mut links = view.lsps.iter().flatten().flat_map(|lsp| lsp.path.links.iter());
    view.planned == Condition::Down && links.any(|&link| view.names.link_id(link).is_none())
}
