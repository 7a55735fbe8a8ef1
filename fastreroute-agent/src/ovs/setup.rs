//! The commands that change what Sidestep has on a machine, and then exit.

use std::path::Path;

use anyhow::Result;

use super::bridge::Bridge;
use super::database::Database;
use super::openflow::{Request, Rule};
use super::ports::Ports;
use super::tables::Tables;
use super::{edge, front, inventory, pipeline};

/// The operator's traffic flows again as soon as this returns, with or without an agent.
pub(super) async fn take_ports(rundir: &Path, served: &str, names: &[String]) -> Result<()> {
    let mut database = Database::connect(rundir).await?;
    front::take(&mut database, served, names).await?;
    let name = front::name(served);
    let mut bridge = Bridge::connect(rundir, &name).await?;
    let mut ports = Ports::default();
    ports.set_inventory(Some(inventory::read(&mut database, &name).await?.0));
    while ports.follow(&mut bridge).is_some() {}
    let rules = pipeline::handoff_rules(&ports);
    // A running agent may add a group first, which the second try finds in place.
    if put_missing(&mut bridge, &rules).await.is_err() {
        put_missing(&mut bridge, &rules).await?;
    }
    front::add_stand_ins(&mut database, served, names).await?;
    clear(rundir, served).await
}

async fn put_missing(bridge: &mut Bridge, rules: &[Rule]) -> Result<()> {
    let mut tables = Tables::default();
    tables.adopt(bridge.rules().await?);
    let requests: Vec<_> = rules.iter().filter_map(|rule| tables.request(rule)).collect();
    bridge.ask(&requests).await.map(drop)
}

pub(super) async fn remove(rundir: &Path, served: &str) -> Result<()> {
    let had_edge = edge::remove(rundir, &front::name(served)).await;
    let given_back =
        async { front::give_back(&mut Database::connect(rundir).await?, served).await };
    let given_back = given_back.await;
    clear(rundir, served).await.and(had_edge).and(given_back)
}

/// Takes Sidestep's rules and its edge off one bridge.
pub(super) async fn clear(rundir: &Path, name: &str) -> Result<()> {
    let rules = async {
        let mut bridge = Bridge::connect(rundir, name).await?;
        let mut rules: Vec<_> = bridge.rules().await?.into_iter().map(|rule| rule.id).collect();
        rules.sort_unstable();
        bridge.ask(&rules.into_iter().map(Request::Delete).collect::<Vec<_>>()).await
    };
    match (rules.await, edge::remove(rundir, name).await?) {
        // An edge can outlive the bridge that it served.
        (Err(error), true) => tracing::warn!("the edge is removed, but no rules: {error:#}"),
        (rules, _) => _ = rules?,
    }
    Ok(())
}
