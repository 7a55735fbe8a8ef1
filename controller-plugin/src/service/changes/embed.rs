//! The Embed call. The event loop routes the networks that are quick to route, and the rest are
//! routed on a copy of the engine and proposed to it.

use std::sync::Arc;
use std::time::Instant;

use sidestep_embedding::internal::{Engine, Invalid, NetworkSpec, Request, Strategy, Substrate};
use sidestep_northbound::admission::{self, Declined, Mode, Verdict};
use sidestep_northbound::rules::RuleBudget;
use sidestep_northbound::{Refusal, convert};
use sidestep_proto::v1;
use tonic::Result;

use super::{optimised, outcomes, update_check};
use crate::control::Overview;
use crate::intent::{Change, ChangeOutcome, EmbedBatch};
use crate::plan::Proposal;
use crate::runtime::Handle;

/// The most networks in one change, so that other clients get their turn.
const NETWORKS_PER_CHANGE: usize = 128;
/// The most work that the event loop does for one network, measured as the number of path searches
/// multiplied by the number of links in the substrate.
const MAX_QUICK_EFFORT: usize = 200_000;
/// A call with more virtual nodes and links than this is checked in the background.
const MAX_QUICK_SIZE: usize = 2_000;
/// How many times to route on a copy, if each proposal is outdated by the time that it reaches the
/// event loop.
const ATTEMPTS: usize = 3;

pub(crate) async fn embed(leader: &Handle, request: v1::EmbedRequest) -> Result<Vec<v1::Outcome>> {
    let v1::EmbedRequest { networks, dry_run, update, all_or_nothing, optimise_seconds } = request;
    let (mode, mut specs) = (Mode { update, all_or_nothing }, Vec::new());
    for (position, spec) in networks.into_iter().enumerate() {
        let invalid = |fault: Invalid| Refusal::Invalid(fault.within("networks", position));
        specs.push(convert::spec_from_proto(spec).map_err(invalid)?);
    }
    if optimise_seconds > 0 {
        let time_limit = optimised::time_limit(optimise_seconds, mode)?;
        return optimised::embed(leader, specs, time_limit, dry_run).await;
    }
    if update {
        update_check::check(&leader.published, &specs)?;
    }
    if dry_run {
        let mut rules = leader.published.rule_budget();
        let work =
            move |mut copy| admission::dry_run(&mut copy, &mut rules, specs, mode, |_, _| ());
        return Ok(leader.prepare_on_copy(work).await??);
    }
    let started = Instant::now();
    let outcomes = admit(leader, specs, mode).await?;
    leader.published.metrics.observe_embed(started, &outcomes);
    Ok(outcomes)
}

/// What all the networks of one call have in common.
struct Call<'a> {
    leader: &'a Handle,
    overview: Arc<Overview>,
    /// The substrate that the requests' ids refer to.
    substrate: Arc<Substrate>,
    update: bool,
    /// Whether the requests were checked on a copy, for names and attachments that are taken.
    checked: bool,
}

async fn admit(leader: &Handle, specs: Vec<NetworkSpec>, mode: Mode) -> Result<Vec<v1::Outcome>> {
    let overview = leader.published.overview();
    let size: usize = specs.iter().map(|it| it.nodes.len() + it.links.len()).sum();
    let is_large = size > MAX_QUICK_SIZE || specs.len() > NETWORKS_PER_CHANGE;
    let substrate = overview.substrate.clone();
    let mut call = Call { leader, overview, substrate, update: mode.update, checked: false };
    let may_be_joint = mode.all_or_nothing || mode.update && specs.len() > 1;
    call.checked = is_large || may_be_joint || specs.iter().any(|spec| call.is_slow(spec));
    let (requests, is_joint);
    if call.checked {
        let check = move |engine: Engine| {
            let requests = admission::check_batch(specs, engine.substrate())?;
            let is_joint = admission::check_end_state(&engine, &requests, mode)?;
            Ok::<_, Refusal>((engine.substrate().clone(), requests, is_joint))
        };
        (call.substrate, requests, is_joint) = leader.prepare_on_copy(check).await??;
    } else {
        (requests, is_joint) = (admission::check_batch(specs, &call.substrate)?, false);
    }

    let mut verdicts = if is_joint {
        call.admit_together(&requests).await?
    } else {
        call.admit_each(&requests).await?
    };
    if mode.update && !is_joint {
        // An update that was rejected may fit now that later ones have freed capacity.
        let positions = admission::worth_retrying(&verdicts);
        let again: Vec<_> = positions.iter().map(|&position| requests[position].clone()).collect();
        for (position, verdict) in positions.into_iter().zip(call.admit_each(&again).await?) {
            verdicts[position] = verdict;
        }
    }

    outcomes::describe(leader, requests, verdicts, is_large).await
}

