//! Embeds a batch of networks. The owner routes those that are quick, and the rest are routed on a
//! copy of the engine.

use std::sync::Arc;

use sidestep_embedding::{Engine, Invalid, Order, Request, Strategy, Substrate};
use sidestep_northbound::admission::{self, Declined, Mode, Verdict};
use sidestep_northbound::rules::RuleBudget;
use sidestep_northbound::{Refusal, convert};
use sidestep_proto::v1;
use tonic::Status;

use super::inquiry::blocking;
use crate::control::Overview;
use crate::intent::{Answer, Change, Embedding, Proposal};
use crate::messages;
use crate::runtime::Handle;

/// The most networks in one change, so that other callers get their turn.
const NETWORKS_PER_CHANGE: usize = 128;
/// The most searches that the owner makes for one network, times the links that they may cover.
const OWNER_EFFORT: usize = 200_000;
/// A batch with more virtual links is checked beside the owner.
const OWNER_CHECKS: usize = 2_000;
/// How often to route a network whose routes keep being overtaken.
const ATTEMPTS: usize = 3;

pub(super) async fn rehearse(
    leader: &Handle,
    orders: Vec<Order>,
    mode: Mode,
) -> Result<Vec<v1::Outcome>, Status> {
    let mut rules = leader.published.rule_budget();
    let work = move |mut engine: Engine| {
        admission::rehearse(&mut engine, &mut rules, orders, mode, |_, _| ())
    };
    Ok(leader.on_copy(work).await??)
}

/// A call's networks, once they are known to be well formed.
struct Batch<'a> {
    leader: &'a Handle,
    overview: Arc<Overview>,
    /// What they were checked against.
    substrate: Arc<Substrate>,
    update: bool,
    /// They are known to ask for no name or attachment that is taken.
    checked: bool,
}

pub(super) async fn embed(
    leader: &Handle,
    orders: Vec<Order>,
    mode: Mode,
) -> Result<Vec<v1::Outcome>, Status> {
    let overview = leader.published.overview();
    let size: usize =
        orders.iter().map(|order| order.spec.nodes.len() + order.spec.links.len()).sum();
    let is_large = size > OWNER_CHECKS || orders.len() > NETWORKS_PER_CHANGE;
    let substrate = overview.substrate.clone();
    let mut batch = Batch { leader, overview, substrate, update: mode.update, checked: false };
    let may_be_joint = mode.all_or_nothing || mode.update && orders.len() > 1;
    batch.checked = is_large || may_be_joint || orders.iter().any(|order| batch.is_slow(order));
    let (requests, is_joint) = if batch.checked {
        let check = move |engine: Engine| {
            let requests = admission::check_batch(orders, engine.substrate())?;
            let is_joint = admission::check_end_state(&engine, &requests, mode)?;
            Ok::<_, Refusal>((engine.substrate().clone(), requests, is_joint))
        };
        let (substrate, requests, is_joint) = leader.on_copy(check).await??;
        batch.substrate = substrate;
        (requests, is_joint)
    } else {
        (admission::check_batch(orders, &batch.substrate)?, false)
    };
    let mut verdicts = if is_joint {
        batch.route_aside(&requests).await?
    } else {
        batch.in_turn(&requests).await?
    };
    if mode.update && !is_joint {
        let positions = admission::second_chances(&verdicts);
        let again: Vec<_> = positions.iter().map(|&position| requests[position].clone()).collect();
        for (position, verdict) in positions.into_iter().zip(batch.in_turn(&again).await?) {
            verdicts[position] = verdict;
        }
    }
    let published = leader.published.clone();
    let describe = move || {
        let outcome = |(request, verdict): (Arc<Request>, Verdict)| {
            let view = verdict
                .and_then(|()| published.network(request.name()).ok_or_else(admission::released));
            convert::outcome(request.name(), view.map(|view| messages::network(&view)))
        };
        requests.into_iter().zip(verdicts).map(outcome).collect()
    };
    if is_large { blocking(describe).await } else { Ok(describe()) }
}

