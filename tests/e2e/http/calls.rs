//! Tests of the gRPC methods and the events over HTTP.

use serde_json::{Value, json};
use sidestep_proto::v1;

use crate::harness::*;

fn embed_request(name: &str) -> Value {
    let nodes = json!([{ "name": "A", "at": "a" }, { "name": "B", "at": "b" }]);
    let links = json!([{ "from": "A", "to": "B", "bandwidth_bps": 1_000_000 }]);
    json!({ "networks": [{ "name": name, "nodes": nodes, "links": links }] })
}

#[test]
#[ignore = "needs curl"]
fn a_method_takes_and_gives_the_json_form_of_its_messages() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let http = Http::new(&controller.server);
    let answer = http.rpc("Embed", &embed_request("n")).json();
    let network = &answer["outcomes"][0]["network"];
    assert_eq!(network["planned_status"], "STATUS_PROTECTED");
    assert_eq!(network["links"][0]["bandwidth_bps"], "1000000");
    assert_eq!([&network["faults"], &network["spec"]["tenant"]], [&json!([]), &json!("")]);
    assert_eq!(path(&controller.client.network("n").unwrap()), ["a-b"]);

    // What is read can be sent back, and a call with no fields needs no body.
    let mut overview = http.send("POST", "/v1/rpc/GetTopology", None).json();
    overview["topology"]["links"][0]["capacity_bps"] = "2000000000".into();
    let mut edit = json!({ "topology": overview["topology"], "expectedVersion": overview["topology_version"] });
    assert_eq!(http.rpc("CompareAndSetTopology", &edit).json(), json!({}));
    edit["topology"]["links"][0]["capacity_bps"] = 3_000_000_000_u64.into();
    http.rpc("CompareAndSetTopology", &edit).error(409, "ABORTED");
    assert_eq!(http.rpc("GetCaller", &json!({})).json(), json!({ "role": "operator", "name": "" }));
}

#[test]
#[ignore = "needs curl"]
fn a_bad_call_gets_the_error_of_grpc_as_json_and_changes_nothing() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let http = Http::new(&controller.server);
    assert_eq!(
        http.rpc("GetNetwork", &json!({ "name": "né" })).error(404, "NOT_FOUND"),
        controller.client.network("né").unwrap_err().message
    );
    let sound = embed_request("n").to_string();
    let long_note = format!("?note={}", "x".repeat(1001));
    for (query, body, words) in [
        ("", &*sound.replace("\"b\"", "\"z\""), "networks[0].nodes[1].at: "),
        ("", &sound.replace("1000000", "-1"), "networks[0].links[0].bandwidth_bps: "),
        ("", &sound.replace("links", "lynx"), "unrecognized field name 'lynx'"),
        ("", &format!("{sound} {sound}"), "the body is not JSON"),
        ("", &"[".repeat(10_000), "the body is not JSON"),
        ("?dry_run=true", &sound, "unknown field `dry_run`"),
        (&long_note, &sound, "note: is 1001 bytes long, and the limit is 1000"),
        ("?note=%1B", &sound, "note: has a control character"),
    ] {
        let answer = http.send("POST", &format!("/v1/rpc/Embed{query}"), Some(body));
        let message = answer.error(400, "INVALID_ARGUMENT");
        assert!(message.contains(words), "{message}");
    }
    http.get("/v1/rpc/Embed").error(405, "UNIMPLEMENTED");
    http.rpc("Sync", &json!({})).error(404, "NOT_FOUND");
    assert_eq!(controller.client.networks().unwrap(), []);
}

#[test]
#[ignore = "needs curl"]
fn a_body_has_the_limits_of_a_grpc_message() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let http = Http::new(&controller.server);
    let post = |body: String| http.send("POST", "/v1/rpc/Embed", Some(&body));
    let list = |item: &str, count| {
        format!(r#"{{"networks":[{}{item}]}}"#, format!("{item},").repeat(count))
    };
    post(" ".repeat((64 << 20) + 1)).error(413, "OUT_OF_RANGE");
    for (body, words) in [
        (list("{}", 140_000), "more than the limit of 131072 empty entries"),
        (list(r#"{"name":"n"}"#, 400_000), "would take more than its limit of 271 MiB"),
        (
            embed_request(&"n".repeat(3 << 20)).to_string(),
            "networks[0].name: is 3145728 bytes long",
        ),
    ] {
        let message = post(body).error(400, "INVALID_ARGUMENT");
        assert!(message.contains(words), "{message}");
    }
}

#[test]
#[ignore = "needs curl"]
fn events_are_streamed_and_resume_after_the_last_id() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let (http, client) = (Http::new(&controller.server), &controller.client);
    let path = format!("/v1/events?after={}", client.topology().unwrap().last_sequence);
    client.report("a-b", v1::LinkState::Down).unwrap();
    let mut events = http.events(&path);
    let (id, down) = events.next().unwrap();
    assert_eq!([&down["sequence"], &down["link"]["state"]], [&*id, "LINK_STATE_DOWN"]);

    client.report("a-b", v1::LinkState::Up).unwrap();
    let up = events.next().unwrap();
    assert_eq!(up.1["link"]["state"], "LINK_STATE_UP");
    assert_eq!(http.with(&[&format!("Last-Event-ID: {id}")]).events(&path).next(), Some(up));
    http.with(&["Last-Event-ID: x"]).get("/v1/events").error(400, "INVALID_ARGUMENT");
    http.get("/v1/events?after=-1").error(400, "INVALID_ARGUMENT");
}
