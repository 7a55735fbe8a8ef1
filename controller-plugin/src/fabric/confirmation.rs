//! What keeps a circuit from being confirmed, and whether it is worth waiting for.

use std::sync::Arc;

use sidestep_embedding::{Condition, LinkState, Stuck};

use super::Shared;
use super::circuit::Circuit;
use super::entry::Entry;
use super::labels::LabelPair;
use super::names::{LinkKey, SwitchKey};
use super::standing::Conduct;
use super::tunnels::Trail;
use super::wire::{Progress, Wire};

/// A switch that a circuit waits for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Blocker {
    pub switch: SwitchKey,
    pub snag: Snag,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Snag {
    Refused(Arc<str>),
    /// The stored state gives a part of the wire's attachment to the `other` network too.
    Clash {
        attachment: Arc<str>,
        other: Arc<str>,
    },
    Unconfirmed,
    /// No probe has come back through the bypass of this link, or else along the path.
    Unproved(Option<LinkKey>),
}

impl Blocker {
    pub(crate) fn unconfirmed(switch: SwitchKey) -> Self {
        Self { switch, snag: Snag::Unconfirmed }
    }

    fn new(switch: SwitchKey, refusal: Option<&Arc<str>>) -> Self {
        Self { switch, snag: refusal.cloned().map_or(Snag::Unconfirmed, Snag::Refused) }
    }

    pub(crate) fn is_refusal(&self) -> bool {
        matches!(self.snag, Snag::Refused(_) | Snag::Clash { .. })
    }

    /// The least says the most: a refusal, and then a switch that is known to be at fault.
    pub(crate) fn rank(&self, shared: &Shared) -> (bool, bool) {
        (!self.is_refusal(), shared.switches.fault(self.switch).is_none())
    }
}

/// The part of a circuit that has to be confirmed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// All but the ingress, before a new path is fed.
    Downstream,
    /// The tunnels that the current circuit lacks, before its hops are pointed at them.
    NewTunnels,
    Whole,
}

/// An entry that is not in place.
struct Obstacle {
    blocker: Blocker,
    /// The hop whose tunnel it belongs to. `None`: it belongs to the path.
    hop: Option<usize>,
    id: u64,
    /// The switch refuses it, though it needs nothing but links that work.
    refused_wrongly: bool,
}

impl Wire {
    /// Fills in the `blocker` and what is `stuck`.
    pub(super) fn examine(
        &self,
        circuit: &Circuit,
        scope: Scope,
        shared: &mut Shared,
        progress: &mut Progress,
    ) {
        let mut obstacles = self.obstacles(circuit, scope, shared);
        if !shared.switches.any_refuse() && !shared.switches.standings.any_shunned() {
            progress.blocker = obstacles.next().map(|obstacle| obstacle.blocker);
            return;
        }
        let obstacles: Vec<_> = obstacles.collect();
        for obstacle in obstacles.iter().filter(|obstacle| obstacle.refused_wrongly) {
            shared.switches.standings.note(obstacle.blocker.switch, Conduct::Refused(obstacle.id));
        }
        progress.stuck = self.stuck(&obstacles, scope, shared);
        let blockers = obstacles.into_iter().map(|obstacle| obstacle.blocker);
        progress.blocker = blockers.min_by_key(|blocker| blocker.rank(shared));
    }

    /// What a circuit that every switch has confirmed still waits for.
    pub(super) fn unproved(&self, circuit: &Circuit, shared: &Shared) -> Option<Blocker> {
        let is_awaited = |labels, trail| {
            shared.can_probe(trail)
                && !shared.proofs.is_proved(labels)
                && shared.proofs.failure(labels).is_none()
        };
        let awaited = circuit
            .each_tunnel()
            .find(|(_, it)| is_awaited(it.labels, &it.trail) && it.is_clear(shared));
        let bypass = awaited.map(|(hop, tunnel)| Blocker {
            switch: tunnel.trail.end(0),
            snag: Snag::Unproved(Some(circuit.trail.links[hop])),
        });
        let is_in_doubt = self.is_doubted && is_awaited(circuit.labels, &circuit.trail);
        let path = Blocker { switch: circuit.trail.end(0), snag: Snag::Unproved(None) };
        bypass.or(is_in_doubt.then_some(path))
    }

    /// Its path with these labels, and whether nothing that is known would explain a lost probe.
    pub(super) fn probed(&self, labels: LabelPair, shared: &Shared) -> Option<(&Trail, bool)> {
        let circuit = self.circuits().find(|circuit| circuit.labels == labels)?;
        // While the next circuit is prepared, it is that one's entries that the switches have yet to confirm.
        let is_harmless = |obstacle: Obstacle| {
            obstacle.hop.is_some() || self.stage.next().is_some() && !obstacle.blocker.is_refusal()
        };
        let should_work = self.stage.current().is_some_and(|current| current.labels == labels)
            && self.carries_traffic()
            && !self.is_cut(shared)
            && self.obstacles(circuit, Scope::Whole, shared).all(is_harmless);
        Some((&circuit.trail, should_work))
    }

