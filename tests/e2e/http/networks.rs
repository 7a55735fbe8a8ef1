//! Tests of the routes under `/v1/networks`.

use serde_json::{Value, json};
use sidestep_proto::v1;

use crate::harness::*;

pub(super) fn line(bandwidth: &str) -> Value {
    json!({
        "nodes": [{ "name": "A", "at": "a" }, { "name": "B", "at": "b" }],
        "links": [{ "from": "A", "to": "B", "bandwidth": bandwidth }],
    })
}

#[test]
#[ignore = "needs curl"]
fn a_network_is_created_resized_read_and_deleted() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let (http, url, name) = (Http::new(&controller.server), "/v1/networks/a%2F%C3%A9%201", "a/é 1");
    let bandwidth = |answer: Answer| answer.json()["links"][0]["bandwidth"].take();
    assert_eq!(bandwidth(http.put(&format!("{url}?dry_run=true"), &line("1M"))), 1_000_000);
    http.get(url).error(404, "NOT_FOUND");
    assert_eq!(bandwidth(http.put(url, &line("1M"))), 1_000_000);

    let (mut larger, description) = (line("2M"), "a \"line\": #1\nof\u{85}two \u{2028}\u{7f}🙂");
    (larger["name"], larger["description"]) = (name.into(), description.into());
    assert_eq!(bandwidth(http.put(url, &larger)), 2_000_000);
    assert_eq!(controller.client.network(name).unwrap().spec.unwrap().description, description);
    assert_eq!(http.get(url).json(), controller.sidestep(&["show", name, "--json"]).json());

    assert_eq!(http.send("DELETE", url, None).json(), json!({ "released": [name] }));
    http.send("DELETE", url, None).error(404, "NOT_FOUND");
    assert_eq!(http.get("/v1/networks").json(), json!({ "networks": [] }));
}

#[test]
#[ignore = "needs curl"]
fn the_list_has_every_page_as_the_command_line_prints_it() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let spec = point_to_point("n", "a", "b", "bandwidth: 1k");
    let specs = (0..1001).map(|n| v1::NetworkSpec { name: n.to_string(), ..spec.clone() });
    controller.client.embed(request(specs)).unwrap();
    let listed = Http::new(&controller.server).get("/v1/networks").json();
    assert_eq!(listed["networks"][1000]["name"], "1000");
    assert!(listed == controller.sidestep(&["list", "--json"]).json());
}

#[test]
#[ignore = "needs curl"]
fn a_rejection_or_a_mistake_says_why_and_leaves_the_network_as_it_was() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let (http, url) = (Http::new(&controller.server), "/v1/networks/n");
    http.put(url, &line("1M")).json();
    let before = http.get(url).json();

    let rejected = http.put(url, &line("1T"));
    assert!(rejected.body.contains(r#""cause":"bandwidth""#), "{rejected:?}");
    assert!(rejected.error(409, "FAILED_PRECONDITION").contains("A-B"));
    let with = |key: &str, value: Value| {
        let mut network = line("2M");
        network[key] = value;
        network
    };
    for (body, start) in [
        (line("fast"), "links[0].bandwidth: "),
        (with("nodes", json!([{ "name": "A", "at": "z" }, { "name": "B" }])), "nodes[0].at: "),
        (with("name", "m".into()), r#"name: is "m" in the body, and "n" in the path"#),
        (with("source", 1.into()), "source: unknown field"),
        (json!([]), "the body must be one network"),
    ] {
        let message = http.put(url, &body).error(400, "INVALID_ARGUMENT");
        assert!(message.starts_with(start), "{message}");
    }
    http.put("/v1/networks/n?dryrun=true", &line("2M")).error(400, "INVALID_ARGUMENT");
    http.send("DELETE", "/v1/networks/n?dry_run=true", None).error(400, "INVALID_ARGUMENT");
    http.get("/v1/networks/%FF").error(400, "INVALID_ARGUMENT");
    assert_eq!(http.get(url).json(), before);
}

#[test]
#[ignore = "needs curl"]
fn a_lan_is_put_and_read_with_its_sites() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let (http, url) = (Http::new(&controller.server), "/v1/networks/shops");
    let site = |name, at| json!({ "name": name, "at": at, "port": "eth1", "bandwidth": "10M" });
    let mut lan = json!({ "nodes": [site("A", "a"), site("B", "b"), site("C", "c")] });
    assert!(http.put(url, &lan).error(400, "INVALID_ARGUMENT").contains("add `kind: lan`"));
    lan["kind"] = "lan".into();
    let answer = http.put(url, &lan).json();
    assert_eq!(["sites", "links"].map(|key| answer[key].as_array().unwrap().len()), [3, 3]);
    assert_eq!(answer["sites"][2]["flood_limit"], 1_000_000);

    // No switch has an agent, so no list may claim that a site has no hosts.
    let listed = http.rpc("ListAddresses", &json!({ "network": "shops" })).json();
    assert_eq!(listed["sites"][0]["unknown"], "its switch has not installed it yet");
}
