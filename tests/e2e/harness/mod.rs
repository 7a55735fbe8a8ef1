//! What the tests share.

mod browser;
mod ebpf;
mod faults;
pub(crate) mod frames;
mod postgres;
mod programs;
mod relay;
mod replies;
mod southbound;
mod testbed;

use std::time::Duration;

pub(crate) use browser::{Browser, curl};
pub(crate) use faults::Fault;
pub(crate) use postgres::Postgres;
pub(crate) use programs::{
    Controller, Killed, Logged, Run, example, faucet_python, python, sidestep,
};
pub(crate) use relay::Relay;
pub(crate) use replies::{Replies, World};
use sidestep_client::{Client, Events};
use sidestep_proto::v1::{self, outcome};
pub(crate) use southbound::serve_southbound;
pub(crate) use testbed::{
    MESH, RING, SQUARE, TRIANGLE, Testbed, exclusive, guest_cables, hold_for, mpls_only,
    no_reroute, on_plane,
};

/// How long to wait for something that should happen.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// Whether a test can run. If not it says so and is skipped, except in CI, where it fails.
pub(crate) fn can_run(needs: &str, available: bool) -> bool {
    use std::io::Write;
    if !available {
        assert!(
            std::env::var_os("CI").is_none(),
            "this test needs {needs}, and CI may not skip it"
        );
        let test = std::thread::current().name().unwrap_or_default().to_owned();
        // Not `eprintln!`, which the test runner would swallow.
        _ = writeln!(std::io::stderr(), "SKIPPED {test}: it needs {needs}");
    }
    available
}

pub(crate) fn file(text: &str) -> tempfile::NamedTempFile {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), text).unwrap();
    file
}

pub(crate) fn free_port() -> u16 {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub(crate) fn specs(yaml: &str) -> Vec<v1::NetworkSpec> {
    let networks = sidestep_formats::Reader::default().orders(file(yaml).path()).unwrap();
    networks.into_iter().map(sidestep_northbound::convert::order_to_proto).collect()
}

pub(crate) fn topology(yaml: &str) -> v1::Topology {
    let substrate = sidestep_formats::read_topology(file(yaml).path()).unwrap();
    sidestep_northbound::convert::substrate_to_proto(&substrate)
}

/// A network of one virtual link, as in `wire("n", "a", "b", "bandwidth: 1M")`.
pub(crate) fn wire(name: &str, from: &str, to: &str, link: &str) -> v1::NetworkSpec {
    let nodes = format!("[{{name: A, at: {from}}}, {{name: B, at: {to}}}]");
    specs(&format!(
        "networks: [{{name: {name}, nodes: {nodes}, links: [{{from: A, to: B, {link}}}]}}]"
    ))
    .remove(0)
}

/// For cost239: every pair of switches, and more than the backup pools can protect.
pub(crate) fn hard_to_solve() -> v1::NetworkSpec {
    let node =
        |n: u64| v1::VirtualNode { name: n.to_string(), at: n.to_string(), ..Default::default() };
    let link = |from: u64, to: u64| v1::VirtualLink {
        from: from.to_string(),
        to: to.to_string(),
        bandwidth_bps: (1500 + 7 * from * to) * 1_000_000,
        ..Default::default()
    };
    let links = (0..11).flat_map(|from| (0..from).map(move |to| link(from, to))).collect();
    v1::NetworkSpec {
        name: "hard".into(),
        nodes: (0..11).map(node).collect(),
        links,
        ..Default::default()
    }
}

pub(crate) fn request(networks: impl IntoIterator<Item = v1::NetworkSpec>) -> v1::EmbedRequest {
    v1::EmbedRequest { networks: networks.into_iter().collect(), ..Default::default() }
}

pub(crate) fn accepted(outcome: v1::Outcome) -> v1::Network {
    match outcome.result.unwrap() {
        outcome::Result::Network(network) => network,
        outcome::Result::Rejection(rejection) => panic!("{rejection:?}"),
    }
}

pub(crate) fn embed(client: &Client, spec: v1::NetworkSpec) -> v1::Network {
    accepted(client.embed(request([spec])).unwrap().remove(0))
}

pub(crate) fn update(
    client: &Client,
    spec: v1::NetworkSpec,
) -> sidestep_client::Result<v1::Outcome> {
    Ok(client.embed(v1::EmbedRequest { update: true, ..request([spec]) })?.remove(0))
}

pub(crate) fn drain(client: &Client, link: &str) -> sidestep_client::Result<v1::LinkState> {
    client.drain(v1::DrainLinkRequest { link: link.into(), ..Default::default() })
}

/// The bypass of the first hop.
pub(crate) fn bypass(network: &v1::Network) -> &[String] {
    &network.links[0].hops[0].bypass
}

pub(crate) fn path(network: &v1::Network) -> Vec<&str> {
    network.links.iter().flat_map(|route| &route.hops).map(|hop| &*hop.link).collect()
}

pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    sidestep_lab::wait_until(what, || Ok(holds())).unwrap();
}

/// Waits until the switches have confirmed a network in this status.
pub(crate) fn await_status(client: &Client, name: &str, status: v1::Status) -> v1::Network {
    let mut last = None;
    let waited = sidestep_lab::wait_until("the status changes", || {
        last = client.network(name).ok();
        Ok(last
            .as_ref()
            .is_some_and(|network| network.status() == status && network.reason.is_empty()))
    });
    assert!(waited.is_ok(), "{name} never became {status:?}: {last:#?}");
    last.unwrap()
}

/// Waits until a network has this status, for a fault with these words in it.
pub(crate) fn await_fault(
    client: &Client,
    name: &str,
    status: v1::Status,
    words: &str,
) -> v1::Network {
    let mut last = None;
    let waited = sidestep_lab::wait_until("the fault shows", || {
        let network = last.insert(client.network(name)?);
        Ok(network.status() == status && network.reason.contains(words))
    });
    assert!(waited.is_ok(), "{name} never became {status:?} for `{words}`: {last:#?}");
    last.unwrap()
}

/// The events up to and including the first for which `last` holds.
pub(crate) fn events_until(
    events: &mut Events,
    last: impl Fn(&v1::event::Kind) -> bool,
) -> Vec<v1::event::Kind> {
    let mut kinds = Vec::new();
    while !kinds.last().is_some_and(&last) {
        let event = events
            .next(PATIENCE)
            .unwrap()
            .unwrap_or_else(|| panic!("no such event after {kinds:#?}"));
        kinds.push(event.kind.unwrap());
    }
    kinds
}
