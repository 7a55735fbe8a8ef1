//! The calls that read events: `ListHistory`, and `WatchEvents`, which replays from the history what
//! the log in memory no longer has.
//!
//! A tenant gets only its own networks' events. Gaps in their sequence numbers would count the other
//! tenants' events, so it is given each event's time in place of its number.

use std::sync::Arc;

use prost::Message;
use sidestep_embedding::internal::Substrate;
use sidestep_proto::v1::{self, event::Kind};
use sidestep_store::history::{self, Cursor, Filter, History, Order};
use tokio::sync::mpsc;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Result, Status};

use super::history::{HistoryReader, PAGE_BYTES, name, period, tenant};
use crate::messages::{decode_event, redact_limits, redact_reason};
use crate::runtime::{EVENTS_KEPT, Handle, SEQUENCES_PER_TERM, missed, stopped};

const MAX_PAGE: usize = 1000;

type Sender = mpsc::Sender<Result<v1::Event>>;

pub(crate) async fn list(
    leader: &Handle,
    request: v1::ListHistoryRequest,
) -> Result<v1::ListHistoryResponse> {
    let substrate = leader.published.overview().substrate.clone();
    let filter = Filter {
        kind: history::Kind::Event,
        times: period(request.period, u64::MAX, u64::MAX)?,
        network: name("network", request.network)?,
        tenant: tenant(leader, request.tenant)?,
        link: names_of_link(name("link", request.link)?, &substrate),
        switch: names_of_switch(name("switch", request.switch)?, &substrate),
    };
    let order = Order::NewestFirst { below: cursor(&request.page_token)? };
    let size =
        Some(request.page_size as usize).filter(|&it| it > 0).unwrap_or(MAX_PAGE).min(MAX_PAGE);
    leader.flush_events().await;
    let read = move |history: &History| history.entries(&filter, order, size + 1);
    let found = HistoryReader::of(leader).read(read).await?;

    let (mut page, mut bytes) = (v1::ListHistoryResponse::default(), 0);
    for (position, entry) in found.iter().enumerate() {
        let event = decode(&entry.body)?;
        bytes += event.encoded_len();
        if position == size || position > 0 && bytes > PAGE_BYTES {
            // An entry's place tells how large the history is, and no two of a tenant's share a time.
            let Cursor { time, place } = found[position - 1].at;
            let place = if leader.tenant.is_some() { 0 } else { place };
            page.next_page_token = format!("{time}-{place}");
            break;
        }
        page.events.push(if leader.tenant.is_some() { for_tenant(event) } else { event });
    }
    Ok(page)
}

fn cursor(token: &str) -> Result<Option<Cursor>> {
    let parse = |(time, place): (&str, &str)| {
        Some(Cursor { time: time.parse().ok()?, place: place.parse().ok()? })
    };
    match token.split_once('-').and_then(parse) {
        None if !token.is_empty() => {
            Err(Status::invalid_argument("page_token: is not one that this call gave"))
        }
        cursor => Ok(cursor),
    }
}

/// Returns all the names that a link has had, or just the given one if the link has been removed.
fn names_of_link(name: Option<String>, substrate: &Substrate) -> Vec<String> {
    match name.as_ref().and_then(|name| substrate.link_named(name)) {
        Some(link) => substrate.names_of_link(link).cloned().collect(),
        None => Vec::from_iter(name),
    }
}

fn names_of_switch(name: Option<String>, substrate: &Substrate) -> Vec<String> {
    match name.as_ref().and_then(|name| substrate.node_named(name)) {
        Some(switch) => substrate.names_of_switch(switch).cloned().collect(),
        None => Vec::from_iter(name),
    }
}

fn decode(body: &[u8]) -> Result<v1::Event> {
    decode_event(body).map_err(|_| Status::data_loss("the history has a damaged event"))
}

/// Leaves out of an event what may tell of other tenants, which includes all that operators wrote.
fn for_tenant(mut event: v1::Event) -> v1::Event {
    event.sequence = event.time_unix_micros;
    if let Some(Kind::Network(change)) = &mut event.kind {
        redact_reason(&mut change.reason);
        redact_limits(&mut change.broken_limits);
    }
    event.change = event.change.map(|it| v1::Change { action: it.action, ..Default::default() });
    event
}

/// Returns the number that a tenant is given for its latest event, or 0 if it has none.
pub(crate) async fn last_of_tenant(leader: &Handle) -> Result<u64> {
    let request = v1::ListHistoryRequest { page_size: 1, ..Default::default() };
    Ok(list(leader, request).await?.events.first().map_or(0, |event| event.sequence))
}

