//! The admission, update and release of networks, each in two phases around the store's commit.

use std::sync::Arc;

use sidestep_embedding::internal::Request;
use sidestep_northbound::admission::{Verdict, admit, is_embedded};

use crate::control::context::{
    Action, Audit, Context, NetworkVersion, OnCommit, Serial, Uncommitted,
};
use crate::control::rollout::Rollouts;
use crate::intent::ChangeOutcome;
use crate::plan::Proposal;

/// Routes and books one request. A request that is already embedded succeeds, so a retry does no
/// harm.
pub(super) fn embed(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    request: &Arc<Request>,
    update: bool,
) -> Verdict {
    if !is_embedded(&cx.plan.engine, request) {
        let old = present_version(cx, request.name());
        admit(&mut cx.plan.engine, &mut cx.plan.rules, request, update)?;
        let serial = note_admitted(cx, rollouts, request.name(), old);
        cx.journal.push(OnCommit::Admit(vec![serial]));
    }
    Ok(())
}

/// Books all the networks of a proposal, or none.
pub(super) fn install(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    proposal: &Proposal,
) -> ChangeOutcome {
    let networks = &proposal.networks;
    if networks.iter().all(|network| is_embedded(&cx.plan.engine, &network.request)) {
        return ChangeOutcome::Applied;
    }
    let olds: Vec<_> = networks.iter().map(|network| present_version(cx, network.name())).collect();
    if !cx.plan.install(proposal) {
        return ChangeOutcome::Outdated;
    }
    let admitted = networks.iter().zip(olds);
    let serials = admitted.map(|(new, old)| note_admitted(cx, rollouts, new.name(), old)).collect();
    cx.journal.push(OnCommit::Admit(serials));
    ChangeOutcome::Applied
}

fn present_version(cx: &Context, name: &str) -> Option<NetworkVersion> {
    let network = cx.plan.engine.shared_network(name)?.clone();
    let pseudowires = cx.networks[cx.networks.serial(name)?].pseudowires.clone();
    Some(NetworkVersion { network, pseudowires })
}

/// Records a network that the engine has just booked, in place of an `old` version if there was
/// one.
fn note_admitted(
    cx: &mut Context,
    rollouts: &mut Rollouts,
    name: &str,
    old: Option<NetworkVersion>,
) -> Serial {
    let serial = cx.networks.serial(name).unwrap_or(cx.networks.last_serial + 1);
    match old {
        Some(_) => cx.plan.repairs.note_freed(cx.now),
        None => cx.networks.insert(serial, name),
    }
    // The new bypasses may cross a degraded link, and a review moves them off it.
    if !cx.fabric.state.degraded_links.is_empty() {
        cx.plan.repairs.note_freed(cx.now);
    }
    if let Some(network) = cx.plan.engine.shared_network(name).cloned() {
        rollouts.assign(cx, serial, &network, old.as_ref());
    }
    cx.networks[serial].uncommitted = Some(old.map_or(Uncommitted::Admission, Uncommitted::Update));
    cx.networks[serial].author = cx.author.clone();
    cx.journal.note_network(serial);
    serial
}

/// Starts to roll out networks whose admission or update has been stored.
pub(super) fn activate(cx: &mut Context, rollouts: &mut Rollouts, serials: Vec<Serial>) {
    for serial in serials {
        let old = match cx.networks[serial].uncommitted.take() {
            Some(Uncommitted::Update(old)) => Some(old),
            _ => None,
        };
        rollouts.start(cx, serial, old.as_ref().map_or(&[], |old| &old.pseudowires));
        if let Some((author, after)) = cx.networks[serial].author.take().zip(request(cx, serial)) {
            let action = Action::Embed { before: old.map(|it| it.network.request.clone()), after };
            cx.publisher.note_change(serial, Audit { author, action }, cx.now);
        }
        cx.publisher.awaited.insert(serial);
    }
}

fn request(cx: &Context, serial: Serial) -> Option<Arc<Request>> {
    Some(cx.plan.engine.network(&cx.networks[serial].name)?.request.clone())
}

/// Undoes admissions and updates that could not be stored.
///
/// A failure may have taken the old routes in the meantime. If there is no room at all for the old
/// versions, the new ones stay, and are stored when the store recovers.
pub(super) fn revert(cx: &mut Context, rollouts: &mut Rollouts, serials: Vec<Serial>) {
    let mut updated = Vec::new();
    for serial in serials {
        match cx.networks[serial].uncommitted.take() {
            Some(Uncommitted::Update(old)) => updated.push((serial, old)),
            _ => remove(cx, serial),
        }
    }
    if updated.is_empty() {
        return;
    }
    for &id in updated.iter().flat_map(|(_, old)| &old.pseudowires) {
        rollouts.suspend_reservation(cx, id);
    }
    let olds: Vec<_> = updated.iter().map(|(_, old)| old.network.clone()).collect();
    if !cx.plan.reinstate(&olds) {
        cx.journal.push(OnCommit::Admit(updated.iter().map(|(serial, _)| *serial).collect()));
        for (serial, old) in updated {
            old.pseudowires.iter().for_each(|&id| cx.schedule.wake(id));
            cx.networks[serial].uncommitted = Some(Uncommitted::Update(old));
        }
        return;
    }
    for (serial, old) in updated {
        let mut previous = std::mem::take(&mut cx.networks[serial].pseudowires);
        rollouts.unassign(&previous);
        if let Some(network) = cx.plan.engine.shared_network(old.network.name()).cloned() {
            rollouts.assign(cx, serial, &network, Some(&old));
        }
        previous.extend(old.pseudowires);
        previous.sort_unstable();
        previous.dedup();
        rollouts.start(cx, serial, &previous);
    }
    cx.plan.repairs.review_by(cx.now);
}

/// Journals the release of a network, and returns whether there is one of that name.
pub(super) fn begin_release(cx: &mut Context, name: &str) -> bool {
    let Some(serial) = cx.networks.serial(name) else { return false };
    cx.networks[serial].uncommitted = Some(Uncommitted::Release);
    cx.networks[serial].author = cx.author.clone();
    cx.journal.push(OnCommit::Release(serial));
    true
}

pub(super) fn finish_release(cx: &mut Context, serial: Serial) {
    if let Some(request) = request(cx, serial) {
        cx.publisher.publish_release(serial, request, cx.networks[serial].author.take());
    }
    remove(cx, serial);
}

fn remove(cx: &mut Context, serial: Serial) {
    let Some(network) = cx.networks.remove(serial) else { return };
    cx.plan.engine.begin_release(&network.name);
    cx.plan.repairs.note_freed(cx.now);
    cx.schedule.closing.extend(network.pseudowires);
    cx.publisher.begin_generation();
}
