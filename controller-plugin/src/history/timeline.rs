//! Turns each network's views into the transitions that the history keeps.
//!
//! A status changes when a fault is noticed, but traffic stops when the fault begins. So some
//! transitions are backdated:
//!
//! | what is noticed | the state before that |
//! | --- | --- |
//! | Hellos find a link cut. | Each network that crossed the link was down, even if it has a bypass. |
//! | A link ends its wait to restore. | A network that had no way round it was up since the link was. |
//! | A primary fails its probes. | The network was down for as long as those take, and unknown before that, since its last good probe. |
//! | The last agent on a segment is missed. | The network was unknown since that agent was last heard. |

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use prost::Message;
use sidestep_embedding::internal::LinkState;
use sidestep_store::history::{Entry, Kind, Service, Transition};

use super::service::{LinkStates, fatal_defect, is_up, links_taken, service};
use super::{MAX_BACKDATING, SECOND};
use crate::control::{LinkEvent, View};
use crate::fabric::{Defect, LinkKey, Lsp};
use crate::intent::Timing;
use crate::messages::{self, unix_micros};

/// The time that a primary takes to fail its probes, from the first one that is lost.
const PROBES_TIME: u64 = 2 * SECOND;

struct Tracked {
    view: Arc<View>,
    service: Service,
    cause: String,
    /// When that state was recorded.
    since: u64,
    /// The failed links that take the network's traffic, if they alone keep it down.
    failed_links: BTreeSet<LinkKey>,
    /// When the switches acted on a cut that the view does not show yet.
    cut_noticed_at: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Timeline {
    networks: HashMap<String, Tracked>,
    /// The latest event of each link that has had one.
    links: HashMap<LinkKey, LinkEvent>,
    /// Whether the networks that the term began with have been seen.
    has_begun: bool,
    /// The transitions that the caller has yet to take.
    pub entries: Vec<Entry>,
}

impl Tracked {
    /// Records a state that began at `from`, which is no later than `now`.
    fn enter(&mut self, service: Service, cause: String, from: u64, now: u64) -> Entry {
        (self.service, self.cause, self.since) = (service, cause, now);
        self.entry(now, now.saturating_sub(from).min(MAX_BACKDATING), false)
    }

    fn entry(&self, time: u64, backdated_by: u64, is_first: bool) -> Entry {
        let (service, cause) = (self.service.into(), self.cause.clone());
        Entry {
            kind: Kind::Transition,
            time,
            network: Some(self.view.network.name().to_owned()),
            tenant: self.view.network.request.tenant().map(str::to_owned),
            body: Transition { service, cause, is_first, backdated_by }.encode_to_vec(),
            ..Entry::default()
        }
    }
}

impl Timeline {
    pub(crate) fn view(&self, name: &str) -> Option<&Arc<View>> {
        self.networks.get(name).map(|tracked| &tracked.view)
    }

    pub(crate) fn views(&self) -> impl ExactSizeIterator<Item = &Arc<View>> {
        self.networks.values().map(|tracked| &tracked.view)
    }

    /// Records the present state of every network again.
    pub(crate) fn snapshot(&mut self, now: u64) {
        self.entries.extend(self.networks.values().map(|tracked| tracked.entry(now, 0, false)));
    }

    /// Takes a link's event, which comes before the views that show its effects.
    pub(crate) fn on_link(
        &mut self,
        link: LinkKey,
        event: &LinkEvent,
        links: &LinkStates,
        now: u64,
    ) {
        let before = self.links.insert(link, event.clone()).map_or(LinkState::Up, |it| it.state);
        let Some(Timing { changed_at, acted_at }) = event.timing else { return };
        if event.state != LinkState::Down
            || changed_at == acted_at
            || acted_at + MAX_BACKDATING < now
        {
            return;
        }
        let state = |other| if other == link { before } else { links.state(other) };
        for tracked in self.networks.values_mut() {
            if is_up(tracked.service) && links_taken(&tracked.view, state).contains(&link) {
                let service = tracked.service;
                self.entries.push(tracked.enter(Service::Down, failure(event), changed_at, now));
                self.entries.push(tracked.enter(service, String::new(), acted_at, now));
                tracked.cut_noticed_at = Some(acted_at);
            }
        }
    }

