//! Tests of `sidestep sync`, and of the same REST replies read from files.

use std::process::Command;

use sidestep_lab::Cut;
use sidestep_proto::json::word;
use sidestep_proto::v1::{Cabling, LinkState};

use crate::harness::*;

const KINDS: [&str; 2] = ["onos", "kytos"];
const RING: [&str; 3] = ["s1-s2 10G up", "s1-s3 10G up", "s2-s3 10G up"];

fn sync(controller: &Controller, kind: &str, api: &MockRestApi, args: &[&str]) -> Command {
    sync_to(&controller.server, kind, api, args)
}

fn sync_to(server: &str, kind: &str, api: &MockRestApi, args: &[&str]) -> Command {
    let mut command = Command::new(program("sidestep"));
    command.args(["--server", server, "sync", kind, &api.url, "--interval-ms=20"]);
    command.args(args);
    command
}

fn links(controller: &Controller) -> Vec<String> {
    let known = controller.client.topology().unwrap();
    let links = known.topology.unwrap().links.into_iter().zip(known.links);
    let mut lines: Vec<_> = links
        .map(|(link, status)| {
            format!(
                "{} {}G {}",
                status.name,
                link.capacity_bps / 1_000_000_000,
                word(status.state())
            )
        })
        .collect();
    lines.sort();
    lines
}

#[test]
fn switches_links_speeds_and_failures_are_followed() {
    for kind in KINDS {
        let (controller, api) = (Controller::start(&[]), MockRestApi::serve(MockTopology::ring()));
        let sync = Logged::spawn(&mut sync(&controller, kind, &api, &["--inactive-ms=100"]));
        let expect = |lines: &[&str]| {
            sync.until(&format!("{kind} gives {lines:?}"), || links(&controller) == lines)
        };
        expect(&RING);
        let first = controller.client.topology().unwrap().topology.unwrap().nodes.remove(0);
        assert_eq!((first.datapath_id, first.position.unwrap().longitude), (Some(1), 1.25));

        api.topology().dead_ports = vec![(2, 1)];
        api.topology().inactive = vec![(2, 3)];
        expect(&["s1-s2 10G down", "s1-s3 10G up", "s2-s3 10G down"]);
        *api.topology() = MockTopology::ring();
        expect(&RING);

        // This makes one cable slower, moves a cable to a new switch, and adds a cable with no
        // speed.
        api.change(|mock| {
            mock.switches.push(4);
            mock.cables[0].2 = 1000;
            mock.cables[1].1 = (4, 2);
            mock.cables.push(((3, 4), (4, 3), 0));
        });
        expect(&["s1-s2 1G up", "s1-s3 10G up", "s2-s4 10G up"]);
        sync.await_log("they give no speed, so use --default-capacity");

        // A change that would harm a network is refused, and does not block other changes.
        embed(
            &controller.client,
            point_to_point("n", "s1", "s3", "bandwidth: 5G, from_port: 9, to_port: 9"),
        );
        api.change(|mock| {
            mock.cables[2].2 = 1000;
            mock.cables[3].2 = 2000;
        });
        expect(&["s1-s2 1G up", "s1-s3 10G up", "s2-s4 10G up", "s3-s4 2G up"]);
        sync.await_log("cannot set the capacity of s1-s3 to 1G");
        assert_eq!(sync.log().matches("cannot set the capacity of s1-s3 to 1G").count(), 1);
    }
}

#[test]
fn replies_that_are_empty_partial_or_failed_change_nothing() {
    let all = || MockTopology::ring().cables.iter().map(|cable| cable.0).collect::<Vec<_>>();
    let failing = |failure| MockTopology { failure: Some(failure), ..MockTopology::ring() };
    for kind in KINDS {
        let (controller, api) = (Controller::start(&[]), MockRestApi::serve(MockTopology::ring()));
        let sync = Logged::spawn(&mut sync(&controller, kind, &api, &[]));
        sync.until("the topology is in sync", || links(&controller) == RING);
        let before = controller.client.topology().unwrap();
        for mock in [
            MockTopology::default(),
            MockTopology { cables: Vec::new(), ..MockTopology::ring() },
            MockTopology { switches: Vec::new(), ..MockTopology::ring() },
            MockTopology { unlisted: all(), ..MockTopology::ring() },
            MockTopology { inactive: all(), ..MockTopology::ring() },
            MockTopology { disconnected: vec![1, 2, 3], dead_ports: all(), ..MockTopology::ring() },
            failing("503 Service Unavailable\r\n\r\n"),
            failing("200 OK\r\n\r\n"),
            failing("200 OK\r\n\r\n{}"),
            failing("200 OK\r\n\r\n<html>Log in</html>"),
            failing("200 OK\r\nContent-Length: 999\r\n\r\n{\"links\": ["),
            MockTopology::ring(),
        ] {
            api.change(|present| *present = mock);
            assert_eq!(controller.client.topology().unwrap(), before, "{kind}: {}", sync.log());
        }
        assert!(
            sync.log().contains("503 Service Unavailable")
                && sync.log().ends_with("in step again\n")
        );
    }
}

