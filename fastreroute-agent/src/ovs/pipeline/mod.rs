//! Turns entries into rules. This file and `attachments` have what the formats share, `mpls` and
//! `vxlan` the rest, and `probes` what tests them.
//!
//! ```text
//! table 0    attachment: wrap and police ----------------+
//!            link port, Sidestep's address -> table 83   +--> port, or a tunnel's group
//! table 83   path label: forward ------------------------+      [link | tunnel label, bypass]
//!                        or check the owner, unwrap and deliver
//!            tunnel label: forward, and take it off before the last link
//! ```
//!
//! Only link ports lead to the label table, so a label that a tenant writes is never read.

mod attachments;
mod handoff;
mod mpls;
mod outlet;
mod probes;
mod vxlan;

use sidestep_proto::v1::entry::Kind;
use sidestep_proto::v1::{self, WireFormat};

use self::attachments::{Attachment, FILTER_TABLE};
pub(crate) use self::handoff::handoff_rules;
use self::outlet::Outlet;
pub(crate) use self::probes::greeting_rules;
pub(crate) use self::vxlan::edge_rules;
use super::inventory::Inventory;
use super::openflow::{Action, Bucket, Field, Flow, GroupId, Rule, Watch};
use super::ports::{Port, Ports};
use crate::desired::Desired;
use crate::entry::{INCOMPLETE, Result, label, next, path};

const LABEL_TABLE: u8 = 83;
pub(super) const PRIORITY: u16 = 50_000;
/// That of the rest of a port.
pub(super) const LOWEST_PRIORITY: u16 = PRIORITY - 3;
/// A meter lets a tenth of a second's traffic through at once, and at least two offloaded packets
/// of 64 KB, as it takes or drops each of those whole.
const MIN_BURST_KBIT: u32 = 1100;

/// How many rules, as `Survey.max_rules` counts them, the bridge's tables have room for. Such a rule
/// is about one flow in any table. `None`: no table has a limit, or one has no room even for the
/// agent's own flows, which shows as refusals.
pub(crate) fn max_rules(inventory: &Inventory) -> Option<u32> {
    /// The flows for the edge and for probes.
    const OWN_FLOWS: u64 = 6;
    let is_used = |table| table == 0 || (LABEL_TABLE.into()..=FILTER_TABLE.into()).contains(&table);
    let limits = inventory.flow_limits.iter().filter(|&&(table, _)| is_used(table));
    let least = limits.map(|&(_, limit)| limit).min()?;
    least.checked_sub(OWN_FLOWS)?.try_into().ok()
}

/// The rules for an entry, each after those that it refers to.
#[derive(Default)]
pub(crate) struct Compiled {
    pub rules: Vec<Rule>,
    /// Why the rules fall short of the entry.
    pub refusal: Option<String>,
    /// What sends a wrapped frame down the link, the tunnel or the path that starts with the entry.
    pub onward: Vec<Action>,
    /// The matches of its flows in table 0, where the operator's own may outrank them.
    pub gates: Vec<Vec<Field>>,
}

impl From<Vec<Rule>> for Compiled {
    fn from(rules: Vec<Rule>) -> Self {
        Self { rules, ..Self::default() }
    }
}

pub(crate) struct Pipeline<'a> {
    pub ports: &'a Ports,
    pub desired: &'a Desired,
}

impl Pipeline<'_> {
    pub(crate) fn compile(&self, id: u64) -> Compiled {
        let compiled = Compiled::default();
        let mut draft = Draft { ports: self.ports, desired: self.desired, id, compiled };
        match draft.entry() {
            Ok(()) => draft.compiled,
            Err(refusal) => Compiled { refusal: Some(refusal), ..Compiled::default() },
        }
    }
}

/// One entry, while its rules are gathered.
struct Draft<'a> {
    ports: &'a Ports,
    desired: &'a Desired,
    id: u64,
    compiled: Compiled,
}

