//! Looks for false alarms: what moves when nothing is wrong and the machine is busy.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use sidestep_embedding::internal::Bandwidth;
use sidestep_lab::{DataPlane, Flood, Lab, Options, Overlay};
use sidestep_proto::v1::{LinkState, event::Kind};

use crate::forwarding::book_hosts;
use crate::lab::install;
use crate::load::networks;
use crate::report::header;

const NETWORKS: usize = 50;
const TCP_BOOKING: u64 = 40_000_000;
/// The capacity and the line rate of the link that the TCP connection crosses.
const LINE_RATE: u64 = 60_000_000;

/// Makes the first link slow, and books a line across it between two hosts. Returns the two
/// switches, with the floods by which their own machines fill the link.
fn fill_first_link(lab: &Lab) -> Result<([String; 2], Vec<Flood>)> {
    let client = lab.client()?;
    let mut topology = client.topology()?.topology.context("there is no topology")?;
    let link = &mut topology.links[0];
    (link.capacity_bps, link.line_rate_bps) = (LINE_RATE, Some(LINE_RATE));
    let ends = [link.from.clone(), link.to.clone()];
    client.set_topology(topology)?;
    book_hosts(lab, [&ends[0], &ends[1]], TCP_BOOKING)?;
    let ports = lab.interfaces(&client.topology()?.links[0].name)?;
    let flood =
        |port: &String| Ok(Flood::start(lab.endpoint_beside_switches(port)?, LINE_RATE, 100));
    Ok((ends, ports.iter().map(flood).collect::<Result<_>>()?))
}

/// Runs a lab with the settings that the docs recommend, while every core is kept busy, and a
/// full link carries TCP.
pub(crate) fn run(minutes: u64, plane: DataPlane) -> Result<()> {
    let substrate = sidestep_formats::read_topology("cost239")?;
    let mut options = Options::named(format!("bench{}", std::process::id()));
    options.data_plane = plane;
    options.bfd_ms = Some(if plane == DataPlane::Ebpf { 10 } else { 100 });
    options.wait_to_restore_ms = 5000;
    let lab = Lab::up(&substrate, options)?;
    let client = lab.client()?;
    let ([from, to], _floods) = fill_first_link(&lab)?;
    let hosts = lab.hosts([&from, &to], Overlay::None)?;
    install(&client, networks(&substrate, Bandwidth(40_000_000))?.take(NETWORKS).collect())?;
    let (before, mut events) = (client.networks()?, client.events(None)?);
    let traffic = lab.circuit(&before[1], &before[1].links[0])?;

    let (cores, done) = (std::thread::available_parallelism()?.get(), AtomicBool::new(false));
    let mut tcp_bps = 0.0;
    let (mut failures, mut degradations, mut status_changes, mut lost) = (0, 0, 0, 0);
    std::thread::scope(|scope| {
        for _ in 0..cores {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    std::hint::spin_loop()
                }
            });
        }
        let watched = (0..minutes).try_for_each(|_| {
            let stream = traffic.stream(1000);
            tcp_bps += hosts.tcp_rate(Duration::from_secs(60))? / minutes as f64;
            while let Some(event) = events.next(Duration::from_millis(10))? {
                if let Some(Kind::Link(change)) = &event.kind {
                    failures += usize::from(change.state() == LinkState::Down);
                    degradations += usize::from(change.degraded);
                }
                status_changes += usize::from(matches!(event.kind, Some(Kind::Network(_))));
            }
            lost += stream.finish()?.lost;
            anyhow::Ok(())
        });
        done.store(true, Ordering::Relaxed);
        watched
    })?;
    let after = client.networks()?;
    let moved =
        before.iter().zip(&after).filter(|(before, after)| before.links != after.links).count();
    header(
        &format!(
            "{minutes} minutes with no fault and {cores} cores busy: cost239, {NETWORKS} networks, on {plane}"
        ),
        &[
            "links taken for down",
            "links degraded",
            "status changes",
            "networks rerouted",
            "frames lost",
            "TCP's share of its booking",
        ],
    );
    let share = 100.0 * tcp_bps / TCP_BOOKING as f64;
    println!("| {failures} | {degradations} | {status_changes} | {moved} | {lost} | {share:.0}% |");
    Ok(())
}
