//! Derives a network's status, and the rest of its view, from the plan and the fabric.

use std::sync::Arc;

use sidestep_embedding::internal::Condition;

use super::context::{Context, Refresh, Serial, Uncommitted};
use super::rollout::Rollouts;
use super::view::View;
use crate::fabric::{Assessment, PairAssessment, PendingReason};

/// Refreshes or defers one stale view, and returns whether there was one.
pub(super) fn refresh_view(cx: &mut Context, rollouts: &Rollouts) -> bool {
    let refresh = cx.publisher.next_refresh(&cx.journal, cx.now);
    if let Some(Refresh::Due(serial)) = refresh
        && let Some(view) = view(cx, rollouts, serial)
    {
        cx.publisher.publish(Arc::new(view));
    }
    refresh.is_some()
}

/// Returns the status to report, where `actual` is the worst condition of any path that may be in
/// use. Until the switches have confirmed everything, only a bypass or an outage is reported.
fn status(actual: Option<Condition>, planned: Condition, confirmed: bool) -> Option<Condition> {
    if confirmed {
        return actual.max(Some(planned));
    }
    let worst = actual.max((planned == Condition::Down).then_some(planned));
    worst.filter(|&worst| worst >= Condition::OnBypass)
}

/// Returns the view of a network's stored version, or `None` if no version is stored.
fn view(cx: &Context, rollouts: &Rollouts, serial: Serial) -> Option<View> {
    let (state, engine, fabric) = (cx.networks.get(serial)?, &cx.plan.engine, &cx.fabric.state);
    let (network, ids) = match &state.uncommitted {
        Some(Uncommitted::Admission) => return None,
        Some(Uncommitted::Update(old)) => (&old.network, &old.pseudowires),
        Some(Uncommitted::Release) | None => {
            (engine.shared_network(&state.name)?, &state.pseudowires)
        }
    };
    let (mut reasons, mut conditions) = (Vec::new(), Vec::new());
    reasons.extend(ids.iter().filter_map(|&id| rollouts.pending_reason(id).cloned()));
    let (mut defects, mut out_of_sync) = (Vec::new(), Vec::new());
    let mut is_traffic_confirmed = true;
    for (position, (demand, _)) in network.virtual_links().enumerate() {
        let id = ids[position];
        let is_confirmed = |id| rollouts.pending_reason(id).is_none();
        if let Some(second) = demand.other_copy() {
            let (positions, copies) = ([position, second], [id, ids[second]]);
            let pair = PairAssessment::of(copies.map(|id| &cx.fabric[id]), fabric);
            // The status need not wait for the repair of a copy that is known to be lost.
            is_traffic_confirmed &=
                (0..2).all(|copy| is_confirmed(copies[copy]) || pair.lost == Some(copy));
            conditions.extend(pair.condition);
            defects.extend(pair.defects.into_iter().map(|(copy, it)| (positions[copy], it)));
        } else {
            let Assessment { condition, defects: own, unconfirmed_switch } =
                cx.fabric[id].assess(fabric);
            is_traffic_confirmed &= is_confirmed(id) && unconfirmed_switch.is_none();
            reasons.extend(unconfirmed_switch.map(PendingReason::unconfirmed));
            conditions.extend(condition);
            defects.extend(own.into_iter().map(|defect| (position, defect)));
        }
    }
    for (position, &id) in ids.iter().enumerate() {
        let pseudowire = &cx.fabric[id];
        if rollouts.attachments.clash(id).is_some() {
            conditions.push(Condition::Down);
        }
        // After a failure, a pseudowire may already follow a version that readers do not have yet.
        let may_be_ahead = !state.is_stored() && pseudowire.carries_traffic();
        if may_be_ahead || cx.schedule.out_of_sync.contains_key(&id) {
            out_of_sync.push((position, pseudowire.active_hops(fabric)));
        }
    }
    let pending_reason = reasons.into_iter().min_by_key(|reason| reason.priority(fabric));
    let actual = (!conditions.is_empty()).then(|| conditions.into_iter().collect());
    let planned = network.condition(engine.substrate(), engine.link_states());
    let pseudowires = || ids.iter().map(|&id| &cx.fabric[id]);
    Some(View {
        serial,
        network: network.clone(),
        substrate: engine.substrate().clone(),
        numbering: cx.plan.numbering,
        status: status(actual, planned, is_traffic_confirmed),
        planned,
        is_stalled: pending_reason.iter().any(|it| fabric.switches.fault(it.switch).is_some()),
        pending_reason,
        unobserved: pseudowires().filter_map(|it| it.unobserved(fabric)).min(),
        end_unwatched_since: pseudowires().filter_map(|it| it.end_unwatched_since(fabric)).min(),
        broken_limits: engine.broken_constraints(network),
        defects,
        formats: pseudowires().map(|it| it.format_in_use()).collect(),
        lsps: pseudowires().map(|it| it.active_lsp()).collect(),
        names: cx.fabric.names().clone(),
        out_of_sync,
    })
}
