//! The two directions of a bypass, and where traffic goes when links are out of service.
//!
//! A bypass of one link is the same path both ways. One that goes round a switch has a **detour** from
//! each end of the link, which rejoins the primary beyond the other end. [`Bypass::path`] then holds
//! both, with the protected link between them. Only this file knows that.

use crate::substrate::Lane;
use crate::{Backing, Bypass, Condition, Hop, LinkId, LinkState, Substrate};

/// By the end of the protected link that each starts at. An empty one: that direction is bare.
pub(crate) type Detours = [Vec<LinkId>; 2];

#[doc(hidden)]
impl Bypass {
    /// `None`: both directions are bare.
    pub fn of_detours(
        link: LinkId,
        detours: &Detours,
        backing: Backing,
        substrate: &Substrate,
    ) -> Option<Self> {
        let [first, second] = detours;
        let is_one_path = first.iter().eq(second.iter().rev()) && !skips(link, 0, first, substrate);
        let path = if is_one_path {
            first[..].into()
        } else {
            first.iter().chain([&link]).chain(second).copied().collect()
        };
        (!first.is_empty() || !second.is_empty()).then_some(Self { path, backing })
    }
}

/// Whether a detour from an end of `link` leaves out the switch at its other end.
pub(crate) fn skips(link: LinkId, end: usize, detour: &[LinkId], substrate: &Substrate) -> bool {
    let far = substrate[link].ends[1 - end];
    detour.last().is_some_and(|&last| !substrate[last].ends.contains(&far))
}

#[doc(hidden)]
impl Hop {
    fn split(&self) -> Option<[&[LinkId]; 2]> {
        let path = &self.bypass.as_ref()?.path;
        let middle = path.iter().position(|&link| link == self.link)?;
        Some([&path[..middle], &path[middle + 1..]])
    }

    /// Whether its two directions go different ways.
    pub fn is_split(&self) -> bool {
        self.split().is_some()
    }

    /// The links of each of its [`Detours`], in any order.
    pub(crate) fn ways(&self) -> [&[LinkId]; 2] {
        self.split().unwrap_or([self.bypass.as_ref().map_or(&[][..], |bypass| &bypass.path); 2])
    }

    pub fn detours(&self) -> Detours {
        [0, 1].map(|end| self.detour(end))
    }

    pub(crate) fn detour(&self, end: usize) -> Vec<LinkId> {
        let mut detour = self.ways()[end].to_vec();
        if end == 1 && !self.is_split() {
            detour.reverse();
        }
        detour
    }

    /// The lanes of each of its [`Detours`], in any order.
    pub(crate) fn detour_lanes(
        &self,
        substrate: &Substrate,
    ) -> [impl Iterator<Item = Lane> + Clone; 2] {
        let (ends, ways, is_split) = (substrate[self.link].ends, self.ways(), self.is_split());
        [0, 1].map(|end| {
            let is_reversed = end == 1 && !is_split;
            let start = if is_reversed { ends[0] } else { ends[end] };
            let lanes = substrate.lanes(start, ways[end].iter().copied());
            lanes.map(move |lane| if is_reversed { lane.opposite() } else { lane })
        })
    }

    /// The links that its bypass crosses, in either direction.
    pub fn bypass_links(&self) -> impl Iterator<Item = LinkId> {
        let path = self.bypass.iter().flat_map(|bypass| bypass.path.iter());
        path.copied().filter(|&link| link != self.link)
    }

    /// Whether it has a bypass in both directions.
    pub fn is_protected(&self) -> bool {
        self.ways().iter().all(|way| !way.is_empty())
    }

    /// Whether the detour from an end of its link goes round the switch at the other.
    pub fn skips_from(&self, end: usize, substrate: &Substrate) -> bool {
        self.split().is_some_and(|ways| skips(self.link, end, ways[end], substrate))
    }
}

/// One virtual link's hops, with the links in some states.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Carriage<'a> {
    pub hops: &'a [Hop],
    pub substrate: &'a Substrate,
    pub states: &'a [LinkState],
}

impl<'a> Carriage<'a> {
    fn state(self, link: LinkId) -> LinkState {
        self.states[link.index()]
    }

    pub fn condition(self) -> Condition {
        self.hops.iter().map(|hop| self.condition_of(hop)).collect()
    }

    pub fn condition_of(self, hop: &Hop) -> Condition {
        if self.state(hop.link) == LinkState::Up || !self.hops.iter().any(Hop::is_split) {
            return Condition::of([hop], self.states);
        }
        let of_end = |end: usize| {
            let way = Some(hop.ways()[end]).filter(|way| !way.is_empty());
            let states = way.map(|way| way.iter().map(|&link| self.state(link)));
            Condition::of_hop(self.state(hop.link), states)
        };
        self.ends_reached(hop).map(of_end).max().unwrap_or(Condition::OnBypass)
    }

    /// The ends of a hop's link at which traffic arrives for it.
    fn ends_reached(self, hop: &Hop) -> impl Iterator<Item = usize> {
        (0..2).filter(move |&end| !self.is_skipped(hop, end, self.hops.len()))
    }

    /// Whether the hop before it is out of service, and its detour goes round this one's `end`.
    fn is_skipped(self, hop: &Hop, end: usize, depth: usize) -> bool {
        let switch = self.substrate[hop.link].ends[end];
        let goes_round = |before: &Hop| {
            let start = usize::from(self.substrate[before.link].ends[0] == switch);
            self.state(before.link) != LinkState::Up
                && before.skips_from(start, self.substrate)
                && !self.is_skipped(before, start, depth - 1)
        };
        let leads_there =
            |it: &&Hop| it.link != hop.link && self.substrate[it.link].ends.contains(&switch);
        let mut before = self.hops.iter().filter(leads_there).peekable();
        depth > 0 && before.peek().is_some() && before.all(goes_round)
    }

    /// The lanes that a hop's traffic is sent on, each with whether a bypass takes it there.
    pub(crate) fn lanes(self, hop: &Hop) -> impl Iterator<Item = (Lane, bool)> + use<> {
        let is_up = self.state(hop.link) == LinkState::Up;
        let own = Lane::both(hop.link).into_iter().filter(move |_| is_up).map(|lane| (lane, false));
        own.chain(if is_up { Vec::new() } else { self.diverted_lanes(hop) })
    }

    fn diverted_lanes(self, hop: &Hop) -> Vec<(Lane, bool)> {
        let mut lanes = Vec::new();
        let detours = hop.detour_lanes(self.substrate);
        for end in self.ends_reached(hop) {
            lanes
                .extend(hop.ways()[end].is_empty().then(|| (Lane::new(hop.link, end == 0), false)));
            lanes.extend(detours[end].clone().map(|lane| (lane, true)));
        }
        lanes
    }

    /// The links that its traffic crosses, each with whether a bypass takes it there. Most come twice.
    pub fn crossed(self) -> impl Iterator<Item = (LinkId, bool)> {
        let alive = self.hops.iter().filter(move |hop| self.condition_of(hop) != Condition::Down);
        alive.flat_map(move |hop| self.lanes(hop)).map(|(lane, on_bypass)| (lane.link(), on_bypass))
    }
}
