//! Tests of optimised plans, their summary and their report, offline and on a controller.

use serde_json::{Value, json};
use sidestep_proto::v1;

use crate::harness::*;

const RING: &str = "from,to,capacity\na,b,100M\nb,c,100M\nc,d,100M\nd,a,100M\n";

/// Returns more demands than the ring can protect, with those that take two hops first.
fn demands() -> String {
    let ends =
        |number: usize| if number < 30 { "a,c" } else { ["a,b", "b,c", "c,d", "d,a"][number % 4] };
    let rows = (0..70).map(|number| format!("<n{number}>,{},5M\n", ends(number)));
    format!("network,from,to,bandwidth\n{}", String::from_iter(rows))
}

fn plan(options: &[&str]) -> Run {
    let files = [file(RING), file(&demands())];
    let [topology, requests] = files.each_ref().map(|it| it.path().to_str().unwrap());
    sidestep(&[&["plan", "--topology", topology, "--requests", requests], options].concat())
}

fn protected(networks: &Value) -> usize {
    networks["networks"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["planned_status"] == "protected")
        .count()
}

#[test]
fn an_optimised_plan_reaches_its_bound_where_file_order_protects_a_quarter_as_much() {
    assert_eq!(plan(&["--json", "--summary"]).json()["summary"]["protected"]["networks"], 10);
    let optimised = plan(&["--json", "--optimise"]).json();
    let summary = &optimised["summary"];
    assert_eq!(summary["protected"], json!({ "networks": 40, "bandwidth": 200_000_000 }));
    assert!(protected(&optimised) == 40 && summary["gap"].as_f64().unwrap() < 0.01, "{summary}");
    assert_eq!(
        summary["rejections"],
        json!([{ "cause": "batch", "networks": 30, "bandwidth": 150_000_000 }])
    );
}

#[test]
fn a_large_plan_prints_only_its_summary_unless_asked() {
    let (short, long) = (plan(&[]).text(), plan(&["--all"]).text());
    assert!(
        short.lines().count() < 25 && short.contains("no path has the bandwidth  40"),
        "{short}"
    );
    assert!(
        long.contains("<n69>: rejected") && long.ends_with(short.split_once("\n\n").unwrap().1)
    );
}

#[test]
fn a_report_has_the_map_and_the_failures_and_replaces_only_a_report() {
    let page = file("");
    let path = page.path().to_str().unwrap();
    (0..2).for_each(|_| _ = plan(&["--report", path]).text());
    let html = std::fs::read_to_string(path).unwrap();
    assert_eq!(html.matches("<path class=\"full unprotected\"").count(), 4);
    assert!(html.contains("&lt;n0&gt;") && !html.contains("<n0>") && !html.contains("http"));
    assert!(
        plan(&["--report", file("notes").path().to_str().unwrap()])
            .error()
            .contains("is not a report")
    );
}

#[test]
fn a_controller_takes_an_optimised_plan_for_new_networks() {
    let (controller, requests) = (Controller::with_topology(RING, &[]), file(&demands()));
    let apply = |options: &[&str]| {
        let path = requests.path().to_str().unwrap();
        controller.sidestep(&[&["apply", path, "--optimise", "--json"], options].concat())
    };
    assert_eq!(protected(&apply(&["--dry-run"]).json()), 40);
    assert_eq!(controller.client.networks().unwrap(), []);
    for _ in 0..2 {
        assert_eq!(protected(&apply(&[]).json()), 40);
        assert_eq!(protected(&controller.sidestep(&["list", "--json"]).json()), 40);
    }
    let update = v1::EmbedRequest { update: true, optimise_seconds: 1, ..Default::default() };
    assert!(
        controller.client.embed(update).unwrap_err().to_string().contains("is for new networks")
    );
}

#[test]
fn explain_gives_the_capacity_that_would_admit_a_rejected_network() {
    let files = [file("from,to,capacity,tau\na,b,10G,0.5"), file("from,to,bandwidth\na,b,6G")];
    let [topology, requests] = files.each_ref().map(|it| it.path().to_str().unwrap());
    let error =
        sidestep(&["explain", "a-b", "--topology", topology, "--requests", requests]).error();
    assert!(error.contains("add 2G to a-b, for a capacity of 12G"), "{error}");
}
