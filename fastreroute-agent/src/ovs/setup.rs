//! The commands that change what Sidestep has on a machine, and then exit.

use std::path::Path;

use anyhow::Result;

use super::bridge::Bridge;
use super::database::Database;
use super::openflow::{Query, Request};
use super::ports::Ports;
use super::{front, installed, inventory, pipeline, vtep_monitor};

/// Moves ports to the front bridge. The operator's traffic flows again as soon as this returns,
/// even with no agent.
pub(super) async fn take_ports(rundir: &Path, served: &str, names: &[String]) -> Result<()> {
    let mut database = Database::connect(rundir).await?;
    front::take(&mut database, served, names).await?;
    let name = front::name(served);
    let mut bridge = Bridge::connect(rundir, &name).await?;
    let (inventory, _) = inventory::read(&mut database, &name).await?;
    let rules = pipeline::handoff_rules(&Ports::read(&mut bridge, Some(inventory)).await);
    // A running agent may add a group first, which the second try finds in place.
    if installed::add_missing(&mut bridge, &rules).await.is_err() {
        installed::add_missing(&mut bridge, &rules).await?;
    }
    front::add_proxy_ports(&mut database, served, names).await?;
    clear(rundir, served).await
}

pub(super) async fn remove(rundir: &Path, served: &str) -> Result<()> {
    let had_vtep = vtep_monitor::remove(rundir, &front::name(served)).await;
    let give_back = async { front::give_back(&mut Database::connect(rundir).await?, served).await };
    let given_back = give_back.await;
    clear(rundir, served).await.and(had_vtep).and(given_back)
}

/// Removes Sidestep's rules and its VTEP from one bridge.
pub(super) async fn clear(rundir: &Path, name: &str) -> Result<()> {
    let rules = async {
        let mut bridge = Bridge::connect(rundir, name).await?;
        installed::replace_all(&mut bridge, &[]).await?;
        if bridge.query(&[Query::Tables]).await?.has_learnt_flows {
            bridge.ask(&[Request::DeleteLearnt]).await?;
        }
        anyhow::Ok(())
    };
    match (rules.await, vtep_monitor::remove(rundir, name).await?) {
        // A VTEP can outlive the bridge that it served.
        (Err(error), true) => {
            tracing::warn!("removed the VXLAN edge, but not the rules: {error:#}")
        }
        (rules, _) => rules?,
    }
    Ok(())
}
