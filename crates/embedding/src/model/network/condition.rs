//! Where a virtual link's traffic goes when some links are out of service.

use super::hop::Hop;
use crate::model::{DirectedLink, LinkId, LinkState, Substrate};

/// The state of a network, a route or a hop. The variants sort from the best to the worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Condition {
    Protected,
    PartlyProtected,
    Unprotected,
    OnBypass,
    Down,
}

impl Condition {
    /// Returns the condition of one hop, from the states of its link and of its bypass's links.
    pub fn of_hop(link: LinkState, bypass: Option<impl Iterator<Item = LinkState>>) -> Self {
        let bypass_works = bypass.map(|mut links| links.all(|link| link != LinkState::Down));
        match (link, bypass_works) {
            (LinkState::Up, Some(true)) => Self::Protected,
            (LinkState::Up, _) | (LinkState::Drained, None) => Self::Unprotected,
            (_, Some(true)) => Self::OnBypass,
            // A drained link's traffic takes its bypass whether or not that works.
            (_, Some(false) | None) => Self::Down,
        }
    }
}

/// Combines the conditions of the parts into the condition of the whole.
impl FromIterator<Self> for Condition {
    fn from_iter<I: IntoIterator<Item = Self>>(parts: I) -> Self {
        let join = |a: Self, b: Self| match a.max(b) {
            Self::Unprotected if a != b => Self::PartlyProtected,
            worse => worse,
        };
        parts.into_iter().reduce(join).unwrap_or(Self::Protected)
    }
}

impl Hop {
    /// Returns the hop's condition, on the assumption that traffic reaches both its ends.
    pub(crate) fn condition_alone(&self, states: &[LinkState]) -> Condition {
        let state = |link: LinkId| states[link.index()];
        let bypass = self.is_protected().then(|| self.bypass_links().map(state));
        Condition::of_hop(state(self.link), bypass)
    }
}

/// The path that one virtual link's traffic takes, with the links in the given states.
#[derive(Clone, Copy)]
pub struct ActivePath<'a> {
    pub hops: &'a [Hop],
    pub substrate: &'a Substrate,
    pub states: &'a [LinkState],
}

impl ActivePath<'_> {
    fn state(self, link: LinkId) -> LinkState {
        self.states[link.index()]
    }

    pub fn condition(self) -> Condition {
        self.hops.iter().map(|hop| self.condition_of(hop)).collect()
    }

    /// Returns the condition of one hop. A direction does not count if an earlier detour has taken
    /// its traffic around this hop.
    pub fn condition_of(self, hop: &Hop) -> Condition {
        let may_be_skipped = || self.hops.iter().any(Hop::has_bypass_per_direction);
        if self.state(hop.link) == LinkState::Up || !may_be_skipped() {
            return hop.condition_alone(self.states);
        }
        let from_end = |end: usize| {
            let detour = Some(hop.links_by_direction()[end]).filter(|links| !links.is_empty());
            let states = detour.map(|links| links.iter().map(|&link| self.state(link)));
            Condition::of_hop(self.state(hop.link), states)
        };
        self.ends_reached(hop).map(from_end).max().unwrap_or(Condition::OnBypass)
    }

    /// Returns the ends of a hop's link at which traffic arrives for that hop.
    fn ends_reached(self, hop: &Hop) -> impl Iterator<Item = usize> {
        (0..2).filter(move |&end| !self.is_skipped(hop, end, self.hops.len()))
    }

    /// Returns whether the switch at one `end` of a hop gets no traffic, because the hop before it
    /// is out of service and its detour goes around that switch. `depth` bounds the recursion.
    fn is_skipped(self, hop: &Hop, end: usize, depth: usize) -> bool {
        let switch = self.substrate[hop.link].ends[end];
        let goes_around = |before: &Hop| {
            let start = 1 - self.substrate[before.link].end_of(switch);
            self.state(before.link) != LinkState::Up
                && before.skips_next_switch(start, self.substrate)
                && !self.is_skipped(before, start, depth - 1)
        };
        let leads_there =
            |it: &&Hop| it.link != hop.link && self.substrate[it.link].ends.contains(&switch);
        let mut before = self.hops.iter().filter(leads_there).peekable();
        depth > 0 && before.peek().is_some() && before.all(goes_around)
    }

    /// Returns the directed links that a hop's traffic is sent on, each with whether it is part of
    /// a bypass.
    pub(crate) fn directed_links(
        self,
        hop: &Hop,
    ) -> impl Iterator<Item = (DirectedLink, bool)> + use<> {
        let is_up = self.state(hop.link) == LinkState::Up;
        let own = DirectedLink::both(hop.link).into_iter().filter(move |_| is_up);
        own.map(|it| (it, false)).chain(if is_up { Vec::new() } else { self.after_repair(hop) })
    }

    /// Returns [`Self::directed_links`] for a hop whose link is out of service.
    fn after_repair(self, hop: &Hop) -> Vec<(DirectedLink, bool)> {
        (0..2).flat_map(|end| self.directed_links_from(hop, end)).collect()
    }

    /// Returns [`Self::directed_links`] for only the traffic from one `end` of the hop's link.
    pub(crate) fn directed_links_from(self, hop: &Hop, end: usize) -> Vec<(DirectedLink, bool)> {
        let is_up = self.state(hop.link) == LinkState::Up;
        if !is_up && self.is_skipped(hop, end, self.hops.len()) {
            Vec::new()
        } else if is_up || hop.links_by_direction()[end].is_empty() {
            vec![(DirectedLink::new(hop.link, end == 0), false)]
        } else {
            hop.directed_detour(end, self.substrate).map(|it| (it, true)).collect()
        }
    }

    /// Returns the links that the traffic crosses, each with whether it is part of a bypass. A link
    /// is returned once for each direction that uses it.
    pub fn links(self) -> impl Iterator<Item = (LinkId, bool)> {
        let working = self.hops.iter().filter(move |hop| self.condition_of(hop) != Condition::Down);
        let directed = working.flat_map(move |hop| self.directed_links(hop));
        directed.map(|(directed, is_bypass)| (directed.link(), is_bypass))
    }
}
