//! Tests that path constraints and link attributes pass from a file to the store and back, and that
//! a batch of updates is judged as a whole.

use serde_json::json;
use sidestep_proto::v1::{self, outcome, rejection::Cause};

use crate::harness::*;

const METRO: &str = "
tau: 0.5
nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 10G, latency: 9ms, risk_groups: [north]}
  - {from: a, to: c, capacity: 1G, latency: 500us, risk_groups: [north, river]}
  - {from: c, to: b, capacity: 1G, latency: 1ms}
  - {from: a, to: d, capacity: 1G, latency: 2ms}
  - {from: d, to: b, capacity: 1G, latency: 2ms}
";

fn rejection(outcome: &v1::Outcome) -> Option<Cause> {
    match outcome.result.as_ref()? {
        outcome::Result::Rejection(rejection) => Some(rejection.cause()),
        outcome::Result::Network(_) => None,
    }
}

#[test]
fn a_sheet_and_a_native_file_say_the_same_and_convert_loses_none_of_it() {
    let sheet = file(
        "from,to,capacity,Latency (ms),SRLG\na,b,10G,9,north\na,c,1G,0.5,north;river\nc,b,1G,1,\na,d,1G,2,\nd,b,1G,2,\n",
    );
    let convert = |file: &tempfile::NamedTempFile| {
        sidestep(&["convert", file.path().to_str().unwrap()]).text()
    };
    assert_eq!(topology(&convert(&sheet)).links, topology(METRO).links);
    assert_eq!(topology(&convert(&file(METRO))), topology(METRO));

    let requests =
        file("from,to,bandwidth,max_latency,survives\na,b,1M,6ms,switch;risk-group\na,b,1M,1ms,\n");
    let [topology, requests] = [&sheet, &requests].map(|file| file.path().to_str().unwrap());
    let plan = sidestep(&["plan", "--topology", topology, "--requests", requests, "--json"]).json();
    let (route, refused) = (&plan["networks"][0]["links"][0], &plan["networks"][1]);
    assert_eq!(
        [&route["latency_ms"], &route["hops"][0]["forward"]],
        [&json!(1.5), &json!(["a-d", "d-b"])]
    );
    assert_eq!([&refused["cause"], &refused["cut_short"]], [&json!("terms"), &json!(false)]);
    let unread = sidestep_formats::read_requests(requests).unwrap_err().to_string();
    assert!(unread.contains("cannot pass on"), "{unread}");
}

#[test]
fn constraints_outlast_a_restart_and_one_that_a_repair_breaks_is_reported() {
    let state = tempfile::tempdir().unwrap();
    let args = ["--state", state.path().to_str().unwrap(), "--hold-time-ms=0"];
    let controller = Controller::with_topology(METRO, &args);
    let first = embed(
        &controller.client,
        point_to_point("first", "a", "b", "bandwidth: 1M, max_latency: 2ms"),
    );
    let unknown =
        request([point_to_point("second", "a", "b", "bandwidth: 1M, diverse_from: frist")]);
    assert!(
        controller
            .client
            .embed(unknown)
            .unwrap_err()
            .message
            .contains("no network named \"frist\"")
    );
    let second = embed(
        &controller.client,
        point_to_point("second", "a", "b", "bandwidth: 1M, diverse_from: first"),
    );
    assert_eq!([path(&first), path(&second)], [["a-c", "c-b"], ["a-d", "d-b"]]);
    let slower = topology(&METRO.replace("latency: 1ms", "latency: 3ms"));
    assert!(controller.client.set_topology(slower).unwrap_err().message.contains("break a limit"));
    drop(controller);

    let controller = Controller::start(&args);
    let client = &controller.client;
    assert_eq!(client.topology().unwrap().topology, Some(topology(METRO)));
    assert_eq!(client.network("first").unwrap().spec, first.spec);
    let broken = || client.network("first").unwrap().broken_limits;
    client.report("c-b", v1::LinkState::Down).unwrap();
    wait_until("the breach shows", || broken().iter().any(|limit| limit.contains("max_latency")));
    client.report("c-b", v1::LinkState::Up).unwrap();
    wait_until("the network meets its constraints again", || broken().is_empty());
    assert_eq!(path(&client.network("first").unwrap()), ["a-c", "c-b"]);
}

#[test]
fn updates_are_judged_by_their_end_state() {
    let controller = Controller::with_topology(
        "{tau: 1, nodes: [{name: a}, {name: b}], links: [{from: a, to: b, capacity: 10}]}",
        &[],
    );
    let client = &controller.client;
    let sized = |rates: [u32; 2]| {
        [("p", rates[0]), ("q", rates[1])]
            .map(|(name, rate)| point_to_point(name, "a", "b", &format!("bandwidth: {rate}")))
    };
    let update = |rates, all_or_nothing| {
        let outcomes = client.embed(v1::EmbedRequest {
            update: true,
            all_or_nothing,
            ..request(sized(rates))
        });
        outcomes.unwrap().iter().map(rejection).collect::<Vec<_>>()
    };
    let rates =
        || Vec::from_iter(client.networks().unwrap().iter().map(|it| it.links[0].bandwidth_bps));
    assert_eq!(update([2, 8], true), [None, None]);
    assert_eq!((update([8, 2], false), rates()), (vec![None, None], vec![8, 2]));
    assert_eq!(
        (update([1, 10], true), rates()),
        (vec![Some(Cause::Batch), Some(Cause::Bandwidth)], vec![8, 2])
    );
    assert_eq!((update([1, 10], false), rates()), (vec![None, Some(Cause::Bandwidth)], vec![1, 2]));
}

#[test]
fn the_simulator_breaks_fewer_networks_that_have_asked_to_survive() {
    for (fail, survives) in [("switches", "switch"), ("risk-groups", "risk-group")] {
        let common = "simulate --scenario cost239 --strategies elastic --arrival-rates 3 --runs 1 --duration 4000 --audit --json";
        let rate = |more: &[&str]| {
            let args = [&Vec::from_iter(common.split(' ')), &["--fail", fail][..], more].concat();
            sidestep(&args).json()["results"][0]["expected_failure_rate"].as_f64().unwrap()
        };
        assert!(4.0 * rate(&["--survives", survives]) < rate(&[]));
    }
    assert!(
        sidestep(&["simulate", "--strategies", "hbm", "--fail", "switches"])
            .error()
            .contains("hbm knows only")
    );
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_the_page_shows_what_a_network_is_exposed_to_and_what_a_duct_or_a_switch_would_take()
{
    let controller = Controller::with_topology(METRO, &[]);
    embed(
        &controller.client,
        point_to_point("n", "a", "b", "bandwidth: 1M, survives: [risk-group], avoid: [d]"),
    );
    let browser = Browser::open(&format!("{}/#network=n", controller.server));
    browser.await_text("#detail", "It may not survive north");
    browser.await_text("#detail", "a-b is exposed: only the link is protected");
    browser.click("#detail .fault a");
    browser.await_text("#detail", "risk groupnorthLinks: a-b, a-cIf it failed nowGo down (1): n");
    browser.go("link=a-c");
    browser.await_text("#detail", "Latency0.5 msFails witha, c, north, river");
    browser.go("switch=c");
    browser.await_text("#detail", "Links: a-c, c-bIf it failed nowGo down (0)");
}
