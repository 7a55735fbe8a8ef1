//! Tests of line rates, bursts, degraded links and their figures, with mock agents.

use std::io::{Read, Write};
use std::net::TcpStream;

use serde_json::{Value, json};
use sidestep_proto::v1::controller_server::{Controller as Northbound, ControllerServer};
use sidestep_proto::v1::{self, Status, event};
use tokio::runtime::Runtime;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;

use crate::harness::*;

const RING: &str = "nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 1G, line_rate: 2G}
  - {from: b, to: c, capacity: 1G}
  - {from: c, to: d, capacity: 1G}
  - {from: d, to: a, capacity: 1G}
";
const ATTACHED: &str = "bandwidth: 10M, from_port: p, to_port: p";

/// Starts a controller on the ring with its four agents, and a protected line from a to b.
fn ring(args: &[&str], probes: bool) -> (Controller, [MockAgent; 4]) {
    let controller = Controller::with_topology(RING, args);
    let agents = ["a", "b", "c", "d"].map(|switch| MockAgent::connect(&controller, switch, probes));
    let link = format!("{ATTACHED}, protection: required");
    embed(&controller.client, point_to_point("line", "a", "b", &link));
    wait_until("the line is installed", || agents[0].ingress().is_some());
    (controller, agents)
}

fn first_link(controller: &Controller) -> Value {
    controller.sidestep(&["links", "--json"]).json()["links"][0].take()
}

