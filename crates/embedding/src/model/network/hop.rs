//! One hop of a primary path, and the bypass that protects it.
//!
//! Traffic crosses a hop in both directions, so each end of the link is a point of local repair
//! (PLR) for the traffic that it sends. The path that a PLR uses when the link fails is its detour.

use std::sync::Arc;

use crate::model::{Backing, DirectedLink, LinkId, NodeId, Substrate};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hop {
    pub link: LinkId,
    /// The hop is unprotected if this is `None`.
    pub bypass: Option<Bypass>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Bypass {
    /// One path joins the two ends of the link, and serves both directions. This is the paper's
    /// backup path, and the next-hop bypass of RFC 4090.
    Symmetric {
        /// The links from the protected link's first end to its second.
        path: Arc<[LinkId]>,
        backing: Backing,
    },
    /// Each direction has a detour of its own. Under node protection, a detour goes around the next
    /// switch and merges one hop further on, like the next-next-hop bypass of RFC 4090.
    PerDirection { detours: Arc<Detours>, backing: Backing },
}

/// The detour that starts at each end of the protected link. An empty detour leaves its direction
/// unprotected.
pub type Detours = [Vec<LinkId>; 2];

impl Bypass {
    /// Returns the bypass of `link` that has these detours, or `None` if both are empty.
    pub fn from_detours(
        link: LinkId,
        detours: Detours,
        backing: Backing,
        substrate: &Substrate,
    ) -> Option<Self> {
        let [first, second] = &detours;
        let is_one_path = first.iter().eq(second.iter().rev());
        if first.is_empty() && second.is_empty() {
            None
        } else if is_one_path && !skips_next_switch(link, 0, first, substrate) {
            Some(Self::Symmetric { path: first[..].into(), backing })
        } else {
            Some(Self::PerDirection { detours: Arc::new(detours), backing })
        }
    }

    pub fn backing(&self) -> Backing {
        let (Self::Symmetric { backing, .. } | Self::PerDirection { backing, .. }) = self;
        *backing
    }

    /// Returns the links that the bypass crosses, in either direction.
    pub fn links(&self) -> impl Iterator<Item = LinkId> {
        let (first, second) = match self {
            Self::Symmetric { path, .. } => (&path[..], &[][..]),
            Self::PerDirection { detours, .. } => (&detours[0][..], &detours[1][..]),
        };
        first.iter().chain(second).copied()
    }
}

impl Hop {
    pub fn unprotected(link: LinkId) -> Self {
        Self { link, bypass: None }
    }

    pub fn backing(&self) -> Option<Backing> {
        self.bypass.as_ref().map(Bypass::backing)
    }

    /// Returns whether both directions have a detour.
    pub fn is_protected(&self) -> bool {
        self.links_by_direction().iter().all(|links| !links.is_empty())
    }

    /// Returns whether both directions have a detour that no other request can preempt.
    pub(crate) fn is_firm(&self) -> bool {
        self.backing() == Some(Backing::Firm) && self.is_protected()
    }

    pub fn has_bypass_per_direction(&self) -> bool {
        matches!(self.bypass, Some(Bypass::PerDirection { .. }))
    }

    /// Returns whether both hops have the same detours, whatever their backing.
    pub(crate) fn has_same_detours(&self, other: &Self) -> bool {
        self.has_bypass_per_direction() == other.has_bypass_per_direction()
            && self.links_by_direction() == other.links_by_direction()
    }

    /// Returns the links that the hop's bypass crosses, in either direction.
    pub fn bypass_links(&self) -> impl Iterator<Item = LinkId> {
        self.bypass.iter().flat_map(Bypass::links)
    }

    /// Returns the links of the detour from each end, in no particular order.
    pub(crate) fn links_by_direction(&self) -> [&[LinkId]; 2] {
        match &self.bypass {
            None => [&[], &[]],
            Some(Bypass::Symmetric { path, .. }) => [path, path],
            Some(Bypass::PerDirection { detours, .. }) => [&detours[0], &detours[1]],
        }
    }

    pub fn detours(&self) -> Detours {
        [0, 1].map(|end| self.detour(end))
    }

    /// Returns the detour from the switch `start`, which is an end of the hop's link. The detour is
    /// empty if that direction is unprotected.
    pub fn bypass_from(&self, start: NodeId, substrate: &Substrate) -> Vec<LinkId> {
        self.detour(substrate[self.link].end_of(start))
    }

    fn detour(&self, end: usize) -> Vec<LinkId> {
        let mut detour = self.links_by_direction()[end].to_vec();
        if end == 1 && !self.has_bypass_per_direction() {
            detour.reverse();
        }
        detour
    }

    /// Returns the directed links of the detour from one `end`, in no particular order.
    pub(crate) fn directed_detour(
        &self,
        end: usize,
        substrate: &Substrate,
    ) -> impl Iterator<Item = DirectedLink> + Clone {
        // A symmetric path is stored from the first end, so the second end uses it backwards.
        let is_backwards = end == 1 && !self.has_bypass_per_direction();
        let start = substrate[self.link].ends[if is_backwards { 0 } else { end }];
        let stored = substrate.directed(start, self.links_by_direction()[end].iter().copied());
        stored.map(move |directed| if is_backwards { directed.opposite() } else { directed })
    }

    /// Returns whether the detour from one `end` of the link goes around the switch at the other.
    pub fn skips_next_switch(&self, end: usize, substrate: &Substrate) -> bool {
        self.has_bypass_per_direction()
            && skips_next_switch(self.link, end, self.links_by_direction()[end], substrate)
    }
}

/// Returns whether a detour from one `end` of `link` goes around the switch at the other end.
pub(crate) fn skips_next_switch(
    link: LinkId,
    end: usize,
    detour: &[LinkId],
    substrate: &Substrate,
) -> bool {
    let next_switch = substrate[link].ends[1 - end];
    detour.last().is_some_and(|&last| !substrate[last].ends.contains(&next_switch))
}

/// Returns the total cost of a primary. Where no link has a cost, that is its number of hops.
pub(crate) fn path_cost(hops: &[Hop], substrate: &Substrate) -> u64 {
    hops.iter().map(|hop| u64::from(substrate.cost(hop.link))).sum()
}

/// Returns the links of `hops`, sorted and each once.
pub(crate) fn distinct_links<'a>(hops: impl Iterator<Item = &'a Hop>) -> Vec<LinkId> {
    let mut links: Vec<_> = hops.map(|hop| hop.link).collect();
    links.sort_unstable();
    links.dedup();
    links
}

/// Returns the links on which some of `hops` are unprotected, sorted and each once.
pub(crate) fn unprotected_links<'a>(hops: impl IntoIterator<Item = &'a Hop>) -> Vec<LinkId> {
    distinct_links(hops.into_iter().filter(|hop| !hop.is_protected()))
}
