//! The drain calls. A drain is checked on a copy of the engine, carried out by the ordinary repair,
//! and then followed until the traffic has left. A preview stops after the check.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::{Engine, LinkId, LinkState, Network, NodeId};
use sidestep_northbound::{Refusal, analysis, convert};
use sidestep_proto::v1;
use tokio::time::{Instant, sleep};
use tonic::{Result, Status};

use super::reoptimise;
use crate::control::{Overview, View};
use crate::intent::{Change, Drain};
use crate::plan::{self, drain::Target};
use crate::runtime::{Handle, in_background};
use crate::service::queries::networks::snapshot;

/// How long to wait for earlier rollouts to leave the link, and then for the drain's own rollouts.
const EARLIER_ROLLOUTS_TIMEOUT: Duration = Duration::from_secs(3);
const OWN_ROLLOUTS_TIMEOUT: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(20);

/// The result of a drain or its undoing.
pub(crate) struct Drained {
    pub links: Vec<String>,
    pub states: Vec<LinkState>,
    pub still_carrying: Vec<String>,
}

pub(crate) async fn drain(
    leader: &Handle,
    target: Target,
    undo: bool,
    force: bool,
) -> Result<Drained> {
    let exclusive = leader.changing.write().await;
    if !undo && !force {
        let unmoved = await_rollouts(leader, &target, EARLIER_ROLLOUTS_TIMEOUT).await?;
        let target = target.clone();
        let check = move |copy| plan::drain::check(&copy, &target, unmoved).map(drop);
        leader.prepare_on_copy(check).await??;
    }
    let links = links_to_change(&leader.published.overview(), &target, undo)?;
    let drain = Drain { links: links.clone(), drained: !undo };
    let states = leader.change(|reply| Change::Drain(drain, reply)).await?;
    let mut drained = Drained { links, states, still_carrying: Vec::new() };
    leader.published.caught_up().await;
    drop(exclusive);
    if !undo {
        await_rollouts(leader, &target, OWN_ROLLOUTS_TIMEOUT).await?;
        let (overview, views) = snapshot(leader).await?;
        drained.still_carrying =
            in_background(move || dependent_networks(&overview, views, target)).await??;
    }
    Ok(drained)
}

/// Answers as a drain would, with the moves that it would make, and changes nothing.
pub(crate) async fn preview(
    leader: &Handle,
    v1::PreviewDrainRequest { link, switch, force }: v1::PreviewDrainRequest,
) -> Result<v1::PreviewDrainResponse> {
    let target = match (convert::given(link), convert::given(switch)) {
        (Some(link), None) => Target::Link(link),
        (None, Some(switch)) => Target::Switch(switch),
        _ => return Err(Status::invalid_argument("link: give either a link or a switch")),
    };
    let unmoved = await_rollouts(leader, &target, EARLIER_ROLLOUTS_TIMEOUT).await?;
    let work = move |before: Engine| -> Result<_, Refusal> {
        let (substrate, mut still_carrying) = (before.substrate(), unmoved.clone());
        let (links, switch) = (target.links(substrate)?, target.switch(substrate));
        let after = if force {
            plan::drain::drained(&before, &links)
        } else {
            plan::drain::check(&before, &target, unmoved)?
        };
        let networks = after.networks().filter(|network| is_planned_on(network, &links, switch));
        let answer = analysis::what_if(substrate, after.link_states(), networks, failure(target))?;
        still_carrying.extend(answer.impacts.into_iter().flat_map(|impact| impact.down));
        Ok(v1::PreviewDrainResponse {
            links: convert::link_names(links, substrate),
            moves: plan::drain::moves(&before, &after).iter().map(reoptimise::message).collect(),
            still_carrying: still_carrying.into_iter().collect(),
        })
    };
    Ok(leader.query_on_copy(work).await??)
}

/// Returns the target's links. Undoing a switch's drain skips the link to a neighbour that is
/// itself drained. A neighbour counts as drained if none of its other links is up, and at least one
/// is drained.
fn links_to_change(overview: &Overview, target: &Target, undo: bool) -> Result<Vec<String>> {
    let substrate = &overview.substrate;
    let mut links = target.links(substrate)?;
    if let Some(switch) = target.switch(substrate).filter(|_| undo) {
        links.retain(|&link| {
            let beyond = substrate.links_at(substrate[link].across(switch));
            let beyond = beyond.filter(|&other| !substrate[other].ends.contains(&switch));
            let states: Vec<_> = beyond.map(|other| overview.reported_state(other)).collect();
            states.contains(&LinkState::Up) || !states.contains(&LinkState::Drained)
        });
    }
    Ok(links.into_iter().map(|link| substrate[link].name.clone()).collect())
}

/// Waits while traffic that the plan has moved is on its way off the target. Returns the networks
/// whose traffic has not left.
async fn await_rollouts(
    leader: &Handle,
    target: &Target,
    timeout: Duration,
) -> Result<BTreeSet<String>> {
    let deadline = Instant::now() + timeout;
    loop {
        let (overview, mut views) = snapshot(leader).await?;
        let links = target.links(&overview.substrate)?;
        views.retain(|view| links.iter().any(|&link| view.still_relies_on(link, &overview.states)));
        let is_stuck = |view: &Arc<View>| view.is_stalled;
        if views.iter().all(is_stuck) || deadline <= Instant::now() {
            return Ok(views.iter().map(|view| view.network.name().to_owned()).collect());
        }
        sleep(POLL).await;
    }
}

/// Returns the networks that the loss of the target would take down.
fn dependent_networks(
    overview: &Overview,
    mut views: Vec<Arc<View>>,
    target: Target,
) -> Result<Vec<String>, Refusal> {
    let (links, switch) = (target.links(&overview.substrate)?, target.switch(&overview.substrate));
    views.retain(|view| {
        links.iter().any(|&link| view.still_relies_on(link, &overview.states))
            || is_planned_on(&view.network, &links, switch)
    });
    let answer = overview.what_if(&views, failure(target))?;
    Ok(answer.impacts.into_iter().flat_map(|impact| impact.down).collect())
}

/// Returns whether a network has a primary on one of `links`, or a node on `switch`.
fn is_planned_on(network: &Network, links: &[LinkId], switch: Option<NodeId>) -> bool {
    network.hops().any(|hop| links.contains(&hop.link))
        || switch.is_some_and(|switch| network.hosts.contains(&switch))
}

fn failure(target: Target) -> v1::WhatIfRequest {
    match target {
        Target::Link(name) => v1::WhatIfRequest { links: vec![name], ..Default::default() },
        Target::Switch(name) => v1::WhatIfRequest { switches: vec![name], ..Default::default() },
    }
}
