//! The embedded networks, found by name or by the links that they cross.
//!
//! The controller copies the engine for dry runs and what-if questions. A copy therefore shares
//! each network, and each link's list of hops, until one side changes it.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::sync::Arc;

use foldhash::HashMap;
use slab::Slab;
use smallvec::SmallVec;
// This `Arc` has no weak references, so it can tell that no copy shares it with a plain read.
use triomphe::Arc as CopyOnWrite;

use super::tally::{HopFilter, LinkCounts, Tally};
use crate::model::{
    Backing, Bypass, Demand, Hop, HopRef, LinkId, Network, NetworkId, Route, RouteRef, Substrate,
};

/// A network with more virtual links than this keeps a [`Tally`]. A smaller one is counted on
/// demand.
const MAX_LINKS_WITHOUT_TALLY: usize = 32;

/// How much of a route has changed. The variants sort from the least change to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RouteChange {
    /// Every path is as it was, but a backing or the route's condition may differ.
    Backing,
    Bypass,
    Primary,
}

/// The hops on one link, each with the backing of its bypass.
type HopsOnLink = Slab<(HopRef, Option<Backing>)>;

/// The key of each of a route's hops in its link's [`HopsOnLink`].
type HopKeys = SmallVec<[u32; 12]>;

#[derive(Clone, Debug)]
struct Entry {
    network: Arc<Network>,
    /// The keys of each route.
    keys: Arc<[HopKeys]>,
    tally: Option<Arc<Tally>>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct NetworkTable {
    entries: Slab<Entry>,
    ids: Arc<HashMap<Arc<str>, NetworkId>>,
    hops_by_link: Vec<CopyOnWrite<HopsOnLink>>,
    /// The networks that have path constraints or a hitless link.
    constrained: BTreeSet<NetworkId>,
    /// Each name in a `diverse_from`, with the network that has that constraint.
    diverse_from: BTreeSet<(String, NetworkId)>,
    /// The routes that have changed since their network was admitted, or since they were last
    /// taken.
    changed: BTreeMap<RouteRef, RouteChange>,
    virtual_links: usize,
    /// This number rises with every change.
    pub revision: u64,
    /// The number of bypasses given, moved or taken away, other than those of `being_admitted`.
    pub bypass_changes: u64,
    /// The network whose admission has caused the work that is under way.
    pub being_admitted: Option<NetworkId>,
}

impl NetworkTable {
    /// Adds an index for each link of `substrate` that has none yet.
    pub(crate) fn extend(&mut self, substrate: &Substrate) {
        self.hops_by_link.resize_with(substrate.links().len(), CopyOnWrite::default);
    }

    pub(crate) fn id(&self, name: &str) -> Option<NetworkId> {
        self.ids.get(name).copied()
    }

    pub(crate) fn get(&self, id: NetworkId) -> Option<&Arc<Network>> {
        Some(&self.entries.get(id.index())?.network)
    }

    pub(crate) fn named(&self, name: &str) -> Option<&Arc<Network>> {
        self.get(self.id(name)?)
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Network> {
        self.entries.iter().map(|(_, entry)| &*entry.network)
    }

    pub(crate) fn virtual_links(&self) -> usize {
        self.virtual_links
    }

    pub(crate) fn route(&self, route: RouteRef) -> (&Demand, &Route) {
        let network = &self[route.network];
        (&network.request.demands()[route.position()], &network.routes[route.position()])
    }

    /// Works like [`Self::route`] for a reference that may be out of date.
    pub(crate) fn try_route(&self, route: RouteRef) -> Option<(&Demand, &Route)> {
        self.get(route.network)?.links().nth(route.position())
    }

    /// Returns the other copy of a hitless link's route.
    pub(crate) fn other_copy(&self, route: RouteRef) -> Option<RouteRef> {
        Some(route.network.route(self.try_route(route)?.0.other_copy()?))
    }

    pub(crate) fn demand(&self, hop: HopRef) -> &Demand {
        &self[hop.network].request.demands()[hop.route().position()]
    }

    pub(crate) fn hop(&self, hop: HopRef) -> &Hop {
        &self[hop.network].routes[hop.route().position()].hops[hop.position()]
    }

    pub(crate) fn hops_on(&self, link: LinkId) -> impl Iterator<Item = HopRef> {
        self.backings_on(link).map(|(hop, _)| hop)
    }

    /// Returns the hops on `link`, each with the backing of its bypass.
    pub(crate) fn backings_on(
        &self,
        link: LinkId,
    ) -> impl Iterator<Item = (HopRef, Option<Backing>)> {
        self.hops_by_link[link].iter().map(|(_, &entry)| entry)
    }

    /// Counts, for each link, the hops of one network that pass `filter`.
    pub(crate) fn counts(&self, id: NetworkId, filter: HopFilter) -> Cow<'_, LinkCounts> {
        match &self.entries[id.index()].tally {
            Some(tally) => tally.get(filter).map(Cow::Borrowed).unwrap_or_default(),
            None => Cow::Owned(LinkCounts::of(&self[id], filter)),
        }
    }

    /// Returns the networks that have path constraints or a hitless link.
    pub(crate) fn constrained(&self) -> impl Iterator<Item = NetworkId> {
        self.constrained.iter().copied()
    }

