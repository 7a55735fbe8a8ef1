//! The sites of LANs on this switch.
//!
//! The controller sends no entry for a site. Each entry at an end of a LAN's pseudowire describes the
//! sites at both ends, and a site is what its entries say of it together. Each of those entries has
//! the site's rules among its own, so the rules last as long as any of the entries does.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_proto::v1::{self, HitlessCopy, entry::Kind};

use crate::booking::{Booking, Numbers};
use crate::entry;

/// The most pseudowires that a site has.
pub const MAX_PEERS: usize = 63;
/// A frame to this address only tells the other sites where its source now is. It is not delivered.
pub const ANNOUNCEMENT: u64 = 0x0353_5300_0001;
/// A frame to this address tells the other sites that its source keeps moving. It is not delivered.
/// A broadcast circles a loop in both directions. Once one copy is dropped, the address of the other
/// stops moving, so the site that the other enters by would never find the loop by itself.
pub const LOOP_NOTICE: u64 = 0x0353_5300_0002;
/// An address may move to one site this many times, with no more than [`MOVE_SECONDS`] from each move
/// to the next. After that its frames are taken to have come round a loop, until that time has passed.
pub const MAX_MOVES: u32 = 5;
pub const MOVE_SECONDS: u32 = 10;

/// Identifies a pseudowire at one of its sites: its owner, and then a bit for the end. It is never 0.
pub type PeerId = u64;

/// The meters that each site has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SiteMeter {
    Sent,
    Received,
    Flooded,
    /// This meter and the next only count frames that are dropped in any case.
    OverAddressLimit,
    Looped,
    /// Polices the site's encapsulated frames, for a data plane whose other meters miss the headers.
    SendLimit,
}

impl SiteMeter {
    pub const ALL: [Self; 6] = [
        Self::Sent,
        Self::Received,
        Self::Flooded,
        Self::OverAddressLimit,
        Self::Looped,
        Self::SendLimit,
    ];
    /// An LSP's meter has its label for a number, and the sites' meters start well above the labels.
    const FIRST: u32 = 1 << 22;

    /// Returns the site's number and the kind of meter, unless the meter is an LSP's.
    pub fn parse(meter: u32) -> Option<(u16, Self)> {
        let offset = meter.checked_sub(Self::FIRST)?;
        Some(((offset / 8).try_into().ok()?, *Self::ALL.get(offset as usize % 8)?))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Site {
    pub id: u64,
    /// A small number that no other site on the switch has, from which its meters are numbered.
    pub number: u16,
    pub booking: Booking,
    pub flood_limit: Booking,
    pub send_limit: Booking,
    pub max_addresses: u32,
    pub address_timeout_seconds: u16,
    /// The pseudowires that take the site's frames.
    pub peers: Vec<PeerId>,
}

impl Site {
    /// Returns the number of one of the site's meters.
    pub fn meter(&self, kind: SiteMeter) -> u32 {
        SiteMeter::FIRST + 8 * u32::from(self.number) + kind as u32
    }
}

/// One pseudowire of a site.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Peer {
    pub id: PeerId,
    /// The number of addresses that may be learnt from it, which is the far site's limit.
    pub max_addresses: u32,
}

/// What one entry says of one of the sites on this switch.
struct Member {
    site: v1::LanSite,
    peer: Peer,
    /// Whether the entry sends the site's frames into the pseudowire.
    takes_frames: bool,
}

/// Returns the id of the pseudowire that has `path`, at the site where that starts or else ends.
pub(crate) fn peer_id(path: &v1::Path, starts_here: bool) -> PeerId {
    path.owner << 1 | u64::from(path.label & 1 ^ u32::from(!starts_here))
}

fn members(entry: &v1::Entry) -> Vec<Member> {
    let Some(v1::LanPath { from: Some(from), to: Some(to) }) = entry.lan else { return Vec::new() };
    let Some(path) = entry::path(entry) else { return Vec::new() };
    let member = |site, far: v1::LanSite, starts_here, takes_frames| Member {
        site,
        peer: Peer { id: peer_id(&path, starts_here), max_addresses: far.max_addresses },
        takes_frames,
    };
    let start = match &entry.kind {
        Some(Kind::Ingress(it)) => Some(member(from, to, true, it.copy() != HitlessCopy::Second)),
        Some(Kind::PathHead(_)) => Some(member(from, to, true, false)),
        _ => None,
    };
    let end = entry::egress_attachment(entry).map(|_| member(to, from, false, false));
    start.into_iter().chain(end).collect()
}

#[derive(Default)]
pub struct Sites {
    /// The entries of each site, by the site's id and then the entry's.
    members: BTreeMap<u64, BTreeMap<u64, Member>>,
    numbers: Numbers,
    /// The sites whose entries have changed since the reconciler last looked.
    changed: BTreeSet<u64>,
}

impl Sites {
    pub(crate) fn insert(&mut self, entry: &v1::Entry) {
        for member in members(entry) {
            self.changed.insert(member.site.id);
            self.numbers.insert(member.site.id);
            self.members.entry(member.site.id).or_default().insert(entry.id, member);
        }
    }

