//! Finds what an LSP still waits for, and decides when to plan around it instead of waiting.

use std::time::Duration;

use sidestep_embedding::internal::{Blocked, Condition, LinkState};

use super::state::Pseudowire;
use crate::fabric::lsp::Lsp;
use crate::fabric::model::{Entry, LinkKey, PendingKind, PendingReason, SwitchKey};
use crate::fabric::oam::can_probe;
use crate::fabric::state::FabricState;
use crate::fabric::switch::Version;

/// The result of [`Pseudowire::advance`].
#[derive(Default)]
pub(crate) struct Progress {
    /// Whether the active LSP changed or a retiring one was removed, so the store is behind.
    pub moved: bool,
    /// Why the target is not confirmed, if it is not.
    pub pending_reason: Option<PendingReason>,
    /// The part of the route that the engine should plan again, as waiting will not help.
    pub replan: Option<Blocked>,
    /// The switches whose next answer may let the pseudowire advance.
    pub waits_for: Vec<SwitchKey>,
    /// The time at which the next retiring LSP is due to be removed.
    pub wake_at: Option<Duration>,
}

/// The part of an LSP that has to be confirmed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Scope {
    /// Every entry except the ingress must be confirmed before traffic moves to a new primary.
    Downstream,
    /// The tunnels that the active LSP lacks must be confirmed before the primary's hops use them.
    NewTunnels,
    Whole,
}

/// An entry that an LSP needs, and that is not in place.
struct MissingEntry {
    id: u64,
    reason: PendingReason,
    /// The hop whose tunnel needs the entry, or `None` if the primary needs it.
    tunnel_of: Option<usize>,
    /// Whether the switch refuses the entry, though any working switch would accept it.
    is_wrongly_refused: bool,
}

impl PendingReason {
    /// Returns a key by which the most informative reason sorts first: a refusal, and then a switch
    /// that is known to be at fault.
    pub(crate) fn priority(&self, fabric: &FabricState) -> (bool, bool) {
        (!self.is_refusal(), fabric.switches.fault(self.switch).is_none())
    }
}

impl Pseudowire {
    /// Sets `pending_reason` if an entry is missing, and `replan` if it is not worth waiting for.
    /// A wrongly refused entry counts against its switch's health.
    pub(super) fn check_installed(
        &self,
        lsp: &Lsp,
        scope: Scope,
        fabric: &mut FabricState,
        progress: &mut Progress,
    ) {
        let mut missing = self.missing_entries(lsp, scope, fabric);
        // While no switch is excluded or refuses an entry, all reasons have the same priority, so
        // the first is enough.
        if !fabric.switches.any_refusals() && !fabric.switches.health.any_excluded {
            progress.pending_reason = missing.next().map(|entry| entry.reason);
            return;
        }
        let missing: Vec<_> = missing.collect();
        for entry in missing.iter().filter(|entry| entry.is_wrongly_refused) {
            fabric.switches.health.count_refusal(entry.reason.switch, entry.id);
        }
        progress.replan = self.part_to_replan(&missing, scope, fabric);
        let reasons = missing.into_iter().map(|entry| entry.reason);
        progress.pending_reason = reasons.min_by_key(|reason| reason.priority(fabric));
    }

    /// Returns the probe that an installed LSP still waits for, if any.
    pub(super) fn awaited_probe(&self, lsp: &Lsp, fabric: &FabricState) -> Option<PendingReason> {
        let is_awaited = |labels, path| {
            can_probe(path, &fabric.switches)
                && !fabric.probes.is_verified(labels)
                && fabric.probes.fault(labels).is_none()
        };
        for (hop, tunnel) in lsp.tunnels() {
            if is_awaited(tunnel.labels, &tunnel.path) && !fabric.has_link_down(tunnel) {
                let kind = PendingKind::BypassUnverified { protects: lsp.path.links[hop] };
                return Some(PendingReason { switch: tunnel.path.end(0), kind });
            }
        }
        (self.awaits_answer(lsp, fabric) && is_awaited(lsp.labels, &lsp.path)).then(|| {
            PendingReason { switch: lsp.path.end(0), kind: PendingKind::PrimaryUnverified }
        })
    }

    /// Returns whether the primary of `lsp` counts as confirmed only once it has passed a probe. That
    /// is so after a primary has failed its probes, and for each copy of a hitless line, because no
    /// tenant would notice that a copy is lost.
    pub(in crate::fabric) fn awaits_answer(&self, lsp: &Lsp, fabric: &FabricState) -> bool {
        let is_working_copy = || lsp.is_numbered && self.carries_traffic() && !self.is_cut(fabric);
        self.needs_verification && !lsp.is_idle() || is_working_copy()
    }

    /// Whether nothing that is known would explain a lost probe on the primary of `lsp`.
    pub(crate) fn should_answer_probes(&self, lsp: &Lsp, fabric: &FabricState) -> bool {
        // While the next LSP is prepared, what the switches have yet to confirm belongs to that
        // one.
        let is_harmless = |entry: MissingEntry| {
            entry.tunnel_of.is_some() || self.state.next().is_some() && !entry.reason.is_refusal()
        };
        self.state.active().is_some_and(|active| active.labels == lsp.labels)
            && self.carries_traffic()
            && !self.is_cut(fabric)
            // Heavy loss takes probes too, and that does not show that the path is broken.
            && !fabric.degraded_links_taken(lsp).iter().any(|(_, it)| it.is_heavy)
            && self.missing_entries(lsp, Scope::Whole, fabric).all(is_harmless)
    }