    /// Takes the views that have changed. `verified_at` gives the time of a primary's last good probe.
    pub(crate) fn on_views(
        &mut self,
        views: BTreeMap<String, Option<Arc<View>>>,
        links: &LinkStates,
        verified_at: impl Fn(&Lsp) -> Option<u64>,
        now: u64,
    ) {
        for (name, view) in views {
            let identity = |it: &View| (it.serial, it.network.request.tenant().map(str::to_owned));
            let mut before = self.networks.remove(&name);
            let service = before.as_ref().map_or(Service::Unknown, |it| it.service);
            let has_ended =
                |it: &mut Tracked| Some(identity(&it.view)) != view.as_deref().map(identity);
            if let Some(mut ended) = before.take_if(has_ended) {
                self.entries.push(ended.enter(Service::Ended, String::new(), now, now));
            }
            let tracked = match (before, view) {
                (_, None) => continue,
                (None, Some(view)) => self.begin(view, links, service, now),
                (Some(tracked), Some(view)) => {
                    self.advance(tracked, view, links, &verified_at, now)
                }
            };
            self.networks.insert(name, tracked);
        }
        self.has_begun = true;
    }

    fn begin(&mut self, view: Arc<View>, links: &LinkStates, before: Service, now: u64) -> Tracked {
        let service = service(&view, links, before);
        let (cause, failed_links) = (self.cause(&view, service, links), BTreeSet::new());
        let tracked =
            Tracked { view, service, cause, since: now, failed_links, cut_noticed_at: None };
        self.entries.push(tracked.entry(now, 0, self.has_begun));
        tracked
    }

    fn advance(
        &mut self,
        mut tracked: Tracked,
        view: Arc<View>,
        links: &LinkStates,
        verified_at: impl Fn(&Lsp) -> Option<u64>,
        now: u64,
    ) -> Tracked {
        if let Some(from) = self.recovered_at(&tracked) {
            self.entries.push(tracked.enter(Service::Unprotected, String::new(), from, now));
        }
        let service = service(&view, links, tracked.service);
        let mut from = now;
        match (is_up(tracked.service), service) {
            (true, Service::Unknown) => {
                from = view.unobserved.map_or(now, |it| unix_micros(it.since))
            }
            (true, Service::Down) if tracked.cut_noticed_at.is_some() => {
                from = tracked.cut_noticed_at.unwrap_or(now);
            }
            (true, Service::Down) => {
                if let Some(verified) = last_good_probe(&view, verified_at) {
                    from = verified.max(now - PROBES_TIME);
                    self.entries.push(tracked.enter(
                        Service::Unknown,
                        String::new(),
                        verified,
                        now,
                    ));
                }
            }
            _ => {}
        }
        let cause = self.cause(&view, service, links);
        tracked.failed_links.clear();
        if service == Service::Down && fatal_defect(&view).is_none() {
            tracked.failed_links = links_taken(&view, |link| links.state(link));
            tracked.failed_links.retain(|&link| links.state(link) == LinkState::Down);
        }
        (tracked.view, tracked.cut_noticed_at) = (view, None);
        if (service, &cause) != (tracked.service, &tracked.cause) {
            self.entries.push(tracked.enter(service, cause, from, now));
        }
        tracked
    }

    /// Returns when traffic began to flow again, if all the links that kept a network down are back.
    fn recovered_at(&self, tracked: &Tracked) -> Option<u64> {
        let recoveries = tracked.failed_links.iter().map(|link| {
            let event = self.links.get(link).filter(|event| event.state == LinkState::Up)?;
            Some(event.timing?.changed_at)
        });
        let last = recoveries.collect::<Option<Vec<_>>>()?.into_iter().max()?;
        Some(last.max(tracked.since))
    }

    fn cause(&self, view: &View, service: Service, links: &LinkStates) -> String {
        if service != Service::Down {
            return String::new();
        }
        let of_link = |link| match self.links.get(&link) {
            Some(event) => failure(event),
            None => format!("the link {} is down", view.names[link]),
        };
        let defect = fatal_defect(view).map(|defect| messages::defect(defect, &view.names));
        let failures = links.failed_under(view).into_iter().take(3).map(of_link);
        let causes = Vec::from_iter(defect.into_iter().chain(failures));
        if causes.is_empty() {
            "it is not installed on the switches".into()
        } else {
            causes.join("; ")
        }
    }
}

fn failure(event: &LinkEvent) -> String {
    format!("the link {} is down: {}", event.link, event.cause)
}

/// Returns when the first of a network's failing primaries last answered a probe.
fn last_good_probe(view: &View, verified_at: impl Fn(&Lsp) -> Option<u64>) -> Option<u64> {
    let failing =
        view.defects.iter().filter(|(_, defect)| matches!(defect, Defect::FailingPath(_)));
    failing.filter_map(|(position, _)| verified_at(view.lsps[*position].as_ref()?)).min()
}
