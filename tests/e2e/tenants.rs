//! Tests that a tenant reads its own networks, and learns nothing of any other.

use serde_json::{Value, json};
use sidestep_client::Client;
use sidestep_program::Servers;
use sidestep_proto::v1;

use crate::harness::*;

/// Returns a tenant's network from a to b.
fn line(tenant: &str, name: &str, link: &str) -> v1::NetworkSpec {
    v1::NetworkSpec { tenant: tenant.into(), ..point_to_point(name, "a", "b", link) }
}

fn run(servers: &Servers, args: &[&str]) -> Run {
    let tls = servers.tls.as_ref().unwrap().to_str().unwrap();
    sidestep(&[&["--server", &servers.server[0], "--tls", tls], args].concat())
}

/// Returns all that a tenant is told of the present state, when it also asks for `secret`.
fn answers(tenant: &Http) -> Vec<Answer> {
    let mut answers = vec![tenant.get("/v1/networks"), tenant.get("/v1/networks/secret")];
    let first = tenant.rpc("ListNetworks", &json!({ "page_size": 1 })).json();
    let calls = [
        ("ListNetworks", json!({ "page_size": 1 })),
        ("ListNetworks", json!({ "page_size": 1, "page_token": first["next_page_token"] })),
        ("ListNetworks", json!({ "page_token": "2" })),
        ("GetNetwork", json!({ "name": "secret" })),
        ("GetTelemetry", json!({ "network": "secret" })),
        ("GetAvailability", json!({ "network": "secret" })),
        ("GetTrafficHistory", json!({ "network": "secret" })),
        ("ListHistory", json!({ "network": "secret" })),
        ("ListHistory", json!({ "link": "a-b" })),
        ("ListHistory", json!({ "tenant": "rival" })),
        ("Release", json!({ "name": "secret" })),
    ];
    answers.extend(calls.map(|(method, body)| tenant.rpc(method, &body)));
    answers
}

#[test]
#[ignore = "needs curl"]
fn a_tenant_gets_the_same_answers_whether_or_not_there_are_other_networks() {
    let [alone, among_others] = [&[][..], &[("rival", "secret"), ("", "unowned")]].map(|others| {
        let secured = Secured::start();
        let operator = Client::dial(&secured.as_role(&["operator", "o"])).unwrap();
        for (tenant, name) in others.iter().chain(&[("acme", "one"), ("acme", "two")]) {
            embed(&operator, line(tenant, name, "bandwidth: 1M"));
        }
        answers(&Http::secured(&secured.as_role(&["tenant", "acme"])))
    });
    assert_eq!(alone, among_others);
    let statuses: Vec<_> = alone.iter().map(|answer| answer.status).collect();
    assert_eq!(statuses, [200, 404, 200, 200, 200, 404, 404, 404, 404, 200, 200, 403, 403]);
    assert!(alone[2].body.contains("\"one\"") && alone[3].body.contains("\"two\""));
}

#[test]
fn a_tenant_is_not_told_of_another_network_that_its_own_is_diverse_from() {
    let secured = Secured::with(&["--hold-time-ms=0"]);
    let operator = Client::dial(&secured.as_role(&["operator", "o"])).unwrap();
    let tenant = Client::dial(&secured.as_role(&["tenant", "acme"])).unwrap();
    embed(&operator, line("rival", "secret", "bandwidth: 1M"));
    embed(&operator, line("acme", "one", "bandwidth: 1M, protection: none, diverse_from: secret"));
    embed(&operator, line("acme", "two", "bandwidth: 1M, diverse_from: one"));
    let terms = |name| tenant.network(name).unwrap().spec.unwrap().links.remove(0).terms;
    assert_eq!((terms("one"), terms("two").unwrap().diverse_from), (None, "one".to_owned()));

    // With this link down, every path of `one` shares a link with `secret`.
    operator.release("two").unwrap();
    operator.report("b-c", v1::LinkState::Down).unwrap();
    wait_until("diversity is broken", || {
        !operator.network("one").unwrap().broken_limits.is_empty()
    });
    let told = format!("{:?}", tenant.networks().unwrap());
    assert!(!told.contains("secret") && !told.contains("other network"), "{told}");
}