fn metrics(controller: &Controller) -> String {
    let address = controller.server.trim_start_matches("http://");
    let (mut stream, mut text) = (TcpStream::connect(address).unwrap(), String::new());
    write!(stream, "GET /metrics HTTP/1.0\r\nHost: {address}\r\n\r\n").unwrap();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_new_burst_or_line_rate_reaches_the_switches_with_no_new_labels_and_outlasts_a_restart() {
    let state = tempfile::tempdir().unwrap();
    let args = ["--state", state.path().to_str().unwrap()];
    let (controller, [a, b, ..]) = ring(&args, false);
    let (client, before) = (&controller.client, a.ingress().unwrap());
    assert_eq!((before.burst_bytes, a.link_end("a-b").unwrap().line_rate_bps), (0, 2_000_000_000));

    let link = |burst| format!("{ATTACHED}, protection: required, burst: {burst}");
    let error = update(client, point_to_point("line", "a", "b", &link("9k"))).unwrap_err();
    assert!(error.message.contains("burst: must be from 10kB to 1GB"), "{error}");
    accepted(update(client, point_to_point("line", "a", "b", &link("64KiB"))).unwrap());
    let after = Some(v1::Ingress { burst_bytes: 65_536, ..before });
    wait_until("the burst arrives", || a.ingress() == after);
    assert_eq!(
        controller.sidestep(&["show", "line", "--json"]).json()["links"][0]["burst"],
        65_536
    );
    assert!(controller.sidestep(&["show", "line"]).text().contains("10M, burst 65536 bytes"));

    client.set_topology(topology(&RING.replace("2G", "3G"))).unwrap();
    wait_until("the line rate arrives", || {
        [&a, &b].iter().all(|end| end.link_end("a-b").unwrap().line_rate_bps == 3_000_000_000)
    });

    drop(controller);
    let controller = Controller::start(&args);
    wait_until("the controller leads", || controller.client.networks().is_ok());
    let again = MockAgent::connect(&controller, "a", false);
    wait_until("the state arrives", || again.ingress().is_some());
    assert_eq!(again.ingress(), after);
    assert_eq!(again.link_end("a-b").unwrap().line_rate_bps, 3_000_000_000);
}

#[test]
fn the_command_line_gives_no_field_or_note_to_a_controller_that_would_drop_it() {
    struct OlderController;
    #[tonic::async_trait]
    impl Northbound for OlderController {
        type WatchEventsStream = tonic::codegen::BoxStream<v1::Event>;

        async fn get_topology(
            &self,
            _: tonic::Request<v1::GetTopologyRequest>,
        ) -> tonic::Result<tonic::Response<v1::GetTopologyResponse>> {
            Ok(v1::GetTopologyResponse { topology_version: "1".into(), ..Default::default() }
                .into())
        }
    }
    let runtime = Runtime::new().unwrap();
    let bind = async { TcpIncoming::bind("127.0.0.1:0".parse().unwrap()) };
    let incoming = runtime.block_on(bind).unwrap();
    let address = incoming.local_addr().unwrap().to_string();
    let service = ControllerServer::new(OlderController);
    runtime.spawn(Server::builder().add_service(service).serve_with_incoming(incoming));

    let requests = "from,to,bandwidth,burst\na,b,1M,64k";
    for (command, text, field) in [
        ("apply", requests, "burst"),
        ("apply", "from,to,bandwidth,tenant\na,b,1M,acme", "tenant"),
        ("apply", "from,to,bandwidth,description\na,b,1M,text", "tenant and description"),
        ("apply", "from,to,bandwidth,protection\na,b,1M,hitless", "hitless"),
        ("apply", "from,to,bandwidth,via\na,b,1M,c", "hitless and via"),
        ("set-topology", RING, "line_rate"),
        ("set-topology", "from,to,capacity,cost\na,b,1G,5", "cost"),
    ] {
        let run = sidestep(&["--server", &address, command, file(text).path().to_str().unwrap()]);
        assert!(run.error().contains(&format!("the controller is too old for {field}")));
    }
    for (command, field) in [
        ("apply file --note why", "--note"),
        ("release n --note why", "--note"),
        ("report a-b down --note why", "--note"),
        ("drain a-b --note why", "--note"),
        ("reoptimise --note why", "--note"),
        ("rename link a-b main --note why", "--note"),
        ("set-topology cost239 --note why", "--note"),
        ("adopt --note why", "--note"),
        ("drain a-b --dry-run", "drain --dry-run"),
    ] {
        let args = Vec::from_iter(["--server", &address].into_iter().chain(command.split(' ')));
        assert!(sidestep(&args).error().contains(&format!("too old for {field}")), "{command}");
    }
}

#[test]
fn traffic_leaves_a_link_with_light_loss_and_the_link_is_shown_as_degraded_until_it_recovers() {
    let (controller, [a, _b, _c, _d]) = ring(&[], false);
    let (client, mut events) = (&controller.client, controller.client.events(None).unwrap());
    let mut next_link_event = || {
        let last = events_until(&mut events, |it| matches!(it, event::Kind::Link(_))).pop();
        let Some(event::Kind::Link(change)) = last else { unreachable!() };
        (change.state(), change.degraded, change.cause)
    };
    a.degrade("a-b", 0.01, false);
    let loss = "it loses 1.0% of the frames from a to b";
    assert_eq!(next_link_event(), (v1::LinkState::Up, true, loss.into()));
    wait_until("the line moves", || path(&client.network("line").unwrap()).len() == 3);
    await_status(client, "line", Status::Protected);
    assert!(!a.link_end("a-b").unwrap().avoid);

    let link = first_link(&controller);
    assert_eq!([&link["state"], &link["degraded"], &link["reason"]], ["up", "light", loss]);
    let kept = controller.sidestep(&["events", "--json"]).json();
    assert!(kept["events"].as_array().unwrap().iter().any(|event| event["degraded"] == true));
    assert!(
        controller.sidestep(&["doctor"]).findings().contains(&format!("error: link a-b: {loss}"))
    );
    assert!(metrics(&controller).contains("sidestep_degraded_links 1"));

    // A second failure puts the traffic back on the lossy link, and the status says so.
    client.report("c-d", v1::LinkState::Down).unwrap();
    await_fault(
        client,
        "line",
        Status::Unprotected,
        "the link a-b loses 1.0% of the frames from a",
    );
    next_link_event();
    a.observe("a-b", None, "");
    assert_eq!(next_link_event(), (v1::LinkState::Up, false, "it no longer loses frames".into()));
    wait_until("the fault clears", || client.network("line").unwrap().faults.is_empty());
}

#[test]
fn heavy_loss_puts_traffic_on_its_bypass_and_is_never_called_a_drain() {
    let (controller, [a, b, _c, _d]) = ring(&["--no-reroute"], false);
    let client = &controller.client;
    a.degrade("a-b", 0.01, false);
    await_fault(client, "line", Status::Protected, "the link a-b loses 1.0%");
    b.degrade("a-b", 0.2, true);
    await_status(client, "line", Status::OnBypass);
    let end = a.link_end("a-b").unwrap();
    assert!(end.avoid && end.avoid_may_lapse);

    let link = first_link(&controller);
    let loss = "it loses 1.0% of the frames from a to b, and 20% from b to a";
    assert_eq!([&link["state"], &link["degraded"], &link["reason"]], ["up", "heavy", loss]);
    assert_eq!(client.topology().unwrap().links[0].state(), v1::LinkState::Up);
    let other = point_to_point("other", "c", "d", "bandwidth: 1M, protection: required");
    let rejection = format!("{:?}", client.embed(request([other])).unwrap());
    assert!(rejection.contains("while a-b is degraded"), "{rejection}");

    assert_eq!(controller.sidestep(&["report", "a-b", "down"]).text(), "a-b is down\n");
    assert_eq!(first_link(&controller)["degraded"], Value::Null);
    assert_eq!(controller.sidestep(&["report", "a-b", "up"]).text(), "a-b is degraded\n");
    assert_eq!(controller.sidestep(&["drain", "a-b", "--force"]).text(), "a-b is drained\n");
    wait_until("the order is firm", || !a.link_end("a-b").unwrap().avoid_may_lapse);
    assert_eq!(controller.sidestep(&["drain", "a-b", "--undo"]).text(), "a-b is degraded\n");

    // The report of an agent that is gone stands, until the operator overrules it.
    a.observe("a-b", None, "");
    drop(b);
    wait_until("only b's report is left", || {
        let overview = client.topology().unwrap();
        overview.agents.len() == 3 && overview.links[0].reason.starts_with("it loses 20%")
    });
    assert_eq!(controller.sidestep(&["report", "a-b", "up"]).text(), "a-b is up\n");
}

#[test]
fn a_virtual_links_loss_and_delay_follow_the_links_that_its_traffic_takes() {
    let (controller, [a, b, c, d]) = ring(&["--no-reroute"], true);
    let counters = |direction: &str| {
        let mut shown = controller.sidestep(&["show", "line", "--json"]).json();
        let counters = shown["links"][0]["counters"][direction].take();
        json!([counters["loss"], counters["delay_ms"], counters["policed_frames"]])
    };
    b.measure("a-b", 0.001, 500);
    // The agent of c has no say in a link that does not end there.
    c.measure("a-b", 0.9, 9);
    a.measure("a-b", f64::NAN, 9);
    for dropped_frames in [5, 7, 1] {
        let shapers = vec![v1::ShaperReading { path: a.ingress().unwrap().path, dropped_frames }];
        a.send(v1::switch_message::Kind::Measurements(v1::Measurements {
            shapers,
            ..Default::default()
        }));
    }
    wait_until("the figures arrive", || counters("forward") == json!([0.001, 0.5, 8]));
    assert_eq!(counters("reverse"), json!([null, null, 0]));
    let link = first_link(&controller);
    assert_eq!(link["forward"], json!({"loss": 0.001, "delay_ms": 0.5}));
    assert_eq!(link["reverse"], Value::Null);
    assert_eq!(link["queue_drops"], json!({"booked": 2, "other": 40}));
    assert!(controller.sidestep(&["links"]).text().contains("0.10%/-  0.50ms/-"));
    assert!(controller.sidestep(&["show", "line"]).text().contains("; loss 0.10%, delay 0.50ms"));
    let scraped = metrics(&controller);
    for line in [
        r#"sidestep_link_loss_ratio{link="a-b",direction="forward"} 0.001"#,
        r#"sidestep_link_delay_seconds{link="a-b",direction="forward"} 0.0005"#,
        r#"sidestep_link_queue_drops_total{link="a-b",traffic="other"} 40"#,
        "sidestep_policed_frames_total 8",
    ] {
        assert!(scraped.contains(line), "{line} is not in {scraped}");
    }

    a.degrade("a-b", 0.2, true);
    d.measure("d-a", 0.5, 1000);
    c.measure("c-d", 0.5, 2000);
    b.measure("b-c", 0.0, 3000);
    wait_until("the bypass counts", || counters("forward") == json!([0.75, 6.0, 8]));
    drop(d);
    wait_until("a link is unknown", || counters("forward") == json!([null, null, 8]));
}

#[test]
fn bookings_are_guaranteed_only_once_both_ends_have_queues() {
    let controller = Controller::with_topology(RING, &[]);
    let guaranteed = || first_link(&controller)["guaranteed"].take();
    let [a, b] = ["a", "b"].map(|switch| MockAgent::connect(&controller, switch, true));
    a.observe("a-b", None, "");
    assert_eq!(guaranteed(), Value::Null);
    b.observe("a-b", None, "");
    wait_until("both ends have queues", || guaranteed() == true);
    assert!(!controller.sidestep(&["doctor"]).findings().contains("guaranteed"));

    let mut topology = controller.client.topology().unwrap().topology.unwrap();
    (topology.links[0].tau, topology.links[0].line_rate_bps) = (Some(1.0), Some(1_000_000_000));
    controller.client.set_topology(topology).unwrap();
    let link = "bandwidth: 800M, protection: none";
    embed(&controller.client, point_to_point("large", "a", "b", link));
    let fault = first_link(&controller)["guarantee_fault"].take();
    assert!(fault.as_str().unwrap().contains("small frames can overfill it"), "{fault}");
    controller.client.release("large").unwrap();

    b.observe("a-b", None, "it has a qdisc of the operator's");
    wait_until("one end has none", || guaranteed() == false);
    let note = "bookings are not guaranteed: port a-b of b: it has a qdisc of the operator's";
    assert!(controller.sidestep(&["links"]).text().contains(note));
    assert!(
        controller.sidestep(&["doctor"]).findings().contains(&format!("warning: link a-b: {note}"))
    );
    assert!(metrics(&controller).contains("sidestep_unguaranteed_links 1"));

    drop(b);
    wait_until("the agent is gone", || guaranteed().is_null());
    let _old = MockAgent::connect(&controller, "b", false);
    wait_until("an old agent has no queues", || {
        first_link(&controller)["guarantee_fault"] == "the agent of b is too old to set up queues"
    });
}

#[test]
fn probes_that_were_lost_before_a_failover_do_not_count_against_the_bypass() {
    let (controller, [a, b, _c, _d]) = ring(&["--no-reroute"], true);
    let client = &controller.client;
    await_status(client, "line", Status::Protected);
    let lose_probes = |count| {
        let label = a.ingress().unwrap().path.unwrap().label;
        let results = vec![v1::ProbeResult { label, ..Default::default() }; count];
        a.send(v1::switch_message::Kind::Measurements(v1::Measurements {
            results,
            ..Default::default()
        }));
    };
    lose_probes(7);
    a.report("a-b", &[(false, 0)]);
    b.report("a-b", &[(false, 0)]);
    await_status(client, "line", Status::OnBypass);
    lose_probes(1);
    // The controller has taken in the loss by the time that it has taken in this report.
    a.observe("d-a", None, "a marker");
    wait_until("the marker arrives", || {
        controller.sidestep(&["links"]).text().contains("a marker")
    });
    assert_eq!(client.network("line").unwrap().status(), Status::OnBypass);
}