    /// Returns the switches that refuse an entry of the active primary.
    pub(crate) fn refusing_switches(&self, fabric: &FabricState) -> Vec<SwitchKey> {
        let mut entries = Vec::new();
        if let Some(active) = self.state.active().filter(|_| fabric.switches.any_refusals()) {
            active.add_entries(&self.endpoints, true, &mut entries);
        }
        entries.retain(|(switch, entry)| fabric.switches.refusal(*switch, entry.id()).is_some());
        entries.into_iter().map(|(switch, _)| switch).collect()
    }

    /// Returns the missing entries of the primary, then of the tunnels, and then of their links.
    fn missing_entries<'a>(
        &'a self,
        lsp: &'a Lsp,
        scope: Scope,
        fabric: &'a FabricState,
    ) -> impl Iterator<Item = MissingEntry> + 'a {
        let (mut entries, mut primary_links, mut installed) = (Vec::new(), &[][..], None);
        if scope == Scope::NewTunnels {
            installed = self.state.active();
        } else {
            lsp.add_entries(&self.endpoints, scope == Scope::Whole, &mut entries);
            primary_links = &lsp.path.links;
        }
        let of_primary = entries.into_iter().filter_map(move |(switch, entry)| {
            let unconfirmed = self.unconfirmed.iter().find(|(other, _)| *other == switch);
            let since = unconfirmed.map_or(0, |&(_, version)| version);
            missing_entry(switch, &entry, since, lsp, None, fabric)
        });
        let is_new = move |hop| installed.is_none_or(|active| !active.has_same_tunnels(lsp, hop));
        let tunnels = lsp.tunnels().filter(move |&(hop, _)| is_new(hop));
        let of_tunnels = tunnels.clone().flat_map(move |(hop, tunnel)| {
            tunnel.entries().filter_map(move |(switch, entry)| {
                missing_entry(switch, &entry, tunnel.since, lsp, Some(hop), fabric)
            })
        });
        let links = tunnels.map(|(hop, tunnel)| (&*tunnel.path.links, Some(hop)));
        let links = links.chain([(primary_links, None)]);
        let of_links = links.flat_map(|(links, tunnel_of)| missing_links(links, tunnel_of, fabric));
        of_primary.chain(of_tunnels).chain(of_links)
    }

    /// Returns the part of the route to plan again, because an excluded switch has not installed
    /// it.
    fn part_to_replan(
        &self,
        missing: &[MissingEntry],
        scope: Scope,
        fabric: &FabricState,
    ) -> Option<Blocked> {
        let is_down = self.condition(fabric) == Some(Condition::Down);
        let at_excluded =
            missing.iter().filter(|it| fabric.switches.fault(it.reason.switch).is_some());
        // No other route avoids an end of the pseudowire.
        let is_at_end = |it: &MissingEntry| self.endpoints.switches.contains(&it.reason.switch);
        if at_excluded.clone().any(|entry| entry.tunnel_of.is_none() && is_at_end(entry)) {
            return None;
        }
        let mut hops = Vec::new();
        for entry in at_excluded {
            // A switch keeps the rules that it has, so the active LSP is replaced only if it is
            // refused or down. A pseudowire that is down does not wait for the timeout.
            let is_needed = scope != Scope::Whole || entry.is_wrongly_refused;
            let has_timed_out = fabric.switches.health.has_timed_out(entry.reason.switch);
            match entry.tunnel_of {
                None if is_down || is_needed && has_timed_out => return Some(Blocked::Primary),
                Some(hop) if is_needed && (is_down || has_timed_out) => hops.push(hop),
                _ => {}
            }
        }
        hops.sort_unstable();
        hops.dedup();
        (!hops.is_empty()).then_some(Blocked::Bypasses(hops))
    }
}

/// Returns `entry` as missing if its switch refuses it, or has not installed the version `since`.
fn missing_entry(
    switch: SwitchKey,
    entry: &Entry,
    since: Version,
    lsp: &Lsp,
    tunnel_of: Option<usize>,
    fabric: &FabricState,
) -> Option<MissingEntry> {
    let refusal = fabric.switches.refusal(switch, entry.id());
    if refusal.is_none() && fabric.switches.has_installed(switch, since, lsp.format) {
        return None;
    }
    let is_usable = |link| fabric.link_state(link) != LinkState::Down;
    let is_wrongly_refused = refusal.is_some()
        && entry.needed_links().is_some_and(|links| links.into_iter().all(is_usable));
    let mut reason = PendingReason::new(switch, refusal);
    // A line would change to MPLS, but a LAN has to wait.
    if lsp.sites.is_some() && fabric.switches.is_mpls_only(switch) {
        reason.kind = PendingKind::Refused(
            "a LAN needs VXLAN, and its agent is too old for that: upgrade it".into(),
        );
    }
    Some(MissingEntry { id: entry.id(), reason, tunnel_of, is_wrongly_refused })
}

/// Returns the entries of `links` that a switch refuses, or still holds with a former port.
fn missing_links<'a>(
    links: &'a [LinkKey],
    tunnel_of: Option<usize>,
    fabric: &'a FabricState,
) -> impl Iterator<Item = MissingEntry> {
    fabric.out_of_sync_ends(links).filter_map(move |(link, end)| {
        let reason = fabric.pending_at(link, end)?;
        let id = Entry::link_id(&fabric.names[link]);
        Some(MissingEntry { id, is_wrongly_refused: reason.is_refusal(), reason, tunnel_of })
    })
}
