//! Re-optimisation, both on request and, under `--reoptimise-after-ms`, after a link has recovered.

use std::time::Duration;

use sidestep_embedding::internal::Hop;
use sidestep_northbound::Refusal;
use sidestep_proto::v1::{self, event::Kind};
use tokio::time::{Instant, sleep_until};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::Result;

use crate::intent::Change;
use crate::plan::{Move, ReoptimiseJob};
use crate::runtime::{Handle, in_background};
use crate::service::access::Service;

pub(crate) async fn reoptimise(
    leader: &Handle,
    v1::ReoptimiseRequest { mut networks, dry_run }: v1::ReoptimiseRequest,
) -> Result<v1::ReoptimiseResponse> {
    if let Some(name) = networks.iter().find(|name| leader.published.network(name).is_none()) {
        return Err(Refusal::NotFound { kind: "network", name: name.clone() }.into());
    }
    if networks.is_empty() {
        let views = leader.published.networks();
        networks = views.iter().map(|view| view.network.name().to_owned()).collect();
    }
    let mut job = ReoptimiseJob::new(networks);
    if dry_run {
        job = leader.query_on_copy(|engine| job.dry_run(engine)).await?;
    } else {
        // The lock is given up after each part, so that other changes get their turn.
        while !job.is_done() {
            let _shared = leader.changing.read().await;
            job = leader.change(|reply| Change::Reoptimise(job, reply)).await?;
        }
        leader.published.caught_up().await;
    }
    let moves = in_background(move || job.moves.iter().map(message).collect()).await?;
    Ok(v1::ReoptimiseResponse { moves })
}

pub(super) fn message(Move { request, improvement, substrate }: &Move) -> v1::Move {
    let demand = &request.demands()[improvement.position];
    let unprotected_hops = |hops| if demand.is_hitless() { 0 } else { unprotected_hops(hops) };
    let path = |hops: &[Hop]| hops.iter().map(|hop| substrate[hop.link].name.clone()).collect();
    v1::Move {
        network: request.name().to_owned(),
        virtual_link: demand.name.clone(),
        bandwidth_bps: demand.bandwidth.0,
        old_path: path(&improvement.old),
        new_path: path(&improvement.new),
        old_bare_hops: unprotected_hops(&improvement.old),
        new_bare_hops: unprotected_hops(&improvement.new),
        second_copy: demand.is_second_copy(),
    }
}

fn unprotected_hops(hops: &[Hop]) -> u32 {
    hops.iter().filter(|hop| !hop.is_protected()).count() as u32
}

/// Re-optimises every network once a link has returned, and no link has changed for `quiet`.
pub(crate) async fn after_recoveries(mut service: Service, quiet: Duration) {
    loop {
        service.leader.mark_unchanged();
        // No handle is held during the wait, as it would keep a former leader's event loop alive.
        let events = service.leader().map(|leader| leader.published.events.watch(None));
        if let Ok(events) = events {
            follow_links(&service, events, quiet).await;
        }
        if service.leader.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// Follows the link events of one term, and re-optimises when that is due.
async fn follow_links(service: &Service, mut events: ReceiverStream<v1::Event>, quiet: Duration) {
    let mut due = None;
    loop {
        tokio::select! {
            event = events.next() => {
                let Some(event) = event else { return };
                let restarts_wait = match event.kind {
                    Some(Kind::Link(change)) => {
                        due.is_some() || change.state() == v1::LinkState::Up && !change.degraded
                    }
                    Some(Kind::Missed(_)) => true,
                    _ => false,
                };
                due = if restarts_wait { Some(Instant::now() + quiet) } else { due };
            }
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                due = None;
                let Ok(leader) = service.leader() else { return };
                let leader = leader.by_controller("a link has recovered");
                match reoptimise(&leader, v1::ReoptimiseRequest::default()).await {
                    Ok(done) => tracing::info!(moves = done.moves.len(), "re-optimised"),
                    Err(status) => tracing::warn!("cannot re-optimise: {}", status.message()),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use sidestep_embedding::internal::{Backing, Bypass, LinkId};

    use super::*;

    #[test]
    fn a_hop_with_a_detour_in_one_direction_only_is_unprotected() {
        let hop = |detours: [&[u32]; 2]| {
            let detours = detours.map(|links| links.iter().copied().map(LinkId).collect()).into();
            let bypass = Some(Bypass::PerDirection { detours, backing: Backing::Firm });
            Hop { link: LinkId(0), bypass }
        };
        let (one_way, both_ways) = (hop([&[1, 2], &[]]), hop([&[1, 2], &[3, 4]]));
        let none = Hop { link: LinkId(5), bypass: None };
        assert_eq!(unprotected_hops(&[one_way, both_ways, none]), 2);
    }
}