impl Call<'_> {
    fn is_slow(&self, spec: &NetworkSpec) -> bool {
        // An update under `exact` keeps what it can, and routes the rest by heuristic.
        let needs_solver = self.overview.strategy == Strategy::Exact
            && !(self.update && self.leader.published.network(&spec.name).is_some());
        needs_solver || searches(spec) * self.overview.substrate.links().len() > MAX_QUICK_EFFORT
    }

    /// Admits or declines each request on its own, in order.
    async fn admit_each(&self, requests: &[Arc<Request>]) -> Result<Vec<Verdict>> {
        let is_quick = |request: &&Arc<Request>| !self.checked || !self.is_slow(request.spec());
        let mut verdicts = Vec::with_capacity(requests.len());
        while let rest @ [_, ..] = &requests[verdicts.len()..] {
            let quick =
                rest.iter().take(NETWORKS_PER_CHANGE).take_while(is_quick).cloned().collect();
            let mut batch = EmbedBatch::new(quick, self.substrate.clone(), self.update);
            batch.checked = self.checked;
            if batch.requests.is_empty() {
                verdicts.extend(self.admit_together(&rest[..1]).await?);
            } else {
                let _shared = self.leader.changing.read().await;
                verdicts.extend(self.leader.change(|reply| Change::Embed(batch, reply)).await?);
            }
        }
        Ok(verdicts)
    }

    /// Routes `requests` on a copy of the engine, and admits all of them or none.
    async fn admit_together(&self, requests: &[Arc<Request>]) -> Result<Vec<Verdict>> {
        let _shared = self.leader.changing.read().await;
        let _routing = self.leader.routing.lock().await;
        for _ in 0..ATTEMPTS {
            let (own, substrate, update) = (requests.to_vec(), self.substrate.clone(), self.update);
            let rules = self.leader.published.rule_budget();
            let route = move |copy| propose(&copy, rules, &own, &substrate, update);
            let proposal = match self.leader.prepare_on_copy(route).await? {
                Ok(proposal) => proposal,
                Err(verdicts) => return Ok(verdicts),
            };
            let outcome = self.leader.change(|reply| Change::Install(proposal, reply)).await?;
            if outcome == ChangeOutcome::Applied {
                return Ok(requests.iter().map(|_| Ok(())).collect());
            }
        }
        let fault =
            Invalid::new("links", "the substrate kept changing under the solver: try again");
        Ok(in_conflict(requests, &fault))
    }
}

/// Estimates how many path searches a network needs. A node that is not pinned is placed by a
/// search for each of its links, and a path constraint may take a search for each link of the
/// substrate.
fn searches(spec: &NetworkSpec) -> usize {
    const PER_CONSTRAINED_LINK: usize = 100;
    let (nodes, links) = (&spec.nodes, &spec.links);
    let unpinned = nodes.iter().filter(|node| node.at.is_none()).count();
    let is_constrained = spec.has_constraints()
        || spec.has_hitless()
        || spec.max_failure_probability.is_some()
        || links.iter().any(|link| link.max_failure_probability.is_some());
    let placing = if unpinned > 0 { unpinned + 2 * links.len() } else { 0 };
    placing + spec.most_links() * if is_constrained { PER_CONSTRAINED_LINK } else { 1 }
}

fn in_conflict(requests: &[Arc<Request>], fault: &Invalid) -> Vec<Verdict> {
    requests.iter().map(|_| Err(Declined::Conflict(fault.clone()))).collect()
}

/// Routes `requests` together, or else returns a verdict on each.
fn propose(
    engine: &Engine,
    mut rules: RuleBudget,
    requests: &[Arc<Request>],
    substrate: &Arc<Substrate>,
    update: bool,
) -> Result<Proposal, Vec<Verdict>> {
    // Another call may have changed the topology, or taken a name, since the requests were checked.
    let conflict = |fault| in_conflict(requests, &fault);
    let renewed = requests.iter().map(|request| admission::renew(request, substrate, engine));
    let renewed: Vec<_> = renewed.collect::<Result<_, _>>().map_err(conflict)?;
    admission::check_names(engine, &renewed, update).map_err(conflict)?;
    engine.check_together(&renewed).map_err(conflict)?;
    let after = admission::admit_together(engine, &mut rules, &renewed)?;
    Ok(Proposal::between(engine, &after, &renewed))
}
