//! Goes through every gRPC method and every HTTP route under each role.
//!
//! The methods come from the descriptors, and the routes from the OpenAPI description and from the
//! controller's source. So the test fails until a new one has a rule, both here and in the controller.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use prost_reflect::DescriptorPool;
use sidestep_program::Servers;
use tonic::{Code, Status};

use crate::harness::*;

/// Returns the roles that may use a method or a route.
fn roles_of(call: &str) -> &'static [&'static str] {
    match call.trim_start_matches("POST /v1/rpc/") {
        "SetTopology" | "CompareAndSetTopology" | "AdoptSwitches" => &["operator"],
        "Embed" | "Release" | "Reoptimise" | "ReportLinkState" => &["operator"],
        "DrainLink" | "DrainSwitch" | "PreviewDrain" => &["operator"],
        "PUT /v1/networks/{name}" | "DELETE /v1/networks/{name}" => &["operator"],

        "WhatIf" | "Explain" | "Ping" | "Diagnose" | "Discover" => &["operator", "viewer"],
        "GET /api/state" | "GET /api/network" | "GET /api/what-if" => &["operator", "viewer"],
        "GET /api/events" | "GET /metrics" => &["operator", "viewer"],

        "GetCaller" | "GetTopology" | "WatchEvents" => READERS,
        "GetNetwork" | "ListNetworks" | "GetTelemetry" | "ListAddresses" => READERS,
        "ListHistory" | "GetAvailability" | "GetTrafficHistory" => READERS,
        "GET /v1/networks" | "GET /v1/networks/{name}" | "GET /v1/events" => READERS,
        "GET /v1/openapi.json" | "GET /" => READERS,
        asset if asset.ends_with(".js") || asset.ends_with(".css") => READERS,

        "Sync" | "Announce" => &["operator", "agent"],
        _ => panic!("{call} has no rule: add one here, and in service/access/rules.rs"),
    }
}

const READERS: &[&str] = &["operator", "viewer", "tenant"];

/// Returns each route as its verb and its path.
fn routes(operator: &Http) -> BTreeSet<(String, String)> {
    let mut routes = BTreeSet::new();
    let description = operator.get("/v1/openapi.json").json();
    for (path, item) in description["paths"].as_object().unwrap() {
        let verbs = item.as_object().unwrap().keys().filter(|key| *key != "parameters");
        routes.extend(verbs.map(|verb| (verb.to_uppercase(), path.clone())));
    }
    let service = Path::new(env!("CARGO_MANIFEST_DIR")).join("../controller-plugin/src/service");
    let mut paths = Vec::new();
    for file in files_in(&service) {
        if let Ok(asset) = file.strip_prefix(service.join("web/assets"))
            && asset.extension().is_some_and(|extension| extension != "rs")
        {
            paths.push(format!("/{}", asset.display()).replace("index.html", ""));
        } else {
            let code: String = fs::read_to_string(file).unwrap().split_whitespace().collect();
            let calls = code.split(".route(\"").skip(1);
            paths.extend(calls.map(|rest| rest.split('"').next().unwrap().to_owned()));
        }
    }
    assert!(paths.contains(&"/metrics".to_owned()), "the routes have moved: {paths:?}");
    // The last route only says that there is no such route.
    paths.retain(|path| description["paths"].get(path).is_none() && path != "/v1/{*unknown}");
    routes.extend(paths.into_iter().map(|path| ("GET".to_owned(), path)));
    routes
}

fn files_in(path: &Path) -> Vec<std::path::PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.to_owned()],
    }
}

/// Calls each method with one message, and returns the status with which its answer begins.
async fn call_each(servers: &Servers, paths: &[String]) -> Vec<Status> {
    let mut client = tonic::client::Grpc::new(servers.endpoints().unwrap()[0].connect_lazy());
    let mut statuses = Vec::new();
    for path in paths {
        // `Discover` refuses to listen for 61 s, and so answers at once.
        let message = if path.ends_with("/Discover") { vec![8, 61] } else { Vec::new() };
        client.ready().await.unwrap();
        let call =
            client.server_streaming(tonic::Request::new(message), path.parse().unwrap(), Raw);
        statuses.push(call.await.err().unwrap_or(Status::ok("")));
    }
    statuses
}

#[test]
#[ignore = "needs curl"]
fn each_role_may_use_just_the_methods_and_routes_that_its_rules_allow() {
    let (secured, runtime) = (Secured::start(), tokio::runtime::Runtime::new().unwrap());
    let mut methods = Vec::new();
    for service in DescriptorPool::decode(sidestep_proto::DESCRIPTORS).unwrap().services() {
        methods
            .extend(service.methods().map(|it| format!("/{}/{}", service.full_name(), it.name())));
    }
    let routes = routes(&Http::secured(&secured.as_role(&["operator", "reader"])));
    assert!(methods.len() > 20 && routes.len() > 30);

    for role in ["operator", "viewer", "tenant", "agent"] {
        let servers = secured.as_role(&[role, "a"]);
        for (path, status) in methods.iter().zip(runtime.block_on(call_each(&servers, &methods))) {
            let is_allowed = roles_of(path.rsplit('/').next().unwrap()).contains(&role);
            let as_expected = match status.code() {
                Code::PermissionDenied => !is_allowed,
                Code::Ok | Code::InvalidArgument | Code::NotFound => is_allowed,
                _ => false,
            };
            assert!(as_expected, "{role}, {path}: {status}");
        }

        let http = Http::secured(&servers);
        for (verb, route) in &routes {
            let is_allowed = roles_of(&format!("{verb} {route}")).contains(&role);
            let path = route.replace("{name}", "n");
            let body = if path.ends_with("/Discover") { r#"{"seconds":61}"# } else { "{}" };
            let status = match &**verb {
                "GET" if path.ends_with("/events") => http.head(&path),
                "GET" => http.get(&path).status,
                _ => http.send(verb, &path, Some(body)).status,
            };
            let expected: &[u16] = if is_allowed { &[200, 400, 404] } else { &[403] };
            assert!(expected.contains(&status), "{role}, {verb} {route}: {status}");
        }
    }
}
