//! Stands in for the agent of one switch.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use sidestep_proto::v1::southbound_client::SouthboundClient;
use sidestep_proto::v1::{self, entry, switch_message::Kind};
use tokio::runtime::Runtime;
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::Controller;

type Entries = Arc<Mutex<BTreeMap<u64, entry::Kind>>>;

/// An agent that confirms every update and proves every path, and reports what a test tells
/// it to. Its stream ends when it is dropped.
pub(crate) struct MockAgent {
    messages: mpsc::UnboundedSender<v1::SwitchMessage>,
    entries: Entries,
    _runtime: Runtime,
}

impl MockAgent {
    pub(crate) fn connect(controller: &Controller, switch: &str, probes: bool) -> Self {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime = builder.worker_threads(1).enable_all().build().unwrap();
        let ((messages, outgoing), entries) = (mpsc::unbounded_channel(), Entries::default());
        let version = env!("CARGO_PKG_VERSION").to_owned();
        let hello = v1::Hello { switch: switch.into(), probes, version, ..Default::default() };
        let sender = messages.clone();
        let send = move |kind| _ = sender.send(v1::SwitchMessage { kind: Some(kind) });
        send(Kind::Hello(hello));
        let mut updates = runtime.block_on(async {
            let mut client = SouthboundClient::connect(controller.server.clone()).await.unwrap();
            client.sync(UnboundedReceiverStream::new(outgoing)).await.unwrap().into_inner()
        });
        let held = entries.clone();
        runtime.spawn(async move {
            while let Ok(Some(update)) = updates.message().await {
                if update.aside.is_some() {
                    continue;
                }
                let mut held = held.lock().unwrap();
                held.retain(|id, _| !update.whole && !update.removed.contains(id));
                held.extend(update.entries.into_iter().map(|it| (it.id, it.kind.unwrap())));
                send(Kind::Ack(v1::Ack { version: update.version, refusals: Vec::new() }));
                let results = held.values().filter_map(answered_probe).collect();
                send(Kind::Measurements(v1::Measurements { results, ..Default::default() }));
            }
        });
        Self { messages, entries, _runtime: runtime }
    }

    pub(crate) fn send(&self, kind: Kind) {
        self.messages.send(v1::SwitchMessage { kind: Some(kind) }).unwrap();
    }

    pub(crate) fn observe(
        &self,
        link: &str,
        degradation: Option<v1::Degradation>,
        queue_fault: &str,
    ) {
        let (link, queue_fault) = (link.to_owned(), Some(queue_fault.to_owned()));
        let cables = vec![v1::Cable { link, degradation, queue_fault, ..Default::default() }];
        self.send(Kind::Observations(v1::Observations { cables, ..Default::default() }));
    }

    /// Reports that `link` loses frames on the way from this switch.
    pub(crate) fn degrade(&self, link: &str, outgoing_loss: f64, heavy: bool) {
        self.observe(link, Some(v1::Degradation { heavy, outgoing_loss, incoming_loss: 0.0 }), "");
    }

    /// Reports changes of a link in one message, each with how many milliseconds ago it was made.
    pub(crate) fn report(&self, link: &str, changes: &[(bool, u64)]) {
        let report = |&(up, age_ms): &(bool, u64)| v1::LinkReport {
            link: link.into(),
            up,
            age_micros: Some(1000 * age_ms),
            ..Default::default()
        };
        self.send(Kind::Links(v1::LinkReports {
            reports: changes.iter().map(report).collect(),
            run: 0,
        }));
    }

    pub(crate) fn measure(&self, link: &str, loss: f64, delay_micros: u32) {
        let links = vec![v1::LinkMeasurement {
            link: link.into(),
            incoming: Some(v1::Quality { loss, delay_micros: Some(delay_micros) }),
            booked_queue_drops: 1,
            other_queue_drops: 20,
        }];
        self.send(Kind::Measurements(v1::Measurements { links, ..Default::default() }));
    }

    fn find<T>(&self, pick: impl Fn(&entry::Kind) -> Option<T>) -> Option<T> {
        self.entries.lock().unwrap().values().find_map(pick)
    }

    pub(crate) fn link_end(&self, link: &str) -> Option<v1::LinkEnd> {
        self.find(|kind| match kind {
            entry::Kind::Link(end) if end.link == link => Some(end.clone()),
            _ => None,
        })
    }

    pub(crate) fn ingress(&self) -> Option<v1::Ingress> {
        self.find(|kind| if let entry::Kind::Ingress(it) = kind { Some(it.clone()) } else { None })
    }
}

fn answered_probe(entry: &entry::Kind) -> Option<v1::ProbeResult> {
    let label = match entry {
        entry::Kind::TunnelHead(head) => head.label,
        entry::Kind::Ingress(ingress) => ingress.path?.label,
        _ => return None,
    };
    Some(v1::ProbeResult { label, round_trip_micros: Some(100), ..Default::default() })
}
