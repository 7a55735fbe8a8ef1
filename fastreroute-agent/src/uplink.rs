//! The stream to the controller, opened again whenever it breaks.

use std::time::Duration;

use anyhow::{Context, Result, bail};
use sidestep_proto::MAX_MESSAGE_BYTES;
use sidestep_proto::v1::southbound_client::SouthboundClient;
use sidestep_proto::v1::{self, switch_message::Kind};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Endpoint;

use crate::backoff::Backoff;
use crate::outbox::Outbox;
use crate::settings::Settings;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(5);

/// An update, with the number of the stream that it came on.
pub(crate) type Delivery = (u64, v1::StateUpdate);

/// Returns only if the settings cannot work.
pub(crate) async fn run(
    settings: &Settings,
    outbox: &Outbox,
    updates: mpsc::Sender<Delivery>,
) -> Result<()> {
    let endpoint = Endpoint::from_shared(settings.server.clone())
        .with_context(|| format!("--server {}: not a URL", settings.server))?
        .connect_timeout(CONNECT_TIMEOUT)
        .http2_keep_alive_interval(KEEPALIVE)
        .keep_alive_timeout(KEEPALIVE);
    let hello = v1::Hello { switch: settings.switch.clone() };
    let mut backoff = Backoff::default();
    loop {
        let Err(error) = stream(&endpoint, hello.clone(), outbox, &updates, &mut backoff).await;
        if backoff.is_fresh() {
            tracing::warn!(server = %endpoint.uri(), "no controller, so the rules stay as they are: {error:#}");
        }
        tokio::time::sleep(backoff.next()).await;
    }
}

async fn stream(
    endpoint: &Endpoint,
    hello: v1::Hello,
    outbox: &Outbox,
    updates: &mpsc::Sender<Delivery>,
    backoff: &mut Backoff,
) -> Result<std::convert::Infallible> {
    let mut client = SouthboundClient::new(endpoint.connect().await?)
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    let (sender, outgoing) = mpsc::channel(1);
    let message = |kind| v1::SwitchMessage { kind: Some(kind) };
    sender.send(message(Kind::Hello(hello))).await?;
    let mut incoming = client.sync(ReceiverStream::new(outgoing)).await?.into_inner();
    tracing::info!(server = %endpoint.uri(), "connected to the controller");
    *backoff = Backoff::default();
    let number = outbox.open();
    let send = async {
        while let Ok(slot) = sender.reserve().await {
            slot.send(message(outbox.next().await));
        }
        std::future::pending().await
    };
    let receive = async {
        while let Some(update) = incoming.message().await? {
            updates.send((number, update)).await?;
        }
        bail!("the controller ended the stream")
    };
    tokio::select! { never = send => never, ended = receive => ended }
}
