//! Re-optimisation: when it is asked for, and under `--reoptimise-after-ms` when a link has returned.

use std::time::Duration;

use sidestep_embedding::{Engine, Hop};
use sidestep_northbound::Refusal;
use sidestep_proto::v1::{self, event::Kind};
use tokio::time::{Instant, sleep_until};
use tokio_stream::StreamExt;
use tonic::Status;

use super::gate::Service;
use super::inquiry::blocking;
use crate::intent::{Answer, Change, Move, PendingReoptimisation};
use crate::plan::Tour;
use crate::runtime::Handle;

pub(super) async fn reoptimise(
    leader: &Handle,
    v1::ReoptimiseRequest { mut networks, dry_run }: v1::ReoptimiseRequest,
) -> Result<v1::ReoptimiseResponse, Status> {
    if let Some(name) = networks.iter().find(|name| leader.published.network(name).is_none()) {
        return Err(Refusal::NotFound { kind: "network", name: name.clone() }.into());
    }
    if networks.is_empty() {
        let views = leader.published.networks_after(0);
        networks = views.iter().map(|view| view.network.name().to_owned()).collect();
    }
    let mut rest = PendingReoptimisation::from_iter(networks);
    let mut moves = Vec::new();
    if dry_run {
        moves = leader.inquire(|engine| rehearse(engine, rest)).await?;
    } else {
        // The lock is given up after each part, so that other changes get their turn.
        while !rest.networks.is_empty() {
            let _shared = leader.changing.read().await;
            let Answer::Moves(more, left) = leader.change(Change::Reoptimise(rest)).await? else {
                return Err(Status::internal("the moves got another change's answer"));
            };
            moves.extend(more);
            rest = left;
        }
        leader.published.caught_up().await;
    }
    let moves = blocking(move || moves.iter().map(message).collect()).await?;
    Ok(v1::ReoptimiseResponse { moves })
}

fn rehearse(mut engine: Engine, mut rest: PendingReoptimisation) -> Vec<Move> {
    let mut moves = Vec::new();
    while !rest.networks.is_empty() {
        let mut tour = Tour::new(rest);
        while tour.next_network().is_some() {
            tour.step(&mut engine);
            if !tour.is_in_batch(&engine) {
                engine.settle();
            }
        }
        moves.extend(tour.moves);
        rest = tour.rest;
    }
    moves
}

fn message(Move { request, position, improvement, substrate }: &Move) -> v1::Move {
    let demand = &request.demands()[*position];
    let path = |hops: &[Hop]| hops.iter().map(|hop| substrate[hop.link].name.clone()).collect();
    v1::Move {
        network: request.name().to_owned(),
        virtual_link: demand.name.clone(),
        bandwidth_bps: demand.bandwidth.0,
        old_path: path(&improvement.old),
        new_path: path(&improvement.new),
        old_bare_hops: bare_hops(&improvement.old),
        new_bare_hops: bare_hops(&improvement.new),
    }
}

fn bare_hops(hops: &[Hop]) -> u32 {
    hops.iter().filter(|hop| !hop.is_protected()).count() as u32
}

/// Re-optimises every network once a link has returned, and no link has changed for `quiet`.
pub(super) async fn after_recoveries(mut service: Service, quiet: Duration) {
    loop {
        service.leader.mark_unchanged();
        // It holds no handle while it waits, which would keep a deposed leader alive.
        let events = service.leader().map(|leader| leader.published.watch(None).into_stream());
        if let Ok(events) = events {
            follow_links(&service, events, quiet).await;
        }
        if service.leader.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

/// Returns when the term ends.
async fn follow_links(
    service: &Service,
    events: impl tokio_stream::Stream<Item = v1::Event>,
    quiet: Duration,
) {
    let mut events = std::pin::pin!(events);
    let mut due = None;
    loop {
        tokio::select! {
            event = events.next() => {
                let Some(event) = event else { return };
                let restarts_wait = match event.kind {
                    Some(Kind::Link(change)) => due.is_some() || change.state() == v1::LinkState::Up,
                    Some(Kind::Missed(_)) => true,
                    _ => false,
                };
                due = if restarts_wait { Some(Instant::now() + quiet) } else { due };
            }
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {
                due = None;
                let Ok(leader) = service.leader() else { return };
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
    use sidestep_embedding::{Backing, Bypass, LinkId};

    use super::*;

    #[test]
    fn a_hop_with_a_detour_in_one_direction_only_is_bare() {
        let hop = |path: &[u32]| {
            let path = path.iter().copied().map(LinkId).collect();
            Hop { link: LinkId(0), bypass: Some(Bypass { path, backing: Backing::Firm }) }
        };
        let (one_way, both_ways) = (hop(&[1, 2, 0]), hop(&[1, 2, 0, 3, 4]));
        assert_eq!(bare_hops(&[one_way, both_ways, Hop { link: LinkId(5), bypass: None }]), 2);
    }
}
