//! Measures TCP and small packets over three switches, on each data plane and on Linux's own
//! bridges.

use std::collections::BTreeSet;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use sidestep_embedding::internal::{Bandwidth, LinkSpec, NodeSpec, Substrate, Topology};
use sidestep_lab::{DataPlane, Datapath, Hosts, Lab, Options, Overlay, pause};
use sidestep_proto::v1;

use crate::report::{header, quantile};

const TRANSFER: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(120);
/// A booking that the hosts cannot reach.
pub(crate) const AMPLE_BPS: u64 = 100_000_000_000;
/// The primary is a, b, c. The other links carry its bypasses, or its second copy.
const RING: [[&str; 2]; 5] = [["a", "b"], ["b", "c"], ["c", "d"], ["d", "e"], ["e", "a"]];
pub(crate) const ENDS: [&str; 2] = ["a", "c"];

pub(crate) fn substrate(links: &[[&str; 2]]) -> Result<Substrate> {
    let node = |name: &&str| NodeSpec { name: (*name).into(), ..Default::default() };
    let link = |&[from, to]: &[&str; 2]| LinkSpec {
        from: from.into(),
        to: to.into(),
        capacity: Bandwidth(1_000_000_000_000),
        ..Default::default()
    };
    let nodes = BTreeSet::from_iter(links.as_flattened()).into_iter().map(node).collect();
    Ok(Substrate::new(Topology { tau: None, nodes, links: links.iter().map(link).collect() })?)
}

/// Joins two switches' hosts, with a booking that they cannot reach.
pub(crate) fn join_hosts(lab: &Lab, ends: [&str; 2]) -> Result<()> {
    book_hosts(lab, ends, AMPLE_BPS)
}

/// Joins two switches' hosts by the network `n`.
pub(crate) fn book_hosts(lab: &Lab, ends: [&str; 2], bandwidth_bps: u64) -> Result<()> {
    install(lab, line(ends, bandwidth_bps))
}

pub(crate) fn line([from, to]: [&str; 2], bandwidth_bps: u64) -> v1::NetworkSpec {
    let node = |at: &str| v1::VirtualNode { name: at.into(), at: at.into(), ..Default::default() };
    let attachment = Some(v1::Attachment { port: "2".into(), ..Default::default() });
    let link = v1::VirtualLink {
        from: from.into(),
        to: to.into(),
        bandwidth_bps,
        from_attachment: attachment.clone(),
        to_attachment: attachment,
        ..Default::default()
    };
    let nodes = vec![node(from), node(to)];
    v1::NetworkSpec { name: "n".into(), nodes, links: vec![link], ..Default::default() }
}

fn install(lab: &Lab, spec: v1::NetworkSpec) -> Result<()> {
    let client = lab.client()?;
    client.admit(vec![spec], false)?;
    let route = &client.confirmed("n", TIMEOUT)?.links[0];
    ensure!(
        route.wire_format() == v1::WireFormat::Vxlan,
        "not in VXLAN: {}",
        route.wire_format_reason
    );
    Ok(())
}

fn ring(name: &str, adjust: impl FnOnce(&mut Options)) -> Result<Lab> {
    let mut options = Options::named(format!("{name}{}", std::process::id()));
    options.controller_args.push("--no-reroute".into());
    adjust(&mut options);
    Lab::up(&substrate(&RING)?, options)
}

/// Builds a lab that has one network, with the BFD interval that the docs recommend for the data plane.
pub(crate) fn sidestep(name: &str, plane: DataPlane, spec: v1::NetworkSpec) -> Result<Lab> {
    let bfd_ms = if plane == DataPlane::Ebpf { 10 } else { 100 };
    let lab = ring(name, |options| {
        (options.data_plane, options.bfd_ms) = (plane, Some(bfd_ms));
        options.datapath = Some(Datapath::Userspace);
    })?;
    install(&lab, spec).map(|()| lab)
}

