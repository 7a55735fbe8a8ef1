//! Tests that loss is measured, and that traffic leaves a link that loses too much.

use sidestep_lab::{Carrier, Circuit, Cut, Daemon};
use sidestep_proto::v1::Status;

use crate::harness::*;

const REQUIRED: &str = "bandwidth: 10M, protection: required";

/// Checks that 400 frames in a row cross a circuit, in each direction.
fn assert_clean(circuit: &Circuit) {
    let streams = [circuit.stream(1000), circuit.reversed().stream(1000)];
    streams[0].run_for(400).unwrap();
    assert_eq!(streams.map(|stream| stream.finish().unwrap().lost), [0, 0]);
}

/// Runs traffic both ways, and loses some of it, until `holds`.
fn lose_until(carrier: &Carrier, loss: [f64; 2], circuit: &Circuit, holds: impl FnMut() -> bool) {
    let streams = [circuit.stream(1000), circuit.reversed().stream(1000)];
    carrier.set_loss(loss).unwrap();
    wait_until("the loss has its effect", holds);
    streams.into_iter().for_each(|stream| _ = stream.finish().unwrap());
}

fn has_logged(bed: &Testbed, switch: &str, grade: &str) -> bool {
    bed.log(Daemon::Agent(switch)).unwrap().contains(&format!("grade={grade}"))
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn with_no_controller_heavy_loss_moves_traffic_to_the_bypass_unless_that_is_cut() {
    let (carrier, bed) = Testbed::with_carrier(RING, |_| ());
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", REQUIRED));
    bed.kill(Daemon::Controller).unwrap();
    lose_until(&carrier, [0.0, 0.2], &circuit, || {
        ["a", "b"].iter().all(|it| has_logged(&bed, it, "Heavy"))
    });
    assert_clean(&circuit);
    // Neither end of the lossy link is next to this cut, so only probes can tell them of it.
    bed.cut("c-d", Cut::Carrier).unwrap();
    wait_until("traffic is back on the lossy link", || {
        circuit.ping(std::time::Duration::from_millis(100)).unwrap().is_some()
    });
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn light_loss_is_measured_in_its_direction_and_the_primary_moves_away() {
    let (carrier, bed) = Testbed::with_carrier(RING, |_| ());
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", REQUIRED));
    lose_until(&carrier, [0.015, 0.0], &circuit, || {
        path(&bed.client.network("n").unwrap()).len() == 3
    });
    await_status(&bed.client, "n", Status::Protected);
    assert_clean(&circuit);
    let link = bed.link_json("a-b");
    assert_eq!((&link["state"], &link["degraded"]), (&"up".into(), &"light".into()));
    assert!((0.004..0.04).contains(&link["forward"]["loss"].as_f64().unwrap()), "{link}");
    assert_eq!(link["reverse"]["loss"], 0.0);
    assert!(link["reverse"]["delay_ms"].as_f64().unwrap() < 50.0, "{link}");
    assert!(bed.sidestep(&["doctor"]).findings().contains("link a-b"));
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn with_no_other_way_traffic_stays_the_status_gives_the_loss_and_the_link_recovers() {
    let line = "{nodes: [{name: a}, {name: b}], links: [{from: a, to: b, capacity: 1G}]}";
    let (carrier, bed) =
        Testbed::with_carrier(line, |options| options.data_plane = sidestep_lab::DataPlane::Mixed);
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    let loss = || {
        let shown = bed.sidestep(&["show", "n", "--json"]).json();
        shown["links"][0]["counters"]["forward"]["loss"].as_f64().unwrap_or_default()
    };
    lose_until(&carrier, [0.2, 0.0], &circuit, || loss() > 0.1 && has_logged(&bed, "a", "Heavy"));
    await_fault(&bed.client, "n", Status::Unprotected, "the link a-b loses");
    bed.restart(Daemon::Agent("b"));
    wait_until("the new agent learns the verdict", || has_logged(&bed, "b", "Heavy"));

    carrier.set_loss([0.0; 2]).unwrap();
    let stream = circuit.stream(1000);
    stream.run_for(5000).unwrap();
    assert_eq!(bed.link_json("a-b")["degraded"], "heavy");
    await_status(&bed.client, "n", Status::Unprotected);
    assert_eq!(stream.finish().unwrap().lost, 0);
}
