//! Derives a network's status, and the rest of its view, from the plan and the fabric.

use std::sync::Arc;

use sidestep_embedding::internal::Condition;

use super::context::{Context, Refresh, Serial, Uncommitted};
use super::link_status::{Lan, LinkStatus, combined};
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
    let (mut reasons, mut links) = (Vec::new(), Vec::new());
    reasons.extend(ids.iter().filter_map(|&id| rollouts.pending_reason(id).cloned()));
    let (mut defects, mut out_of_sync) = (Vec::new(), Vec::new());
    for (position, (demand, _)) in network.virtual_links().enumerate() {
        let id = ids[position];
        let is_confirmed = |id| rollouts.pending_reason(id).is_none();
        let planned = network.link_condition(position, engine.substrate(), engine.link_states());
        if let Some(second) = demand.other_copy() {
            let (positions, copies) = ([position, second], [id, ids[second]]);
            let pair = PairAssessment::of(copies.map(|id| &cx.fabric[id]), fabric);
            // The status need not wait for the repair of a copy that is known to be lost.
            let is_confirmed =
                (0..2).all(|copy| is_confirmed(copies[copy]) || pair.lost == Some(copy));
            links.push(LinkStatus { actual: pair.condition, planned, is_confirmed });
            defects.extend(pair.defects.into_iter().map(|(copy, it)| (positions[copy], it)));
        } else {
            let Assessment { condition, defects: own, unconfirmed_switch } =
                cx.fabric[id].assess(fabric);
            let is_confirmed = is_confirmed(id) && unconfirmed_switch.is_none();
            reasons.extend(unconfirmed_switch.map(PendingReason::unconfirmed));
            links.push(LinkStatus { actual: condition, planned, is_confirmed });
            defects.extend(own.into_iter().map(|defect| (position, defect)));
        }
    }
    for (position, &id) in ids.iter().enumerate() {
        let pseudowire = &cx.fabric[id];
        if rollouts.attachments.clash(id).is_some() {
            links[network.request.link_of(position)].actual = Some(Condition::Down);
        }
        // After a failure, a pseudowire may already follow a version that readers do not have yet.
        let may_be_ahead = !state.is_stored() && pseudowire.carries_traffic();
        if may_be_ahead || cx.schedule.out_of_sync.contains_key(&id) {
            out_of_sync.push((position, pseudowire.active_hops(fabric)));
        }
    }
    let pending_reason = reasons.into_iter().min_by_key(|reason| reason.priority(fabric));
    let planned = network.condition(engine.substrate(), engine.link_states());
    let is_stalled = |reason: &Option<PendingReason>| {
        reason.iter().any(|it| fabric.switches.fault(it.switch).is_some())
    };
    let pseudowires = || ids.iter().map(|&id| &cx.fabric[id]);
    let lan = network.request.spec().is_lan().then(|| {
        Lan::new(network, &links, pseudowires().collect(), cx.publisher.last_view(serial))
    });
    let mut sites =
        lan.as_ref().map(|lan| lan.sites(|it| it.unobserved(fabric))).unwrap_or_default();
    for (site, &host) in sites.iter_mut().zip(&network.hosts) {
        let reasons = site.links.iter().filter_map(|&link| rollouts.pending_reason(ids[link]));
        site.pending_reason = reasons.min_by_key(|reason| reason.priority(fabric)).cloned();
        site.is_stalled = is_stalled(&site.pending_reason);
        site.unwatched_since = fabric.switches.agent_lost_at(cx.fabric.names().switch(host));
    }
    Some(View {
        serial,
        network: network.clone(),
        substrate: engine.substrate().clone(),
        numbering: cx.plan.numbering,
        status: lan.map_or_else(|| combined(links.iter().copied()), |lan| lan.status()),
        planned,
        is_stalled: is_stalled(&pending_reason),
        pending_reason,
        unobserved: pseudowires().filter_map(|it| it.unobserved(fabric)).min(),
        end_unwatched_since: pseudowires().filter_map(|it| it.end_unwatched_since(fabric)).min(),
        broken_limits: engine.broken_constraints(network),
        defects,
        formats: pseudowires().map(|it| it.format_in_use()).collect(),
        lsps: pseudowires().map(|it| it.active_lsp()).collect(),
        names: cx.fabric.names().clone(),
        out_of_sync,
        sites: if sites.is_empty() { Arc::default() } else { sites.into() },
        only_site: None,
    })
}