impl Batch<'_> {
    fn is_slow(&self, order: &Order) -> bool {
        // An update under `exact` keeps what it can, and routes the rest by heuristic.
        let is_solved = self.overview.strategy == Strategy::Exact
            && !(self.update && self.leader.published.network(&order.spec.name).is_some());
        is_solved || searches(order) * self.overview.substrate.links().len() > OWNER_EFFORT
    }

    async fn in_turn(&self, requests: &[Arc<Request>]) -> Result<Vec<Verdict>, Status> {
        let is_quick = |request: &Arc<Request>| !self.checked || !self.is_slow(request.order());
        let mut verdicts = Vec::with_capacity(requests.len());
        while let rest @ [_, ..] = &requests[verdicts.len()..] {
            let requests: Vec<_> = rest
                .iter()
                .take(NETWORKS_PER_CHANGE)
                .take_while(|it| is_quick(it))
                .cloned()
                .collect();
            if requests.is_empty() {
                verdicts.extend(self.route_aside(&rest[..1]).await?);
                continue;
            }
            let (substrate, update, checked) = (self.substrate.clone(), self.update, self.checked);
            let _shared = self.leader.changing.read().await;
            match self
                .leader
                .change(Change::Embed(Embedding { requests, substrate, update, checked }))
                .await?
            {
                Answer::Embedded(more) => verdicts.extend(more),
                _ => return Err(Status::internal("the networks got another change's answer")),
            }
        }
        Ok(verdicts)
    }

    /// Takes all of `requests` or none.
    async fn route_aside(&self, requests: &[Arc<Request>]) -> Result<Vec<Verdict>, Status> {
        let _shared = self.leader.changing.read().await;
        let _turn = self.leader.routing.lock().await;
        for _ in 0..ATTEMPTS {
            let (own, substrate, update) = (requests.to_vec(), self.substrate.clone(), self.update);
            let rules = self.leader.published.rule_budget();
            let proposal = match self
                .leader
                .on_copy(move |copy| propose(&copy, rules, &own, &substrate, update))
                .await?
            {
                Ok(proposal) => proposal,
                Err(verdicts) => return Ok(verdicts),
            };
            if !matches!(self.leader.change(Change::Install(proposal)).await?, Answer::Outdated) {
                return Ok(requests.iter().map(|_| Ok(())).collect());
            }
        }
        Ok(in_conflict(
            requests,
            &Invalid::new("links", "the substrate kept changing under the solver: try again"),
        ))
    }
}

/// A node that is not pinned is placed by a search of the whole substrate for each of its links, and a
/// limit may take a search for each link of the substrate.
fn searches(order: &Order) -> usize {
    const FOR_A_LIMIT: usize = 100;
    let (nodes, links) = (&order.spec.nodes, &order.spec.links);
    let unpinned = nodes.iter().filter(|node| node.at.is_none()).count();
    let risk_limits = links
        .iter()
        .map(|link| link.max_failure_probability)
        .chain([order.spec.max_failure_probability]);
    let is_limited = order.has_terms() || risk_limits.flatten().next().is_some();
    let placing = if unpinned > 0 { unpinned + 2 * links.len() } else { 0 };
    placing + links.len() * if is_limited { FOR_A_LIMIT } else { 1 }
}

fn in_conflict(requests: &[Arc<Request>], fault: &Invalid) -> Vec<Verdict> {
    requests.iter().map(|_| Err(Declined::Conflict(fault.clone()))).collect()
}

fn propose(
    engine: &Engine,
    mut rules: RuleBudget,
    requests: &[Arc<Request>],
    substrate: &Arc<Substrate>,
    update: bool,
) -> Result<Proposal, Vec<Verdict>> {
    let renewed = requests.iter().map(|request| admission::renew(request, substrate, engine));
    let renewed: Vec<_> =
        renewed.collect::<Result<_, _>>().map_err(|fault| in_conflict(requests, &fault))?;
    // Another call may have come between.
    let checked = admission::check_names(engine, &renewed, update)
        .and_then(|()| engine.check_together(&renewed));
    checked.map_err(|fault| in_conflict(requests, &fault))?;
    Ok(Proposal::between(
        engine,
        &admission::admit_together(engine, &mut rules, &renewed)?,
        &renewed,
    ))
}
