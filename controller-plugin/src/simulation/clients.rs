//! The simulated clients, which make calls and keep track of what the answers promise.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;
use std::sync::{Arc, Mutex};

use sidestep_embedding::internal::{
    AttachmentSpec, Bandwidth, NetworkSpec, NodeSpec, Protection, Request, Survives, Topology,
    VirtualLinkSpec, VlanSelector,
};
use sidestep_northbound::Refusal;
use sidestep_northbound::admission::{self, Verdict};
use sidestep_northbound::rules::RuleBudget;

use super::world::{SWITCHES, World};
use crate::control::View;
use crate::fixtures::pinned_node;
use crate::intent::{Change, ChangeOutcome, Drain, EmbedBatch, Reply, TopologyChange};
use crate::plan::drain::{self, Target};
use crate::plan::topology::Rebuilt;
use crate::plan::{Proposal, ReoptimiseJob};

/// The number of a client's call, which rises with each call.
pub(super) type Ticket = u64;
/// The answer to a call, which says whether the change was applied.
type Answered = (Ticket, Result<bool, Refusal>);

#[derive(Default)]
pub(super) struct Clients {
    last_ticket: u64,
    /// The last VLAN given out. No VLAN of an access port is used twice, so a VLAN identifies its
    /// network. The two ends of a virtual link have 2n and 2n + 1.
    last_vlan: u32,
    /// The versions that each network may now have, each with the call that asked for it. A
    /// released network has `None`.
    pub possible: BTreeMap<String, Vec<(Ticket, Option<NetworkSpec>)>>,
    /// The VLANs of every network that has ever been on the disk.
    pub stored: BTreeSet<u32>,
    /// The VLANs that a client has ever asked to give up.
    pub given_up: BTreeSet<u32>,
    /// The name of each VLAN's network.
    pub networks: BTreeMap<u32, String>,
    /// The links that a client has ever drained or reported down.
    pub ordered_out: BTreeSet<String>,
    pub unanswered: BTreeSet<Ticket>,
    /// The answers that have been delivered and not yet looked at.
    inbox: Arc<Mutex<Vec<Answered>>>,
}

impl Clients {
    /// Returns whether the answers so far allow a network to have this `spec`, or to have none.
    pub(super) fn is_possible(&self, name: &str, spec: Option<&NetworkSpec>) -> bool {
        self.possible[name].iter().any(|(_, possible)| possible.as_ref() == spec)
    }
}

