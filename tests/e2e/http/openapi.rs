//! Tests of the OpenAPI description.

use std::collections::BTreeSet;
use std::process::Command;

use serde_json::json;

use crate::harness::*;

#[test]
#[ignore = "needs curl"]
fn the_description_has_the_comments_of_the_proto_files_and_every_key_of_a_request_file() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let http = Http::new(&controller.server);
    let description = http.get("/v1/openapi.json").json();
    let schemas = &description["components"]["schemas"];
    let release = &description["paths"]["/v1/rpc/Release"]["post"];
    assert_eq!(release["description"], "Removes a network, and frees what it has booked.");
    let at = &schemas["Placement"]["properties"]["at"];
    assert_eq!(*at, json!({ "type": "string", "description": "The switch's name." }));

    // The parser's error for an unknown key lists the keys that it knows.
    for (schema, body) in [
        ("file.Network", json!({ "x": 1 })),
        ("file.Node", json!({ "nodes": [{ "x": 1 }] })),
        ("file.Link", json!({ "links": [{ "x": 1 }] })),
    ] {
        let message = http.put("/v1/networks/n", &body).error(400, "INVALID_ARGUMENT");
        let known = message.split_once("expected one of ").expect(&message).1;
        let known = known.split(", ").map(|key| key.trim_matches('`'));
        let described = schemas[schema]["properties"].as_object().unwrap().keys();
        assert_eq!(BTreeSet::from_iter(described.map(String::as_str)), BTreeSet::from_iter(known));
    }
}

#[test]
#[ignore = "needs schemathesis"]
fn schemathesis_finds_no_server_error_and_no_answer_that_is_not_described() {
    let (controller, folder) = (Controller::start(&["--topology=cost239"]), tempfile::tempdir());
    embed(&controller.client, point_to_point("video", "0", "5", "bandwidth: 1M"));
    let output = Command::new(schemathesis())
        .args(["--config-file", concat!(env!("CARGO_MANIFEST_DIR"), "/e2e/http/schemathesis.toml")])
        .args(["run", &format!("{}/v1/openapi.json", controller.server), "--no-color"])
        .arg("--phases=examples,coverage,fuzzing")
        .env("NO_PROXY", "*")
        .current_dir(folder.as_ref().unwrap())
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    assert!(output.status.success() && report.contains(" passed"), "{report}");
}
