//! The controller's state to and from the store's records.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use prost::Message;
use sidestep_embedding::{
    Attachment, Backing, Bypass, Engine, Hop, Network, Request, Route, Substrate,
};
use sidestep_proto::v1;

use super::links::Witnesses;
use super::{Control, Policy};
use crate::convert;
use crate::fabric::Name;
use crate::store::{Changes, Records, record};

const BACKINGS: [Option<Backing>; 4] =
    [None, Some(Backing::Firm), Some(Backing::Pooled), Some(Backing::Borrowed)];

/// The records that have changed since they were last stored.
#[derive(Default)]
pub(super) struct Unsaved {
    pub topology: bool,
    pub links: BTreeSet<Name>,
    /// By serial.
    pub networks: BTreeSet<u64>,
}

impl Control {
    /// What to store, once the state has settled. Nothing, if nothing has changed.
    pub(crate) fn changes(&self) -> Changes {
        let (unsaved, substrate) = (&self.effects.unsaved, self.engine.substrate());
        let topology = unsaved
            .topology
            .then(|| convert::topology_to_proto(substrate.topology().clone()).encode_to_vec());
        let links = unsaved.links.iter().map(|name| {
            let witnesses = substrate.link_named(name).and_then(|link| self.witnesses[link].save());
            (format!("link/{name}"), witnesses.map(|link| link.encode_to_vec()))
        });
        let networks = unsaved.networks.iter().map(|&serial| {
            let saved = self.rollouts.wires(serial).map(|(view, wires)| record::Network {
                wires,
                ..save(&view.network, &view.substrate)
            });
            (format!("network/{serial:020}"), saved.map(|network| network.encode_to_vec()))
        });
        let mut changes: Changes = links.chain(networks).collect();
        changes.extend(topology.map(|topology| ("topology".to_owned(), Some(topology))));
        if !changes.is_empty() {
            let counters = record::Counters {
                last_serial: self.rollouts.last_serial,
                ..self.fabric.counters()
            };
            changes.push(("counters".to_owned(), Some(counters.encode_to_vec())));
        }
        changes
    }

    pub(crate) fn mark_saved(&mut self) {
        self.effects.unsaved = Unsaved::default();
    }

    /// The same paths, labels and link states as when `records` were stored.
    pub(crate) fn restore(records: &Records, policy: Policy) -> Result<Self> {
        let get = |key: &str| records.get(key).map_or(&[][..], Vec::as_slice);
        let under = |prefix: &'static str| {
            records
                .iter()
                .filter_map(move |(key, value)| Some((key.strip_prefix(prefix)?, &value[..])))
        };
        let substrate = Arc::new(Substrate::new(convert::topology_from_proto(
            v1::Topology::decode(get("topology"))?,
        ))?);

        let mut witnesses = vec![Witnesses::default(); substrate.links().len()];
        for (name, value) in under("link/") {
            let link = substrate
                .link_named(name)
                .with_context(|| format!("the link {name} is unknown"))?;
            witnesses[link] = Witnesses::restore(record::Link::decode(value)?);
        }
        let (mut networks, mut wires) = (Vec::new(), Vec::new());
        for (serial, value) in under("network/") {
            let mut saved = record::Network::decode(value)?;
            wires.push((
                serial.parse()?,
                saved.spec.name.clone(),
                std::mem::take(&mut saved.wires),
            ));
            networks.push(
                restore(saved, &substrate)
                    .with_context(|| format!("in the record network/{serial}"))?,
            );
        }
        let states: Vec<_> = witnesses.iter().map(Witnesses::state).collect();
        let mut engine = Engine::restore(substrate, policy.strategy, &states, networks)?;
        engine.set_time_limit(policy.time_limit);

        let mut control = Self::around(engine, witnesses, policy);
        for (serial, name, wires) in wires {
            let network = control.engine.network(&name).context("a network was lost")?;
            control.rollouts.restore(
                serial,
                network,
                wires,
                &control.names,
                &mut control.fabric,
            )?;
        }
        let counters = record::Counters::decode(get("counters"))?;
        control.fabric.set_counters(&counters);
        control.rollouts.last_serial = counters.last_serial;
        Ok(control)
    }
}

fn save(network: &Network, substrate: &Substrate) -> record::Network {
    let hop = |hop: &Hop| record::Hop {
        link: substrate[hop.link].name.clone(),
        bypass: hop
            .bypass
            .iter()
            .flat_map(|bypass| bypass.path.iter())
            .map(|&link| substrate[link].name.clone())
            .collect(),
        backing: BACKINGS.iter().take_while(|&&backing| backing != hop.backing()).count() as u32,
    };
    let route = |route: &Route| {
        let [from, to] =
            route.attachments.each_ref().map(|end| end.as_ref().map(convert::attachment));
        record::Route { hops: route.hops.iter().map(hop).collect(), from, to }
    };
    record::Network {
        spec: convert::spec_to_proto(network.request.spec().clone()),
        hosts: network.hosts.iter().map(|&host| substrate[host].name.clone()).collect(),
        routes: network.routes.iter().map(route).collect(),
        wires: Vec::new(),
        optimal: network.optimal,
    }
}

fn restore(saved: record::Network, substrate: &Substrate) -> Result<Network> {
    let request = Arc::new(Request::new(convert::spec_from_proto(saved.spec)?, substrate)?);
    let node = |name: &String| {
        substrate.node_named(name).with_context(|| format!("the switch {name} is unknown"))
    };
    let link = |name: &String| {
        substrate.link_named(name).with_context(|| format!("the link {name} is unknown"))
    };
    let hosts = saved.hosts.iter().map(node).collect::<Result<Vec<_>>>()?;
    ensure!(hosts.len() == request.spec().nodes.len(), "a node has no switch");
    let hop = |hop: &record::Hop| {
        let path = hop.bypass.iter().map(link).collect::<Result<_>>()?;
        let backing = BACKINGS.get(hop.backing as usize).context("a backing is unknown")?;
        Ok(Hop { link: link(&hop.link)?, bypass: backing.map(|backing| Bypass { path, backing }) })
    };
    let attachment =
        |end: v1::Attachment| Attachment { port: end.port, vlan: end.vlan.map(|vlan| vlan as u16) };
    let routes = request.demands().iter().zip(saved.routes).map(|(demand, route)| {
        Ok(Route {
            ends: demand.ends.map(|end| hosts[end]),
            hops: route.hops.iter().map(hop).collect::<Result<_>>()?,
            attachments: [route.from, route.to].map(|end| end.map(attachment)),
        })
    });
    let routes = routes.collect::<Result<_>>()?;
    Ok(Network { request, hosts, routes, optimal: saved.optimal })
}
