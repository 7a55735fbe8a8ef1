//! A virtual link's `via`: the switches and links that its primary must take, in order. The path may
//! go anywhere between them, as with the loose hops of RSVP-TE.

use crate::model::{Invalid, LinkId, NodeId, Substrate, names};

const MAX_WAYPOINTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Waypoint {
    Switch(NodeId),
    Link(LinkId),
}

impl Waypoint {
    pub(crate) fn name(self, substrate: &Substrate) -> &str {
        match self {
            Self::Switch(switch) => &substrate[switch].name,
            Self::Link(link) => &substrate[link].name,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Via(Vec<Waypoint>);

impl Via {
    /// Resolves the names of a `via`. A name that both a switch and a link have means the switch.
    pub(super) fn new(
        stated: &[String],
        is_avoided: impl Fn(Waypoint) -> bool,
        substrate: &Substrate,
    ) -> Result<Self, Invalid> {
        names::check_count("via", stated.len(), MAX_WAYPOINTS)?;
        let (mut waypoints, fault) = (Vec::new(), |problem| Err(Invalid::new("via", problem)));
        for name in stated {
            let waypoint = if let Some(switch) = substrate.node_named(name) {
                Waypoint::Switch(switch)
            } else if let Some(link) = substrate.link_named(name) {
                Waypoint::Link(link)
            } else {
                return fault(format!("the topology has no switch or link {name:?}"));
            };
            if is_avoided(waypoint) {
                return fault(format!("names {name}, which `avoid` rules out"));
            }
            if waypoints.contains(&waypoint) {
                return fault(format!("names {name} twice, and a path may take it only once"));
            }
            waypoints.push(waypoint);
        }
        Ok(Self(waypoints))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(crate) fn waypoints(&self) -> &[Waypoint] {
        &self.0
    }

    /// Returns how many waypoints a path has passed once it takes `step`, if it had `passed` before.
    /// Returns `None` if the step is a waypoint that is not the next one.
    pub(crate) fn advance(&self, passed: usize, step: Waypoint) -> Option<usize> {
        match self.0.iter().position(|&waypoint| waypoint == step) {
            Some(position) => (position == passed).then_some(passed + 1),
            None => Some(passed),
        }
    }

    /// Returns the first waypoint that a path does not take in its turn.
    pub(crate) fn first_missed(&self, path: &[LinkId], substrate: &Substrate) -> Option<Waypoint> {
        let missed_from = |mut here: NodeId| {
            let mut steps = vec![Waypoint::Switch(here)];
            for &link in path {
                here = substrate[link].across(here);
                steps.extend([Waypoint::Link(link), Waypoint::Switch(here)]);
            }
            let mut steps = steps.into_iter();
            self.0.iter().copied().find(|&waypoint| !steps.any(|step| step == waypoint))
        };
        let Some(&first) = path.first() else { return self.0.first().copied() };
        // The path starts at the end of its first link that the second lacks. A path of one link may
        // start at either.
        let is_start =
            |end: &NodeId| path.get(1).is_none_or(|&it| !substrate[it].ends.contains(end));
        let starts = substrate[first].ends.into_iter().filter(is_start);
        starts.map(missed_from).reduce(Option::and)?
    }

    /// Lists the waypoints for a message.
    pub(crate) fn describe(&self, substrate: &Substrate) -> String {
        Vec::from_iter(self.0.iter().map(|waypoint| waypoint.name(substrate))).join(", then ")
    }
}
