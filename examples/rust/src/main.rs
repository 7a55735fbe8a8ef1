//! Embeds a network on cost239, reports that a link under it has failed, and prints what follows.
//!
//! `cargo run -p sidestep-example-client http://127.0.0.1:7433`

use sidestep_proto::v1::controller_client::ControllerClient;
use sidestep_proto::v1::{self, event::Kind, outcome};

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let server = std::env::args().nth(1).unwrap_or("http://127.0.0.1:7433".into());
    let mut sidestep = ControllerClient::connect(server).await?;

    let node = |name: &str, at: &str| v1::VirtualNode {
        name: name.into(),
        at: at.into(),
        ..Default::default()
    };
    let spec = v1::NetworkSpec {
        name: "example".into(),
        nodes: vec![node("A", "1"), node("B", "9")],
        links: vec![v1::VirtualLink {
            from: "A".into(),
            to: "B".into(),
            bandwidth_bps: 100_000_000,
            ..Default::default()
        }],
        ..Default::default()
    };
    let answer =
        sidestep.embed(v1::EmbedRequest { networks: vec![spec], ..Default::default() }).await?;
    let hops = match answer.into_inner().outcomes.pop().and_then(|outcome| outcome.result) {
        Some(outcome::Result::Network(mut network)) => network.links.remove(0).hops,
        other => return Err(format!("not embedded: {other:?}").into()),
    };
    for hop in &hops {
        println!("{}: bypass {}", hop.link, hop.bypass.join(", "));
    }

    let mut events = sidestep.watch_events(v1::WatchEventsRequest::default()).await?.into_inner();
    let report = |state: v1::LinkState| v1::ReportLinkStateRequest {
        link: hops[0].link.clone(),
        state: state.into(),
    };
    sidestep.report_link_state(report(v1::LinkState::Down)).await?;
    while let Some(event) = events.message().await? {
        if let Some(Kind::Network(change)) = event.kind
            && change.network == "example"
        {
            println!("example: {}", change.planned_status().as_str_name());
            break;
        }
    }
    sidestep.report_link_state(report(v1::LinkState::Up)).await?;
    sidestep.release(v1::ReleaseRequest { name: "example".into() }).await?;
    Ok(())
}