    fn obstacles<'a>(
        &'a self,
        circuit: &'a Circuit,
        scope: Scope,
        shared: &'a Shared,
    ) -> impl Iterator<Item = Obstacle> + 'a {
        let mut path = Vec::new();
        if scope != Scope::NewTunnels {
            path.reserve(2 * circuit.trail.switches.len() + 2);
            circuit.add_entries(&self.tenant(), scope == Scope::Whole, &mut path);
        }
        let path = path.into_iter().map(|(switch, entry)| {
            let awaited = self.awaited.iter().find(|(other, _)| *other == switch);
            (None, switch, entry, awaited.map_or(0, |&(_, version)| version))
        });
        let current = self.stage.current().filter(|_| scope == Scope::NewTunnels);
        let is_new = move |hop| current.is_none_or(|current| !current.has_same_hop(circuit, hop));
        let tunnels = circuit.each_tunnel().filter(move |&(hop, _)| is_new(hop));
        let trails = tunnels.clone().map(|(hop, tunnel)| (Some(hop), &tunnel.trail));
        let trails = trails.chain((scope != Scope::NewTunnels).then_some((None, &circuit.trail)));
        let link_ends = trails.flat_map(move |(hop, trail)| {
            shared.unsettled_ends(&trail.links).filter_map(move |(link, end)| {
                let blocker = Blocker::new(end.switch, shared.lacks(link, end)?);
                let (id, refused_wrongly) =
                    (Entry::link_id(&shared.names[link]), blocker.is_refusal());
                Some(Obstacle { blocker, hop, id, refused_wrongly })
            })
        });
        let tunnels = tunnels.flat_map(|(hop, tunnel)| {
            tunnel.entries().map(move |(switch, entry)| (Some(hop), switch, entry, tunnel.since))
        });
        let entries = path.chain(tunnels).filter_map(|(hop, switch, entry, version)| {
            let refusal = shared.switches.refusal(switch, entry.id());
            if refusal.is_none() && shared.switches.has_confirmed(switch, version, circuit.format) {
                return None;
            }
            let refused_wrongly = refusal.is_some() && needs_only_working_links(&entry, shared);
            Some(Obstacle {
                blocker: Blocker::new(switch, refusal),
                hop,
                id: entry.id(),
                refused_wrongly,
            })
        });
        entries.chain(link_ends)
    }

    /// A switch keeps what it has, so a circuit in use is left only if it is refused or down.
    fn stuck(&self, obstacles: &[Obstacle], scope: Scope, shared: &Shared) -> Option<Stuck> {
        let is_down = self.condition(shared) == Some(Condition::Down);
        let is_shunned =
            |obstacle: &&Obstacle| shared.switches.fault(obstacle.blocker.switch).is_some();
        let is_at_end =
            |obstacle: &Obstacle| self.terminals.switches.contains(&obstacle.blocker.switch);
        let shunned = || obstacles.iter().filter(is_shunned);
        if shunned().any(|obstacle| obstacle.hop.is_none() && is_at_end(obstacle)) {
            return None;
        }
        let hopeless = shunned().filter(|obstacle| {
            let is_needed = scope != Scope::Whole || obstacle.refused_wrongly;
            let waited = shared.switches.standings.is_given_up(obstacle.blocker.switch);
            is_needed && (waited || is_down) || is_down && obstacle.hop.is_none()
        });
        let Some(mut hops) = hopeless.map(|obstacle| obstacle.hop).collect::<Option<Vec<_>>>()
        else {
            return Some(Stuck::Path);
        };
        hops.sort_unstable();
        hops.dedup();
        (!hops.is_empty()).then_some(Stuck::Bypasses(hops))
    }

    pub(super) fn refusing_switches(&self, shared: &Shared) -> Vec<SwitchKey> {
        let mut entries = Vec::new();
        if let Some(current) = self.stage.current().filter(|_| shared.switches.any_refuse()) {
            current.add_entries(&self.tenant(), true, &mut entries);
        }
        entries.retain(|(switch, entry)| shared.switches.refusal(*switch, entry.id()).is_some());
        entries.into_iter().map(|(switch, _)| switch).collect()
    }
}

fn needs_only_working_links(entry: &Entry, shared: &Shared) -> bool {
    let links = entry.links();
    links[0].is_some()
        && links.into_iter().flatten().all(|link| shared.state(link) != LinkState::Down)
}
