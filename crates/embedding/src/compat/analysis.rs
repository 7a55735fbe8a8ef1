//! The audit and what-if, for networks in their released form.

use std::ops::Deref;
use std::sync::Arc;

use super::network::Network;
use crate::analysis;
use crate::model::{self, Bandwidth, LinkId, LinkState, NodeId, Substrate, Violation};

/// Checks that paths are continuous, that each bypass avoids its link and rejoins its path, and
/// that no link is overloaded, either with the links in `states` or after any one more link fails.
pub fn audit<'a>(
    substrate: &Substrate,
    states: &[LinkState],
    networks: impl IntoIterator<Item = &'a Network>,
) -> Result<(), Violation> {
    let networks: Vec<_> = networks.into_iter().map(Network::to_internal).collect();
    analysis::audit(substrate, states, &networks)
}

/// What a failure would do at once, before any repair.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Impact<'a> {
    pub on_bypass: Vec<&'a Network>,
    pub down: Vec<&'a Network>,
    /// The bandwidth of the virtual links that would carry nothing.
    pub bandwidth_down: Bandwidth,
    /// The links that bypasses would overload, as they can after several failures.
    pub overloaded: Vec<LinkId>,
}

/// Networks on a substrate, indexed so that a failure costs only the virtual links that it touches.
pub struct WhatIf<'a>(analysis::WhatIf<'a, Converted<'a>>);

/// A caller's network, with its internal form.
#[derive(Clone)]
struct Converted<'a>(&'a Network, Arc<model::Network>);

impl Deref for Converted<'_> {
    type Target = model::Network;
    fn deref(&self) -> &model::Network {
        &self.1
    }
}

impl<'a> WhatIf<'a> {
    pub fn new(
        substrate: &'a Substrate,
        states: &'a [LinkState],
        networks: impl IntoIterator<Item = &'a Network>,
    ) -> Self {
        let networks = networks.into_iter().map(|it| Converted(it, Arc::new(it.to_internal())));
        Self(analysis::WhatIf::new(substrate, states, networks))
    }

    /// Returns what would happen if all of `links` and `switches` failed together.
    pub fn fail(&self, links: &[LinkId], switches: &[NodeId]) -> Impact<'a> {
        released(self.0.fail(links, switches))
    }

    /// Returns the impact of each link failing alone, the most harmful first.
    pub fn each_link(&self) -> Vec<(LinkId, Impact<'a>)> {
        self.0.each_link().into_iter().map(|(link, impact)| (link, released(impact))).collect()
    }
}

fn released<'a>(impact: analysis::Impact<Converted<'a>>) -> Impact<'a> {
    let analysis::Impact { on_bypass, down, bandwidth_down, overloaded, .. } = impact;
    let [on_bypass, down] = [on_bypass, down].map(|all| all.iter().map(|it| it.0).collect());
    Impact { on_bypass, down, bandwidth_down, overloaded }
}
