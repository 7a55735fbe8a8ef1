//! Tests that a page on another site cannot write. They send the headers that browsers send.

use serde_json::json;

use super::networks::line;
use crate::harness::*;

const URL: &str = "/v1/networks/n";

/// Returns the statuses of a write of each kind. The network `n` exists before them.
fn writes(script: &Http, headers: &[&str]) -> [u16; 3] {
    script.put(URL, &line("1M")).json();
    let page = script.with(headers);
    let statuses = [
        page.put(URL, &line("2M")).status,
        page.send("DELETE", URL, None).status,
        page.rpc("Release", &json!({ "name": "n" })).status,
    ];
    if statuses == [403; 3] {
        assert_eq!(script.get(URL).json()["links"][0]["bandwidth"], 1_000_000);
    }
    statuses
}

#[test]
#[ignore = "needs curl"]
fn only_the_controllers_own_page_and_scripts_can_write_with_tls_or_without() {
    let [plain, insecure] =
        [&[][..], &["--insecure"]].map(|it| Controller::with_topology(SQUARE, it));
    let secured = Secured::start();
    for (server, script) in [
        (&plain.server, Http::new(&plain.server)),
        (&insecure.server, Http::new(&insecure.server)),
        (&secured.controller.server, Http::secured(&secured.as_role(&["operator", "o"]))),
    ] {
        let own = format!("Origin: {server}");
        for headers in [&[][..], &[&*own], &[&*own, "Sec-Fetch-Site: same-origin"]] {
            assert_eq!(writes(&script, headers), [200; 3], "{server} {headers:?}");
        }
        for header in [
            "Origin: https://elsewhere.example",
            "Origin: null",
            &format!("Origin: {}:1", server.rsplit_once(':').unwrap().0),
            "Sec-Fetch-Site: cross-site",
            "Sec-Fetch-Site: same-site",
        ] {
            assert_eq!(writes(&script, &[header]), [403; 3], "{server} {header}");
        }

        // An old browser's form does not say where it comes from.
        let form = script.with(&["Content-Type: text/plain"]);
        form.rpc("Release", &json!({ "name": "n" })).error(403, "PERMISSION_DENIED");
        script.send("POST", "/v1/rpc/AdoptSwitches", Some("")).error(403, "PERMISSION_DENIED");
        let preflight = ["Origin: https://elsewhere.example", "Access-Control-Request-Method: PUT"];
        assert_eq!(script.with(&preflight).send("OPTIONS", URL, None).status, 405);
    }
}

#[test]
#[ignore = "needs curl"]
fn a_site_that_points_its_own_name_at_the_controller_cannot_write() {
    let rebound = ["Host: elsewhere.example", "Origin: http://elsewhere.example"];
    let plain = Controller::with_topology(SQUARE, &[]);
    let script = Http::new(&plain.server);
    assert_eq!(writes(&script, &rebound), [403; 3]);
    assert_eq!(script.with(&rebound).get(URL).status, 403);

    // Under --insecure, a script may use any name for the controller, and a page may read by any.
    let insecure = Controller::with_topology(SQUARE, &["--insecure"]);
    let script = Http::new(&insecure.server);
    assert_eq!(writes(&script, &rebound), [403; 3]);
    script.with(&rebound).rpc("GetNetwork", &json!({ "name": "n" })).json();
    assert_eq!(writes(&script, &rebound[..1]), [200; 3]);
}