impl Draft<'_> {
    fn entry(&mut self) -> Result<()> {
        let entry = self.desired.entry(self.id).ok_or(INCOMPLETE)?;
        let format = WireFormat::try_from(entry.wire_format).map_err(|_| INCOMPLETE)?;
        match (entry.kind.as_ref().ok_or(INCOMPLETE)?, format) {
            (Kind::Link(end), _) => {
                self.link(end);
                Ok(())
            }
            (Kind::TunnelHead(head), _) => self.tunnel_head(head, format),
            (Kind::TunnelHop(hop), WireFormat::Vxlan) => vxlan::tunnel_hop(self, hop),
            (Kind::TunnelHop(hop), _) => mpls::tunnel_hop(self, hop),
            (Kind::PathHead(head), WireFormat::Vxlan) => vxlan::path_head(self, head),
            (Kind::PathHead(_), _) => Err(INCOMPLETE.to_owned()),
            (Kind::PathHop(hop), WireFormat::Vxlan) => vxlan::path_hop(self, hop),
            (Kind::PathHop(hop), _) => mpls::path_hop(self, hop),
            (Kind::Ingress(ingress), _) => self.ingress(ingress, format),
        }
    }

    fn flow(&mut self, flow: Flow) {
        self.shared_flow(flow, self.id);
    }

    /// Entries that give the same `salt` share the flow.
    fn shared_flow(&mut self, flow: Flow, salt: u64) {
        self.compiled.rules.push(Rule::flow(&flow, salt));
        self.compiled.gates.extend((flow.table == 0).then_some(flow.matches));
    }

    /// Adds the path's meter, and returns what a flow calls it.
    fn meter(&mut self, path: &v1::Path, bandwidth_bps: u64) -> Option<u32> {
        let rate = u32::try_from(bandwidth_bps.div_ceil(1000)).unwrap_or(u32::MAX);
        self.compiled.rules.push(Rule::meter(path.label, rate, MIN_BURST_KBIT.max(rate / 10)));
        Some(path.label)
    }

    fn outlet(&mut self, port: &Port) -> Outlet {
        let (outlet, group) = Outlet::of(port);
        self.compiled.rules.extend(group);
        outlet
    }

    /// A missing port needs no refusal here: its link is reported down.
    fn link(&mut self, end: &v1::LinkEnd) {
        let Some(link_port) = self.ports.find(&end.port) else { return };
        for &port in &link_port.members {
            for fields in [mpls::ON_THE_WIRE, vxlan::ON_THE_WIRE] {
                self.flow(Flow {
                    priority: PRIORITY,
                    matches: [&[Field::InPort(port)], fields].concat(),
                    // A bypass often starts or ends by turning a frame round.
                    actions: vec![Action::ForgetInPort],
                    goto: Some(LABEL_TABLE),
                    ..Flow::default()
                });
            }
        }
        probes::link(self, end, link_port);
        self.compiled.onward = vec![Outlet::of(link_port).0.action];
    }

    /// The group stays whichever port is missing, for deleting it would delete its flows.
    fn tunnel_head(&mut self, head: &v1::TunnelHead, format: WireFormat) -> Result<()> {
        let group = GroupId::of_tunnel(label(head.label)?);
        let primary = self.link_outlet(&head.protects).ok().map(|outlet| outlet.bucket(Vec::new()));
        let bypass = self.link_outlet(&head.link);
        self.compiled.refusal = bypass.clone().err();
        let actions = match format {
            _ if head.last => Vec::new(),
            WireFormat::Vxlan => vxlan::enter_tunnel(head.label),
            _ => mpls::enter_tunnel(head.label),
        };
        let detour = bypass.ok().map(|outlet| outlet.bucket(actions));
        if let Some(detour) = &detour {
            let path = v1::Path { label: head.label, ..Default::default() };
            probes::turn_round(self, &path, format, &detour.actions);
        }
        // A link that is not trusted comes second, and is still better than a dead bypass.
        let link = self.desired.links.get(&head.protects);
        let held = link.is_some_and(|link| link.end.avoid || !link.watch.is_up());
        // When both look dead, BFD has most likely raised a false alarm, so send anyway.
        let watch = Watch::Group(GroupId::ALWAYS_ALIVE);
        let last_resort = detour.clone().map(|bucket| Bucket { watch, ..bucket });
        let buckets: Vec<_> =
            [detour.filter(|_| held), primary, last_resort].into_iter().flatten().collect();
        self.compiled.rules.extend([Rule::always_alive(), Rule::failover_group(group, &buckets)]);
        Ok(())
    }

    fn ingress(&mut self, ingress: &v1::Ingress, format: WireFormat) -> Result<()> {
        let path = path(&ingress.path)?;
        let from = self.attachment(ingress.attachment.as_ref().ok_or(INCOMPLETE)?, path)?;
        self.keep_back(from);
        match (next(&ingress.next)?, format) {
            (v1::next::Kind::Forward(_), WireFormat::Vxlan) => vxlan::ingress(self, path, from),
            (v1::next::Kind::Forward(forward), _) => {
                mpls::ingress(self, path, from, ingress.bandwidth_bps, forward)
            }
            (v1::next::Kind::Deliver(to), _) => self.join(path, from, ingress.bandwidth_bps, to),
        }
    }

    /// A virtual link with both ends on this switch needs no wrapping.
    fn join(
        &mut self,
        path: &v1::Path,
        from: Attachment,
        bandwidth_bps: u64,
        to: &v1::Attachment,
    ) -> Result<()> {
        let tagged = from.is_one_vlan() && self.attachment(to, path)?.is_one_vlan();
        let mut actions = Vec::from_iter(from.untag(tagged));
        actions.push(Action::ForgetInPort);
        actions.extend(self.deliver(to, path, tagged)?);
        let meter = self.meter(path, bandwidth_bps);
        for matches in from.matches() {
            let actions = actions.clone();
            self.flow(Flow {
                priority: from.priority(),
                matches,
                meter,
                actions,
                goto: None,
                table: 0,
            });
        }
        Ok(())
    }

    fn forward(&mut self, forward: &v1::Forward) -> Result<Action> {
        Ok(match forward.tunnel {
            Some(tunnel) => Action::Group(GroupId::of_tunnel(label(tunnel)?)),
            None => self.link_outlet(&forward.link)?.action,
        })
    }

    fn link_outlet(&mut self, link: &str) -> Result<Outlet> {
        let end =
            &self.desired.links.get(link).ok_or_else(|| format!("it has no link {link}"))?.end;
        let missing = || format!("it has no port {} for the link {link}", end.port);
        let port = self.ports.find(&end.port).ok_or_else(missing)?;
        Ok(self.outlet(port))
    }
}