#[test]
fn every_ethernet_speed_is_read_in_the_unit_that_the_controller_uses_for_it() {
    let gigabits = [1, 5, 10, 20, 25, 40, 50, 56, 100, 200, 400, 800, 1000, 1600];
    let megabits = Vec::from_iter([10, 100, 2500].into_iter().chain(gigabits.map(|it| it * 1000)));
    let cables = (1..).zip(&megabits).map(|(port, &speed)| ((1, port), (2, port), speed)).collect();
    let api = MockRestApi::serve(MockTopology {
        switches: vec![1, 2],
        cables,
        ..MockTopology::default()
    });
    for kind in KINDS {
        let controller = Controller::start(&[]);
        Run(sync(&controller, kind, &api, &["--once"]).output().unwrap()).text();
        let links = controller.client.topology().unwrap().topology.unwrap().links;
        let mut read = Vec::from_iter(links.iter().map(|link| link.capacity_bps / 1_000_000));
        read.sort_unstable_by_key(|speed| megabits.iter().position(|it| it == speed));
        assert_eq!(read, megabits, "{kind}");
    }
}

#[test]
fn a_line_rate_is_kept_and_a_ports_speed_raises_the_capacity_no_further() {
    let own = "
        nodes: [{name: s1}, {name: s2}]
        links: [{from: s1, to: s2, capacity: 1G, line_rate: 2G, from_port: 2, to_port: 1}]";
    for kind in KINDS {
        let controller = Controller::with_topology(own, &[]);
        let api = MockRestApi::serve(MockTopology::ring());
        Run(sync(&controller, kind, &api, &["--once"]).output().unwrap()).text();
        assert_eq!(links(&controller), ["s1-s2 2G up", "s1-s3 10G up", "s2-s3 10G up"], "{kind}");
        let first = controller.client.topology().unwrap().topology.unwrap().links.remove(0);
        assert_eq!(first.line_rate_bps, Some(2_000_000_000));
    }
}

#[test]
fn a_stand_in_is_known_by_its_port_s_name_and_has_no_speed() {
    let own = "
        nodes: [{name: s1}, {name: s2}, {name: s3}]
        links:
          - {from: s1, to: s2, capacity: 1G, from_port: 2, to_port: 1}
          - {from: s1, to: s3, capacity: 1G, from_port: eth3, to_port: enp129s0f1np1}
          - {from: s2, to: s3, capacity: 1G, from_port: uplink-to-the-third, to_port: 2}";
    let names = vec![
        ((1, 2), "via-eth2"),
        ((2, 1), "via-eth1"),
        ((1, 3), "via-eth3"),
        ((3, 1), "via-enp129s0f1np1"),
        ((2, 3), "uplink-to-the-third"),
    ];
    for kind in KINDS {
        let controller = Controller::with_topology(own, &[]);
        let api = MockRestApi::serve(MockTopology { names: names.clone(), ..MockTopology::ring() });
        let once = || Run(sync(&controller, kind, &api, &["--once"]).output().unwrap()).text();
        once();
        assert_eq!(links(&controller), ["s1-s2 1G up", "s1-s3 1G up", "s2-s3 10G up"], "{kind}");
        api.topology().dead_ports = vec![(3, 1)];
        assert_eq!(once(), "s1-s3 is down\n");
    }
}

