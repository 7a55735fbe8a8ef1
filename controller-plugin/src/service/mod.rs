//! The server, which offers gRPC, HTTP with JSON, and the page on one port.
//!
//! ```text
//! transport --> access --+--> http
//!                        |     v
//!                        +--> grpc --+--> changes --> the event loop
//!                        +--> web ---+--> queries --> the published snapshots
//! ```

mod access;
mod changes;
mod grpc;
mod http;
mod queries;
mod transport;
mod web;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use tokio::net::TcpListener;
use tokio_stream::StreamExt;
use tonic::transport::Server;

use self::access::Service;
use self::changes::reoptimise;
use self::grpc::discovery;
use crate::runtime::{Candidate, Config};
use crate::settings::Settings;

/// The interval between HTTP/2 pings to a quiet peer, and also the timeout for its answer.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// Serves until SIGINT or SIGTERM. The address is printed on standard output once calls are
/// answered.
pub async fn serve(settings: Settings) -> anyhow::Result<()> {
    let (address, tls) = (settings.listen, settings.tls.is_some());
    ensure!(
        tls || settings.insecure || address.ip().to_canonical().is_loopback(),
        "with no TLS, anyone who can reach {address} could change the network: use --tls, or else --insecure"
    );
    let mut server = Server::builder()
        .accept_http1(true)
        .http2_keepalive_interval(Some(KEEPALIVE))
        .http2_keepalive_timeout(Some(KEEPALIVE));
    let credentials = sidestep_program::renew_on_hangup(settings.tls.as_deref())?;
    let topology = settings.topology.as_ref().map(|source| settings.files.read(source));
    let topology = topology.transpose()?.map(Arc::new);
    let (stop, listener) = (sidestep_program::stop_signal()?, TcpListener::bind(address).await);
    let listener = listener.with_context(|| format!("cannot listen on {address}"))?;
    let location = settings.state.location()?;
    let history = settings.history(location.as_ref())?;
    let config = Config { location, topology, policy: settings.policy(), history };
    let mut candidate = Candidate::new(config).await?;

    let service = Service {
        leader: candidate.leader.subscribe(),
        tls,
        loopback_only: !tls && !settings.insecure,
        credentials: credentials.clone(),
        neighbours: Arc::default(),
    };
    let adoption = discovery::adopt(service.clone(), settings.files.default_capacity);
    let quiet = settings.reoptimise_after_ms.map(|ms| Duration::from_millis(ms.into()));
    let reoptimisation = reoptimise::after_recoveries(service.clone(), quiet.unwrap_or_default());
    let grpc = grpc::routes(&service).await?;
    let http = http::routes(grpc.clone(), service.clone())?;
    let web = web::routes(service, settings.network_metrics);
    let router = server.add_routes(grpc.merge(http).merge(web).into());
    println!("listening on {}://{}", if tls { "https" } else { "http" }, listener.local_addr()?);
    let incoming = transport::listener::connections(listener);
    let serving = async {
        if tls {
            router.serve_with_incoming(transport::listener::secure(incoming, credentials)?).await?;
        } else {
            router.serve_with_incoming(incoming.map(std::io::Result::Ok)).await?;
        }
        anyhow::Ok(())
    };
    tokio::select! {
        served = serving => served?,
        failed = candidate.run() => failed?,
        () = adoption, if settings.discover => {}
        () = reoptimisation, if quiet.is_some() => {}
        () = stop => {}
    }
    candidate.resign().await;
    Ok(())
}
