//! Tests that events and changes are kept, across crashes and takeovers, and within limits.

use std::path::Path;

use serde_json::{Value, json};
use sidestep_proto::v1::{self, event::Kind};

use crate::harness::*;

const LINE: &str = "networks:
  - {name: line, tenant: acme, nodes: [{name: A, at: a}, {name: B, at: b}],
     links: [{from: A, to: B, bandwidth: 10M}]}";

fn start(state: &str, args: &[&str]) -> Controller {
    let controller = Controller::with_topology(SQUARE, &[&["--state", state], args].concat());
    wait_until("the controller leads", || controller.client.topology().is_ok());
    controller
}

fn in_folder(state: &Path, args: &[&str]) -> Controller {
    start(state.to_str().unwrap(), args)
}

fn history(controller: &Controller, args: &[&str]) -> Vec<Value> {
    let mut listed = controller.sidestep(&[&["history", "--json"], args].concat()).json();
    serde_json::from_value(listed["events"].take()).unwrap()
}

fn actions(events: &[Value]) -> Vec<&str> {
    events.iter().filter_map(|event| event["change"]["action"].as_str()).collect()
}

fn apply(controller: &Controller, requests: &str, note: &str) {
    let requests = file(requests);
    controller
        .sidestep(&["apply", "--update", "--note", note, requests.path().to_str().unwrap()])
        .text();
}

/// Makes a change of each kind, kills the controller, and reads the changes from the next one.
fn each_change_outlasts_a_crash(state: &str) {
    let controller = start(state, &[]);
    apply(&controller, LINE, "order 7");
    apply(&controller, LINE, "this changes nothing");
    apply(&controller, &LINE.replace("10M", "20M"), "upgrade");
    let first_sequence = controller.client.topology().unwrap().last_sequence;
    for args in [
        &["drain", "a-b"][..],
        &["drain", "a-b", "--undo"],
        &["reoptimise"],
        &["report", "c-d", "down"],
        &["rename", "link", "c-d", "south"],
        &["release", "line", "--note", "contract ended"],
    ] {
        controller.sidestep(args).text();
    }
    let before = controller.sidestep(&["events", "--json"]).json();
    drop(controller);

    let controller = start(state, &[]);
    let all = history(&controller, &[]);
    assert_eq!(json!(all), before["events"]);
    let kinds =
        ["create", "update", "drain", "undrain", "reoptimise", "report", "set-topology", "release"];
    assert_eq!(actions(&all), kinds);
    let update = all.iter().find(|event| event["change"]["action"] == "update").unwrap();
    let resized = json!([{"field": "links[A-B].bandwidth", "before": "10M", "after": "20M"}]);
    let expected = json!({"author": "127.0.0.1", "note": "upgrade", "action": "update", "differences": resized});
    assert_eq!(update["change"], expected);

    for filter in [&["line"][..], &["--tenant", "acme"]] {
        assert_eq!(
            actions(&history(&controller, filter)),
            ["create", "update", "reoptimise", "release"]
        );
    }
    assert_eq!(actions(&history(&controller, &["--link", "south"])), ["report"]);
    assert_eq!(actions(&history(&controller, &["--switch", "b"])), ["drain", "undrain"]);
    assert_eq!(history(&controller, &["--limit", "2"]), all[all.len() - 2..]);
    let time = (update["time_unix_micros"].as_f64().unwrap() / 1e6).to_string();
    let (earlier, later) =
        (history(&controller, &["--until", &time]), history(&controller, &["--since", &time]));
    assert_eq!((&later[0], [earlier, later.clone()].concat()), (update, all.clone()));
    let text = controller.sidestep(&["history", "line"]).text();
    assert!(text.starts_with("20") && text.contains("links[A-B].bandwidth: 10M -> 20M"), "{text}");
    assert!(text.contains("released by 127.0.0.1: contract ended"), "{text}");

    // A watcher resumes where it was, and is told of no gap.
    let mut events = controller.client.events(Some(first_sequence)).unwrap();
    controller.client.report("south", v1::LinkState::Up).unwrap();
    let rest = history(&controller, &[]).split_off(first_sequence as usize);
    for expected in rest {
        assert_eq!(sidestep_proto::json::event(&events.next(TIMEOUT).unwrap().unwrap()), expected);
    }
}