#[test]
fn a_tenant_uses_the_command_line_and_loses_a_network_that_passes_to_another() {
    let secured = Secured::start();
    let operator = Client::dial(&secured.as_role(&["operator", "o"])).unwrap();
    let acme = secured.as_role(&["tenant", "acme"]);
    assert!(acme.tls.as_ref().unwrap().ends_with("tenant-acme"));
    let caller = Client::dial(&acme)
        .unwrap()
        .call(async |grpc| grpc.get_caller(v1::GetCallerRequest {}).await);
    assert_eq!(caller.unwrap(), v1::Caller { role: "tenant".into(), name: "acme".into() });

    embed(&operator, line("rival", "secret", "bandwidth: 1M"));
    embed(&operator, line("acme", "one", "bandwidth: 1M"));
    let names = |list: Value| -> Vec<Value> {
        list["networks"].as_array().unwrap().iter().map(|it| it["name"].clone()).collect()
    };
    assert_eq!(names(run(&acme, &["list", "--json"]).json()), ["one"]);
    assert!(run(&acme, &["show", "one"]).text().contains("a-b"));
    assert!(run(&acme, &["release", "one"]).error().contains("a tenant may not make changes"));

    accepted(update(&operator, line("rival", "one", "bandwidth: 1M")).unwrap());
    assert!(run(&acme, &["show", "one"]).error().contains("there is no network named \"one\""));
}

#[test]
fn a_tenant_reads_only_its_own_time_with_a_network_and_nothing_that_operators_wrote() {
    let secured = Secured::with(&["--no-reroute"]);
    let operator = Client::dial(&secured.as_role(&["operator", "o"])).unwrap().with_note("secret");
    let acme = secured.as_role(&["tenant", "acme"]);
    let tenant = Client::dial(&acme).unwrap();
    let mut live = tenant.events(None).unwrap();
    embed(&operator, line("secret", "other", "bandwidth: 1M"));
    embed(&operator, line("secret", "one", "bandwidth: 1M, protection: none"));
    accepted(update(&operator, line("acme", "one", "bandwidth: 1M, protection: none")).unwrap());
    operator.report("a-b", v1::LinkState::Down).unwrap();
    operator.release("one").unwrap();
    embed(&operator, line("secret", "one", "bandwidth: 1M"));

    let history = run(&acme, &["history", "--json"]).json()["events"].take();
    let statuses =
        Vec::from_iter(history.as_array().unwrap().iter().map(|it| it["status"].as_str()));
    assert_eq!(statuses, [Some("unprotected"), Some("down"), None]);
    assert_eq!(run(&acme, &["events", "--json"]).json()["events"], history);
    for stored in history.as_array().unwrap() {
        assert_eq!(sidestep_proto::json::event(&live.next(TIMEOUT).unwrap().unwrap()), *stored);
        assert_eq!(stored["sequence"], stored["time_unix_micros"]);
    }
    let mut resumed = tenant.events(history[1]["sequence"].as_u64()).unwrap();
    assert_eq!(resumed.next(TIMEOUT).unwrap().unwrap().sequence, history[2]["sequence"]);
    let report = run(&acme, &["availability", "--json"]).json();
    assert_eq!(
        (report["networks"].as_array().unwrap().len(), &report["networks"][0]["outage_count"]),
        (1, &json!(1))
    );
    let told = format!("{history} {report} {:?}", tenant.topology().unwrap());
    assert!(!told.contains("secret") && !told.contains("a-c"), "{told}");

    let all = run(&secured.as_role(&["viewer", "v"]), &["history", "other", "--json"]).json();
    assert_eq!(all["events"][0]["change"]["author"], "operator o");
}

#[test]
fn a_tenants_name_must_be_one_that_a_network_can_have() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["", "acme "] {
        let run = sidestep(&["certs", "tenant", name, "--dir", folder.path().to_str().unwrap()]);
        assert!(run.error().contains("a tenant's name may not be empty"));
    }
}
