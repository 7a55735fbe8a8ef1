//! The state that all pseudowires share. `links`, `loss` and `tunnels` have its methods.

mod links;
mod loss;
mod tunnels;

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_embedding::internal::{LinkState, Substrate};

use super::lsp::Tunnel;
use super::model::{
    Degradation, FormatPolicy, LabelPool, LinkKey, Names, ServiceIdPool, SwitchKey,
};
use super::oam::Probes;
use super::switch::{Link, Switches};

pub(crate) struct FabricState {
    pub names: Arc<Names>,
    pub switches: Switches,
    /// The switches that are considered dead, each with the reason.
    pub dead_switches: BTreeMap<SwitchKey, &'static str>,
    /// The links that lose too many frames.
    pub degraded_links: BTreeMap<LinkKey, Degradation>,
    pub format_policy: FormatPolicy,
    pub probes: Probes,
    pub(super) labels: LabelPool,
    pub(super) service_ids: ServiceIdPool,
    links: Vec<Link>,
    /// The tunnels, indexed by the link that each protects at its first end.
    tunnels: Vec<Vec<SharedTunnel>>,
}

struct SharedTunnel {
    tunnel: Arc<Tunnel>,
    users: usize,
}

impl FabricState {
    pub(super) fn new(substrate: Arc<Substrate>, format_policy: FormatPolicy) -> Self {
        let mut state = Self {
            names: Arc::new(Names::new(substrate)),
            switches: Switches::default(),
            dead_switches: BTreeMap::new(),
            degraded_links: BTreeMap::new(),
            format_policy,
            probes: Probes::default(),
            labels: LabelPool::default(),
            service_ids: ServiceIdPool::default(),
            links: Vec::new(),
            tunnels: Vec::new(),
        };
        state.resize_tables();
        state
    }

    /// Makes room for the keys that `names` has gained.
    pub(super) fn resize_tables(&mut self) {
        self.switches.resize(self.names.switch_count());
        let new_link = || Link { state: LinkState::Down, ..Link::default() };
        self.links.resize_with(self.names.links().len(), new_link);
        self.tunnels.resize_with(self.links.len(), Vec::new);
    }
}