#[test]
fn each_change_is_recorded_with_its_author_and_outlasts_a_crash_in_sqlite() {
    each_change_outlasts_a_crash(tempfile::tempdir().unwrap().path().to_str().unwrap());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_change_is_recorded_with_its_author_and_outlasts_a_takeover_in_postgresql() {
    each_change_outlasts_a_crash(&Postgres::start().url);
}

#[test]
fn a_report_covers_every_network_in_pages_and_calls_what_no_agent_saw_unknown() {
    let controller = Controller::with_topology(SQUARE, &["--no-reroute", "--network-metrics=2"]);
    let template = point_to_point("n", "a", "b", "bandwidth: 1k, protection: none");
    let named = |number| v1::NetworkSpec { name: format!("={number:03}"), ..template.clone() };
    controller.client.embed(request((0..600).map(named))).unwrap();
    controller.client.report("a-b", v1::LinkState::Down).unwrap();
    controller.client.release("=000").unwrap();

    let report = controller.sidestep(&["availability", "--json"]).json();
    let networks = report["networks"].as_array().unwrap();
    assert_eq!(networks.len(), 600);
    for network in networks {
        assert!(network["up_seconds"] == 0.0 && network["unknown_seconds"].as_f64() > Some(0.0));
        assert_eq!(network["outages"][0]["cause"], "the link a-b is down: reported");
    }
    assert!(networks[0]["down_seconds"].as_f64() < networks[599]["down_seconds"].as_f64());
    let csv = controller.sidestep(&["availability", "=000", "--csv"]).text();
    assert!(csv.starts_with("name,tenant,availability,") && csv.contains("\n'=000,,0.0,"), "{csv}");
    let before = controller.sidestep(&["availability", "--until", "1h", "--json"]).json();
    assert_eq!(before["networks"], json!([]));
    assert!(controller.sidestep(&["availability", "nobody"]).error().contains("nobody"));

    let metrics = curl(&[&format!("{}/metrics", controller.server)]);
    let status = r#"sidestep_network_status{network="=002",tenant="",status="down"} 1"#;
    assert!(metrics.contains(status) && !metrics.contains("=003"), "{metrics}");
    assert!(metrics.contains("sidestep_networks_without_metrics 597"), "{metrics}");
}

#[test]
fn the_oldest_events_go_once_the_history_is_too_large_and_a_watcher_is_told() {
    let state = tempfile::tempdir().unwrap();
    let controller = in_folder(state.path(), &["--history-megabytes=1"]);
    let template = point_to_point("n", "a", "b", "bandwidth: 1k");
    for round in 0..300 {
        let description = format!("{round:x<4000}");
        update(&controller.client, v1::NetworkSpec { description, ..template.clone() }).unwrap();
    }
    wait_until("the oldest are deleted", || history(&controller, &[]).len() < 130);
    drop(controller);

    let controller = in_folder(state.path(), &[]);
    let oldest = history(&controller, &[])[0]["sequence"].as_u64().unwrap();
    let mut events = controller.client.events(Some(5)).unwrap();
    let [missed, next] = [(); 2].map(|()| events.next(TIMEOUT).unwrap().unwrap());
    assert_eq!(missed.kind, Some(Kind::Missed(v1::EventsMissed { count: oldest - 6 })));
    assert_eq!(next.sequence, oldest);
}

#[test]
fn changes_go_on_while_the_history_is_damaged_and_are_recorded_once_it_is_removed() {
    let state = tempfile::tempdir().unwrap();
    let damaged = state.path().join("history.db");
    std::fs::write(&damaged, [0x55; 8192]).unwrap();
    let controller = in_folder(state.path(), &[]);
    apply(&controller, LINE, "during the fault");
    let complains =
        || controller.sidestep(&["doctor"]).findings().contains("history cannot be written");
    assert!(complains());
    assert!(controller.sidestep(&["history"]).error().contains("the history cannot be read"));
    assert_eq!(std::fs::read(&damaged).unwrap(), [0x55; 8192]);

    std::fs::remove_file(damaged).unwrap();
    wait_until("the history works again", || !complains());
    assert_eq!(history(&controller, &["line"])[0]["change"]["note"], "during the fault");
}

#[test]
fn an_outage_that_both_agents_report_late_counts_once_and_for_its_whole_length() {
    let controller = Controller::with_topology(SQUARE, &["--no-reroute"]);
    let [a, b, _c, _d] = ["a", "b", "c", "d"].map(|it| MockAgent::connect(&controller, it, true));
    for (name, link) in [
        ("bare", "from_port: p, to_port: p, protection: none"),
        ("gold", "from_port: q, to_port: q"),
    ] {
        embed(
            &controller.client,
            point_to_point(name, "a", "b", &format!("bandwidth: 1M, {link}")),
        );
    }
    let report =
        |name| controller.sidestep(&["availability", name, "--json"]).json()["networks"][0].take();
    let seconds = |name, key: &str| report(name)[key].as_f64().unwrap();
    wait_until("both have been up for a while", || seconds("gold", "up_seconds") > 2.0);

    for agent in [&a, &b] {
        agent.report("a-b", &[(false, 1900), (true, 700)]);
    }
    wait_until("the outage is known", || report("bare")["outage_count"] == 1);
    assert!((seconds("bare", "down_seconds") - 1.2).abs() < 0.001, "{}", report("bare"));
    assert!(seconds("gold", "down_seconds") == 0.0 && seconds("gold", "on_bypass_seconds") >= 1.2);
    wait_until("the bypass is left", || {
        seconds("gold", "on_bypass_seconds") == seconds("gold", "on_bypass_seconds")
    });

    // Each end hides the other's changes while it holds the link down, and so does a client.
    b.report("a-b", &[(false, 0)]);
    await_status(&controller.client, "bare", v1::Status::Down);
    for state in ["down", "up"] {
        controller.sidestep(&["report", "a-b", state]).text();
    }
    // A message on the same stream shows when the one before it has been taken.
    a.report("a-b", &[(false, 30), (true, 20)]);
    a.report("a-d", &[(false, 0)]);
    wait_until("a's reports are taken", || !history(&controller, &["--link", "a-d"]).is_empty());
    b.report("a-b", &[(true, 40), (false, 30), (true, 20)]);
    await_status(&controller.client, "bare", v1::Status::Unprotected);
    let events = history(&controller, &["--link", "a-b"]);
    assert_eq!(actions(&events), ["report", "report"]);
    let count = |state: &str| events.iter().filter(|event| event["state"] == state).count();
    assert_eq!([count("down"), count("up")], [3, 3], "{events:#?}");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_event_from_while_the_database_is_away_is_stored_by_the_next_term() {
    let mut database = Postgres::start();
    let controller = start(&database.url, &[]);
    let agent = MockAgent::connect(&controller, "a", true);
    let mut events = controller.client.events(None).unwrap();
    database.stop();
    agent.report("a-b", &[(false, 0), (true, 0)]);
    events_until(&mut events, |it| matches!(it, Kind::Link(_)));
    wait_until("the lease lapses", || controller.client.topology().is_err());
    database.restart(&[]);
    wait_until("the controller leads again", || controller.client.topology().is_ok());
    wait_until("the cut is in the history", || history(&controller, &["--link", "a-b"]).len() == 2);
}
