//! Keeps the list of each site's pseudowires, and reads and clears what bpf/addresses.h has learnt.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::maps::{HashMap, MapData};
use nix::time::{ClockId, clock_gettime};
use sidestep_forwarding::{MAX_MOVES, MAX_PEERS, MOVE_SECONDS, PeerId, Sites};

use super::layout::{self, Address, AddressKey, Peers, Quota, QuotaKey, SlotKey};
use super::maps;

const _: () = assert!(
    layout::MAX_PEERS as usize == MAX_PEERS
        && layout::MAX_MOVES == MAX_MOVES
        && layout::MOVE_SECONDS == MOVE_SECONDS,
    "both data planes have the same limits"
);
const OWN_ATTACHMENT: PeerId = layout::OWN_ATTACHMENT as PeerId;

pub(super) struct SiteMaps {
    peers: HashMap<MapData, u64, Peers>,
    addresses: HashMap<MapData, AddressKey, Address>,
    slots: HashMap<MapData, SlotKey, u64>,
    quotas: HashMap<MapData, QuotaKey, Quota>,
    /// The pseudowires that the map holds for each site.
    written: BTreeMap<u64, Vec<PeerId>>,
    /// The size of each quota, by its site and its pseudowire. This is `None` until the sites are known.
    limits: Option<BTreeMap<(u64, PeerId), u32>>,
    /// Whether the maps may hold addresses in a quota that is gone or has shrunk.
    has_leftovers: bool,
}

impl SiteMaps {
    pub(super) fn adopt(ebpf: &mut aya::Ebpf) -> Result<Self> {
        let peers: HashMap<_, u64, Peers> = maps::take(ebpf, "site_peers")?;
        let ids = |list: Peers| list.ids.into_iter().take(list.count as usize).collect();
        Ok(Self {
            written: peers.iter().flatten().map(|(site, list)| (site, ids(list))).collect(),
            peers,
            addresses: maps::take(ebpf, "addresses")?,
            slots: maps::take(ebpf, "address_slots")?,
            quotas: maps::take(ebpf, "address_quotas")?,
            limits: None,
            has_leftovers: true,
        })
    }

    /// Writes the pseudowires of each site, and removes those of the sites that are gone.
    pub(super) fn set_peers(&mut self, sites: &Sites) -> Result<()> {
        let wanted = BTreeMap::from_iter(sites.all().map(|site| (site.id, site.peers)));
        for site in self.written.keys().filter(|site| !wanted.contains_key(site)) {
            // The list may be gone already.
            _ = self.peers.remove(site);
        }
        for (&site, peers) in wanted.iter().filter(|&(site, it)| self.written.get(site) != Some(it))
        {
            let ids = std::array::from_fn(|position| peers.get(position).copied().unwrap_or(0));
            let count = peers.len().min(MAX_PEERS) as u64;
            self.peers.insert(site, Peers { site, count, ids }, 0)?;
        }
        let mut limits = BTreeMap::new();
        for site in sites.all() {
            limits.insert((site.id, OWN_ATTACHMENT), site.max_addresses);
            let peers = site.peers.iter().filter_map(|&peer| sites.peer(site.id, peer));
            limits.extend(peers.map(|peer| ((site.id, peer.id), peer.max_addresses)));
        }
        self.has_leftovers |= self.limits.as_ref() != Some(&limits);
        self.limits = Some(limits);
        self.written = wanted;
        Ok(())
    }

    /// Removes the quotas of the sites and the pseudowires that are gone, and the slots that other quotas
    /// have lost, with their addresses.
    pub(super) fn remove_unwanted(&mut self) {
        let Some(limits) = self.limits.as_ref().filter(|_| self.has_leftovers) else { return };
        for quota in Vec::from_iter(self.quotas.keys().flatten()) {
            let limit = limits.get(&(quota.site, quota.peer)).copied();
            // Each of these may have been removed by the programs meanwhile.
            for (slot, key, learnt) in Vec::from_iter(self.holders(quota, limit.unwrap_or(0))) {
                if learnt.is_some() {
                    _ = self.addresses.remove(&key);
                }
                _ = self.slots.remove(&slot);
            }
            if limit.is_none() {
                _ = self.quotas.remove(&quota);
            }
        }
        self.has_leftovers = false;
    }

    /// Returns the addresses that a site has learnt on its attachment, and that have not aged out.
    pub(super) fn own_addresses(&self, site: u64) -> Result<Vec<u64>> {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC)?.tv_sec() as u32;
        let holders = self.holders(QuotaKey { site, peer: OWN_ATTACHMENT }, 0);
        let live = holders.filter(|(_, _, learnt)| learnt.is_some_and(|it| it.expires_at >= now));
        Ok(live.map(|(_, key, _)| key.address).collect())
    }

    /// Returns each slot from `first` on that a quota has used, with the key of its last holder, and that
    /// address if it holds the slot still.
    fn holders(
        &self,
        quota @ QuotaKey { site, peer }: QuotaKey,
        first: u32,
    ) -> impl Iterator<Item = (SlotKey, AddressKey, Option<Address>)> {
        let used = self.quotas.get(&quota, 0).map_or(0, |it| it.used_slots);
        (first..used).map(move |slot| SlotKey { site, peer, slot: slot.into() }).filter_map(
            move |slot| {
                let key = AddressKey { site, address: self.slots.get(&slot, 0).ok()? };
                let is_holder = |it: &Address| (it.peer, it.slot.into()) == (peer, slot.slot);
                Some((slot, key, self.addresses.get(&key, 0).ok().filter(is_holder)))
            },
        )
    }
}
