//! The invariants, which are checked throughout each schedule.

use std::collections::{BTreeMap, BTreeSet};

use prost::Message;
use sidestep_embedding::internal::{
    Attachment, Condition, Failure, LinkState, VlanSelector, audit,
};
use sidestep_proto::v1;
use sidestep_store::record;
use sidestep_store::state::State;

use super::clients::vlans;
use super::lans::{LanLoads, check_sites};
use super::plane::{Frame, Journey, Plane, UNCLAIMED_VLAN, UNTAGGED};
use super::world::{ACCESS_PORT, Weather, World};
use crate::control::View;
use crate::fabric::Defect;

/// The most retiring LSPs that a pseudowire may have in the store.
const MAX_RETIRING: usize = 9;

impl World {
    /// Returns the data plane with the switches and the links as they really are.
    pub(super) fn plane(&self) -> Plane<'_> {
        let cut = self.cut.iter().map(String::as_str).collect();
        Plane {
            cabling: &self.cabling,
            switches: &self.switches,
            cut,
            avoided: None,
            obeys_orders: true,
        }
    }

    /// Returns the data plane with the real switches, and the links in their reported states.
    pub(super) fn reported_plane(&self) -> Plane<'_> {
        let engine = self.control.engine();
        let state = |name: &str| {
            engine.substrate().link_named(name).map(|link| engine.link_states()[link.index()])
        };
        let links = || self.cabling.links().map(|link| &*self.cabling[link].name);
        Plane {
            cut: links()
                .filter(|link| state(link).is_none_or(|state| state == LinkState::Down))
                .collect(),
            avoided: Some(links().filter(|link| state(link) == Some(LinkState::Drained)).collect()),
            ..self.plane()
        }
    }

    /// Checks, after any change to a switch's rules, that frames arrive only where they should.
    pub(super) fn check_traffic(&mut self) {
        self.check_isolation();
        let (plane, mut arriving) = (self.plane(), BTreeSet::new());
        for frame @ Frame { vlan, .. } in plane.entrances() {
            let is_stored = self.clients.stored.contains(&vlan);
            assert!(is_stored, "a switch heard of VLAN {vlan} before the store");
            if let Some((_, copies)) = plane.flood(frame) {
                self.check_flood(frame, &copies);
                arriving.extend(copies.iter().map(|copy| [vlan, copy.exit.vlan]));
            } else if let Some(journey) = plane.walk(frame) {
                assert_eq!(journey.exit.vlan, vlan ^ 1, "tenants mix");
                arriving.insert([vlan, vlan ^ 1]);
            }
        }
        if self.weather == Weather::Calm {
            let mut stopped = self.working.difference(&arriving);
            let stopped =
                stopped.find(|ends| !ends.iter().any(|it| self.clients.given_up.contains(it)));
            assert_eq!(stopped, None, "frames between these VLANs have stopped");
            let confirmed = self.views.values().filter(|view| view.pending_reason.is_none());
            for route in confirmed.flat_map(|view| &view.network.routes) {
                let on_access_port = |at: &&Attachment| at.port == ACCESS_PORT;
                let vlans = route.attachments.iter().flatten().filter(on_access_port);
                if let [from, to] = Vec::from_iter(vlans.filter_map(|at| at.vlans.vlan()))[..] {
                    self.working.extend([[from, to], [to, from]]);
                }
            }
        }
    }

    /// Checks, after every commit, that the stored state opens and agrees with the clients'
    /// answers.
    pub(super) fn check_disk(&mut self) {
        let opened = State::read(&self.disk).and_then(|state| state.plan(self.policy.strategy));
        let (engine, rollouts) = opened.expect("the stored state opens");
        self.rights.note_stored(&engine);
        let stored = engine.networks().flat_map(|network| vlans(network.request.spec()));
        self.clients.stored.extend(stored);
        for name in self.clients.possible.keys() {
            let stored = engine.network(name).map(|network| network.request.spec());
            assert!(self.clients.is_possible(name, stored), "an answer about {name} was false");
        }
        for pseudowire in rollouts.iter().flat_map(|rollout| &rollout.wires) {
            let retiring = record::Wire::decode(&pseudowire[..]).unwrap().retiring;
            assert!(retiring.len() <= MAX_RETIRING, "a record grows");
        }
    }

    /// Checks the views against the frames whenever the controller has nothing left to do, even if
    /// messages are still on their way.
    pub(super) fn check_at_rest(&self) {
        let engine = self.control.engine();
        audit(engine.substrate(), engine.link_states(), engine.networks()).unwrap();
        for name in self.clients.possible.keys() {
            let shown = self.views.get(name).map(|view| view.network.request.spec());
            assert!(self.clients.is_possible(name, shown), "{name} is not as it was answered");
        }
        if self.switches.values().any(|switch| switch.unknown) {
            return;
        }
        // The checks below assume that every switch knows its links. A switch does not while it has
        // heard that a link was removed from the topology, and not yet that the link is back.
        let mut missing = self.switches.values().flat_map(|switch| switch.missing_links());
        if missing.any(|link| engine.substrate().link_named(link).is_some()) {
            return;
        }
        let plane = self.reported_plane();
        self.check_capacity(&plane);
        let views: Vec<_> = self.views.values().cloned().collect();
        let impacts =
            self.control.overview().what_if(&views, v1::WhatIfRequest::default()).unwrap().impacts;
        for view in &views {
            let breaks = impacts
                .iter()
                .filter(|impact| impact.down.iter().any(|name| name == view.network.name()));
            self.check_view(view, &plane, breaks.map(|impact| &*impact.links[0]).collect());
        }
    }

    /// Checks a network's status and what-if, which may be worse than the truth only while a change
    /// is under way. `foreseen` holds the links whose cut would take the network down, according to
    /// what-if.
    fn check_view(&self, view: &View, plane: &Plane, foreseen: BTreeSet<&str>) {
        let (name, is_confirmed) = (view.network.name(), view.pending_reason.is_none());
        let status = view.status;
        if !view.sites.is_empty() && !check_sites(view, plane) {
            return;
        }
        let Some(frames) = journeys(view, plane) else {
            // Some of its virtual links may be on a bypass while others are not installed yet.
            let best = if is_confirmed { Condition::Down } else { Condition::OnBypass };
            let is_admitted = status.map_or(!is_confirmed, |status| status >= best);
            assert!(is_admitted, "{name} is {status:?}, and loses frames");
            return;
        };
        // A network that was released and requested again may still use its earlier LSPs.
        let mut routes = view.network.routes.iter().zip(&view.formats);
        if routes.any(|(route, format)| !route.hops.is_empty() && format.is_none()) {
            return;
        }
        // So may one whose virtual links now have both their ends on one switch. Only the schedules
        // with hitless links or LANs reach that case, so the others keep the full check.
        let is_local = (self.has_hitless || self.has_lans) && view.network.hops().next().is_none();
        if is_local && !is_confirmed && frames.iter().any(|frame| !frame.primary.is_empty()) {
            return;
        }
        if view.status == Some(Condition::Down) {
            let mut defects = view.defects.iter();
            let has_defect = defects.any(|(_, it)| !matches!(it, Defect::LossyLink { .. }));
            assert!(
                !is_confirmed || !self.clients.unanswered.is_empty() || has_defect,
                "{name} is down, and loses no frame"
            );
            return;
        }
        let used: BTreeSet<_> =
            frames.iter().flat_map(|frame| frame.primary.iter().chain(&frame.bypass)).collect();
        let is_fatal = |link: &&str| journeys(view, &plane.with_cut(link)).is_none();
        let fatal: BTreeSet<_> = used.into_iter().copied().filter(is_fatal).collect();
        assert!(fatal.is_subset(&foreseen), "what-if misses that {name} relies on {fatal:?}");
        // Nothing waits for the switches to stop sending a copy that counts as lost already.
        let has_lost_copy = view.defects.iter().any(|(_, it)| matches!(it, Defect::CopyLost(..)));
        let may_be_better = has_lost_copy && !self.in_flight.is_empty();
        if is_confirmed && self.clients.unanswered.is_empty() && !may_be_better {
            check_survival(view, plane);
            self.check_loss_is_shown(view, &frames);
            assert_eq!(fatal, foreseen, "what-if is wrong about {name}");
            let is_diverted = frames.iter().any(|frame| !frame.bypass.is_empty());
            assert_eq!(status == Some(Condition::OnBypass), is_diverted, "{name} is {status:?}");
            // A copy of a hitless line is no protection while it crosses a link with heavy loss.
            let has_heavy_loss = view.defects.iter().any(|(position, defect)| {
                view.network.request.demands()[*position].is_hitless()
                    && matches!(defect, Defect::LossyLink { degradation, .. } if degradation.is_heavy)
            });
            let is_protected = fatal.is_empty() && !has_heavy_loss;
            assert_eq!(status == Some(Condition::Protected), is_protected, "{name} is {status:?}");
        }
    }

    /// Checks that a network's faults name exactly the degraded links that its frames cross.
    fn check_loss_is_shown(&self, view: &View, frames: &[Journey]) {
        let engine = self.control.engine();
        let is_degraded = |name: &&str| {
            engine.substrate().link_named(name).is_some_and(|it| engine.degradation(it).is_some())
        };
        let crossed = frames.iter().flat_map(|frame| frame.primary.iter().chain(&frame.bypass));
        let crossed: BTreeSet<_> = crossed.copied().filter(is_degraded).collect();
        let shown = view.defects.iter().filter_map(|(_, defect)| match defect {
            Defect::LossyLink { link, .. } => Some(&*view.names[*link]),
            _ => None,
        });
        assert_eq!(BTreeSet::from_iter(shown), crossed, "the loss of {}", view.network.name());
    }

    /// Checks that no link carries more than its primary pool. An update may pass capacity from one
    /// of its virtual links to another, and the two overlap until it is confirmed, so they count as
    /// one. A LAN counts once it is confirmed.
    fn check_capacity(&self, plane: &Plane) {
        // For each link and each virtual link on it, this is the higher rate of the two directions.
        let mut loads: BTreeMap<&str, BTreeMap<String, u64>> = BTreeMap::new();
        let confirmed = self.views.values().filter(|view| view.pending_reason.is_none());
        let confirmed: BTreeSet<_> =
            confirmed.flat_map(|view| vlans(view.network.request.spec())).collect();
        let mut of_lans = LanLoads::default();
        for frame @ Frame { vlan, .. } in plane.entrances() {
            if let Some((send_limit, copies)) = plane.flood(frame) {
                if confirmed.contains(&vlan) {
                    of_lans.add_site(&self.clients.networks[&vlan], send_limit, &copies);
                }
                continue;
            }
            let counted_as = if confirmed.contains(&vlan) {
                (vlan / 2).to_string()
            } else {
                self.clients.networks[&vlan].clone()
            };
            let Some(Journey { rate, primary, .. }) = plane.walk(frame) else { continue };
            for link in primary {
                let known = loads.entry(link).or_default().entry(counted_as.clone()).or_default();
                *known = rate.max(*known);
            }
        }
        for (link, lan, load) in of_lans.busiest() {
            loads.entry(link).or_default().insert(lan.to_owned(), load);
        }
        for (link, rates) in loads {
            let pool = self.cabling[self.cabling.link_named(link).unwrap()].primary_pool;
            let load: u64 = rates.values().sum();
            assert!(load <= pool.0, "{link} carries {rates:?}, beyond its pool of {pool}");
        }
    }
}

