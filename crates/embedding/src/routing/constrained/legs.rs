//! Joins the waypoints of a `via` one leg at a time.
//!
//! This is the fallback for a search that has spent its budget. That happens on a large mesh, where
//! the shortest ways to and from a waypoint overlap, and countless others are as short.

use std::collections::BTreeSet;

use crate::model::{LinkId, NodeId, Substrate, Via, Waypoint};
use crate::search::ShortestPathTree;

/// Returns a few loop-free paths through the waypoints. An early leg can bar the way of a later one,
/// so each leg is tried as the first. `weights` is `None` for a link that no path may cross.
pub(super) fn paths_by_legs(
    via: &Via,
    [start, target]: [NodeId; 2],
    weights: &[Option<u128>],
    substrate: &Substrate,
) -> Vec<Vec<LinkId>> {
    // Each leg is its two ends, and the link that follows it if the waypoint is a link.
    let (mut legs, mut here) = (Vec::new(), start);
    for &waypoint in via.waypoints() {
        let (entry, link) = match waypoint {
            Waypoint::Switch(switch) => (switch, None),
            Waypoint::Link(link) if weights[link.index()].is_none() => return Vec::new(),
            Waypoint::Link(link) => {
                let tree =
                    ShortestPathTree::towards(here, substrate, |it| weights[it.link().index()]);
                let [one, other] = substrate[link].ends;
                (if tree.cost(one) <= tree.cost(other) { one } else { other }, Some(link))
            }
        };
        legs.push(([here, entry], link));
        here = link.map_or(entry, |link| substrate[link].across(entry));
    }
    legs.push(([here, target], None));

    let join_from = |first_leg: usize| {
        let mut taken = BTreeSet::from_iter(legs.iter().flat_map(|&(ends, _)| ends));
        let mut paths = vec![Vec::new(); legs.len()];
        for position in (first_leg..legs.len()).chain(0..first_leg) {
            let (ends, link_after) = legs[position];
            let is_free = |switch: &NodeId| ends.contains(switch) || !taken.contains(switch);
            let tree = ShortestPathTree::towards(ends[1], substrate, |it| {
                weights[it.link().index()].filter(|_| substrate[it.link()].ends.iter().all(is_free))
            });
            paths[position].extend(tree.path(ends[0], substrate)?);
            taken.extend(paths[position].iter().flat_map(|&link: &LinkId| substrate[link].ends));
            paths[position].extend(link_after);
        }
        Some(paths.concat())
    };
    let visits_no_switch_twice = |path: &Vec<LinkId>| {
        let switches = BTreeSet::from_iter(path.iter().flat_map(|&link| substrate[link].ends));
        switches.len() == path.len() + 1
    };
    (0..legs.len()).filter_map(join_from).filter(visits_no_switch_twice).collect()
}
