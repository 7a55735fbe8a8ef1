//! Chooses, for one link, which best-effort networks get bypasses.
//!
//! A network survives the link's failure only if all its hops there have one, so the most survive
//! when the smallest go first. The max-flow says how many of them could. Three packings are tried,
//! each moving more bypasses than the last, and the first that reaches that number is taken:
//! keep who is protected, keep the smallest where they are, and start again over max-flow tunnels.

use std::collections::BTreeMap;

use super::ByHop;
use super::board::{Board, Group, shares};
use super::usage::{PathId, Share, Usage};
use crate::ledger::{Ledger, Loads};
use crate::roster::{Rider, Slot};
use crate::search::{MaxFlow, Shortest};
use crate::{Backing, Bandwidth, Bypass, LinkId, Substrate};

/// A hop that wants a bypass and has no firm one.
#[derive(Clone, Copy, Debug)]
pub(super) struct Item {
    rider: Rider,
    pub bandwidth: Bandwidth,
    /// The bypass that it comes with.
    pub path: Option<PathId>,
    is_pooled: bool,
}

impl Item {
    pub(super) fn share(&self, position: usize, path: PathId) -> Share {
        Share { item: position, path, bandwidth: self.bandwidth }
    }
}

/// Takes one link's hops, and then packs them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Packer {
    items: Vec<Item>,
    /// In order: the networks that break with the link regardless.
    doomed: Vec<Slot>,
    usage: Usage,
    search: Shortest,
    flow: MaxFlow,
    loads: Loads,
}

pub(crate) struct Packing {
    /// The hops whose bypass is to change.
    pub changes: Vec<(Rider, Option<Bypass>)>,
    /// If some hop stays bare: only more room on one of these links can change that.
    pub obstacles: Option<Vec<LinkId>>,
}

impl Packer {
    /// Hops come in order of rider.
    #[inline]
    pub(crate) fn add(&mut self, rider: Rider, bandwidth: Bandwidth, bypass: Option<&Bypass>) {
        let path = bypass.map(|Bypass { path, .. }| self.usage.id_of_shared(path));
        let is_pooled = bypass.is_some_and(|bypass| bypass.backing == Backing::Pooled);
        self.items.push(Item { rider, bandwidth, path, is_pooled });
    }

    /// In place of [`Self::add`], for a hop that asked for no protection.
    pub(crate) fn give_up(&mut self, network: Slot) {
        self.doomed.push(network);
    }

    /// Bypasses as strong as `fixed` stay as they are, and none gets weaker than `reach`. Those that
    /// carry traffic are not moved for others' sake.
    pub(crate) fn pack(
        &mut self,
        link: LinkId,
        [fixed, reach]: [Backing; 2],
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Packing {
        let Self { items, doomed, usage, search, flow, loads } = self;
        usage.cover(substrate.links().len());
        let residuals = ledger.against_with(link, fixed, reach, loads);
        // The ledger counts the live bypasses among the items as taken.
        let mut live: BTreeMap<LinkId, Bandwidth> = BTreeMap::new();
        for item in if ledger.is_up(link) { &[] } else { &items[..] } {
            for &over in item.path.iter().flat_map(|&path| usage.path(path).iter()) {
                *live.entry(over).or_default() += item.bandwidth;
            }
        }
        let limit = |over: LinkId, backing| {
            residuals.room_within(over, backing, live.get(&over).copied().unwrap_or_default())
        };
        let mut board = Board {
            substrate,
            ledger,
            link,
            reach,
            items,
            limit: |over| limit(over, reach),
            search,
            usage,
            paths: vec![None; items.len()],
            too_wide: None,
        };
        if items.iter().all(|item| item.path.is_some()) {
            board.keep_only(0..items.len());
        }
        let obstacles =
            if board.paths.contains(&None) { contest(&mut board, doomed, flow) } else { None };
        let paths = board.paths;
        let changes = label(items, &paths, usage, |over| limit(over, Backing::Pooled));
        items.clear();
        doomed.clear();
        usage.forget();
        Packing { changes, obstacles }
    }
}

/// Where not every item can stay as it is. Returns [`Packing::obstacles`].
fn contest(
    board: &mut Board<impl Fn(LinkId) -> Bandwidth + Copy>,
    doomed: &[Slot],
    flow: &mut MaxFlow,
) -> Option<Vec<LinkId>> {
    let Board { substrate, ledger, link, reach, items, limit, .. } = *board;
    let groups = groups(items, doomed);
    let items_of = |group: &Group| group.items.clone();
    let is_protected = |group: &&Group| items[items_of(group)].iter().all(|it| it.path.is_some());
    board.keep_only(groups.iter().filter(is_protected).flat_map(items_of));
    let mut protected = board.complete(&groups);

    let mut obstacles = Vec::new();
    if protected < groups.len() && ledger.is_up(link) {
        let usable = |over| limit(over).less(ledger.withheld(over, reach));
        let mut left = flow.solve(substrate, substrate[link].ends, usable);
        obstacles.extend(flow.cut());
        let fitting = groups.iter().take_while(|group| {
            left.0.checked_sub(group.total.0).map(|rest| left.0 = rest).is_some()
        });
        let most = fitting.count();
        let smallest = || groups[..most].iter().flat_map(items_of);
        if protected < most {
            protected = board.improve(protected, &groups, |board| board.keep_only(smallest()));
        }
        if protected < most {
            let tunnels = flow.split(substrate, substrate[link].ends);
            board.improve(protected, &groups, |board| board.deal(smallest(), tunnels));
        }
    }
    board.use_leftovers(&mut obstacles).then_some(obstacles)
}

/// The networks that can be saved, smallest first.
fn groups(items: &[Item], doomed: &[Slot]) -> Vec<Group> {
    let (mut groups, mut start) = (Vec::with_capacity(items.len()), 0);
    for chunk in items.chunk_by(|a, b| a.rider.slot == b.rider.slot) {
        if doomed.binary_search(&chunk[0].rider.slot).is_err() {
            groups.push(Group {
                items: start..start + chunk.len(),
                total: chunk.iter().map(|item| item.bandwidth).sum(),
            });
        }
        start += chunk.len();
    }
    groups.sort_by_key(|group| group.total);
    groups
}

/// Calls pooled what fits in the pools, first those that were so already, and the rest borrowed.
/// Returns [`Packing::changes`].
fn label(
    items: &[Item],
    paths: &[Option<PathId>],
    usage: &mut Usage,
    pool: impl Fn(LinkId) -> Bandwidth + Copy,
) -> Vec<(Rider, Option<Bypass>)> {
    usage.clear();
    let mut pooled = ByHop::new();
    shares(items, paths)
        .filter(|share| items[share.item].is_pooled)
        .for_each(|share| pooled.push(share));
    usage.add_fitting(&mut pooled, pool);
    let mut is_pooled = vec![false; items.len()];
    pooled.iter().for_each(|share| is_pooled[share.item] = true);
    let others = shares(items, paths).filter(|share| !items[share.item].is_pooled);
    usage.add_each(others, pool, |share| is_pooled[share.item] = true);

    let mut changes = Vec::new();
    for ((item, &path), is_pooled) in items.iter().zip(paths).zip(is_pooled) {
        if (path, is_pooled) != (item.path, item.is_pooled) {
            let backing = if is_pooled { Backing::Pooled } else { Backing::Borrowed };
            let bypass = path.map(|path| Bypass { path: usage.path(path).clone(), backing });
            changes.push((item.rider, bypass));
        }
    }
    changes
}