impl World {
    /// Begins a call, which has the last ticket. `is_applied` tells from the answer whether it took
    /// effect.
    fn reply<T: Debug + Send + 'static>(&mut self, is_applied: fn(&T) -> bool) -> Reply<T> {
        self.clients.last_ticket += 1;
        let (ticket, inbox, verbose) =
            (self.clients.last_ticket, self.clients.inbox.clone(), self.verbose);
        self.clients.unanswered.insert(ticket);
        Reply::new(move |answer| {
            if verbose {
                println!("call {ticket} is answered: {answer:?}");
            }
            inbox.lock().unwrap().push((ticket, answer.map(|it| is_applied(&it))));
        })
    }

    pub(super) fn report_link(&mut self, link: &str, up: bool) {
        let reply = self.reply(|_| true);
        self.control.report_link(link, up, reply);
    }

    /// Notes that the last call asked for a network to become `spec`, or to be released.
    fn expect(&mut self, name: String, spec: Option<NetworkSpec>) {
        self.clients.networks.extend(spec.iter().flat_map(vlans).map(|vlan| (vlan, name.clone())));
        let possible = self.clients.possible.entry(name).or_insert(vec![(0, None)]);
        let kept: BTreeSet<_> = spec.iter().flat_map(vlans).collect();
        let earlier = possible.iter().flat_map(|(_, spec)| spec).flat_map(vlans);
        self.clients.given_up.extend(earlier.filter(|vlan| !kept.contains(vlan)));
        possible.push((self.clients.last_ticket, spec));
    }

    /// Delivers the answers that are due, and returns whether there were any.
    pub(super) fn take_answers(&mut self) -> bool {
        self.control.take_answers().into_iter().for_each(|answer| answer.deliver());
        let answers = std::mem::take(&mut *self.clients.inbox.lock().unwrap());
        answers.iter().for_each(|answered| self.take_answer(answered));
        !answers.is_empty()
    }

    fn take_answer(&mut self, &(ticket, ref answer): &Answered) {
        assert!(self.clients.unanswered.remove(&ticket), "call {ticket} was answered twice");
        let asked = self.clients.possible.values_mut();
        for possible in asked.filter(|possible| possible.iter().any(|(own, _)| *own == ticket)) {
            match answer {
                Ok(false) | Err(Refusal::Taken(_)) => possible.retain(|(own, _)| *own != ticket),
                Ok(true) => possible.retain(|(own, _)| *own >= ticket),
                // A refused update may still be in place, if it could not be undone.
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
            _ if spec.is_lan() => self.change_sites(&mut spec),
            0 => spec.links.reverse(),
            1 => spec.links[0].attachments = self.draw_attachments(),
            _ => {}
        }
        if self.has_hitless {
            // A virtual link may also become hitless in an update, or cease to be.
            for link in &mut spec.links {
                link.protection = (self.random.u8(..4) > 0).then_some(Protection::Hitless);
            }
        }
        let draw = self.random.u8(..8);
        let survives = Survives { switch: draw < 3, risk_group: (2..4).contains(&draw) };
        spec.constraints.survives = Some(survives);
        let is_joint = self.random.u8(..4) == 0;
        self.apply(vec![spec], is_joint);
    }

    /// Asks for one network, or for several that are routed together on a copy of the engine.
    pub(super) fn apply(&mut self, specs: Vec<NetworkSpec>, is_joint: bool) {
        let substrate = self.control.engine().substrate().clone();
        let request = |spec| Arc::new(Request::new(spec, &substrate).unwrap());
        let mut requests: Vec<_> = specs.into_iter().map(request).collect();
        let change = if is_joint {
            let mut copy = self.control.engine().clone();
            copy.settle();
            if copy.check_together(&requests).is_err() {
                return;
            }
            // The copy knows no rule limits, so that the controller's own check is what enforces
            // them.
            let rules = &mut RuleBudget::default();
            let Ok(after) = admission::admit_together(&copy, rules, &requests) else { return };
            let proposal = Proposal::between(&copy, &after, &requests);
            requests = proposal.requests();
            if requests.is_empty() {
                return;
            }
            Change::Install(proposal, self.reply(|outcome| *outcome == ChangeOutcome::Applied))
        } else {
            let batch = EmbedBatch::new(requests.clone(), substrate, true);
            Change::Embed(batch, self.reply(|verdicts: &Vec<Verdict>| verdicts[0].is_ok()))
        };
        self.control.submit(change);
        for request in requests {
            self.expect(request.name().to_owned(), Some(request.spec().clone()));
        }
    }

    fn draw_network(&mut self, name: String) -> NetworkSpec {
        use Protection::{BestEffort, Required};
        let protection =
            [BestEffort, BestEffort, Required, Protection::None][self.random.usize(..4)];
        let mut spec = NetworkSpec { name, protection, ..Default::default() };
        for n in 0..3 {
            spec.nodes.push(pinned_node(n, self.random.usize(..SWITCHES)));
        }
        for n in 1..3 {
            let (from, to, attachments) = ("0".into(), n.to_string(), self.draw_attachments());
            spec.links.push(VirtualLinkSpec { from, to, attachments, ..Default::default() });
        }
        if self.has_lans && self.random.u8(..4) > 0 { self.draw_lan(spec) } else { spec }
    }

    pub(super) fn draw_attachments(&mut self) -> [AttachmentSpec; 2] {
        self.clients.last_vlan += 2;
        [0, 1].map(|end| AttachmentSpec {
            port: None,
            vlans: VlanSelector::Vlan(self.clients.last_vlan + end),
        })
    }

    pub(super) fn release(&mut self, name: String) {
        let reply = self.reply(|_| true);
        self.control.submit(Change::Release(name.clone(), reply));
        self.expect(name, None);
    }

    /// Drains a target as the service does, which checks it only while no other change is under
    /// way.
    pub(super) fn drain(&mut self, target: Target, drained: bool, force: bool) {
        let engine = self.control.engine();
        let Ok(ids) = target.links(engine.substrate()) else { return };
        if drained && !force {
            let relies =
                |view: &View| ids.iter().any(|&id| view.still_relies_on(id, engine.link_states()));
            let unmoved = self.views.iter().filter(|(_, view)| relies(view));
            let unmoved = unmoved.map(|(name, _)| name.clone()).collect();
            if !self.at_rest
                || !self.clients.unanswered.is_empty()
                || drain::check(engine, &target, unmoved).is_err()
            {
                return;
            }
        }
        let links: Vec<_> = ids.into_iter().map(|id| engine.substrate()[id].name.clone()).collect();
        if drained {
            self.clients.ordered_out.extend(links.clone());
        }
        let reply = self.reply(|_| true);
        self.control.submit(Change::Drain(Drain { links, drained }, reply));
    }

    pub(super) fn reoptimise(&mut self) {
        let (job, reply) = (ReoptimiseJob::new(self.views.keys().cloned()), self.reply(|_| true));
        self.control.submit(Change::Reoptimise(job, reply));
    }

    /// Sets a topology with one more switch, or else the real links in another order and perhaps
    /// without one.
    pub(super) fn edit_topology(&mut self, without: Option<String>) {
        let mut topology = self.control.engine().substrate().topology().clone();
        if self.random.bool() {
            let name = format!("lone{}", self.clients.last_ticket);
            topology.nodes.push(NodeSpec { name, ..Default::default() });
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
        let rebuilt = engine.and_then(|engine| Rebuilt::new(engine, substrate.clone()).ok());
        let change = TopologyChange { rebuilt, ..TopologyChange::unconditional(substrate) };
        let reply = self.reply(|_| true);
        self.control.submit(Change::SetTopology(change, reply));
    }
}

/// Returns the VLANs that a network has on access ports.
pub(super) fn vlans(spec: &NetworkSpec) -> impl Iterator<Item = u32> {
    let ends = spec.links.iter().flat_map(|link| &link.attachments);
    let ends =
        ends.chain(spec.nodes.iter().flat_map(|node| &node.site).map(|site| &site.attachment));
    ends.filter(|end| end.port.is_none()).flat_map(|end| end.vlans.vlan())
}
