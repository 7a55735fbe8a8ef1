//! What clients ask for, and what their answers entitle them to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use sidestep_embedding::{
    AttachmentSpec, Bandwidth, NetworkSpec, Order, Protection, Request, Survives, Terms, Topology,
    VirtualLinkSpec, VirtualNodeSpec,
};
use sidestep_northbound::rules::RuleBudget;
use sidestep_northbound::{Refusal, admission};

use super::world::{SWITCHES, World};
use crate::control::View;
use crate::intent::{Answer, Change, Embedding, Proposal, Ticket, TopologyChange};
use crate::plan::{self, drain::Target};

#[derive(Default)]
pub(super) struct Clients {
    last_ticket: u64,
    /// No VLAN of an access port is used twice, so it tells the tenant. The two ends of a virtual link have 2n and 2n + 1.
    last_vlan: u32,
    /// By network: what it may be, each with the change that asked for that. `None`: released.
    pub possible: BTreeMap<String, Vec<(Ticket, Option<NetworkSpec>)>>,
    /// The VLANs of every network that has ever been on the disk.
    pub stored: BTreeSet<u32>,
    /// The VLANs that a client has ever asked to give up.
    pub given_up: BTreeSet<u32>,
    /// By VLAN: the name of its network.
    pub networks: BTreeMap<u32, String>,
    /// The links that a client has ever drained or reported down.
    pub ordered_out: BTreeSet<String>,
    pub unanswered: BTreeSet<Ticket>,
}

impl World {
    pub(super) fn ticket(&mut self) -> Ticket {
        self.clients.last_ticket += 1;
        self.clients.unanswered.insert(Ticket(self.clients.last_ticket));
        Ticket(self.clients.last_ticket)
    }

    fn submit(&mut self, change: Change) -> Ticket {
        let ticket = self.ticket();
        self.control.submit(ticket, change);
        ticket
    }

    fn expect(&mut self, name: String, ticket: Ticket, spec: Option<NetworkSpec>) {
        self.clients.networks.extend(spec.iter().flat_map(vlans).map(|vlan| (vlan, name.clone())));
        let possible = self.clients.possible.entry(name).or_insert(vec![(Ticket(0), None)]);
        let kept: BTreeSet<_> = spec.iter().flat_map(vlans).collect();
        let earlier = possible.iter().flat_map(|(_, spec)| spec).flat_map(vlans);
        self.clients.given_up.extend(earlier.filter(|vlan| !kept.contains(vlan)));
        possible.push((ticket, spec));
    }

    pub(super) fn take_answer(&mut self, ticket: Ticket, answer: Result<Answer, Refusal>) {
        self.say(|| format!("{ticket:?}: {answer:?}"));
        assert!(self.clients.unanswered.remove(&ticket), "{ticket:?} was answered twice");
        let asked = self.clients.possible.values_mut();
        for possible in asked.filter(|possible| possible.iter().any(|(own, _)| *own == ticket)) {
            match &answer {
                Ok(Answer::Embedded(verdicts)) if verdicts[0].is_err() => {
                    possible.retain(|(own, _)| *own != ticket)
                }
                Ok(Answer::Outdated) | Err(Refusal::Taken(_)) => {
                    possible.retain(|(own, _)| *own != ticket)
                }
                Ok(_) => possible.retain(|(own, _)| *own >= ticket),
                // An update that cannot be undone stays.
                Err(_) => {}
            }
        }
    }

    /// Embeds a network or, if there is one of the name, resizes it and perhaps moves an end.
    pub(super) fn embed(&mut self, name: String) {
        let known = self.views.get(&name).map(|view| view.network.request.spec().clone());
        let mut spec = known.unwrap_or_else(|| self.draw_network(name.clone()));
        spec.links.iter_mut().for_each(|link| link.bandwidth = Bandwidth(self.random.u64(1..12)));
        match self.random.u8(..8) {
            0 => spec.links.reverse(),
            1 => spec.links[0].attachments = self.draw_attachments(),
            _ => {}
        }
        let draw = self.random.u8(..8);
        let survives = Survives { switch: draw < 3, risk_group: (2..4).contains(&draw) };
        let terms = Terms { survives: Some(survives), ..Terms::default() };
        let is_joint = self.random.u8(..4) == 0;
        self.apply(vec![Order { terms, ..spec.into() }], is_joint);
    }

