//! Chooses which best-effort networks get bypasses of one link. This is the bin packing that the
//! paper suggests at the end of section 5.3.2.
//!
//! A network survives the link's failure only if all its hops there have a bypass, so the most
//! networks survive if the smallest go first. The max-flow says how many of them could. Up to three
//! packings are tried, each of which moves more bypasses than the one before:
//!
//! 1. The networks that are protected keep their bypasses.
//! 2. Only the smallest networks keep theirs.
//! 3. The smallest networks are packed into the max-flow's tunnels.

use std::collections::BTreeMap;

use super::assignment::{Assignment, Group, Item, shares};
use super::usage::{PathId, Usage};
use crate::ledger::{Ledger, Loads};
use crate::model::{Backing, Bandwidth, Bypass, Demand, Hop, HopRef, LinkId, NetworkId};
use crate::search::{Bfs, MaxFlow};

/// The working memory for packings.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packer {
    items: Vec<Item>,
    usage: Usage,
    bfs: Bfs,
    flow: MaxFlow,
    loads: Loads,
}

pub(crate) struct Packing {
    /// The hops whose bypass is to change, each with its new bypass.
    pub changes: Vec<(HopRef, Option<Bypass>)>,
    /// If some hop stays unprotected, the links on which more room could change that.
    pub obstacles: Option<Vec<LinkId>>,
}

impl Packer {
    /// Packs the bypasses of `hops`, which are on `link` and must be sorted. Other bypasses of the
    /// link must be at least as strong as `fixed`, and they stay as they are. No bypass gets weaker
    /// than `weakest`, and one that is carrying traffic is not moved for another's sake.
    pub(crate) fn pack<'a>(
        &mut self,
        link: LinkId,
        hops: impl Iterator<Item = (HopRef, &'a Demand, &'a Hop)>,
        fixed: Backing,
        weakest: Backing,
        ledger: &Ledger,
    ) -> Packing {
        let unsavable = self.take_items(link, hops, ledger);
        let Self { items, usage, bfs, flow, loads } = self;
        let residuals = ledger.against_counting(link, fixed, weakest, loads);
        // If the link is out of service, the ledger counts the items' old bypasses as traffic. That
        // bandwidth is theirs to use again.
        let mut active: BTreeMap<LinkId, Bandwidth> = BTreeMap::new();
        if !ledger.is_up(link) {
            for (over, bandwidth) in ledger.weak_bypass_loads(link) {
                *active.entry(over).or_default() += bandwidth;
            }
        }
        let limit = |over: LinkId, backing| {
            residuals.room_to_keep(over, backing, active.get(&over).copied().unwrap_or_default())
        };
        let mut assignment = Assignment {
            ledger,
            link,
            weakest,
            items,
            limit: |over| limit(over, weakest),
            bfs,
            usage,
            paths: vec![None; items.len()],
            too_wide: None,
        };
        if items.iter().all(|item| item.old_path.is_some()) {
            assignment.keep_only(0..items.len());
        }
        let mut obstacles = None;
        if assignment.paths.contains(&None) {
            obstacles = protect_most_networks(&mut assignment, &groups(items, &unsavable), flow);
        }
        let paths = assignment.paths;
        let changes = changes(items, &paths, usage, |over| limit(over, Backing::Pooled));
        Packing { changes, obstacles }
    }

    /// Makes items of `hops`. Returns the networks that cannot survive the link's failure, because
    /// one of their hops on it wants no protection.
    fn take_items<'a>(
        &mut self,
        link: LinkId,
        hops: impl Iterator<Item = (HopRef, &'a Demand, &'a Hop)>,
        ledger: &Ledger,
    ) -> Vec<NetworkId> {
        let mut unsavable = Vec::new();
        self.items.clear();
        self.usage.reset(ledger.substrate().links().len());
        for (hop, demand, Hop { bypass, .. }) in hops {
            let old_path = match bypass {
                Some(Bypass::Symmetric { path, .. }) => Some(self.usage.id(path, || path.clone())),
                _ => None,
            };
            // A packing ignores path constraints, which only traffic that has lost its link may
            // break.
            let is_constrained =
                bypass.is_none() && ledger.is_up(link) && demand.restricts_bypasses();
            if !demand.wants_bypasses() {
                unsavable.push(hop.network);
            } else if !is_constrained {
                let was_pooled = bypass.as_ref().is_some_and(|it| it.backing() == Backing::Pooled);
                self.items.push(Item { hop, bandwidth: demand.bandwidth, old_path, was_pooled });
            }
        }
        unsavable
    }
}

