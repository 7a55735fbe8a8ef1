//! Which pseudowire claims which VLANs of each port.
//!
//! An entry holds its claim even while it is refused. Otherwise its frames would go to the tenant
//! that has the rest of the port. Claims are kept by port name, and a port can have several names,
//! so each query takes all the names of one port.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use sidestep_proto::v1::{self, selection::Kind};

use crate::entry;
use crate::selector::VlanSelector;

/// The number of values that the VLAN id of a tag can have.
pub const VLAN_IDS: usize = 4096;

/// A unit of a port that can be claimed: a VLAN id, or one of the three constants below.
type Slot = u32;
const WHOLE_PORT: Slot = 0;
const UNTAGGED: Slot = 4096;
const REST: Slot = 4097;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    slot: Slot,
    owner: u64,
    entry: u64,
    is_egress: bool,
    /// The site of a LAN that has the attachment, and shares it among its pseudowires.
    site: Option<u64>,
}

/// For each port name, its claims with their selectors. An invalid attachment has no selector.
#[derive(Default)]
pub struct Claims(BTreeMap<String, BTreeMap<Claim, Option<VlanSelector>>>);

/// Returns the slots that an attachment claims, even if the attachment is invalid.
fn slots(attachment: &v1::Attachment) -> RangeInclusive<Slot> {
    match attachment.selection.and_then(|selection| selection.kind) {
        Some(Kind::Range(range)) => range.first.clamp(1, 4094)..=range.last.min(4094),
        Some(Kind::Untagged(_)) => UNTAGGED..=UNTAGGED,
        Some(Kind::Rest(_)) => REST..=REST,
        None => attachment.vlan()..=attachment.vlan(),
    }
}

fn claims_of(entry: &v1::Entry) -> impl Iterator<Item = (&v1::Attachment, Claim)> {
    let (id, owner) = (entry.id, entry::owner(entry).unwrap_or(0));
    let ingress = entry::ingress_attachment(entry).map(|at| (at, false));
    let egress = entry::egress_attachment(entry).map(|at| (at, true));
    ingress.into_iter().chain(egress).flat_map(move |(at, is_egress)| {
        let site = entry.lan.and_then(|lan| if is_egress { lan.to } else { lan.from });
        let site = site.map(|site| site.id);
        slots(at).map(move |slot| (at, Claim { slot, owner, entry: id, is_egress, site }))
    })
}

impl Claims {
    pub(crate) fn insert(&mut self, entry: &v1::Entry) {
        for (at, claim) in claims_of(entry) {
            self.0.entry(at.port.clone()).or_default().insert(claim, VlanSelector::of(at).ok());
        }
    }

    pub(crate) fn remove(&mut self, entry: &v1::Entry) {
        for (at, claim) in claims_of(entry) {
            let Some(claims) = self.0.get_mut(&at.port) else { continue };
            claims.remove(&claim);
            if claims.is_empty() {
                self.0.remove(&at.port);
            }
        }
    }

    /// Returns the name of each port that has an attachment.
    pub fn ports(&self) -> impl Iterator<Item = &str> {
        self.0.keys().map(String::as_str)
    }

    fn on(&self, port: &str, slots: RangeInclusive<Slot>) -> impl Iterator<Item = &Claim> {
        let first =
            Claim { slot: *slots.start(), owner: 0, entry: 0, is_egress: false, site: None };
        let last = first.slot.max(*slots.end());
        let claims = self.0.get(port).into_iter().flat_map(move |it| it.range(first..));
        claims.map(|(claim, _)| claim).take_while(move |claim| claim.slot <= last)
    }

    /// Returns whether a pseudowire that is older than `owner`, and so has a lower id, claims some
    /// of the same frames. The other pseudowires of the same `site` do not count.
    pub(crate) fn is_taken(
        &self,
        port: &str,
        attachment: &v1::Attachment,
        owner: u64,
        site: Option<u64>,
    ) -> bool {
        let mut slots = slots(attachment);
        if slots.contains(&WHOLE_PORT) {
            slots = WHOLE_PORT..=Slot::MAX;
        }
        let mut overlapping = self.on(port, WHOLE_PORT..=WHOLE_PORT).chain(self.on(port, slots));
        overlapping.any(|claim| claim.owner < owner && (site.is_none() || claim.site != site))
    }

    /// Returns the frames of a port that are not left for [`VlanSelector::Rest`], in the fewest
    /// ranges.
    pub fn excluded_from_rest<'a>(
        &self,
        names: impl Iterator<Item = &'a str>,
    ) -> Vec<VlanSelector> {
        let claims = names.flat_map(|name| self.on(name, 1..=UNTAGGED));
        let slots = Vec::from_iter(BTreeSet::from_iter(claims.map(|claim| claim.slot)));
        let selector = |run: &[Slot]| match run[0] {
            UNTAGGED => VlanSelector::Untagged,
            first => VlanSelector::Range(first as u16, run[run.len() - 1] as u16),
        };
        slots.chunk_by(|a, b| a + 1 == *b).map(selector).collect()
    }

    /// Returns the selector that takes each VLAN id of a port, where 0 stands for an untagged
    /// frame.
    pub fn by_vlan<'a>(&self, names: impl Iterator<Item = &'a str>) -> Vec<Option<VlanSelector>> {
        let mut selectors = vec![None; VLAN_IDS];
        // Where claims overlap, the lowest rank wins: the rest of the port yields to every other
        // claim, then the older pseudowire wins, and then the ingress attachment.
        let mut ranks = vec![(true, u64::MAX, true); VLAN_IDS];
        for (claim, &selector) in names.filter_map(|name| self.0.get(name)).flatten() {
            let vlans = match selector {
                // A range has a claim for each of its VLANs.
                Some(VlanSelector::Range(..)) => claim.slot as u16..=claim.slot as u16,
                Some(selector) => selector.vlans(),
                None => continue,
            };
            let rank = (claim.slot == REST, claim.owner, claim.is_egress);
            for vlan in vlans.map(usize::from) {
                if rank < ranks[vlan] {
                    ranks[vlan] = rank;
                    selectors[vlan] = selector;
                }
            }
        }
        selectors
    }
}