    /// Asks for one network, or for several that are routed together on a copy of the engine.
    pub(super) fn apply(&mut self, orders: Vec<Order>, is_joint: bool) {
        let substrate = self.control.engine().substrate().clone();
        let request = |order| Arc::new(Request::of(order, &substrate).unwrap());
        let mut requests: Vec<_> = orders.into_iter().map(request).collect();
        let change = if is_joint {
            let mut copy = self.control.engine().clone();
            copy.settle();
            if copy.check_together(&requests).is_err() {
                return;
            }
            // The copy knows no limits, so that the controller's own check is what keeps them.
            let rules = &mut RuleBudget::default();
            let Ok(after) = admission::admit_together(&copy, rules, &requests) else { return };
            let proposal = Proposal::between(&copy, &after, &requests);
            requests = proposal.networks.iter().map(|network| network.request.clone()).collect();
            if requests.is_empty() {
                return;
            }
            Change::Install(proposal)
        } else {
            let requests = requests.clone();
            Change::Embed(Embedding { requests, substrate, update: true, checked: false })
        };
        let ticket = self.submit(change);
        for request in requests {
            self.expect(request.name().to_owned(), ticket, Some(request.spec().clone()));
        }
    }

    fn draw_network(&mut self, name: String) -> NetworkSpec {
        use Protection::{BestEffort, Required};
        let protection =
            [BestEffort, BestEffort, Required, Protection::None][self.random.usize(..4)];
        let mut spec = NetworkSpec { name, protection, ..Default::default() };
        for n in 0..3 {
            let at = Some(self.random.usize(..SWITCHES).to_string());
            spec.nodes.push(VirtualNodeSpec { name: n.to_string(), at, ..Default::default() });
        }
        for n in 1..3 {
            let (from, to, attachments) = ("0".into(), n.to_string(), self.draw_attachments());
            spec.links.push(VirtualLinkSpec { from, to, attachments, ..Default::default() });
        }
        spec
    }

    fn draw_attachments(&mut self) -> [AttachmentSpec; 2] {
        self.clients.last_vlan += 2;
        [0, 1].map(|end| AttachmentSpec { port: None, vlan: Some(self.clients.last_vlan + end) })
    }

    pub(super) fn release(&mut self, name: String) {
        let ticket = self.submit(Change::Release(name.clone()));
        self.expect(name, ticket, None);
    }

    /// As the service does it, with no other change under way.
    pub(super) fn drain(&mut self, target: Target, drained: bool, force: bool) {
        let engine = self.control.engine();
        let Ok(ids) = target.links(engine.substrate()) else { return };
        if drained && !force {
            let lingers =
                |view: &View| ids.iter().any(|&id| view.lingers_on(id, engine.link_states()));
            let lingering = self.views.iter().filter(|(_, view)| lingers(view));
            let lingering = lingering.map(|(name, _)| name.clone()).collect();
            if !self.at_rest
                || !self.clients.unanswered.is_empty()
                || plan::drain::check(engine, &target, lingering).is_err()
            {
                return;
            }
        }
        let links: Vec<_> = ids.into_iter().map(|id| engine.substrate()[id].name.clone()).collect();
        if drained {
            self.clients.ordered_out.extend(links.clone());
        }
        self.submit(Change::Drain { links, drained });
    }

    pub(super) fn reoptimise(&mut self) {
        self.submit(Change::Reoptimise(self.views.keys().cloned().collect()));
    }

    /// The cabling in another order, perhaps less a link, or else with one more switch.
    pub(super) fn edit_topology(&mut self, without: Option<String>) {
        let mut topology = self.control.engine().substrate().topology().clone();
        if self.random.bool() {
            let name = format!("lone{}", self.clients.last_ticket);
            topology.nodes.push(sidestep_embedding::NodeSpec { name, ..Default::default() });
        } else {
            topology = self.cabling.topology().clone();
            topology.links.retain(|link| link.name != without);
            self.random.shuffle(&mut topology.links);
            let link = &mut topology.links[0];
            std::mem::swap(&mut link.from, &mut link.to);
        }
        self.set_topology(topology);
    }

    pub(super) fn set_topology(&mut self, topology: Topology) {
        let substrate = Arc::new(self.cabling.edited(topology).unwrap());
        let engine = Some(self.control.engine()).filter(|engine| engine.is_settled());
        let rebuilt =
            engine.and_then(|engine| plan::topology::rebuild(engine, substrate.clone()).ok());
        self.submit(Change::SetTopology(TopologyChange {
            substrate,
            expected: None,
            rebuilt,
            last_try: true,
        }));
    }
}

/// The VLANs that a network has on access ports.
pub(super) fn vlans(spec: &NetworkSpec) -> impl Iterator<Item = u32> {
    let ends = spec.links.iter().flat_map(|link| &link.attachments);
    ends.filter(|end| end.port.is_none()).flat_map(|end| end.vlan)
}
