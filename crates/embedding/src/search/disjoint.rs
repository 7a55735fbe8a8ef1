//! The two disjoint paths of least total cost, by Suurballe's algorithm.
//!
//! The shortest path alone may block every second one. So a second search may also go backwards
//! along the shortest path. The links that it takes in that way cancel out, and what is left of the
//! two walks makes two disjoint paths.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap, HashMap};

use super::tree::ShortestPathTree;
use crate::model::{LinkId, NodeId, Substrate};

/// Returns two paths between `ends` that share no link and, if `by_switch` is set, no switch on the
/// way. `link_cost` returns `None` for a link that may not be used, and otherwise more than 0.
pub(crate) fn disjoint_paths(
    substrate: &Substrate,
    [start, target]: [NodeId; 2],
    by_switch: bool,
    link_cost: impl Fn(LinkId) -> Option<u128>,
) -> Option<[Vec<LinkId>; 2]> {
    let tree = ShortestPathTree::towards(target, substrate, |it| link_cost(it.link()));
    // Each link in use, with the switch that its path leaves by it.
    let mut used = BTreeMap::new();
    let mut here = start;
    for link in tree.path(start, substrate)? {
        used.insert(link, here);
        here = substrate[link].across(here);
    }
    let search = SecondSearch { substrate, tree: &tree, shortest: &used, by_switch };
    for (link, from) in search.walk([start, target], link_cost)? {
        if used.remove(&link).is_none() {
            used.insert(link, from);
        }
    }
    let mut take_path = || {
        let (mut here, mut path) = (start, Vec::new());
        while here != target {
            let link = substrate.links_at(here).find(|link| used.get(link) == Some(&here))?;
            used.remove(&link);
            path.push(link);
            here = substrate[link].across(here);
        }
        Some(path)
    };
    Some([take_path()?, take_path()?])
}

struct SecondSearch<'a> {
    substrate: &'a Substrate,
    /// The distance from each switch to the target.
    tree: &'a ShortestPathTree,
    /// Each link of the shortest path, with the switch that the path leaves by it.
    shortest: &'a BTreeMap<LinkId, NodeId>,
    by_switch: bool,
}

/// A place that the second search has reached.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Place {
    switch: NodeId,
    /// Whether the walk has joined the shortest path at a switch that the two may not share, and so
    /// can go on only backwards along that path.
    must_go_back: bool,
}

impl SecondSearch<'_> {
    /// Returns the links of the cheapest second walk, each with the switch that it leaves from.
    fn walk(
        &self,
        [start, target]: [NodeId; 2],
        link_cost: impl Fn(LinkId) -> Option<u128>,
    ) -> Option<Vec<(LinkId, NodeId)>> {
        let mut reached_by = HashMap::<Place, Option<(LinkId, Place)>>::new();
        let first = Place { switch: start, must_go_back: false };
        let mut frontier = BinaryHeap::from([Reverse((0, first, None))]);
        while let Some(Reverse((cost, here, step))) = frontier.pop() {
            if reached_by.contains_key(&here) {
                continue;
            }
            reached_by.insert(here, step);
            if here.switch == target {
                let steps = std::iter::successors(step, |(_, before)| reached_by[before]);
                return Some(steps.map(|(link, from)| (link, from.switch)).collect());
            }
            for link in self.substrate.links_at(here.switch) {
                if let Some((more, next)) = self.step(here, link, link_cost(link)) {
                    frontier.push(Reverse((cost + more, next, Some((link, here)))));
                }
            }
        }
        None
    }

    /// Returns where a link leads, and by how much it lengthens the way to the target. That amount
    /// is never negative, although going backwards along the shortest path saves a link's cost.
    fn step(&self, here: Place, link: LinkId, cost: Option<u128>) -> Option<(u128, Place)> {
        let switch = self.substrate[link].across(here.switch);
        if let Some(&from) = self.shortest.get(&link) {
            return (from == switch).then_some((0, Place { switch, must_go_back: false }));
        }
        if here.must_go_back {
            return None;
        }
        let detour = cost? + self.tree.cost(switch)? - self.tree.cost(here.switch)?;
        let is_on_shortest =
            || self.substrate.links_at(switch).any(|it| self.shortest.contains_key(&it));
        Some((detour, Place { switch, must_go_back: self.by_switch && is_on_shortest() }))
    }
}
