//! Finds the capacity that would admit one rejected network beside the networks that an engine has.

use std::sync::Arc;

use super::goal::{granularity, round_step};
use crate::engine::Engine;
use crate::model::{Bandwidth, LinkId, Request};

/// The search starts by adding this multiple of the request's bandwidth to every pool, which leaves
/// room for the bypasses of all its virtual links.
const AMPLE: f64 = 2.0;

type Additions = Vec<(LinkId, Bandwidth)>;

/// Returns the capacity to add to some links, each at the tau that it has, with which `engine` would
/// accept `request`. None of the additions can be dropped. Returns `None` if no capacity would do.
pub fn capacity_to_admit(engine: &Engine, request: &Arc<Request>) -> Option<Additions> {
    let substrate = engine.substrate();
    let step = round_step(granularity(std::slice::from_ref(request))).0;
    let admits = |additions: &[(LinkId, Bandwidth)]| {
        let mut topology = substrate.topology().clone();
        additions.iter().for_each(|&(link, added)| topology.links[link.index()].capacity += added);
        let upgraded =
            substrate.edited(topology).and_then(|it| engine.with_substrate(Arc::new(it)));
        upgraded.is_ok_and(|mut upgraded| upgraded.begin_embed(request).is_ok())
    };
    let all: Bandwidth = request.demands().iter().map(|demand| demand.bandwidth).sum();
    let ample = |link: LinkId| {
        let built = &substrate[link];
        let pools = [built.primary_pool, built.backup_pool()].into_iter().filter(|pool| pool.0 > 0);
        let least_share = pools.min().map_or(1.0, |pool| pool.0 as f64 / built.capacity.0 as f64);
        let added =
            ((AMPLE * all.0 as f64 / least_share) as u64).div_ceil(step).saturating_mul(step);
        (link, Bandwidth(added).min(Bandwidth::MAX.less(built.capacity)))
    };
    let mut additions = Vec::from_iter(substrate.links().map(ample));
    if !admits(&additions) {
        return None;
    }
    // The fullest links would need the most, so they are the first to be left out.
    additions
        .sort_by_key(|&(link, _)| substrate[link].primary_pool.less(engine.primary_booked(link)));
    drop_unneeded(&mut additions, &admits);
    for position in 0..additions.len() {
        let (mut fails, mut works) = (0, additions[position].1.0 / step);
        while works - fails > 1 {
            let steps = fails.midpoint(works);
            additions[position].1 = Bandwidth(steps * step);
            if admits(&additions) {
                works = steps;
            } else {
                fails = steps;
            }
        }
        additions[position].1 = Bandwidth(works * step);
    }
    additions.sort_unstable();
    Some(additions)
}

/// Drops the additions that are not needed. It tries to drop many at once, and then ever fewer.
fn drop_unneeded(additions: &mut Additions, admits: &impl Fn(&[(LinkId, Bandwidth)]) -> bool) {
    let mut length = additions.len();
    while length > 0 {
        let mut start = 0;
        while start < additions.len() {
            let mut fewer = additions.clone();
            fewer.drain(start..additions.len().min(start + length));
            if admits(&fewer) {
                *additions = fewer;
            } else {
                start += length;
            }
        }
        length /= 2;
    }
}
