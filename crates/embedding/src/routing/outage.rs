//! Finds the links whose being down or drained is the reason that something cannot be routed.
//!
//! The routing is tried again on a copy of the router, with those links back in service.

use std::collections::BTreeSet;

use super::Router;
use crate::{Hop, LinkId, LinkState, OutOfService};

/// The search for further links ends once this many are found. A larger set is also reported
/// without a check that each of its links is needed.
const MAX_NAMED: usize = 6;

pub(crate) struct Outage {
    /// A copy, on which no switch is shunned and no link is suspect.
    pub router: Router,
    /// The links that are out of service, with their real states.
    out: Vec<(LinkId, LinkState)>,
}

impl Outage {
    /// `None`: every link is in service.
    pub(crate) fn of(router: &Router) -> Option<Self> {
        let states = router.substrate.links().zip(router.ledger.states().iter().copied());
        let out: Vec<_> = states.filter(|&(_, state)| state != LinkState::Up).collect();
        if out.is_empty() {
            return None;
        }
        let mut router = router.clone();
        router.set_suspect(&Vec::from_iter(router.suspect.iter().copied()), false);
        router.set_shunned(&router.shunned(), false);
        Some(Self { router, out })
    }

    /// The links, other than `except`, whose return would let `attempt` succeed. The list is empty
    /// if it succeeds without them, or fails even with them.
    ///
    /// `attempt` returns the links that its solution uses, and must leave nothing booked.
    pub(crate) fn causes(
        &mut self,
        except: Option<LinkId>,
        mut attempt: impl FnMut(&mut Router) -> Option<BTreeSet<LinkId>>,
    ) -> Vec<OutOfService> {
        let mut untried: Vec<_> =
            self.out.iter().copied().filter(|&(link, _)| Some(link) != except).collect();
        let mut found = Vec::new();
        if attempt(&mut self.router).is_some() {
            untried.clear();
        }
        // Each round finds one set of links that would be enough.
        while found.len() < MAX_NAMED
            && let Some(mut needed) = self.restoring(&untried, &mut attempt)
            && !needed.is_empty()
        {
            let checked = if needed.len() <= MAX_NAMED { needed.len() } else { 0 };
            for position in (0..checked).rev() {
                let link = needed.remove(position);
                if self.restoring(&needed, &mut attempt).is_none() {
                    needed.insert(position, link);
                }
            }
            untried.retain(|link| !needed.contains(link));
            found.extend(needed);
        }
        found.sort_unstable_by_key(|&(link, _)| link);
        let substrate = &self.router.substrate;
        let name = |(link, state): (LinkId, LinkState)| OutOfService {
            link: substrate[link].name.clone(),
            state,
        };
        found.into_iter().map(name).collect()
    }

    /// Runs `attempt` with `links` in service. If it succeeds, returns those of them that its
    /// solution uses, or whose diverted traffic took room on a link that it uses.
    fn restoring(
        &mut self,
        links: &[(LinkId, LinkState)],
        attempt: &mut impl FnMut(&mut Router) -> Option<BTreeSet<LinkId>>,
    ) -> Option<Vec<(LinkId, LinkState)>> {
        if links.is_empty() {
            return None;
        }
        let router = &mut self.router;
        let relieved: Vec<_> =
            links.iter().map(|&(link, _)| router.set_state(link, LinkState::Up)).collect();
        let used = attempt(router);
        links.iter().for_each(|&(link, state)| _ = router.set_state(link, state));
        let used = used?;
        let helped = links.iter().zip(relieved);
        let helped = helped.filter(|(_, relieved)| relieved.iter().any(|it| used.contains(it)));
        Some(helped.map(|(&link, _)| link).collect())
    }
}

/// The links of `hops` and of their bypasses.
pub(crate) fn links_used(hops: &[Hop]) -> impl Iterator<Item = LinkId> {
    hops.iter().flat_map(|hop| hop.bypass_links().chain([hop.link]))
}
