//! The stream to the controller, opened again whenever it breaks.

use std::time::Duration;

use anyhow::{Result, bail};
use sidestep_proto::MAX_MESSAGE_BYTES;
use sidestep_proto::v1::southbound_client::SouthboundClient;
use sidestep_proto::v1::{self, switch_message::Kind};
use tokio::sync::mpsc;
use tokio::time::Instant;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::{Channel, Uri};
use tonic::{Code, Status};

use crate::allegiance::follow;
use crate::avoidance::Contact;
use crate::backoff::Backoff;
use crate::dialer::Dialer;
use crate::metrics::METRICS;
use crate::outbox::Outbox;
use crate::settings::Settings;

/// So that a controller which goes on sending what is refused is not asked in a tight loop.
const REFUSAL_PAUSE: Duration = Duration::from_secs(1);

/// An update, with the number of the stream that it came on.
pub(crate) type Delivery = (u64, v1::StateUpdate);

/// Returns only if the settings cannot work.
pub(crate) async fn run(
    settings: &Settings,
    dialer: &Dialer<'_>,
    wire_formats: &[v1::WireFormat],
    outbox: &Outbox,
    updates: mpsc::Sender<Delivery>,
) -> Result<()> {
    let (mut backoff, mut newest) = (Backoff::default(), v1::Leader::default());
    let host = nix::sys::utsname::uname()?;
    let location = format!("{} on {}", settings.bridge, host.nodename().to_string_lossy());
    // By server.
    let mut foreign = vec![false; settings.servers.server.len()];
    loop {
        for (position, (server, channel)) in dialer.channels()?.into_iter().enumerate() {
            let known = |id: &Option<u64>| id.is_some() || settings.switch.is_some();
            let datapath_id = *outbox.datapath_id.subscribe().wait_for(known).await?;
            let store = *outbox.store.subscribe().wait_for(Option::is_some).await?;
            let hello = v1::Hello {
                store: store.unwrap_or_default(),
                leader: Some(newest),
                switch: settings.switch.clone().unwrap_or_default(),
                datapath_id,
                wire_formats: wire_formats.iter().map(|&format| format.into()).collect(),
                probes: true,
                version: env!("CARGO_PKG_VERSION").to_owned(),
                location: location.clone(),
            };
            let Err(error) =
                stream(&server, channel, hello, outbox, &updates, &mut backoff, &mut newest).await;
            if let Contact::Connected { .. } = outbox.contact.get() {
                outbox.contact.set(Contact::Lost { since: Instant::now() });
            }
            METRICS.connected.set(0);
            let was_foreign = std::mem::replace(&mut foreign[position], is_foreign(&error));
            METRICS.foreign_controller.set(foreign.contains(&true).into());
            if let Some(status) = error.downcast_ref::<Status>().filter(|_| foreign[position]) {
                if !was_foreign {
                    tracing::error!(%server, "{}", status.message());
                }
            } else if backoff.is_fresh() {
                let cause = match error.root_cause().downcast_ref::<Status>() {
                    Some(status) => status.message().to_owned(),
                    None => error.root_cause().to_string(),
                };
                tracing::warn!(%server, "no controller, so the rules stay as they are: {cause}");
            }
        }
        tokio::time::sleep(backoff.next()).await;
    }
}

/// Whether a controller has answered that the switch is not its own.
fn is_foreign(error: &anyhow::Error) -> bool {
    error.downcast_ref::<Status>().is_some_and(|status| status.code() == Code::FailedPrecondition)
}

async fn stream(
    server: &Uri,
    channel: Channel,
    hello: v1::Hello,
    outbox: &Outbox,
    updates: &mpsc::Sender<Delivery>,
    backoff: &mut Backoff,
    newest: &mut v1::Leader,
) -> Result<std::convert::Infallible> {
    let mut client = SouthboundClient::new(channel).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let (sender, outgoing) = mpsc::channel(1);
    let message = |kind| v1::SwitchMessage { kind: Some(kind) };
    sender.send(message(Kind::Hello(hello))).await?;
    let mut incoming = client.sync(ReceiverStream::new(outgoing)).await?.into_inner();
    // Nothing is told to a controller before it has shown that it leads.
    let Some(first) = incoming.message().await? else { bail!("the controller sent nothing") };
    follow(newest, first.leader.unwrap_or_default())?;
    tracing::info!(%server, epoch = newest.epoch, "connected to the controller");
    *backoff = Backoff::default();
    outbox.contact.set(Contact::Connected { since: Instant::now() });
    METRICS.connected.set(1);
    METRICS.foreign_controller.set(0);
    let number = outbox.open(first.tenant_mtu > 0);
    updates.send((number, first)).await?;
    let send = async {
        while let Ok(slot) = sender.reserve().await {
            slot.send(message(outbox.next().await));
        }
        std::future::pending().await
    };
    let receive = async {
        while let Some(update) = incoming.message().await? {
            match &update.aside {
                Some(aside) => outbox.take_receipt(aside.reports_heard),
                None => follow(newest, update.leader.unwrap_or_default())?,
            }
            updates.send((number, update)).await?;
        }
        bail!("the controller ended the stream")
    };
    let refused = async {
        outbox.refused_stream.subscribe().wait_for(|&refused| refused >= number).await?;
        tokio::time::sleep(REFUSAL_PAUSE).await;
        Err(Status::failed_precondition("the switch keeps its rules, which are from another store")
            .into())
    };
    tokio::select! { never = send => never, ended = receive => ended, ended = refused => ended }
}
