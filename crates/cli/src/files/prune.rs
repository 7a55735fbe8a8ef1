//! Finds the networks that the files lack, and refuses a prune that looks like a mistake.

use std::collections::{HashMap, HashSet};

use anyhow::{Result, ensure};
use sidestep_proto::v1;

use super::request_set::RequestSet;

#[derive(clap::Args)]
pub(super) struct Prune {
    /// Take the files as the whole state, so that the networks that they lack are released. This
    /// implies an update in which all fit or none changes
    #[arg(long)]
    pub prune: bool,
    /// Prune only this tenant's networks
    #[arg(long, requires = "prune", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    tenant: Option<String>,
}

impl Prune {
    /// Returns the networks to release, of those that the controller has.
    pub(super) fn surplus<'a>(
        &self,
        files: &RequestSet,
        live: &'a [v1::Network],
    ) -> Result<Vec<&'a v1::Network>> {
        if !self.prune {
            return Ok(Vec::new());
        }
        let remedy = "so --prune would release them all: if that is meant, use `sidestep release`";
        ensure!(!files.specs.is_empty(), "the files have no networks, {remedy}");
        if let Some(tenant) = &self.tenant {
            let is_listed = files.specs.iter().any(|spec| spec.tenant == self.tenant);
            ensure!(is_listed, "the files have no networks of the tenant {tenant:?}, {remedy}");
            check_owners(files, live)?;
        }
        let listed: HashSet<_> = files.specs.iter().map(|spec| spec.name.as_str()).collect();
        let is_surplus = |network: &&v1::Network| {
            !listed.contains(network.name())
                && self.tenant.as_ref().is_none_or(|tenant| tenant == tenant_of(network))
        };
        let surplus: Vec<_> = live.iter().filter(is_surplus).collect();
        check_diversity(files, &surplus)?;
        Ok(surplus)
    }
}

/// Checks that the files change no network's tenant. Names are shared by all tenants, so one
/// tenant's files may have the name of another's network by accident.
fn check_owners(files: &RequestSet, live: &[v1::Network]) -> Result<()> {
    let owners: HashMap<_, _> =
        live.iter().map(|network| (network.name(), tenant_of(network))).collect();
    for (position, spec) in files.specs.iter().enumerate() {
        if let Some(&owner) = owners.get(spec.name.as_str())
            && spec.tenant.as_deref().unwrap_or_default() != owner
        {
            let owner =
                if owner.is_empty() { "no tenant".into() } else { format!("the tenant {owner:?}") };
            let problem = format!(
                "name: {:?} is a network of {owner}: choose another name, or change its tenant without --tenant",
                spec.name
            );
            return Err(files.fault(position, &problem));
        }
    }
    Ok(())
}

/// Checks that no network of the files is to be diverse from one that would be released.
fn check_diversity(files: &RequestSet, surplus: &[&v1::Network]) -> Result<()> {
    let released: HashSet<_> = surplus.iter().map(|network| network.name()).collect();
    for (position, spec) in files.specs.iter().enumerate() {
        let mut others = spec.all_constraints().filter_map(|it| it.diverse_from.as_deref());
        if let Some(other) = others.find(|other| released.contains(other)) {
            let problem = format!(
                "diverse_from: names {other:?}, which --prune would release: add that network to the files, or remove this"
            );
            return Err(files.fault(position, &problem));
        }
    }
    Ok(())
}

/// Returns a version of a network that books nothing. It has one node, and no virtual links.
pub(super) fn emptied(network: &v1::Network) -> v1::NetworkSpec {
    let v1::NetworkSpec { name, tenant, description, protection, .. } =
        network.spec.clone().unwrap_or_default();
    let node = |v1::Placement { name, at }| v1::VirtualNode { name, at, ..Default::default() };
    let nodes = network.nodes.iter().take(1).cloned().map(node).collect();
    v1::NetworkSpec { name, tenant, description, protection, nodes, ..Default::default() }
}

/// Returns the name of a network's tenant, which is empty if it has none.
pub(super) fn tenant_of(network: &v1::Network) -> &str {
    network.spec.as_ref().map_or("", |spec| &spec.tenant)
}