/// Checks that frames survive each node or SRLG failure that the network is protected against,
/// unless its view reports that failure as unprotected.
fn check_survival(view: &View, plane: &Plane) {
    let substrate = &view.substrate;
    let admitted = view.without_faulty_protection().uncovered_failures(substrate);
    for (position, (demand, route)) in
        view.network.virtual_links().enumerate().filter(|_| view.status < Some(Condition::OnBypass))
    {
        let is_promised = |failure: &Failure| match failure {
            Failure::Link(_) => false,
            Failure::Switch(switch) => demand.survives().switch && !route.ends.contains(switch),
            Failure::RiskGroup(_) => demand.survives().risk_group,
        };
        let failures = route.hops.iter().flat_map(|hop| substrate.failures_of(hop.link));
        for failure in failures.filter(is_promised).filter(|it| !admitted.contains(it)) {
            let mut plane = plane.clone();
            let cables = failure
                .links(substrate)
                .filter_map(|it| plane.cabling.link_named(&substrate[it].name));
            plane.cut.extend(Vec::from_iter(cables.map(|cable| &*plane.cabling[cable].name)));
            let survives = both_ways(view, position, &plane).is_some();
            assert!(survives, "{} is lost with {failure:?}", view.network.name());
        }
    }
}

/// Walks a frame each way on one virtual link. Returns `None` if either is lost.
pub(super) fn both_ways<'a>(
    view: &'a View,
    position: usize,
    plane: &Plane<'a>,
) -> Option<Vec<Journey<'a>>> {
    let route = &view.network.routes[position];
    let frame = |end: usize| {
        let switch = plane.cabling.node_named(&view.substrate[route.ends[end]].name)?;
        let attachment = route.attachments[end].as_ref()?;
        let vlan = match attachment.vlans {
            VlanSelector::WholePort => return None,
            VlanSelector::Vlan(first) | VlanSelector::Range(first, _) => first,
            VlanSelector::Untagged => UNTAGGED,
            VlanSelector::Rest => UNCLAIMED_VLAN,
        };
        Some(Frame { switch: &plane.cabling[switch].name, port: &attachment.port, vlan })
    };
    let walk = |end: usize| {
        if view.sites.is_empty() {
            return plane.walk(frame(end)?);
        }
        let (_, copies) = plane.flood(frame(end)?)?;
        copies.into_iter().find(|copy| Some(copy.exit) == frame(1 - end))
    };
    [0, 1].into_iter().map(walk).collect()
}

/// Walks a frame each way on every virtual link. Returns `None` if any is lost.
pub(super) fn journeys<'a>(view: &'a View, plane: &Plane<'a>) -> Option<Vec<Journey<'a>>> {
    let links =
        (0..view.network.virtual_links().count()).map(|position| both_ways(view, position, plane));
    Some(links.collect::<Option<Vec<_>>>()?.into_iter().flatten().collect())
}