    pub(crate) fn remove(&mut self, entry: &v1::Entry) {
        for Member { site, .. } in members(entry) {
            self.changed.insert(site.id);
            self.members.entry(site.id).or_default().remove(&entry.id);
        }
    }

    /// Ends an update. Returns the entries of the sites that it has changed, which are to be written
    /// again, and forgets the sites that have no entries left.
    pub(crate) fn take_changed_entries(&mut self) -> Vec<u64> {
        let mut entries = Vec::new();
        for site in std::mem::take(&mut self.changed) {
            entries.extend(self.members[&site].keys());
            if self.members[&site].is_empty() {
                self.members.remove(&site);
                self.numbers.remove(site);
            }
        }
        entries
    }

    /// Returns a site, or `None` if it has no entries, or the switch has run out of numbers.
    pub fn get(&self, id: u64) -> Option<Site> {
        let members = self.members.get(&id)?.values();
        let lowest = |of: fn(&v1::LanSite) -> u64| members.clone().map(|it| of(&it.site)).min();
        let rate = |of| Some(Booking { bandwidth_bps: lowest(of)?, requested_burst: 0 });
        let peers = members.clone().filter(|member| member.takes_frames);
        Some(Site {
            id,
            number: *self.numbers.by_key.get(&id)?,
            booking: rate(|site| site.bandwidth_bps)?,
            flood_limit: rate(|site| site.flood_limit_bps)?,
            send_limit: rate(|site| site.send_limit_bps)?,
            max_addresses: lowest(|site| site.max_addresses.into())?.max(1) as u32,
            address_timeout_seconds: lowest(|site| site.address_timeout_seconds.into())?
                .clamp(1, u16::MAX.into()) as u16,
            peers: peers.map(|member| member.peer.id).collect(),
        })
    }

    pub fn contains(&self, id: u64) -> bool {
        self.members.contains_key(&id)
    }

    pub fn all(&self) -> impl Iterator<Item = Site> {
        self.members.keys().filter_map(|&id| self.get(id))
    }

    /// Returns the id of each site, by its number.
    pub fn ids_by_number(&self) -> BTreeMap<u16, u64> {
        self.numbers.by_key.iter().map(|(&id, &number)| (number, id)).collect()
    }

    /// Returns one of a site's pseudowires, or `None` if no entry has it.
    pub fn peer(&self, site: u64, id: PeerId) -> Option<Peer> {
        let peers = self.members.get(&site)?.values().map(|member| member.peer);
        let max_addresses = peers.filter(|it| it.id == id).map(|it| it.max_addresses).min()?;
        Some(Peer { id, max_addresses: max_addresses.max(1) })
    }
}
