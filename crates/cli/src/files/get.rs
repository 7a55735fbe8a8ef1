//! `sidestep get`, which prints the controller's state as the files that `apply` and `set-topology`
//! take.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use sidestep_client::Client;
use sidestep_embedding::internal::NetworkSpec;
use sidestep_formats::document;
use sidestep_northbound::convert;
use sidestep_proto::v1;

use super::prune::tenant_of;
use crate::output::Output;

#[derive(clap::Subcommand)]
pub(crate) enum Get {
    /// Print networks as a request file, oldest first
    Networks(Networks),
    /// Print the topology as a topology file
    Topology,
}

#[derive(clap::Args)]
pub(crate) struct Networks {
    /// The networks to print [default: all]
    names: Vec<String>,
    /// Print only this tenant's networks
    #[arg(long)]
    tenant: Option<String>,
    /// Print the switches and VLANs that the controller chose, as if they had been asked for
    #[arg(long)]
    pin: bool,
}

impl Get {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let file = match self {
            Self::Networks(networks) => networks.file(client)?,
            Self::Topology => {
                let topology = client.topology()?.topology;
                convert::topology_document(topology.context("a tenant may not read the topology")?)
            }
        };
        check_readable(&file)?;
        output.result(|| file.clone(), || document::yaml(&file))
    }
}

impl Networks {
    fn file(&self, client: &Client) -> Result<Value> {
        let mut specs = Vec::new();
        for network in self.select(client)? {
            let spec = if self.pin { pinned(network) } else { network.spec.unwrap_or_default() };
            specs.push(convert::spec_from_proto(spec)?);
        }
        warn_of_missing_counterparts(&specs);
        Ok(json!({ "networks": Vec::from_iter(specs.iter().map(document::network)) }))
    }

    fn select(&self, client: &Client) -> Result<Vec<v1::Network>> {
        let has_tenant =
            |network: &v1::Network| self.tenant.as_ref().is_none_or(|it| it == tenant_of(network));
        if self.names.is_empty() {
            return Ok(client.networks()?.into_iter().filter(has_tenant).collect());
        }
        let (mut networks, mut seen) = (Vec::new(), HashSet::new());
        for name in self.names.iter().filter(|&name| seen.insert(name)) {
            let network = client.network(name)?;
            ensure!(has_tenant(&network), "the network {name:?} does not belong to that tenant");
            networks.push(network);
        }
        Ok(networks)
    }
}

/// Returns a network's spec, with the controller's choice wherever the spec leaves it one.
fn pinned(network: v1::Network) -> v1::NetworkSpec {
    let mut spec = network.spec.unwrap_or_default();
    for (node, placement) in spec.nodes.iter_mut().zip(network.nodes) {
        if node.at.is_empty() {
            (node.at, node.candidates) = (placement.at, Vec::new());
        }
    }
    for (node, status) in spec.nodes.iter_mut().zip(network.sites) {
        if let Some((asked, actual)) = node.site.as_mut().zip(status.site) {
            asked.attachment = asked.attachment.take().or(actual.attachment);
        }
    }
    for (link, route) in spec.links.iter_mut().zip(network.links) {
        link.from_attachment = link.from_attachment.take().or(route.from_attachment);
        link.to_attachment = link.to_attachment.take().or(route.to_attachment);
    }
    spec
}

/// Warns of each `diverse_from` that an empty controller would refuse.
fn warn_of_missing_counterparts(specs: &[NetworkSpec]) {
    let names: HashSet<_> = specs.iter().map(|spec| &spec.name).collect();
    for spec in specs {
        let mut others = spec.all_constraints().flat_map(|it| &it.diverse_from);
        if let Some(other) = others.find(|other| !names.contains(other)) {
            eprintln!("warning: {} is diverse from {other}, which this file lacks", spec.name);
        }
    }
}

/// Fails if a name starts or ends with white space. The gRPC API takes such a name, but a file is
/// read without that space, so applying the file would create another network.
fn check_readable(value: &Value) -> Result<()> {
    match value {
        Value::String(name) if name.trim() != name => {
            bail!("a file cannot hold the name {name:?}, as it has a space at one end: change it")
        }
        Value::Array(items) => items.iter().try_for_each(check_readable),
        Value::Object(fields) => fields
            .iter()
            .filter(|(key, _)| *key != "description")
            .try_for_each(|(_, value)| check_readable(value)),
        _ => Ok(()),
    }
}
