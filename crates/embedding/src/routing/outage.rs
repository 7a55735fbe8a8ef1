//! Finds the links whose being down or drained is the reason why something cannot be routed.
//!
//! The routing is tried again on a copy of the router, with those links back in service.

use std::collections::BTreeSet;

use super::router::Router;
use crate::model::{LinkId, LinkState, OutOfService, Severity};

/// The search for further links ends once this many are found. A larger set is reported without a
/// check that each of its links is needed.
const MAX_NAMED: usize = 6;

pub(crate) struct OutageTrial {
    /// The copy of the router, on which no link is closed.
    router: Router,
    /// The links that are out of service, with their real states.
    out: Vec<(LinkId, LinkState)>,
}

impl OutageTrial {
    /// Returns `None` if every link is in service.
    pub(crate) fn new(router: &Router) -> Option<Self> {
        let with_state = |link: LinkId| (link, router.ledger.states()[link.index()]);
        let out: Vec<_> = router.ledger.links_out_of_service().map(with_state).collect();
        if out.is_empty() {
            return None;
        }
        let mut router = router.clone();
        router.set_suspect(&router.suspect_links(), false);
        router.set_excluded(&router.excluded_switches(), false);
        for link in router.degraded_links(Severity::Light) {
            router.set_degradation(link, None);
        }
        Some(Self { router, out })
    }

    /// Returns the links, other than `except`, whose return would let `attempt` succeed. The list
    /// is empty if it succeeds without them, or fails even with them.
    ///
    /// `attempt` returns the links that its solution uses, and must leave nothing booked.
    pub(crate) fn causes(
        &mut self,
        except: Option<LinkId>,
        mut attempt: impl FnMut(&mut Router) -> Option<BTreeSet<LinkId>>,
    ) -> Vec<OutOfService> {
        if attempt(&mut self.router).is_some() {
            return Vec::new();
        }
        let mut untried = self.out.clone();
        untried.retain(|&(link, _)| Some(link) != except);
        let mut found = Vec::new();
        // Each round finds one set of links that would be enough, and drops from it each link that
        // turns out not to be needed.
        while found.len() < MAX_NAMED
            && let Some(mut needed) = self.with_restored(&untried, &mut attempt)
            && !needed.is_empty()
        {
            let checked = if needed.len() <= MAX_NAMED { needed.len() } else { 0 };
            for position in (0..checked).rev() {
                let link = needed.remove(position);
                if self.with_restored(&needed, &mut attempt).is_none() {
                    needed.insert(position, link);
                }
            }
            untried.retain(|link| !needed.contains(link));
            found.extend(needed);
        }
        found.sort_unstable_by_key(|&(link, _)| link);
        let describe = |(link, state): (LinkId, LinkState)| OutOfService {
            link: self.router.substrate()[link].name.clone(),
            state,
            is_degraded: self.router.degradation(link) == Some(Severity::Heavy),
        };
        found.into_iter().map(describe).collect()
    }

    /// Runs `attempt` with `links` in service. If it succeeds, returns those of them that its
    /// solution uses, or whose diverted traffic took room on a link that it uses.
    fn with_restored(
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
