//! What each kind of change does before it is stored, once it is stored, and if it cannot be.

use std::sync::Arc;

use sidestep_northbound::Refusal;
use sidestep_northbound::admission::{Declined, Verdict, check_against, renew};

use super::{admission, topology};
use crate::control::context::{Action, Audit, Context, Event, OnCommit};
use crate::control::monitor::LinkMonitor;
use crate::control::rollout::Rollouts;
use crate::intent::{Answer, Change, ChangeOutcome, Drain, EmbedBatch, Reply};
use crate::plan::ReoptimiseJob;

/// The result of one step of a change.
pub(super) enum Step {
    /// The change has more steps to take.
    Continue(Change),
    /// The change cannot go on until an earlier one is stored.
    Blocked(Change),
    /// The change lacks capacity that the rollouts under way may soon free.
    Paused(Change),
    /// The change is done, and is answered once all that it caused is stored.
    Finished(Answer),
    /// The change did nothing, and is answered at once.
    Refused(Answer),
    /// The change takes effect, and is answered, once this action is stored.
    Commit(OnCommit),
}

/// Takes the next step of a change. It returns [`Step::Paused`] only if it `may_pause`.
pub(super) fn advance(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    change: Change,
    may_pause: bool,
) -> Step {
    if is_blocked(cx, &change) {
        return Step::Blocked(change);
    }
    cx.author = change.author().cloned();
    match change {
        Change::Embed(batch, reply) => embed_next(cx, rollouts, batch, reply, may_pause),
        Change::Install(proposal, reply) => {
            Step::Finished(reply.answer(Ok(admission::install(cx, rollouts, &proposal))))
        }
        Change::Release(name, reply) => {
            Step::Finished(reply.answer(Ok(admission::begin_release(cx, &name))))
        }
        Change::Reoptimise(job, reply) => reoptimise_next(cx, job, reply),
        Change::Drain(Drain { links, drained }, reply) => {
            match links.iter().map(|link| cx.link_named(link)).collect() {
                Ok(links) => Step::Commit(OnCommit::Drain { links, drained, reply }),
                Err(refusal) => Step::Refused(reply.answer(Err(refusal))),
            }
        }
        Change::SetTopology(mut change, reply) => {
            if may_pause && topology::check_out_of_sync(cx, &change.substrate).is_err() {
                return Step::Paused(Change::SetTopology(change, reply));
            }
            match topology::prepare(cx, &mut change) {
                Ok(None) => Step::Commit(OnCommit::SetTopology(change, reply)),
                Ok(Some(outcome)) => Step::Finished(reply.answer(Ok(outcome))),
                Err(refusal) => Step::Refused(reply.answer(Err(refusal))),
            }
        }
    }
}

/// Returns whether a change must wait for the store. A network may have only one uncommitted
/// change, and a change of topology waits until there are none at all.
fn is_blocked(cx: &Context, change: &Change) -> bool {
    let is_busy = |name: &str| cx.networks.has_uncommitted_change(name);
    match change {
        // A batch is checked as a whole before its first request.
        Change::Embed(batch, _) => match batch.verdicts.len() {
            0 => batch.requests.iter().any(|request| is_busy(request.name())),
            next => is_busy(batch.requests[next].name()),
        },
        Change::Install(proposal, _) => proposal.networks.iter().any(|it| is_busy(it.name())),
        Change::Release(name, _) => is_busy(name),
        Change::Reoptimise(job, _) => job.next_network().is_some_and(is_busy),
        Change::Drain(..) => false,
        Change::SetTopology(..) => cx.journal.has_uncommitted_changes(),
    }
}

fn embed_next(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    mut batch: EmbedBatch,
    reply: Reply<Vec<Verdict>>,
    may_pause: bool,
) -> Step {
    let engine = &cx.plan.engine;
    if !std::mem::replace(&mut batch.checked, true)
        && Arc::ptr_eq(&batch.substrate, engine.substrate())
        && let Err(refusal) = check_against(engine, &batch.requests, batch.update)
    {
        return Step::Refused(reply.answer(Err(refusal)));
    }
    if let Some(request) = batch.requests.get(batch.verdicts.len()) {
        let request = renew(request, &batch.substrate, engine).map_err(Declined::Conflict);
        match request.and_then(|request| admission::embed(cx, rollouts, &request, batch.update)) {
            Err(Declined::Rejected(_)) if may_pause => {
                return Step::Paused(Change::Embed(batch, reply));
            }
            verdict => batch.verdicts.push(verdict),
        }
    }
    if batch.verdicts.len() < batch.requests.len() {
        return Step::Continue(Change::Embed(batch, reply));
    }
    Step::Finished(reply.answer(Ok(batch.verdicts)))
}

/// The moves of a re-optimisation are handled like repairs, and so are not undone if the store
/// fails.
fn reoptimise_next(cx: &mut Context, mut job: ReoptimiseJob, reply: Reply<ReoptimiseJob>) -> Step {
    if job.next_network().is_none() {
        return Step::Finished(reply.answer(Ok(job.into_next_part())));
    }
    if let moves @ [moved, ..] = job.step(&mut cx.plan.engine) {
        cx.plan.repairs.note_freed(cx.now);
        if let Some(author) = cx.author.clone()
            && let Some(serial) = cx.networks.serial(moved.request.name())
        {
            let action = Action::Reoptimise(moves.to_vec());
            cx.publisher.note_change(serial, Audit { author, action }, cx.now);
        }
    }
    Step::Continue(Change::Reoptimise(job, reply))
}

/// Carries out an action whose batch has been stored.
pub(super) fn complete(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    links: &mut LinkMonitor,
    action: OnCommit,
) {
    match action {
        OnCommit::Admit(serials) => admission::activate(cx, rollouts, serials),
        OnCommit::Release(serial) => admission::finish_release(cx, serial),
        OnCommit::Drain { links: ids, drained, reply } => {
            ids.iter().for_each(|&link| links.set_drained(cx, link, drained, reply.author.clone()));
            let states = ids.into_iter().map(|link| links.reports[link].state()).collect();
            cx.publisher.answer_after_views(reply.answer(Ok(states)));
        }
        OnCommit::SetTopology(change, reply) => {
            let (before, after) = (cx.plan.engine.substrate().clone(), change.substrate.clone());
            let result = topology::apply(cx, rollouts, links, change);
            if let Some(author) = reply.author.clone().filter(|_| result.is_ok()) {
                let audit = Audit { author, action: Action::SetTopology { before, after } };
                cx.publisher.outbox.events.push(Event { kind: None, audit: Some(audit) });
            }
            cx.publisher.answer_now(reply.answer(result.map(|()| ChangeOutcome::Applied)));
        }
        OnCommit::AnswerAfterViews(answer) => cx.publisher.answer_after_views(answer),
        OnCommit::AnswerNow(answer) => cx.publisher.answer_now(answer),
    }
}

/// Undoes the change behind an action whose batch could not be stored.
pub(super) fn undo(cx: &mut Context, rollouts: &mut Rollouts, action: OnCommit, refusal: Refusal) {
    match action {
        OnCommit::Admit(serials) => admission::revert(cx, rollouts, serials),
        OnCommit::Release(serial) => cx.networks[serial].uncommitted = None,
        OnCommit::Drain { reply, .. } => cx.publisher.answer_now(reply.answer(Err(refusal))),
        OnCommit::SetTopology(_, reply) => cx.publisher.answer_now(reply.answer(Err(refusal))),
        OnCommit::AnswerAfterViews(answer) | OnCommit::AnswerNow(answer) => {
            cx.publisher.answer_now(answer.overrule(refusal));
        }
    }
}