/// Streams the events after the given one, or else from now on, until the term ends.
pub(crate) async fn watch(
    leader: Handle,
    after: Option<u64>,
) -> Result<ReceiverStream<Result<v1::Event>>> {
    let (sender, receiver) = mpsc::channel(16);
    let (log, reader) = (&leader.published.events, HistoryReader::of(&leader));
    // The tasks keep no handle, as that would keep a former leader's event loop alive.
    if let Some(tenant) = leader.tenant.clone() {
        let live = log.watch_for(Some(tenant.clone()), None);
        if after.is_some() {
            leader.flush_events().await;
        }
        tokio::spawn(async move {
            let end = serve_tenant(&reader, tenant, after, live, &sender).await;
            _ = sender.send(Err(end.err().unwrap_or_else(stopped))).await;
        });
    } else {
        let forgotten = log.last_forgotten();
        let stored = after.filter(|&after| after < forgotten);
        let live = log.watch(stored.map(|_| forgotten).or(after));
        tokio::spawn(async move {
            if let Some(after) = stored {
                replay(&reader, after, forgotten, &sender).await;
            }
            _ = forward(live, Some, &sender).await;
            _ = sender.send(Err(stopped())).await;
        });
    }
    Ok(ReceiverStream::new(receiver))
}

async fn send(sender: &Sender, event: v1::Event) -> Result<()> {
    sender.send(Ok(event)).await.map_err(|_| Status::cancelled("the watcher has gone"))
}

/// Passes on what `pick` makes of each event, until the term ends or the watcher goes.
async fn forward(
    mut live: ReceiverStream<v1::Event>,
    mut pick: impl FnMut(v1::Event) -> Option<v1::Event>,
    sender: &Sender,
) -> Result<()> {
    while let Some(event) = tokio::select! {
        event = live.next() => event,
        () = sender.closed() => None,
    } {
        if let Some(event) = pick(event) {
            send(sender, event).await?;
        }
    }
    Ok(())
}

/// Sends the stored events after `seen` up to `last`, and tells the watcher of any that are missing.
async fn replay(reader: &HistoryReader, mut seen: u64, last: u64, sender: &Sender) {
    let is_whole = replay_stored(reader, &mut seen, last, sender).await;
    if !is_whole.unwrap_or(false) {
        _ = send(sender, missed(seen, last)).await;
    }
}

/// Returns whether no event is missing at the end.
async fn replay_stored(
    reader: &HistoryReader,
    seen: &mut u64,
    last: u64,
    sender: &Sender,
) -> Result<bool> {
    // The numbers jump between terms. Nothing is missing there if the history reaches back past it.
    let (after, mut reaches_back, mut next) = (*seen, false, *seen + 1);
    if after == 0 {
        let too_old =
            reader.read(move |history| history.sequence_before(last, EVENTS_KEPT)).await?;
        next += too_old.unwrap_or(0);
    } else {
        reaches_back =
            reader.read(move |history| history.sequence_before(after, 0)).await?.is_some();
    }
    loop {
        let bodies = reader.read(move |history| history.events(next..last + 1, MAX_PAGE)).await?;
        let follows = |seen: u64, before: u64, reaches_back: bool| {
            before == seen || reaches_back && before.is_multiple_of(SEQUENCES_PER_TERM)
        };
        if bodies.is_empty() {
            return Ok(follows(*seen, last, reaches_back));
        }
        for body in bodies {
            let event = decode(&body)?;
            if !follows(*seen, event.sequence - 1, reaches_back) {
                send(sender, missed(*seen, event.sequence - 1)).await?;
            }
            (*seen, next, reaches_back) = (event.sequence, event.sequence + 1, true);
            send(sender, event).await?;
        }
    }
}

async fn serve_tenant(
    reader: &HistoryReader,
    tenant: Arc<str>,
    after: Option<u64>,
    live: ReceiverStream<v1::Event>,
    sender: &Sender,
) -> Result<()> {
    let (mut seen, mut has_more) = (after.unwrap_or(0), after.is_some());
    while has_more {
        let (tenant, times) = (Some(tenant.to_string()), seen.saturating_add(1)..u64::MAX);
        let filter = Filter { tenant, times, ..Filter::default() };
        let read = move |history: &History| history.entries(&filter, Order::OldestFirst, MAX_PAGE);
        let found = reader.read(read).await?;
        has_more = found.len() == MAX_PAGE;
        for entry in found {
            seen = entry.at.time;
            send(sender, for_tenant(decode(&entry.body)?)).await?;
        }
    }
    let pick = |event: v1::Event| match event.kind {
        Some(Kind::Missed(_)) => Some(missed(seen, seen)),
        _ if event.time_unix_micros <= seen => None,
        _ => {
            seen = event.time_unix_micros;
            Some(for_tenant(event))
        }
    };
    forward(live, pick, sender).await
}
