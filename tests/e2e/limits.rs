//! Past each stated limit comes a clear refusal, and the controller goes on.

use sidestep_proto::v1;
use tonic::Code;

use crate::harness::*;

#[test]
fn oversized_messages_batches_networks_and_topologies_are_refused() {
    let Controller { client, .. } = &Controller::with_topology(SQUARE, &[]);
    let spec = wire("n", "a", "b", "bandwidth: 1");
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
