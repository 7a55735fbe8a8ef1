//! Ensures that each attachment belongs to only one network on the switches.
//!
//! **Handover.** A VLAN that no entry claims belongs to whichever network has the `rest` selector
//! on its port. So when a change closes some pseudowires and opens others, the switches at the ends
//! of the closed ones are paused, and get both halves of the change in one update.
//!
//! **Clashes.** Admission never lets two networks claim one attachment, but a stored state may do
//! so. Nothing shows which network is right, so no frame enters either until one is released or
//! moved.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::internal::Attachment;

use crate::control::context::{Context, Serial};
use crate::fabric::{PendingKind, PendingReason, PseudowireId, SwitchKey};

#[derive(Default)]
pub(crate) struct Attachments {
    /// New pseudowires whose network is stored, and which have yet to take their first step.
    pub(super) opening: BTreeSet<PseudowireId>,
    /// Pseudowires whose attachment overlaps another's, each with its network and the reason to
    /// report.
    clashes: BTreeMap<PseudowireId, (Serial, PendingReason)>,
}

/// One pseudowire's attachment circuit on one switch.
#[derive(Clone, Copy)]
struct Claim<'a> {
    id: PseudowireId,
    serial: Serial,
    switch: SwitchKey,
    circuit: &'a Attachment,
    is_site: bool,
}

impl<'a> Claim<'a> {
    fn port(&self) -> (SwitchKey, &'a str) {
        (self.switch, &self.circuit.port)
    }

    /// Returns whether both claims are for one site of a LAN, whose pseudowires share its attachment.
    fn is_same_site(&self, other: &Self) -> bool {
        self.is_site
            && other.is_site
            && (self.serial, self.circuit) == (other.serial, other.circuit)
    }
}

impl Attachments {
    pub(crate) fn clash(&self, id: PseudowireId) -> Option<&PendingReason> {
        self.clashes.get(&id).map(|(_, reason)| reason)
    }

    /// Returns whether any pseudowire has yet to open or close. One that has yet to open may take
    /// over an attachment, and one that has yet to close may have the `rest` selector on that
    /// attachment's port.
    fn is_handing_over(&self, cx: &Context) -> bool {
        !self.opening.is_empty() || !cx.schedule.closing.is_empty()
    }

    /// Closes a pseudowire in the fabric, and unblocks any that clashed with it.
    pub(super) fn close(&mut self, cx: &mut Context, id: PseudowireId) {
        self.opening.remove(&id);
        if self.is_handing_over(cx) {
            for switch in cx.fabric[id].endpoints.switches {
                cx.fabric.state.switches.pause_updates(switch);
            }
        }
        cx.fabric.close(id);
        if self.clashes.remove(&id).is_some() {
            let others = self.clashes.iter().map(|(&id, &(serial, _))| (id, serial));
            let others: Vec<_> = others.filter(|&(_, it)| cx.networks.get(it).is_some()).collect();
            self.find_clashes(cx, &others);
            others.into_iter().for_each(|(id, _)| cx.schedule.wake(id));
        }
    }

    /// Resumes the paused switches if the handover is over, and returns whether it did.
    pub(crate) fn finish_handover(&self, cx: &mut Context) -> bool {
        let is_finished = cx.fabric.state.switches.any_paused() && !self.is_handing_over(cx);
        if is_finished {
            cx.fabric.state.switches.resume_updates();
        }
        is_finished
    }

    /// Removes the ingress of each restored pseudowire that clashes, before any switch is told of
    /// it.
    pub(super) fn block_clashes(&mut self, cx: &mut Context) {
        let of_network =
            |serial| cx.networks[serial].pseudowires.iter().map(move |&id| (id, serial));
        self.find_clashes(cx, &Vec::from_iter(cx.networks.serials().flat_map(of_network)));
        for &id in self.clashes.keys() {
            let (pseudowire, fabric) = cx.fabric.pseudowire_mut(id);
            pseudowire.remove_ingress(fabric);
        }
    }

    fn find_clashes(&mut self, cx: &Context, pseudowires: &[(PseudowireId, Serial)]) {
        let claims_of = |&(id, serial): &(PseudowireId, Serial)| {
            let (ends, is_site) =
                (cx.fabric[id].endpoints.attached(), cx.fabric[id].endpoints.is_lan);
            ends.map(move |(switch, circuit)| Claim { id, serial, switch, circuit, is_site })
        };
        // The second copy of a hitless line gets its frames from the first, and claims nothing.
        let claimants = pseudowires.iter().filter(|&&(id, _)| !cx.fabric[id].is_second_copy);
        let mut claims: Vec<_> = claimants.flat_map(claims_of).collect();
        claims.sort_by_key(|claim| (claim.port(), *claim.circuit.vlans.ids().start(), claim.id));
        self.clashes.clear();
        for on_port in claims.chunk_by(|a, b| a.port() == b.port()) {
            // Of the claims so far, this one reaches the highest VLAN.
            let mut highest = on_port[0];
            for &claim in &on_port[1..] {
                let (vlans, reached) =
                    (claim.circuit.vlans.ids(), *highest.circuit.vlans.ids().end());
                if *vlans.start() <= reached && !claim.is_same_site(&highest) {
                    self.note_clash(cx, claim, highest, on_port);
                    self.note_clash(cx, highest, claim, on_port);
                }
                if *vlans.end() > reached {
                    highest = claim;
                }
            }
        }
    }

    fn note_clash(&mut self, cx: &Context, own: Claim, other: Claim, on_port: &[Claim]) {
        let other = cx.networks[other.serial].name.clone();
        let kind =
            PendingKind::AttachmentClash { attachment: own.circuit.to_string().into(), other };
        let reason = PendingReason { switch: own.switch, kind };
        for claim in on_port.iter().filter(|it| it.id == own.id || it.is_same_site(&own)) {
            self.clashes.insert(claim.id, (own.serial, reason.clone()));
        }
    }
}
