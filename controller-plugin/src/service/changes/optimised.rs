//! An Embed call that asks for an optimised plan. The plan is made on a copy of the engine, and proposed
//! to the event loop as a whole.

use std::time::{Duration, Instant};

use sidestep_embedding::internal::{Engine, Invalid, NetworkSpec};
use sidestep_northbound::admission::{self, Mode};
use sidestep_northbound::{Refusal, optimised};
use sidestep_proto::v1;
use tokio::sync::Mutex;
use tonic::{Result, Status};

use super::outcomes;
use crate::intent::{Change, ChangeOutcome};
use crate::plan::Proposal;
use crate::runtime::Handle;

const MAX_SECONDS: u32 = 600;
/// Only a few copies of the engine are worked on at once. One search runs at a time, so that drains and
/// other slow changes always find a free copy.
static SEARCHING: Mutex<()> = Mutex::const_new(());

pub(super) fn time_limit(seconds: u32, mode: Mode) -> Result<Duration, Refusal> {
    let invalid =
        |problem: String| Err(Refusal::Invalid(Invalid::new("optimise_seconds", problem)));
    if mode.update || mode.all_or_nothing {
        return invalid(
            "is for new networks, so it cannot go with update or all_or_nothing".into(),
        );
    }
    if seconds > MAX_SECONDS {
        return invalid(format!("must be at most {MAX_SECONDS}, not {seconds}"));
    }
    Ok(Duration::from_secs(seconds.into()))
}

pub(super) async fn embed(
    leader: &Handle,
    specs: Vec<NetworkSpec>,
    time_limit: Duration,
    dry_run: bool,
) -> Result<Vec<v1::Outcome>> {
    let _searching = SEARCHING.lock().await;
    let (started, mut rules) = (Instant::now(), leader.published.rule_budget());
    let plan = move |before: Engine| {
        let requests = admission::check_batch(specs, before.substrate())?;
        admission::check_against(&before, &requests, false)?;
        let mut after = before.clone();
        let batch = optimised::admit(&mut after, &mut rules, &requests, time_limit, &|_| ());
        Ok::<_, Refusal>((
            Proposal::between(&before, &after, &requests),
            after,
            requests,
            batch.verdicts,
        ))
    };
    let (proposal, after, requests, verdicts) = leader.prepare_on_copy(plan).await??;
    if dry_run {
        let results = requests.iter().zip(verdicts);
        return Ok(results
            .map(|(request, verdict)| admission::outcome(&after, request, verdict))
            .collect());
    }
    if !proposal.networks.is_empty() {
        let _shared = leader.changing.read().await;
        if leader.change(|reply| Change::Install(proposal, reply)).await? != ChangeOutcome::Applied
        {
            return Err(Status::aborted(
                "the network changed while the plan was being made, so nothing was embedded: try again",
            ));
        }
    }
    let outcomes = outcomes::describe(leader, requests, verdicts, true).await?;
    leader.published.metrics.observe_embed(started, &outcomes);
    Ok(outcomes)
}
