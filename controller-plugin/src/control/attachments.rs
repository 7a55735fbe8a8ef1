//! Keeps each attachment to one network on the switches.
//!
//! A VLAN that no entry claims belongs to whoever has the rest of its port. So when a change closes
//! wires and opens others, each switch at the end of a closed wire gets both halves in one update.
//!
//! Admission lets no two networks claim one attachment, but a stored state may have such a clash.
//! Nothing shows which of the two is right, so no frame enters either until one is released or moved.

use super::Control;
use crate::fabric::{Access, Blocker, Snag, SwitchKey, WireId};

/// One wire's attachment on one switch.
#[derive(Clone, Copy)]
struct Claim<'a> {
    wire: WireId,
    switch: SwitchKey,
    access: &'a Access,
}

impl Claim<'_> {
    fn port(&self) -> (SwitchKey, &str) {
        (self.switch, &self.access.attachment.port)
    }
}

impl Control {
    /// Called before a wire is closed. A wire that has yet to open may be taking over its attachments,
    /// and one that has yet to close may have the rest of their ports.
    pub(super) fn begin_handover(&mut self, closing: WireId) {
        if !self.rollouts.has_wires_to_open_or_close() {
            return;
        }
        for switch in self.fabric[closing].terminals.switches {
            self.fabric.shared.switches.pause_updates(switch);
        }
    }

    /// Lets the paused switches have their updates once every wire has closed or opened.
    pub(super) fn finish_handover(&mut self) -> bool {
        let switches = &mut self.fabric.shared.switches;
        let is_finished = switches.any_paused() && !self.rollouts.has_wires_to_open_or_close();
        if is_finished {
            switches.resume_updates();
        }
        is_finished
    }

    /// Called once the stored wires are restored, and before any switch has heard of them.
    pub(super) fn stop_clashing_wires(&mut self) {
        let tenants = self.tenants.serials().map(|serial| &self.tenants[serial]);
        let wires: Vec<_> = tenants.flat_map(|tenant| &tenant.wires).copied().collect();
        self.find_clashes(&wires);
        for &id in self.clashes.keys() {
            let (wire, shared) = self.fabric.wire_mut(id);
            wire.stop_feeding(shared);
        }
    }

    /// Called after a wire is closed. The wires that it clashed with may now carry traffic.
    pub(super) fn review_clashes(&mut self, closed: WireId) {
        if self.clashes.remove(&closed).is_some() {
            let mut wires: Vec<_> = self.clashes.keys().copied().collect();
            wires.retain(|&wire| self.tenants.get(self.rollouts[wire].serial).is_some());
            self.find_clashes(&wires);
            wires.into_iter().for_each(|wire| self.rollouts.wake(wire));
        }
    }

    fn find_clashes(&mut self, wires: &[WireId]) {
        let claims_of = |&wire: &WireId| {
            let ends = self.fabric[wire].terminals.attached();
            ends.map(move |(switch, access)| Claim { wire, switch, access })
        };
        let mut claims: Vec<_> = wires.iter().flat_map(claims_of).collect();
        claims.sort_by(|a, b| {
            let start = |claim: &Claim| (*claim.access.claimed_ids().start(), claim.wire);
            (a.port(), start(a)).cmp(&(b.port(), start(b)))
        });
        self.clashes.clear();
        for on_port in claims.chunk_by(|a, b| a.port() == b.port()) {
            // This is the claim, of those so far, that reaches the highest VLAN.
            let mut highest = on_port[0];
            for &claim in &on_port[1..] {
                let (ids, reached) =
                    (claim.access.claimed_ids(), *highest.access.claimed_ids().end());
                if *ids.start() <= reached {
                    for (own, other) in [(claim, highest), (highest, claim)] {
                        let other = self.tenants[self.rollouts[other.wire].serial].name.clone();
                        let snag = Snag::Clash { attachment: own.access.to_string().into(), other };
                        self.clashes.insert(own.wire, Blocker { switch: own.switch, snag });
                    }
                }
                if *ids.end() > reached {
                    highest = claim;
                }
            }
        }
    }
}
