//! Notices two agents that claim one switch. Each new stream for a switch ends the one before it, so
//! the two keep taking the switch from each other.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;
use std::time::{Duration, Instant};

use dashmap::DashMap;
use sidestep_proto::v1;

use crate::control::Overview;
use crate::fabric::SwitchKey;

/// A switch is contested after this many takeovers within [`WINDOW`]. One may be only an agent that
/// has reconnected before its old stream timed out.
const TAKEOVERS: usize = 3;
const WINDOW: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(crate) struct Streams(DashMap<SwitchKey, History>);

#[derive(Default)]
struct History {
    open: usize,
    /// The last streams that opened while another was open, oldest first, each with its address.
    takeovers: VecDeque<(Instant, Option<IpAddr>)>,
}

impl Streams {
    pub(crate) fn open(&self, switch: SwitchKey, from: Option<IpAddr>) {
        let mut history = self.0.entry(switch).or_default();
        history.open += 1;
        if history.open > 1 {
            history.takeovers.push_back((Instant::now(), from));
        }
        if history.takeovers.len() > TAKEOVERS {
            history.takeovers.pop_front();
        }
    }

    pub(crate) fn close(&self, switch: SwitchKey) {
        self.0.entry(switch).or_default().open -= 1;
    }

    pub(crate) fn contested(&self, overview: &Overview) -> Vec<v1::SwitchFault> {
        let contested = |node| {
            let takeovers = &self.0.get(&overview.names.switch(node))?.takeovers;
            if takeovers.len() < TAKEOVERS || takeovers[0].0.elapsed() > WINDOW {
                return None;
            }
            let addresses: BTreeSet<_> = takeovers.iter().filter_map(|&(_, from)| from).collect();
            let addresses: Vec<_> = addresses.iter().map(IpAddr::to_string).collect();
            let reason = format!(
                "two agents claim it, from {}, and keep disconnecting each other",
                addresses.join(" and ")
            );
            Some(v1::SwitchFault { switch: overview.substrate[node].name.clone(), reason })
        };
        overview.substrate.nodes().filter_map(contested).collect()
    }
}