#[test]
fn a_link_that_onos_removes_is_down_unless_it_was_never_listed() {
    let own = "
        nodes: [{name: s1}, {name: s2}]
        links: [{name: leased, from: s1, to: s2, capacity: 1G, from_port: 9, to_port: 9}]";
    let (controller, api) =
        (Controller::with_topology(own, &[]), MockRestApi::serve(MockTopology::ring()));
    let sync = Logged::spawn(&mut sync(&controller, "onos", &api, &["--inactive-ms=40"]));
    let expect = |ring: [&str; 3]| {
        let lines = [&["leased 1G up"], &ring[..]].concat();
        sync.until(&format!("ONOS gives {lines:?}"), || links(&controller) == lines);
    };
    expect(RING);
    api.change(|mock| mock.deleted_ports = vec![(2, 1)]);
    expect(["s1-s2 10G down", "s1-s3 10G up", "s2-s3 10G up"]);
    api.change(|mock| *mock = MockTopology { unlisted: vec![(2, 3)], ..MockTopology::ring() });
    expect(["s1-s2 10G up", "s1-s3 10G up", "s2-s3 10G down"]);
    api.change(|mock| *mock = MockTopology::ring());
    expect(RING);

    // A controller that lists no link at all is not running LLDP.
    api.change(|mock| mock.unlisted = vec![(1, 2), (2, 3), (1, 3)]);
    api.change(|_| ());
    assert_eq!(sync.log().matches(" is down").count(), 2, "{}", sync.log());
}

