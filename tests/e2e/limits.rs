//! Tests that the controller refuses clearly whatever is past a stated limit, and keeps running.

use std::net::TcpStream;
use std::process::Command;

use prost::Message;
use sidestep_proto::v1::{self, LinkState};
use tonic::{Code, Status};

use crate::harness::*;

#[test]
fn oversized_messages_batches_networks_and_topologies_are_refused() {
    let Controller { client, .. } = &Controller::with_topology(SQUARE, &[]);
    let spec = point_to_point("n", "a", "b", "bandwidth: 1");
    let refusal = |request| client.embed(request).unwrap_err();
    assert_eq!(
        refusal(request([v1::NetworkSpec { name: "n".repeat(65 << 20), ..spec.clone() }])).code,
        Code::OutOfRange
    );
    assert!(
        refusal(request(vec![v1::NetworkSpec::default(); 50_001]))
            .message
            .ends_with("the limit for one call is 50000")
    );
    let wide = v1::NetworkSpec { links: vec![spec.links[0].clone(); 10_001], ..spec.clone() };
    assert_eq!(
        refusal(request([wide])).message,
        "networks[0].links: has 10001 entries, and the limit is 10000"
    );
    let vast = v1::Topology { nodes: vec![v1::Node::default(); 20_001], ..Default::default() };
    assert_eq!(
        client.set_topology(vast).unwrap_err().message,
        "nodes: has 20001 entries, and the limit is 20000"
    );
    embed(client, spec);
}

#[test]
fn calls_past_the_queues_limit_are_refused_while_those_before_them_wait() {
    let controller =
        Controller::start(&["--topology=cost239", "--strategy=exact", "--time-limit-ms=600000"]);
    let first_answer = tokio::runtime::Runtime::new().unwrap().block_on(async {
        let mut calls = tokio::task::JoinSet::new();
        for _ in 0..42 {
            let client =
                v1::controller_client::ControllerClient::connect(controller.server.clone())
                    .await
                    .unwrap();
            for mut client in vec![client; 100] {
                calls.spawn(async move { client.embed(request([hard_to_solve()])).await });
            }
        }
        calls.join_next().await.unwrap().unwrap()
    });
    assert!(first_answer.unwrap_err().message().starts_with("4096 calls are queued"));
}

/// Calls a method with one encoded message, and returns the status with which the call fails.
fn refusal_of(controller: &Controller, method: &str, message: Vec<u8>) -> Status {
    let call = async {
        let endpoint = tonic::transport::Endpoint::new(controller.server.clone()).unwrap();
        let mut client = tonic::client::Grpc::new(endpoint.connect().await.unwrap());
        client.ready().await.unwrap();
        let path = format!("/sidestep.v1.{method}").try_into().unwrap();
        client.unary(tonic::Request::new(message), path, Raw).await
    };
    tokio::runtime::Runtime::new().unwrap().block_on(call).unwrap_err()
}

/// Encodes `value` as the field with this number.
fn field(number: u8, value: &[u8]) -> Vec<u8> {
    let mut bytes = vec![(number << 3) | 2];
    prost::encode_length_delimiter(value.len(), &mut bytes).unwrap();
    [&bytes, value].concat()
}

/// Sets a limit of a running process, as in `--nofile=64`.
fn limit(process: &KillOnDrop, limit: &str) {
    let pid = format!("--pid={}", process.0.id());
    assert!(Command::new("prlimit").args([&pid, limit]).status().unwrap().success());
}

fn peak_megabytes(process: &KillOnDrop) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.0.id())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
    peak.trim().trim_end_matches(" kB").parse::<u64>().unwrap() / 1024
}

#[test]
fn millions_of_tiny_entries_are_refused_before_they_are_decoded() {
    let controller = Controller::with_topology(SQUARE, &[]);
    limit(&controller.process, "--data=2000000000");
    let flood = |number| field(number, &[]).repeat(8_000_000);
    let link = v1::VirtualLink { bandwidth_bps: 1, ..Default::default() };
    let network = v1::NetworkSpec { links: vec![link; 1_000], ..Default::default() };
    for (method, message, culprit) in [
        ("Controller/Embed", flood(1), "networks: "),
        ("Controller/Embed", field(1, &field(3, &flood(3))), "networks[0].nodes[0].candidates: "),
        ("Controller/Embed", field(1, &network.encode_to_vec()).repeat(4_000), "].links: "),
        ("Controller/SetTopology", field(1, &flood(3)), "topology.links: "),
        ("Southbound/Sync", field(4, &flood(1)), "survey.ports: "),
        ("Discovery/Announce", field(3, &[]).repeat(2_000_000), "ports: "),
    ] {
        let refusal = refusal_of(&controller, method, message);
        assert_eq!(refusal.code(), Code::InvalidArgument, "{method}: {refusal}");
        assert!(refusal.message().contains(culprit), "{method}: {refusal}");
    }
    let peak = peak_megabytes(&controller.process);
    assert!(peak < 200, "{peak} MB");
    embed(&controller.client, point_to_point("n", "a", "b", "bandwidth: 1"));
}

