//! Measures a LAN beside a line: how long it takes to embed, its outage, and its forwarding.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidestep_client::Client;
use sidestep_lab::{DataPlane, Scene, Tally};
use sidestep_proto::v1;

use crate::compare::Build;
use crate::controller::{Controller, folder_on_disk};
use crate::failover::{self, Case, Load};
use crate::forwarding::{self, AMPLE_BPS, ENDS};
use crate::report::{header, milliseconds, quantile, timed};

const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) fn run(cuts: usize, rounds: usize) -> Result<()> {
    embedding(rounds)?;
    let cases = [(DataPlane::Ebpf, 0), (DataPlane::Ebpf, 10), (DataPlane::Ovs, 0)];
    for (plane, bfd_ms) in cases.into_iter().filter(|_| cuts > 0) {
        let case = Case::with_bfd_at(bfd_ms);
        case.print_header(cuts, "over the line");
        let (line, scene) = failover::sidestep(plane, case, cuts, Load::One)?;
        failover::print_row(&format!("{plane}, a line"), &line, &line, case);
        for (hosts, are_busy) in [(1, false), (1000, false), (1000, true)] {
            let tallies = outages(plane, case, cuts, &scene, Hosts { count: hosts, are_busy })?;
            let state = if are_busy { "busy" } else { "idle" };
            failover::print_row(
                &format!("{plane}, a LAN that knows {hosts} {state}"),
                &tallies,
                &line,
                case,
            );
        }
    }
    for plane in [DataPlane::Ebpf, DataPlane::Ovs] {
        let sites = [ENDS[0], ENDS[1], "b", "d", "e"].map(|at| site(at, at, Some("2"), AMPLE_BPS));
        let labs = [
            (
                &*format!("{plane}, a line"),
                forwarding::sidestep("line", plane, forwarding::line(ENDS, AMPLE_BPS))?,
            ),
            (
                &*format!("{plane}, a LAN"),
                forwarding::sidestep("lan", plane, lan("n", sites.into()))?,
            ),
        ];
        forwarding::compare(&labs, "over the line", rounds)?;
    }
    Ok(())
}

fn site(name: &str, at: &str, port: Option<&str>, bandwidth_bps: u64) -> v1::VirtualNode {
    let attachment = port.map(|port| v1::Attachment { port: port.into(), ..Default::default() });
    let site = Some(v1::Site { attachment, bandwidth_bps, ..Default::default() });
    v1::VirtualNode { name: name.into(), at: at.into(), site, ..Default::default() }
}

fn lan(name: &str, nodes: Vec<v1::VirtualNode>) -> v1::NetworkSpec {
    v1::NetworkSpec { name: name.into(), lan: true, nodes, ..Default::default() }
}

/// Times the embedding of a LAN with a site on every switch of germany50.
fn embedding(rounds: usize) -> Result<()> {
    let substrate = sidestep_formats::read_topology("germany50")?;
    let folder = folder_on_disk()?;
    let controller = Controller::start(&Build::own()?, &substrate, folder.path(), &[])?;
    let client = Client::new(&controller.server)?;
    header(
        "Embedding a LAN of 50 sites on germany50, as a durable call",
        &["survives", "median", "status"],
    );
    for switch in [false, true] {
        let sites = substrate
            .topology()
            .nodes
            .iter()
            .map(|node| site(&node.name, &node.name, None, 1_000_000));
        let terms = v1::Terms {
            survives: Some(v1::Survives { switch, risk_group: false }),
            ..Default::default()
        };
        let spec = v1::NetworkSpec { terms: Some(terms), ..lan("n", sites.collect()) };
        let (mut times, mut status) = (Vec::new(), v1::Status::Unspecified);
        for _ in 0..rounds {
            let (time, networks) = timed(|| client.admit(vec![spec.clone()], false));
            status = networks?.first().context("the LAN was rejected")?.planned_status();
            times.push(time);
            client.release("n")?;
        }
        let survives = if switch { "a switch" } else { "a link" };
        println!("| {survives} | {:.0} ms | {status:?} |", milliseconds(quantile(&times, 0.5)));
    }
    Ok(())
}

/// The hosts at the site from which the stream is sent.
#[derive(Clone, Copy)]
struct Hosts {
    count: u16,
    /// A busy host sends a frame a second, which keeps its flow in Open vSwitch's cache.
    are_busy: bool,
}

/// Cuts the scene's link under a LAN of five sites, two of which are at the ends of the scene's line.
fn outages(
    plane: DataPlane,
    case: Case,
    cuts: usize,
    scene: &Scene,
    hosts: Hosts,
) -> Result<Vec<Tally>> {
    let lab = failover::lab_with_no_repair(plane, case)?;
    let ends = scene.network.nodes.iter().map(|node| &node.at);
    let others = lab.substrate().topology().nodes.iter().map(|node| &node.name);
    let others = others.filter(|name| !ends.clone().any(|end| end == *name));
    let sites = ["A", "B", "C", "D", "E"].into_iter().zip(ends.clone().chain(others));
    let sites = sites.map(|(name, at)| site(name, at, None, failover::BOOKING_BPS));
    let client = lab.client()?;
    lab.await_links()?;
    client.admit(vec![lan("n", sites.collect())], false)?;
    let network = client.confirmed("n", TIMEOUT)?;
    let route = &network.links[0];
    let (circuit, hop) = (lab.circuit(&network, route)?, &route.hops[route.hops.len() / 2]);

    // The stream goes from host 1 to host 2, which is the only one at its site.
    let frame = |from: u16, to: u16| {
        let address = |host: u16| [[2, 0], [0, 0], host.to_be_bytes()].concat();
        [address(to), address(from), vec![0x88, 0xb6], vec![0; 46]].concat()
    };
    let mut frames = vec![(circuit.ends[1].clone(), frame(2, 1))];
    frames.extend((0..hosts.count).map(|host| (circuit.ends[0].clone(), frame(100 + host, 2))));
    failover::while_sending(&frames, || {
        sidestep_lab::wait_until("the hosts are learnt", || {
            Ok(client.addresses("n")?[0].addresses.len() >= hosts.count.into())
        })
    })?;
    if !hosts.are_busy {
        frames.truncate(1);
    }
    let tallies = failover::while_sending(&frames, || {
        (0..cuts).map(|trial| failover::cut_and_heal(&lab, &circuit, hop, case, trial)).collect()
    });
    ensure!(
        client.addresses("n")?[0].addresses.len() >= hosts.count.into(),
        "addresses have aged out"
    );
    tallies
}