/// Tries the three packings, until one protects as many networks as the max-flow allows. Returns
/// [`Packing::obstacles`].
fn protect_most_networks(
    assignment: &mut Assignment<impl Fn(LinkId) -> Bandwidth + Copy>,
    groups: &[Group],
    flow: &mut MaxFlow,
) -> Option<Vec<LinkId>> {
    let Assignment { ledger, link, weakest, items, limit, .. } = *assignment;
    let (substrate, ends) = (ledger.substrate(), ledger.substrate()[link].ends);
    let items_of = |group: &Group| group.items.clone();
    let was_protected =
        |group: &&Group| items[items_of(group)].iter().all(|it| it.old_path.is_some());
    assignment.keep_only(groups.iter().filter(was_protected).flat_map(items_of));
    let mut protected = assignment.complete(groups);

    let mut min_cut = Vec::new();
    if protected < groups.len() && ledger.is_up(link) {
        let usable = |over| limit(over).less(ledger.backup_withheld(over, weakest));
        let (max_flow, mut total) = (flow.solve(substrate, ends, usable), Bandwidth::ZERO);
        min_cut.extend(flow.cut());
        let fitting = groups.iter().take_while(|group| {
            total += group.total;
            total <= max_flow
        });
        let most = fitting.count();
        let smallest = || groups[..most].iter().flat_map(items_of);
        if protected < most {
            protected = assignment.try_restart(protected, groups, |it| it.keep_only(smallest()));
        }
        if protected < most {
            let tunnels = flow.decompose(substrate, ends);
            assignment.try_restart(protected, groups, |it| it.best_fit(smallest(), tunnels));
        }
    }
    Some([min_cut, assignment.use_leftovers()?].concat())
}

/// Returns the networks that could survive the link's failure, smallest first.
fn groups(items: &[Item], unsavable: &[NetworkId]) -> Vec<Group> {
    let (mut groups, mut start) = (Vec::with_capacity(items.len()), 0);
    for own in items.chunk_by(|a, b| a.hop.network == b.hop.network) {
        if unsavable.binary_search(&own[0].hop.network).is_err() {
            let total = own.iter().map(|item| item.bandwidth).sum();
            groups.push(Group { items: start..start + own.len(), total });
        }
        start += own.len();
    }
    groups.sort_by_key(|group| group.total);
    groups
}

/// Gives each packed bypass its backing, and returns [`Packing::changes`]. The bypasses that fit in
/// the backup pools are pooled, starting with those that were pooled before. The rest are borrowed.
fn changes(
    items: &[Item],
    paths: &[Option<PathId>],
    usage: &mut Usage,
    pool: impl Fn(LinkId) -> Bandwidth + Copy,
) -> Vec<(HopRef, Option<Bypass>)> {
    usage.clear();
    let were_pooled = shares(items, paths).filter(|share| items[share.item].was_pooled);
    let others = shares(items, paths).filter(|share| !items[share.item].was_pooled);
    let mut is_pooled = vec![false; items.len()];
    were_pooled.chain(others).for_each(|share| is_pooled[share.item] = usage.try_add(share, pool));
    let mut changes = Vec::new();
    for ((item, &path), is_pooled) in items.iter().zip(paths).zip(is_pooled) {
        if (path, is_pooled) != (item.old_path, item.was_pooled) {
            let backing = if is_pooled { Backing::Pooled } else { Backing::Borrowed };
            let bypass = path.map(|it| Bypass::Symmetric { path: usage.path(it).clone(), backing });
            changes.push((item.hop, bypass));
        }
    }
    changes
}
