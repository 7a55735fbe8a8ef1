//! Tests that a refused change leaves in place what worked before.

use std::pin::Pin;
use std::sync::Mutex;
use std::sync::mpsc::{Sender, channel};

use sidestep_lab::{Circuit, Cut, Daemon};
use sidestep_proto::v1::{self, Status, outcome, southbound_server, switch_message};
use tokio_stream::wrappers::ReceiverStream;
use tokio_stream::{Stream, StreamExt};
use tonic::{Request, Response, Streaming};

use crate::harness::frames::*;
use crate::harness::*;

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn an_update_to_a_port_that_the_switch_lacks_is_refused_in_a_dry_run_too() {
    let bed = Testbed::up(TRIANGLE, |_| ());
    let line = |port| {
        point_to_point("line", "a", "b", &format!("bandwidth: 10M, from_port: 2, to_port: {port}"))
    };
    let (network, _) = bed.install(line("2"));
    bed.lossless(&network, || {
        for (dry_run, all_or_nothing) in [(true, false), (false, false), (false, true)] {
            let change =
                v1::EmbedRequest { update: true, dry_run, all_or_nothing, ..request([line("22")]) };
            let message = bed.client.embed(change).unwrap_err().message;
            assert!(message.contains("to_port: switch b has no port 22"), "{message}");
            assert_eq!(message.contains("--ports"), bed.is_ebpf("b"), "{message}");
        }
    });
    assert_eq!(bed.client.network("line").unwrap(), network);
    accepted(update(&bed.client, line("1")).unwrap());
    await_status(&bed.client, "line", Status::Protected);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn an_update_that_needs_an_absent_agent_is_refused_and_one_that_leaves_its_switch_is_not() {
    let bed = Testbed::up(TRIANGLE, |_| ());
    let line = |to, vlan| {
        point_to_point("line", "a", to, &format!("bandwidth: 10M, from_vlan: 5, to_vlan: {vlan}"))
    };
    let (_, circuit) = bed.install(line("b", 6));
    bed.kill(Daemon::Agent("b")).unwrap();
    wait_until("b is shunned", || !bed.client.topology().unwrap().shunned_switches.is_empty());
    let message = update(&bed.client, line("b", 7)).unwrap_err().message;
    assert!(message.contains("switch b cannot take the new virtual link"), "{message}");
    await_traffic(&circuit);
    accepted(update(&bed.client, line("c", 7)).unwrap());
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn ranges_of_vlans_count_for_the_flows_that_they_take() {
    let bed = Testbed::up(TRIANGLE, |_| ());
    bed.limit_rules("a", 60);
    let trunk = |range| {
        point_to_point(
            "n",
            "a",
            "b",
            &format!("bandwidth: 1M, from_vlan: {range}, to_vlan: {range}"),
        )
    };
    bed.install(trunk("1024-2047"));
    wait_until("22 blocks do not fit", || {
        let change = v1::EmbedRequest { update: true, dry_run: true, ..request([trunk("1-4094")]) };
        matches!(bed.client.embed(change).unwrap()[0].result, Some(outcome::Result::Rejection(_)))
    });
    accepted(update(&bed.client, trunk("1024-3071")).unwrap());
    await_status(&bed.client, "n", Status::Protected);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn admission_keeps_room_on_a_switch_to_repair_all_of_its_networks() {
    let bed = Testbed::up(SQUARE, |_| ());
    let setting = bed.limit_rules("a", 120);
    let network = |n: u32| {
        let ends = format!("bandwidth: 1M, from_vlan: {n}, to_vlan: {n}");
        let spec = point_to_point(&format!("n{n}"), "a", if n <= 10 { "b" } else { "d" }, &ends);
        v1::NetworkSpec { protection: v1::Protection::None.into(), ..spec }
    };
    let rejections = |dry_run| {
        let outcomes =
            bed.client.embed(v1::EmbedRequest { dry_run, ..request((1..=50).map(network)) });
        let rejection = |outcome: v1::Outcome| match outcome.result? {
            outcome::Result::Rejection(rejection) => Some(rejection),
            outcome::Result::Network(_) => None,
        };
        Vec::from_iter(outcomes.unwrap().into_iter().filter_map(rejection))
    };
    wait_until("the controller knows the limit", || !rejections(true).is_empty());
    let rejected = rejections(true);
    assert_eq!(rejections(false), rejected);
    assert!((20..40).contains(&rejected.len()), "{} are rejected", rejected.len());
    assert_eq!(rejected[0].cause(), v1::rejection::Cause::Limit);
    let message = &rejected[0].message;
    assert!(message.starts_with("switch a is full") && message.contains(setting), "{message}");
    for network in bed.client.networks().unwrap() {
        bed.client.confirmed(network.name(), TIMEOUT).unwrap();
    }

    bed.cut("a-b", Cut::Carrier).unwrap();
    bed.await_link("a-b", v1::LinkState::Down);
    for n in 1..=10 {
        let repaired = await_status(&bed.client, &format!("n{n}"), Status::Unprotected);
        await_traffic(&bed.circuit(&repaired, &repaired.links[0]).unwrap());
    }
    bed.sidestep(&["rename", "switch", "a", "z"]).text();
    assert_eq!(rejections(false).len(), rejected.len(), "the limit goes with a new name");
    // An update that needs no more rules still fits.
    let mut faster = network(1);
    faster.links[0].bandwidth_bps *= 2;
    accepted(update(&bed.client, faster).unwrap());
}

/// A mock controller that sends the updates that the test gives it, and passes on the
/// acknowledgements.
struct ScriptedController {
    updates: Mutex<Option<tokio::sync::mpsc::Receiver<v1::StateUpdate>>>,
    acks: Sender<v1::Ack>,
}

#[tonic::async_trait]
impl southbound_server::Southbound for ScriptedController {
    type SyncStream = Pin<Box<dyn Stream<Item = tonic::Result<v1::StateUpdate>> + Send>>;

    async fn sync(
        &self,
        request: Request<Streaming<v1::SwitchMessage>>,
    ) -> tonic::Result<Response<Self::SyncStream>> {
        let (mut messages, acks) = (request.into_inner(), self.acks.clone());
        tokio::spawn(async move {
            while let Ok(Some(message)) = messages.message().await {
                if let Some(switch_message::Kind::Ack(ack)) = message.kind {
                    _ = acks.send(ack);
                }
            }
        });
        let updates = self.updates.lock().unwrap().take().unwrap();
        Ok(Response::new(Box::pin(ReceiverStream::new(updates).map(Ok))))
    }
}

/// Returns an update whose one entry takes frames from port 1 to another port of the same switch.
fn cross_connect(version: u64, to_port: &str) -> v1::StateUpdate {
    let port = |port: &str| v1::Attachment { port: port.into(), ..Default::default() };
    let ingress = v1::Ingress {
        path: Some(v1::Path { label: 100, owner: 7, tagged: false }),
        attachment: Some(port("1")),
        bandwidth_bps: 10_000_000,
        next: Some(v1::Next { kind: Some(v1::next::Kind::Deliver(port(to_port))) }),
        ..Default::default()
    };
    let entry =
        v1::Entry { id: 1, kind: Some(v1::entry::Kind::Ingress(ingress)), ..Default::default() };
    v1::StateUpdate { version, whole: version == 1, entries: vec![entry], ..Default::default() }
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn an_entry_that_is_refused_leaves_the_rules_of_the_one_before_it() {
    let bed = Testbed::up(TRIANGLE, |_| ());
    bed.kill(Daemon::Agent("a")).unwrap();
    let ((script, updates), (acks, answers)) = (tokio::sync::mpsc::channel(1), channel());
    let controller = ScriptedController { updates: Mutex::new(Some(updates)), acks };
    let (_runtime, server) = serve_southbound(controller);
    let _agent = KillOnDrop(bed.agent("a").args(["--server", &server]).spawn().unwrap());
    let refusals = |update: v1::StateUpdate| {
        let version = update.version;
        script.blocking_send(update).unwrap();
        let mut acks = std::iter::from_fn(|| answers.recv_timeout(TIMEOUT).ok());
        acks.find(|ack| ack.version == version).unwrap().refusals
    };
    let circuit = Circuit { ends: ["1", "2"].map(|port| bed.endpoint("a", port).unwrap()) };
    let carries = || circuit.carries(&frame(&format!("{ADDRESSES} {IPV4}"), 64), SILENCE).unwrap();
    let held = || Vec::from_iter(bed.rules().into_iter().filter(|rule| rule.starts_with("a: ")));

    assert_eq!(refusals(cross_connect(1, "2")), []);
    wait_until("frames pass", carries);
    let working = held();
    for (version, port) in [(2, "98"), (3, "99")] {
        assert!(refusals(cross_connect(version, port))[0].reason.contains(port));
        assert_eq!(held(), working);
        wait_until("frames still pass", carries);
    }
    let removal = v1::StateUpdate { version: 4, removed: vec![1], ..Default::default() };
    assert_eq!(refusals(removal), []);
    wait_until("frames stop", || !carries());
}