/// Returns a lab, and a mock REST API that describes it correctly.
fn lab_and_api() -> (Testbed, MockRestApi) {
    let bed = Testbed::up(TRIANGLE, |options| options.bfd_ms = None);
    for link in ["a-b", "a-c", "b-c"] {
        bed.await_cabling(link, Cabling::Verified);
    }
    let cables = [((1, 101), (2, 101)), ((1, 102), (3, 101)), ((2, 102), (3, 102))];
    let cables = cables.map(|(near, far)| (near, far, 10_000)).into();
    (bed, MockRestApi::serve(MockTopology { cables, ..MockTopology::ring() }))
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn sync_says_when_the_other_controller_doubts_a_link_that_hellos_cross() {
    let (bed, api) = lab_and_api();
    let (truth, before) = (api.topology().clone(), bed.client.topology().unwrap().topology);
    let start =
        |kind| Logged::spawn(&mut sync_to(&bed.server(), kind, &api, &["--inactive-ms=40"]));
    let crossing = "but the agents' hellos cross it both ways";

    let kytos = start("kytos");
    api.change(|mock| (mock.dead_ports, mock.inactive) = (vec![(2, 101)], vec![(2, 102)]));
    kytos.await_log(&format!("Kytos lists a port of a-b as dead, {crossing}"));
    kytos.await_log(&format!("Kytos lists b-c as inactive, {crossing}"));
    bed.await_link("a-b", LinkState::Down);
    api.change(|mock| mock.disconnected = vec![2]);
    assert!(!kytos.log().contains("no longer disagree"), "{}", kytos.log());
    api.change(|mock| *mock = truth.clone());
    kytos.await_log("Kytos and the agents no longer disagree about a-b");
    bed.await_links().unwrap();
    assert_eq!(kytos.log().matches("a-b as dead").count(), 1);
    drop(kytos);

    // Neither a missing link nor a cable that hellos contradict changes anything.
    let onos = start("onos");
    api.change(|_| ());
    api.change(|mock| (mock.deleted_ports, mock.unlisted) = (vec![(1, 101)], vec![(2, 102)]));
    onos.await_log(&format!("ONOS does not list a port of a-b, {crossing}"));
    onos.await_log(&format!("ONOS does not list b-c as a link, {crossing}"));
    api.change(|mock| mock.cables[1].1 = (3, 8));
    onos.await_log("to port 8 of s3, as the agents' hellos show that one of those ports belongs to the link a-c");
    assert!(!onos.log().contains(" is down"), "{}", onos.log());
    assert_eq!(bed.client.topology().unwrap().topology, before);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn a_failure_that_kytos_missed_is_named_and_outlives_the_agents() {
    let (bed, api) = lab_and_api();
    let once = || Run(sync_to(&bed.server(), "kytos", &api, &["--json"]).output().unwrap()).json();
    bed.cut("a-b", Cut::Carrier).unwrap();
    bed.sh("nft 'table netdev t { chain c { type filter hook egress device l2a priority 0; policy drop; }; }'");
    bed.await_link("a-b", LinkState::Down);
    bed.await_cabling("b-c", Cabling::OneWay);
    let with_agents = once();
    bed.agents().for_each(|agent| bed.kill(agent).unwrap());
    wait_until("the agents are gone", || bed.client.topology().unwrap().agents.is_empty());
    for done in [once(), with_agents] {
        assert_eq!(done["changes"], serde_json::json!([]));
        for (position, link) in ["a-b", "b-c"].into_iter().enumerate() {
            let said = done["disagreements"][position].as_str().unwrap_or_default();
            let words = format!("Kytos lists {link} as active, but the agents found it broken");
            assert!(said.starts_with(&words), "{done:#}");
        }
    }
}

#[test]
fn what_the_operator_wrote_is_kept_and_credentials_come_from_variables_or_a_file() {
    let own = "
        nodes: [{name: paris, datapath_id: 0x1, cpu: 7}, {name: s2}, {name: aside}]
        links: [{name: leased, from: s2, to: paris, capacity: 2G, tau: 0.5, from_port: s2-eth1, to_port: 2}]";
    let controller = Controller::with_topology(own, &[]);
    let api = MockRestApi::serve(MockTopology {
        authorization: Some("Basic b25vczpyb2Nrcw=="),
        ..MockTopology::ring()
    });
    let once = |args: &[&str]| {
        sync(&controller, "onos", &api, &[&["--json", "--keep-capacities"], args].concat())
    };
    let wrong = [("SIDESTEP_SYNC_USER", "onos"), ("SIDESTEP_SYNC_PASSWORD", "hunter2")];
    let error = Run(once(&[]).envs(wrong).output().unwrap()).error();
    assert!(
        error.contains("401 Unauthorized: check the credentials") && !error.contains("hunter2")
    );
    let done =
        Run(once(&[]).envs(wrong).env("SIDESTEP_SYNC_PASSWORD", "rocks").output().unwrap()).json();
    assert_eq!(done["changes"].as_array().unwrap().len(), 3);
    assert_eq!(links(&controller), ["leased 2G up", "paris-s3 10G up", "s2-s3 10G up"]);
    let known = controller.client.topology().unwrap().topology.unwrap();
    assert_eq!(
        (&known.nodes[..3], &known.links[..1]),
        (&topology(own).nodes[..], &topology(own).links[..])
    );

    for (secret, header) in
        [("onos:rocks\r\n", "Basic b25vczpyb2Nrcw=="), ("token\n", "Bearer token")]
    {
        api.topology().authorization = Some(header);
        let secret = file(secret);
        let again = once(&["--credentials", secret.path().to_str().unwrap()]).output().unwrap();
        assert_eq!(Run(again).json()["changes"], serde_json::json!([]));
    }
}

#[test]
fn inspect_and_convert_read_the_replies_from_a_file() {
    let saved = |paths: &[&str]| {
        file(
            &paths
                .iter()
                .map(|path| MockTopology::ring().reply(path).unwrap().to_string())
                .collect::<String>(),
        )
    };
    let onos = saved(&["/onos/v1/links", "/onos/v1/devices", "/onos/v1/devices/ports"]);
    let converted = [onos, saved(&["/api/kytos/topology/v3/"])].map(|file| {
        let path = file.path().to_str().unwrap();
        let summary = sidestep(&["inspect", path, "--json"]).json();
        assert_eq!(
            ["nodes", "links", "bridges"].map(|key| summary[key].as_u64().unwrap()),
            [3, 3, 0]
        );
        sidestep(&["convert", path, "--json"]).json()
    });
    assert_eq!(converted[0], converted[1]);
    let first = r#"{"from":"s1","to":"s2","capacity":"10G","from_port":"2","to_port":"1"}"#;
    assert_eq!(converted[0]["links"][0].to_string(), first);

    let one_way = r#"{"src": {"port": "[eth9](9)", "device": "of:0000000000000001"}, "dst": {"port": "1", "device": "x"}}"#;
    let text = std::fs::read_to_string(saved(&["/onos/v1/links"]).path()).unwrap();
    let links = file(&text.replacen('[', &format!("[{one_way},"), 1));
    let path = links.path().to_str().unwrap();
    let error = sidestep(&["inspect", path]).error();
    assert!(error.contains("use --default-capacity"), "{error}");
    assert!(
        error.contains("port 9 of 0000000000000001 to port 1 of x, as it is listed one way only")
    );
    assert_eq!(sidestep(&["inspect", path, "--default-capacity=1G", "--json"]).json()["links"], 3);
}