    /// Returns the networks that have a virtual link which must be diverse from the network `name`.
    pub(crate) fn diverse_from(&self, name: &str) -> Vec<NetworkId> {
        if self.diverse_from.is_empty() {
            return Vec::new();
        }
        let [first, last] = [0, u32::MAX].map(|id| (name.to_owned(), NetworkId(id)));
        self.diverse_from.range(first..=last).map(|&(_, id)| id).collect()
    }

    pub(crate) fn insert(&mut self, network: Arc<Network>) -> NetworkId {
        let id = NetworkId(self.entries.vacant_key() as u32);
        Arc::make_mut(&mut self.ids).insert(network.request.shared_name().clone(), id);
        self.virtual_links += network.routes.len();
        self.revision += 1;
        if network.request.demands().iter().any(|it| it.constraints.is_some() || it.is_hitless()) {
            self.constrained.insert(id);
            self.diverse_from.extend(diversity_names(&network).map(|name| (name, id)));
        }
        let routes = network.routes.iter().enumerate();
        let keys = routes
            .map(|(position, route)| self.index_hops(id.route(position), &route.hops))
            .collect();
        let is_large = network.routes.len() > MAX_LINKS_WITHOUT_TALLY;
        let tally = is_large.then(|| Arc::new(Tally::of(&network)));
        self.entries.insert(Entry { network, keys, tally });
        id
    }

    pub(crate) fn remove(&mut self, name: &str) -> Option<Arc<Network>> {
        let id = Arc::make_mut(&mut self.ids).remove(name)?;
        let Entry { network, keys, .. } = self.entries.remove(id.index());
        self.virtual_links -= network.routes.len();
        self.revision += 1;
        if self.constrained.remove(&id) {
            diversity_names(&network).for_each(|name| _ = self.diverse_from.remove(&(name, id)));
        }
        self.changed
            .extract_if(id.route(0)..id.route(network.routes.len()), |_, _| true)
            .for_each(drop);
        for (route, keys) in network.routes.iter().zip(keys.iter()) {
            self.unindex_hops(&route.hops, keys);
        }
        Some(network)
    }

    fn index_hops(&mut self, route: RouteRef, hops: &[Hop]) -> HopKeys {
        let index = |(position, hop): (usize, &Hop)| {
            let on_link = CopyOnWrite::make_mut(&mut self.hops_by_link[hop.link]);
            on_link.insert((route.hop(position), hop.backing())) as u32
        };
        hops.iter().enumerate().map(index).collect()
    }

    fn unindex_hops(&mut self, hops: &[Hop], keys: &[u32]) {
        for (hop, &key) in hops.iter().zip(keys) {
            CopyOnWrite::make_mut(&mut self.hops_by_link[hop.link]).remove(key as usize);
        }
    }

    /// Gives a route new hops, and returns the old ones.
    pub(crate) fn set_hops(&mut self, route: RouteRef, hops: Vec<Hop>) -> Vec<Hop> {
        let (keys, position) = (self.index_hops(route, &hops), route.position());
        self.mark_changed(route, RouteChange::Primary);
        let entry = &mut self.entries[route.network.index()];
        let network = Arc::make_mut(&mut entry.network);
        if let Some(tally) = &mut entry.tally {
            let demand = &network.request.demands()[position];
            Arc::make_mut(tally).replace(demand, &network.routes[position].hops, &hops);
        }
        let old_hops = std::mem::replace(&mut network.routes[position].hops, hops);
        let old_keys = std::mem::replace(&mut Arc::make_mut(&mut entry.keys)[position], keys);
        self.unindex_hops(&old_hops, &old_keys);
        old_hops
    }

    /// Gives a hop a new bypass, and returns the hop as it was.
    pub(crate) fn set_bypass(&mut self, at: HopRef, bypass: Option<Bypass>) -> Hop {
        let (new, route) = (Hop { link: self.hop(at).link, bypass }, at.route().position());
        let has_moved = !new.has_same_detours(self.hop(at));
        self.mark_changed(
            at.route(),
            if has_moved { RouteChange::Bypass } else { RouteChange::Backing },
        );
        self.bypass_changes += u64::from(has_moved && self.being_admitted != Some(at.network));
        let entry = &mut self.entries[at.network.index()];
        let key = entry.keys[route][at.position()] as usize;
        CopyOnWrite::make_mut(&mut self.hops_by_link[new.link])[key] = (at, new.backing());
        let network = Arc::make_mut(&mut entry.network);
        let hop = &mut network.routes[route].hops[at.position()];
        if let Some(tally) = &mut entry.tally {
            let [old, new] = [&*hop, &new].map(std::slice::from_ref);
            Arc::make_mut(tally).replace(&network.request.demands()[route], old, new);
        }
        std::mem::replace(hop, new)
    }

    pub(crate) fn mark_changed(&mut self, route: RouteRef, change: RouteChange) {
        self.revision += 1;
        let known = self.changed.entry(route).or_insert(change);
        *known = change.max(*known);
    }

    pub(crate) fn take_changed(&mut self) -> BTreeMap<RouteRef, RouteChange> {
        std::mem::take(&mut self.changed)
    }
}

impl Index<NetworkId> for NetworkTable {
    type Output = Network;
    fn index(&self, id: NetworkId) -> &Network {
        &self.entries[id.index()].network
    }
}

/// Returns the names in a network's `diverse_from` constraints.
fn diversity_names(network: &Network) -> impl Iterator<Item = String> {
    network.request.spec().all_constraints().filter_map(|it| it.diverse_from.clone())
}
