//! One checked link, with its two pools of bandwidth (section 3.2.3).

use std::collections::HashMap;
use std::time::Duration;

use super::ids::NodeId;
use super::topology::LinkSpec;
use crate::model::invalid::check_probability;
use crate::model::{Bandwidth, Invalid, names};

const DEFAULT_FAILURE_PROBABILITY: f64 = 1e-4;

/// The names by which errors refer to the ports at a link's two ends.
pub(crate) const PORT_FIELDS: [&str; 2] = ["from_port", "to_port"];

/// Whether a link is in service.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LinkState {
    #[default]
    Up,
    /// The link works, but is being emptied for maintenance. Hops that have a bypass use it.
    Drained,
    Down,
}

/// How badly a link that works loses frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    /// The link takes a new primary only if there is no other way. It stays open to bypasses.
    Light,
    /// The link is in the state [`LinkState::Drained`] because of its loss, and not by an
    /// operator's order. It takes a new primary only for a virtual link that would else be down.
    Heavy,
}

/// A link with its names resolved and its defaults filled in.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Link {
    pub name: String,
    pub ends: [NodeId; 2],
    pub ports: [String; 2],
    pub capacity: Bandwidth,
    /// The part of the capacity that primary paths may book. The rest is the backup pool.
    pub primary_pool: Bandwidth,
    pub failure_probability: f64,
    /// The one-way delay, or `None` if it is not stated and the switches have no positions.
    pub latency: Option<Duration>,
    tau: f64,
}

impl Link {
    /// Checks `spec`. `nodes` gives the position of each switch by its name.
    pub(super) fn new(
        spec: &LinkSpec,
        name: String,
        default_tau: f64,
        nodes: &HashMap<String, usize>,
    ) -> Result<Self, Invalid> {
        let end = |field, node: &str| {
            let problem = || format!("unknown node {node:?}: list it under `nodes`");
            let position = nodes.get(node).ok_or_else(|| Invalid::new(field, problem()))?;
            Ok(NodeId(*position as u32))
        };
        let ends = [end("from", &spec.from)?, end("to", &spec.to)?];
        if ends[0] == ends[1] {
            return Err(Invalid::new("to", format!("the link joins {:?} to itself", spec.to)));
        }
        for (field, port) in PORT_FIELDS.into_iter().zip(&spec.ports) {
            port.iter().try_for_each(|port| names::check_port(field, port))?;
        }
        let capacity = spec.capacity.check("capacity")?;
        let tau = check_tau(spec.tau.unwrap_or(default_tau))?;
        let probability = spec.failure_probability.unwrap_or(DEFAULT_FAILURE_PROBABILITY);
        Ok(Self {
            ends,
            ports: canonical_ports(spec, &name),
            name,
            capacity,
            primary_pool: primary_pool(capacity, tau),
            tau,
            latency: None,
            failure_probability: check_probability("failure_probability", probability)?,
        })
    }

    pub fn backup_pool(&self) -> Bandwidth {
        self.capacity - self.primary_pool
    }

    /// Returns the primary pool that the link would have with this capacity and, if given, this
    /// tau.
    pub(crate) fn primary_pool_at(&self, capacity: Bandwidth, tau: Option<f64>) -> Bandwidth {
        primary_pool(capacity, tau.unwrap_or(self.tau))
    }

    /// Returns the capacity to add so that the backup pool grows by `more`, if any capacity would
    /// do.
    pub(crate) fn capacity_for_backup(&self, more: Bandwidth) -> Option<Bandwidth> {
        let estimate = Bandwidth((more.0 as f64 / (1.0 - self.tau)).round() as u64);
        let is_enough = |extra: Bandwidth| {
            (self.capacity + extra).less(primary_pool(self.capacity + extra, self.tau))
                >= self.backup_pool() + more
        };
        // Rounding can leave the estimate 1 bit/s short, so the second try aims 2 bit/s higher.
        let generous = Bandwidth(((more.0 + 2) as f64 / (1.0 - self.tau)) as u64);
        [estimate, generous].into_iter().find(|&extra| extra <= Bandwidth::MAX && is_enough(extra))
    }

    /// Returns the end that is not `node`.
    pub fn across(&self, node: NodeId) -> NodeId {
        self.ends[usize::from(self.ends[0] == node)]
    }

    /// Returns the position of `node` in [`Self::ends`].
    pub(crate) fn end_of(&self, node: NodeId) -> usize {
        usize::from(self.ends[0] != node)
    }

    /// Returns `-ln(1 - P)`, which adds up along a path where the probabilities of survival would
    /// multiply (equation 9).
    pub fn risk(&self) -> f64 {
        -libm::log1p(-self.failure_probability)
    }
}

fn primary_pool(capacity: Bandwidth, tau: f64) -> Bandwidth {
    Bandwidth((capacity.0 as f64 * tau).round() as u64)
}

pub(super) fn check_tau(tau: f64) -> Result<f64, Invalid> {
    if tau > 0.0 && tau <= 1.0 {
        return Ok(tau);
    }
    Err(Invalid::new("tau", format!("must be above 0 and at most 1, not {tau}")))
}

/// Returns a link's ports in their canonical spelling. A port that is not given takes the name in
/// the argument `default`.
pub(super) fn canonical_ports(spec: &LinkSpec, default: &str) -> [String; 2] {
    spec.ports.each_ref().map(|port| sidestep_port::canonical(port.as_deref().unwrap_or(default)))
}