/// Builds the baseline: a Linux bridge with a VXLAN device at each end, and a plain bridge between.
/// Each needs a network stack of its own, so they take the namespaces of three unused hosts.
fn linux() -> Result<Lab> {
    let lab =
        ring("linux", |options| (options.data_plane, options.bare) = (DataPlane::Ebpf, true))?;
    let ([near, middle_near], [middle_far, far]) = (lab.interfaces("a-b")?, lab.interfaces("b-c")?);
    let edge = |link: &str, own: u8, peer: u8| {
        format!(
            "address add 192.0.2.{own}/24 dev {link}\n\
             link add tunnel up master switch type vxlan id 1 remote 192.0.2.{peer} dstport 4789 dev {link}"
        )
    };
    for (host, [bridged, other], rest) in [
        ("d", ["h0p2", &near], edge(&near, 1, 2)),
        ("b", [&middle_near, &middle_far], format!("link set {middle_far} master switch")),
        ("e", ["h2p2", &far], edge(&far, 2, 1)),
    ] {
        let (namespace, _) = lab.host(host)?;
        let moves = [bridged, other].map(|port| format!("link set {port} netns {namespace}\n"));
        lab.ip(&lab.namespace(), &moves.concat())?;
        lab.ip(
            &namespace,
            &format!(
                "link add switch up type bridge\nlink set {other} up\n\
                 link set {bridged} up master switch\n{rest}"
            ),
        )?;
        // If br_netfilter is loaded, it would pass bridged frames through the firewall.
        let unhook = "for file in /proc/sys/net/bridge/bridge-nf-call-*; do echo 0 >$file; done";
        Command::new("ip").args(["netns", "exec", &namespace, "sh", "-c", unhook]).output()?;
    }
    Ok(lab)
}

/// Returns how many 64-byte frames arrive each second, while one thread sends as fast as it can.
fn frame_rate(lab: &Lab, hosts: &Hosts) -> Result<f64> {
    let udp = |to: u8, from: u8| {
        let mut frame = vec![2, 0, 0, 0, 0, to, 2, 0, 0, 0, 0, from, 8, 0];
        frame.extend([
            0x45, 0, 0, 46, 0, 0, 0x40, 0, 64, 17, 0xae, 0x96, 198, 18, 0, 1, 198, 18, 0, 3,
        ]);
        frame.extend([0, 9, 0, 9, 0, 26]);
        frame.resize(60, 0);
        frame
    };
    // This frame lets a bridge learn where the destination is.
    lab.endpoint(ENDS[1], "2")?.send(&udp(1, 2))?;
    let (sender, frame) = (lab.endpoint(ENDS[0], "2")?, udp(2, 1));
    let (before, start) = (hosts.frames_received()?, Instant::now());
    while start.elapsed() < TRANSFER {
        (0..100).try_for_each(|_| sender.send(&frame))?;
    }
    Ok((hosts.frames_received()? - before) as f64 / start.elapsed().as_secs_f64())
}

pub(crate) fn run(rounds: usize) -> Result<()> {
    let line = |hitless| v1::NetworkSpec { hitless, ..line(ENDS, AMPLE_BPS) };
    let labs = [
        ("Linux bridges and kernel VXLAN", linux()?),
        ("Sidestep on eBPF", sidestep("ebpf", DataPlane::Ebpf, line(false))?),
        ("a hitless line on eBPF", sidestep("hitless", DataPlane::Ebpf, line(true))?),
        (
            "Sidestep on Open vSwitch's userspace datapath",
            sidestep("ovs", DataPlane::Ovs, line(false))?,
        ),
    ];
    compare(&labs, "over Linux", rounds)
}

/// Measures the labs in turn, and prints each one's rates over those of the first.
pub(crate) fn compare(labs: &[(&str, Lab)], over_first: &str, rounds: usize) -> Result<()> {
    let mut rates = vec![[Vec::new(), Vec::new()]; labs.len()];
    for _ in 0..rounds {
        for ((_, lab), [tcp, frames]) in labs.iter().zip(&mut rates) {
            let hosts = lab.hosts(ENDS, Overlay::None)?;
            tcp.push(hosts.tcp_rate(TRANSFER)? as u64);
            // The pause lets the queues drain, so that what TCP has left in them is not counted.
            pause(TRANSFER / 10)?;
            frames.push(frame_rate(lab, &hosts)? as u64);
        }
    }
    header(
        &format!("Forwarding over three switches: medians of {rounds} alternating rounds"),
        &["switches", "TCP", over_first, "64-byte frames a second", over_first],
    );
    let medians = Vec::from_iter(
        rates.into_iter().map(|pair| pair.map(|rates| quantile(&rates, 0.5) as f64)),
    );
    let [first_tcp, first_frames] = medians[0];
    for ((name, _), [tcp, frames]) in labs.iter().zip(medians) {
        println!(
            "| {name} | {:.2} Gbit/s | {:.2}× | {frames:.0} | {:.2}× |",
            tcp / 1e9,
            tcp / first_tcp,
            frames / first_frames
        );
    }
    Ok(())
}