#[test]
fn a_small_request_for_many_vlan_ranges_takes_little_memory() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let mut spec =
        point_to_point("n", "a", "b", "bandwidth: 1, from_port: p, from_vlan: 1-4094, to_port: p");
    let on_port = |port: u32| {
        let mut link = spec.links[0].clone();
        for attachment in link.from_attachment.iter_mut().chain(&mut link.to_attachment) {
            attachment.port = format!("p{port}");
        }
        link
    };
    spec.links = (0..1_000).map(on_port).collect();
    embed(&controller.client, spec);
    let peak = peak_megabytes(&controller.process);
    assert!(peak < 150, "{peak} MB");
}

/// Takes every file descriptor of a listening process, and waits until all its threads sleep. A
/// listener that retries at once always has a thread running.
fn exhaust_descriptors(process: &KillOnDrop, address: &str) -> Vec<TcpStream> {
    let list = |folder| std::fs::read_dir(format!("/proc/{}/{folder}", process.0.id())).unwrap();
    let most = list("fd").count() + 8;
    limit(process, &format!("--nofile={most}"));
    let connections = (0..24).map(|_| TcpStream::connect(address).unwrap()).collect();
    wait_until("no file descriptor is left", || list("fd").count() >= most);
    let is_running = |thread: std::fs::DirEntry| {
        std::fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") R "))
    };
    let mut idle_samples = 0;
    wait_until("the listener pauses", || {
        idle_samples = if list("task").flatten().any(is_running) { 0 } else { idle_samples + 1 };
        idle_samples == 3
    });
    connections
}

#[test]
#[ignore = "needs curl"]
fn the_controller_pauses_while_it_has_no_file_descriptor_and_then_serves_again() {
    let controller = Controller::with_topology(SQUARE, &[]);
    embed(&controller.client, point_to_point("before", "a", "b", "bandwidth: 1"));
    let address = controller.server.trim_start_matches("http://");
    let connections = exhaust_descriptors(&controller.process, address);
    embed(&controller.client, point_to_point("meanwhile", "a", "b", "bandwidth: 1"));
    drop(connections);
    assert!(controller.sidestep(&["list"]).text().contains("meanwhile"));
    assert!(curl(&[&format!("{}/api/state", controller.server)]).ends_with("200"));
}

#[test]
#[ignore = "needs curl"]
fn the_agent_s_metrics_pause_while_it_has_no_file_descriptor_and_then_serve_again() {
    let (controller, folder) =
        (Controller::with_topology(SQUARE, &[]), tempfile::tempdir().unwrap());
    let metrics = format!("127.0.0.1:{}", free_port());
    let mut agent = Command::new(program("fastreroute-agent"));
    agent.args(["--bridge=none", "--switch=a", "--server", &controller.server]);
    agent.args(["--metrics-listen", &metrics]).arg("--ovs-rundir").arg(folder.path());
    let agent = Logged::spawn(&mut agent);
    agent.until("the agent connects", || controller.client.topology().unwrap().agents == ["a"]);
    agent.await_log("metrics on");
    drop(exhaust_descriptors(&agent.process, &metrics));
    assert!(curl(&[&format!("http://{metrics}/metrics")]).ends_with("200"));
}

#[test]
fn another_client_s_change_is_answered_in_the_middle_of_reoptimising_a_large_network() {
    const LINKS: usize = 4_000;
    let controller = Controller::with_topology(SQUARE, &[]);
    let client = &controller.client;
    client.report("a-b", LinkState::Down).unwrap();
    let mut large = point_to_point("large", "a", "b", "bandwidth: 1");
    large.links = vec![large.links[0].clone(); LINKS];
    embed(client, large);
    client.report("a-b", LinkState::Up).unwrap();
    let moved = || client.topology().unwrap().links[0].primary_booked_bps as usize;
    let small = point_to_point("small", "c", "d", "bandwidth: 1");
    let mut has_overtaken = false;
    std::thread::scope(|scope| {
        let reoptimising = scope.spawn(|| controller.sidestep(&["reoptimise", "large"]).text());
        while !has_overtaken && !reoptimising.is_finished() {
            let before = moved();
            embed(client, small.clone());
            has_overtaken = before > 0 && moved() < LINKS;
        }
    });
    assert!(has_overtaken);
    assert_eq!(moved(), LINKS);
}
