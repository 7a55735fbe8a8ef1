//! The reasons for which a well-formed request is not embedded.

use std::fmt;

use thiserror::Error;

use crate::model::{Bandwidth, Invalid, LinkState};

/// A well-formed request that does not fit.
#[derive(Clone, Debug, PartialEq, Error)]
#[non_exhaustive]
pub enum Rejection {
    #[error("virtual node {node}: no switch that it may use is free and has {cpu} CPU left")]
    Placement { node: String, cpu: u64 },
    #[error("virtual link {link}: no links in service join {from} and {to}")]
    Disconnected { link: String, from: String, to: String },
    #[error("virtual link {link}: no path has {bandwidth} free; too full: {}", full.join(", "))]
    Bandwidth { link: String, bandwidth: Bandwidth, full: Vec<String> },
    #[error("virtual link {link}: protection is required, but {}", listed(obstacles))]
    Protection { link: String, obstacles: Vec<Obstacle> },
    #[error("virtual link {link}: port {port} of {switch} has no free VLAN")]
    Attachment { link: String, switch: String, port: String },
    #[error(
        "{0} (the exact solver found no other way, but stopped before proving that there is none)"
    )]
    Unproved(Box<Rejection>),
    #[error(
        "{}: the failure probability would be {probability:.2e}, \
         above max_failure_probability {limit:e}, with no sure bypass for {}",
        link.as_ref().map_or("the network".into(), |link| format!("virtual link {link}")),
        bare.join(", ")
    )]
    FailureProbability { link: Option<String>, probability: f64, limit: f64, bare: Vec<String> },
    /// No path meets the virtual link's `max_latency`, `avoid`, `via` or `diverse_from`.
    #[error("virtual link {link}: {problem}")]
    Limit { link: String, problem: String },
    /// No path can have the bypasses that the path constraints ask for.
    #[error("virtual link {link}: protection is required, but {problem}")]
    Cover { link: String, problem: String },
    /// A hitless virtual link cannot have two disjoint paths.
    #[error("virtual link {link}: it is to be hitless, but {obstacle}")]
    NoPair { link: String, obstacle: PairObstacle },
    /// A switch at an end of a hitless virtual link cannot number frames and eliminate duplicates.
    #[error("virtual link {link}: a hitless line cannot end on switch {switch}, as {reason}")]
    UnfitEnd { link: String, switch: String, reason: String },
    /// A switch cannot learn and flood for a site of a LAN.
    #[error("site {site}: switch {switch} cannot have it, as {reason}")]
    UnfitSite { site: String, switch: String, reason: String },
    #[error("the strategy {strategy} cannot plan with {terms}: use another, such as elastic")]
    Unsupported { strategy: String, terms: String },
    #[error("{0} (the search was cut short, so there may be a way)")]
    CutShort(Box<Rejection>),
    /// The cause of `rejection` is that `links` are down or drained. The released `Engine` in
    /// `compat` never returns this variant, because its callers match on the ones above.
    #[doc(hidden)]
    #[error("{}", outage_message(rejection, links))]
    Outage { links: Vec<OutOfService>, rejection: Box<Rejection> },
}

fn outage_message(rejection: &Rejection, links: &[OutOfService]) -> String {
    let outage = OutOfService::describe(links);
    match rejection {
        Rejection::Bandwidth { link, bandwidth, full } => format!(
            "virtual link {link}: no path has {bandwidth} free while {outage}; too full: {}",
            full.join(", ")
        ),
        // The obstacles would blame the backup pools, which are not the cause.
        Rejection::Protection { link, .. } => format!(
            "virtual link {link}: protection is required, but no path can be protected while {outage}"
        ),
        Rejection::NoPair { link, .. } => format!(
            "virtual link {link}: it is to be hitless, but has no two disjoint paths while {outage}"
        ),
        _ => format!("{rejection}, while {outage}"),
    }
}

/// A link that is down, drained or heavily degraded, and so stands in the way of a path or a
/// bypass.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OutOfService {
    pub link: String,
    pub state: LinkState,
    /// Whether the link is drained because it loses frames, and not by an operator's order.
    pub(crate) is_degraded: bool,
}

impl OutOfService {
    /// Lists the links for a message, as in "a-b is down and c-d is drained".
    pub(crate) fn describe(links: &[Self]) -> String {
        const SHOWN: usize = 10;
        let mut parts: Vec<_> = links.iter().take(SHOWN).map(Self::to_string).collect();
        if links.len() > SHOWN {
            parts.push(format!("{} more links are out of service", links.len() - SHOWN));
        }
        let last = parts.pop().unwrap_or_default();
        if parts.is_empty() { last } else { format!("{} and {last}", parts.join(", ")) }
    }
}

impl fmt::Display for OutOfService {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let state = match self.state {
            LinkState::Drained if self.is_degraded => "degraded",
            LinkState::Drained => "drained",
            LinkState::Up | LinkState::Down => "down",
        };
        write!(f, "{} is {state}", self.link)
    }
}

/// A link that a protected path would need and that cannot have a bypass.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Obstacle {
    pub link: String,
    /// Whether the link is a bridge: no other path joins its ends, so no capacity would help.
    pub bridge: bool,
}

impl fmt::Display for Obstacle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.bridge {
            write!(f, "{} is a bridge, so planning a bypass around it is impossible", self.link)
        } else {
            write!(f, "the backup pools have no room for a bypass around {}", self.link)
        }
    }
}

fn listed(obstacles: &[Obstacle]) -> String {
    obstacles.iter().map(Obstacle::to_string).collect::<Vec<_>>().join("; ")
}

/// The reason why no two disjoint paths join the ends of a hitless virtual link.
#[derive(Clone, Debug, PartialEq, Error)]
#[non_exhaustive]
pub enum PairObstacle {
    /// `shared` describes a link or a switch.
    #[error("every path in service crosses {shared}")]
    Topology { shared: String },
    #[error("no two disjoint paths have {bandwidth} free; too full: {}", full.join(", "))]
    Bandwidth { bandwidth: Bandwidth, full: Vec<String> },
    /// Disjoint paths have room, but break path constraints.
    #[error("{0}")]
    Constraints(String),
}

/// The reason why a request was refused. The engine is then as it was before the call.
#[derive(Clone, Debug, PartialEq, Error)]
pub enum EmbedError {
    /// The name or an attachment belongs to another network.
    #[error(transparent)]
    Taken(Invalid),
    #[error(transparent)]
    Rejected(#[from] Rejection),
}
