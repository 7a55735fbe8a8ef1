//! The table of pseudowires, and the operations that need both it and the state that they share.

use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use sidestep_embedding::internal::{LinkState, Substrate};

use super::model::{Endpoints, FormatPolicy, Label, LinkKey, Names, PseudowireId, SwitchKey};
use super::oam::{LabelUser, ProbeOutcome, ProbeResult};
use super::pseudowire::Pseudowire;
use super::state::FabricState;
use super::switch::{Session, Update};

pub(crate) struct Fabric {
    pub state: FabricState,
    pseudowires: Vec<Option<Pseudowire>>,
    free_ids: Vec<PseudowireId>,
}

impl Fabric {
    pub(crate) fn new(substrate: Arc<Substrate>, policy: FormatPolicy) -> Self {
        let state = FabricState::new(substrate, policy);
        Self { state, pseudowires: Vec::new(), free_ids: Vec::new() }
    }

    pub(crate) fn names(&self) -> &Arc<Names> {
        &self.state.names
    }

    /// Changes the topology. The caller then sets the state of each link that it has.
    pub(crate) fn set_substrate(&mut self, substrate: Arc<Substrate>) {
        let old = self.state.names.clone();
        Arc::make_mut(&mut self.state.names).set_substrate(substrate);
        self.state.resize_tables();
        self.state.withdraw_old_links(&old);
    }

    /// Adds a pseudowire. No switch hears of it until it has a target. The second copy of a hitless
    /// line is given the `first`, whose service id it shares.
    pub(crate) fn open(
        &mut self,
        endpoints: Endpoints,
        first: Option<PseudowireId>,
    ) -> PseudowireId {
        let id = self.free_ids.pop().unwrap_or_else(|| {
            self.pseudowires.push(None);
            PseudowireId(self.pseudowires.len() as u32 - 1)
        });
        let service_id = match first {
            Some(first) => self[first].service_id,
            None => self.state.service_ids.take(),
        };
        let pseudowire = Pseudowire::new(id, service_id, endpoints, first.is_some());
        self.pseudowires[id.index()] = Some(pseudowire);
        id
    }

    /// Gives a newly opened pseudowire the LSPs of its record. If it is a second copy, the `first`
    /// must have been restored already.
    pub(crate) fn restore(
        &mut self,
        id: PseudowireId,
        record: &[u8],
        first: Option<PseudowireId>,
    ) -> Result<()> {
        let shared_id = first.map(|first| self[first].service_id);
        let (pseudowire, state) = self.pseudowire_mut(id);
        pseudowire.service_id = shared_id.unwrap_or(pseudowire.service_id);
        pseudowire.restore(record, state)
    }

    pub(crate) fn close(&mut self, id: PseudowireId) {
        if let Some(pseudowire) = self.pseudowires[id.index()].take() {
            pseudowire.close(&mut self.state);
            self.free_ids.push(id);
        }
    }

    pub(crate) fn pseudowire_mut(
        &mut self,
        id: PseudowireId,
    ) -> (&mut Pseudowire, &mut FabricState) {
        (self.pseudowires[id.index()].as_mut().expect("the pseudowire is open"), &mut self.state)
    }

    /// Returns the next update that is due, and the stream to send it on.
    pub(crate) fn take_update(&mut self, now: Duration) -> Option<(Session, Update)> {
        let entries_at = |id: PseudowireId, switch: SwitchKey| {
            let entries = self.pseudowires[id.index()].iter().flat_map(Pseudowire::entries);
            entries.filter(move |(at, _)| *at == switch).map(|(_, entry)| entry)
        };
        let FabricState { switches, names, format_policy, .. } = &mut self.state;
        switches.take_update(names, format_policy.tenant_mtu, entries_at, now)
    }

    /// Records whether a probe that `switch` sent came back. A probe on a label that is not in use,
    /// or that does not start at `switch`, changes nothing.
    pub(crate) fn record_probe(
        &mut self,
        switch: SwitchKey,
        label: Label,
        answered: bool,
    ) -> ProbeOutcome {
        let (labels, state) = (label.pair(), &self.state);
        let Some(user) = state.probes.user(labels) else { return ProbeOutcome::default() };
        let probed = match user {
            LabelUser::Pseudowire(id) => {
                let lsp = self[id].lsps().find(|lsp| lsp.labels == labels);
                lsp.map(|lsp| (&lsp.path, self[id].should_answer_probes(lsp, state)))
            }
            LabelUser::Tunnel { protects } => {
                let tunnel = state.tunnel(protects, labels);
                tunnel.map(|tunnel| (&tunnel.path, state.should_answer_probes(tunnel)))
            }
        };
        let (path, result) = match probed.filter(|(path, _)| path.end(label.end()) == switch) {
            None => return ProbeOutcome::default(),
            Some((path, _)) if answered => (path.clone(), ProbeResult::Answered),
            Some((path, true)) => {
                let is_bypassed = |&&link: &&LinkKey| state.link_state(link) != LinkState::Up;
                let links_bypassed = path.links.iter().filter(is_bypassed).count();
                (path.clone(), ProbeResult::Lost { links_bypassed })
            }
            Some((path, false)) => (path.clone(), ProbeResult::LostAsExpected),
        };
        let is_awaited = matches!(user, LabelUser::Pseudowire(id)
            if self[id].lsps().any(|lsp| self[id].awaits_answer(lsp, state)));
        self.state.probes.record(label, &path, result, &self.state.switches, is_awaited)
    }
}

impl Index<PseudowireId> for Fabric {
    type Output = Pseudowire;
    fn index(&self, id: PseudowireId) -> &Pseudowire {
        self.pseudowires[id.index()].as_ref().expect("the pseudowire is open")
    }
}
