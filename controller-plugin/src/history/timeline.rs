//! Turns each network's views into the transitions that the history keeps.
//!
//! A status changes when the controller hears of a fault, but traffic stops when the fault begins. So
//! some transitions are backdated:
//!
//! | what is heard | the state before that |
//! | --- | --- |
//! | A link failed a while ago. | Each network that crossed the link was down, until the switches moved it to a bypass. |
//! | Both of the paths that a hitless line had were cut. | The line was down from the later cut, until a copy moved. |
//! | A link ends its wait to restore. | A network that had no way round it was up since the link was. |
//! | A primary fails its probes. | The network was down for as long as those take, and unknown before that, since its last good probe. |
//! | The agent at an end, or the last one on a hop, is missed. | The network was unknown since that agent was last heard. |

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use prost::Message;
use sidestep_embedding::internal::{Condition, LinkState};
use sidestep_store::history::{Entry, Kind, State, Transition};

use super::state::{
    LinkStates, depends_on, failed_links_taken, fatal_defect, is_stopped_by, is_up, path_pairs,
    state_of,
};
use super::{MAX_BACKDATING, RECONNECTION_TIME, SECOND};
use crate::control::{LinkEvent, View};
use crate::fabric::{Defect, LinkKey, Lsp};
use crate::intent::Timing;
use crate::messages::{self, unix_micros};

/// The time that a primary takes to fail its probes, from the first one that is lost.
const PROBES_TIME: u64 = 2 * SECOND;
/// A failure that is heard of within this time is left to the views, which saves a search.
const PROMPT: u64 = SECOND / 4;
/// A state that was inferred from a link's event holds until the network's next view, or for this
/// long. No view comes if the link has both failed and recovered before the controller hears of it.
const VIEW_TIMEOUT: u64 = SECOND;
/// The most pairs of paths that are remembered for one network.
const FORMER_PAIRS_KEPT: usize = 64;

/// What has a state of its own: a network, or one site of a LAN.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Subject {
    network: String,
    site: Option<String>,
}

/// What is known of one network, or of one site.
struct Tracked {
    view: Arc<View>,
    state: State,
    cause: String,
    /// When that state began, and when the network last came up.
    since: u64,
    up_since: u64,
    /// The failed links that take the network's traffic, if they alone keep it down.
    failed_links: BTreeSet<LinkKey>,
    /// The latest pairs of paths that its hitless lines have left, oldest first.
    former_pairs: Vec<FormerPair>,
}

/// The two paths that a hitless line had until a copy moved. Silent cuts of both may be heard of only
/// after that move, which has then ended an outage.
struct FormerPair {
    paths: [Vec<LinkKey>; 2],
    until: u64,
}

impl FormerPair {
    /// Returns the time in which both paths were cut, if `link` is on one of them and there was any.
    fn outage(&self, link: LinkKey, events: &HashMap<LinkKey, LinkEvent>) -> Option<Range<u64>> {
        let failed_at = |link: &LinkKey| {
            let event = events.get(link).filter(|event| event.state == LinkState::Down)?;
            Some(event.timing?.changed_at)
        };
        if !self.paths.iter().any(|path| path.contains(&link)) {
            return None;
        }
        let [first, second] = self.paths.each_ref().map(|it| it.iter().filter_map(failed_at).min());
        Some(first?.max(second?)..self.until).filter(|period| !period.is_empty())
    }
}

impl Tracked {
    /// Changes to a state that began at `since`, and returns the entry that records this `now`.
    fn enter(&mut self, state: State, cause: String, since: u64, now: u64) -> Entry {
        let since = since.clamp(now.saturating_sub(MAX_BACKDATING), now);
        if !is_up(self.state) {
            self.up_since = since;
        }
        (self.state, self.cause, self.since) = (state, cause, since);
        self.entry(now, Transition { backdated_by: now - since, ..self.transition() })
    }

    /// Remembers the pairs of paths that the `new` view no longer has.
    fn note_former_pairs(&mut self, new: &View, now: u64) {
        let present = BTreeSet::from_iter(path_pairs(new));
        let left = path_pairs(&self.view).into_iter().filter(|paths| !present.contains(paths));
        self.former_pairs.extend(left.map(|paths| FormerPair { paths, until: now }));
        self.former_pairs.drain(..self.former_pairs.len().saturating_sub(FORMER_PAIRS_KEPT));
    }

    fn transition(&self) -> Transition {
        let cause =
            self.cause[..self.cause.floor_char_boundary(Transition::MAX_CAUSE_BYTES)].to_owned();
        let nodes = &self.view.network.request.spec().nodes;
        let site = self.view.only_site.map(|site| nodes[site].name.clone()).unwrap_or_default();
        Transition { state: self.state.into(), cause, site, ..Transition::default() }
    }

    fn entry(&self, time: u64, transition: Transition) -> Entry {
        Entry {
            kind: Kind::Transition,
            time,
            network: Some(self.view.network.name().to_owned()),
            tenant: self.view.network.request.tenant().map(str::to_owned),
            body: transition.encode_to_vec(),
            ..Entry::default()
        }
    }
}

#[derive(Default)]
pub(crate) struct Timeline {
    networks: HashMap<Subject, Tracked>,
    /// The latest event of each link that has had one.
    links: HashMap<LinkKey, LinkEvent>,
    /// The networks whose state was inferred from a link's event, each with the time of that.
    inferred: HashMap<Subject, u64>,
    /// Whether the networks that the term began with have been seen, so that any other is new.
    has_begun: bool,
    /// The time of the term's first turn.
    began_at: u64,
    /// The links that were taken to be waiting to restore at the last turn.
    restoring: BTreeSet<LinkKey>,
    /// When each link's latest event was heard of.
    heard_at: HashMap<LinkKey, u64>,
    /// The transitions that the caller has yet to take.
    pub entries: Vec<Entry>,
}

impl Timeline {
    pub(crate) fn view(&self, name: &str) -> Option<&Arc<View>> {
        self.view_of(&Subject { network: name.to_owned(), site: None })
    }

    fn view_of(&self, subject: &Subject) -> Option<&Arc<View>> {
        self.networks.get(subject).map(|tracked| &tracked.view)
    }

    pub(crate) fn views(&self) -> impl Iterator<Item = &Arc<View>> {
        self.networks.values().map(|tracked| &tracked.view).filter(|view| view.only_site.is_none())
    }

    /// Returns the number of entries in a snapshot.
    pub(crate) fn snapshot_size(&self) -> usize {
        self.networks.len()
    }

    /// Records the present state of every network again.
    pub(crate) fn snapshot(&mut self, now: u64) {
        self.entries.extend(self.networks.values().map(|it| it.entry(now, it.transition())));
    }

    /// Takes a link's event, which comes before the views that show its effects.
    pub(crate) fn on_link(
        &mut self,
        link: LinkKey,
        event: &LinkEvent,
        links: &LinkStates,
        now: u64,
    ) {
        self.heard_at.insert(link, now);
        let before = self.links.insert(link, event.clone()).map_or(LinkState::Up, |it| it.state);
        match (event.state, event.timing) {
            (LinkState::Down, Some(timing)) if now.saturating_sub(timing.changed_at) > PROMPT => {
                let with =
                    |state| move |other| if other == link { state } else { links.state(other) };
                self.backdate_failure(link, timing, [before, LinkState::Down].map(with), now);
            }
            (LinkState::Up, Some(_)) => self.backdate_recovery(now),
            _ => {}
        }
    }

    /// `states` gives the states of the links just before the failure, and just after it.
    fn backdate_failure(
        &mut self,
        link: LinkKey,
        Timing { changed_at, acted_at }: Timing,
        [before, after]: [impl Fn(LinkKey) -> LinkState; 2],
        now: u64,
    ) {
        let cause = failure(&self.links[&link]);
        for (name, tracked) in &mut self.networks {
            // An earlier failure lies in a time that is already recorded as down or as unknown.
            let is_in_time_up = is_up(tracked.state) && acted_at >= tracked.up_since;
            if !is_in_time_up {
                continue;
            }
            if !depends_on(&tracked.view, link, &before) {
                let mut former = tracked.former_pairs.iter().enumerate();
                if let Some((position, period)) = former
                    .find_map(|(position, it)| Some((position, it.outage(link, &self.links)?)))
                {
                    tracked.former_pairs.remove(position);
                    let since = period.start.max(tracked.up_since);
                    self.entries.push(tracked.enter(State::Down, cause.clone(), since, now));
                    self.entries.push(tracked.enter(
                        State::Unprotected,
                        String::new(),
                        period.end.max(since),
                        now,
                    ));
                    self.inferred.insert(name.clone(), now);
                }
                continue;
            }
            let since = changed_at.max(tracked.up_since);
            self.entries.push(tracked.enter(State::Down, cause.clone(), since, now));
            tracked.failed_links = failed_links_taken(&tracked.view, &after);
            if tracked.failed_links.is_empty() {
                self.entries.push(tracked.enter(State::OnBypass, String::new(), acted_at, now));
            }
            self.inferred.insert(name.clone(), now);
        }
    }

    /// Ends the outage of each network that its failed links no longer stop.
    fn backdate_recovery(&mut self, now: u64) {
        let recovered_at = |link: &LinkKey| {
            let event = self.links.get(link).filter(|event| event.state == LinkState::Up)?;
            Some(event.timing?.changed_at)
        };
        for (name, tracked) in &mut self.networks {
            let Some(last) = tracked.failed_links.iter().filter_map(recovered_at).max() else {
                continue;
            };
            let still_down =
                tracked.failed_links.iter().filter(|link| recovered_at(link).is_none());
            if is_stopped_by(&tracked.view, &still_down.copied().collect()) {
                continue;
            }
            tracked.failed_links.clear();
            let since = last.max(tracked.since);
            self.entries.push(tracked.enter(State::Unprotected, String::new(), since, now));
            self.inferred.insert(name.clone(), now);
        }
    }

    /// Takes the views that have changed. `verified_at` gives the time of a primary's last good probe.
    pub(crate) fn on_views(
        &mut self,
        views: BTreeMap<String, Option<Arc<View>>>,
        mut links: LinkStates,
        verified_at: impl Fn(&Lsp) -> Option<u64>,
        now: u64,
    ) {
        let mut views = self.with_sites(views);
        if !self.has_begun {
            self.began_at = now;
        }
        // An agent reports a failure just before it reports the fault that it sees.
        links.restoring.retain(|link| self.heard_at.get(link).is_none_or(|at| at + PROMPT < now));
        let links = &links;
        if std::mem::replace(&mut self.restoring, links.restoring.clone()) != links.restoring {
            let down =
                self.networks.iter().filter(|(_, it)| it.view.status == Some(Condition::Down));
            for (name, tracked) in down {
                views.entry(name.clone()).or_insert_with(|| Some(tracked.view.clone()));
            }
        }
        for (name, _) in self.inferred.iter().filter(|(_, at)| now.abs_diff(**at) > VIEW_TIMEOUT) {
            views.entry(name.clone()).or_insert_with(|| self.view_of(name).cloned());
        }
        for (name, view) in views {
            self.inferred.remove(&name);
            let identity = |it: &View| (it.serial, it.network.request.tenant().map(str::to_owned));
            let mut tracked = self.networks.remove(&name);
            let before = tracked.as_ref().map_or(State::Unknown, |it| it.state);
            let has_ended =
                |it: &mut Tracked| Some(identity(&it.view)) != view.as_deref().map(identity);
            if let Some(mut ended) = tracked.take_if(has_ended) {
                self.entries.push(ended.enter(State::Ended, String::new(), now, now));
            }
            let Some(view) = view else { continue };
            let state = state_of(&view, links, before);
            let cause =
                if state == State::Down { self.cause(&view, links, now) } else { String::new() };
            let mut tracked = match tracked {
                Some(mut tracked) => {
                    tracked.note_former_pairs(&view, now);
                    self.advance(Tracked { view, ..tracked }, state, cause, &verified_at, now)
                }
                None => self.begin(view, state, cause, now),
            };
            tracked.failed_links.clear();
            if state == State::Down && fatal_defect(&tracked.view).is_none() {
                tracked.failed_links = failed_links_taken(&tracked.view, |link| links.state(link));
            }
            self.networks.insert(name, tracked);
        }
        self.has_begun = true;
    }

    /// Adds a view for each site that a LAN has, and `None` for each that it has lost.
    fn with_sites(
        &self,
        views: BTreeMap<String, Option<Arc<View>>>,
    ) -> BTreeMap<Subject, Option<Arc<View>>> {
        let mut all = BTreeMap::new();
        for (network, view) in views {
            let whole = Subject { network, site: None };
            let of_site = |view: &View, site: usize| Subject {
                site: Some(view.network.request.spec().nodes[site].name.clone()),
                ..whole.clone()
            };
            if let Some(old) = self.view_of(&whole) {
                all.extend((0..old.sites.len()).map(|site| (of_site(old, site), None)));
            }
            if let Some(new) = &view {
                let sites = 0..new.sites.len();
                all.extend(sites.map(|it| (of_site(new, it), Some(Arc::new(new.of_site(it))))));
            }
            all.insert(whole, view);
        }
        all
    }

    fn begin(&mut self, view: Arc<View>, state: State, cause: String, now: u64) -> Tracked {
        let failed_links = BTreeSet::new();
        let tracked = Tracked {
            view,
            state,
            cause,
            since: now,
            up_since: now,
            failed_links,
            former_pairs: Vec::new(),
        };
        let transition = Transition { is_new: self.has_begun, ..tracked.transition() };
        self.entries.push(tracked.entry(now, transition));
        tracked
    }

    /// Moves a network to the state that its new view shows.
    fn advance(
        &mut self,
        mut tracked: Tracked,
        state: State,
        cause: String,
        verified_at: impl Fn(&Lsp) -> Option<u64>,
        now: u64,
    ) -> Tracked {
        let (mut since, up_since) = (now, tracked.up_since);
        let unobserved = tracked.view.unobserved.map(|segment| segment.since);
        let last_heard = unobserved.into_iter().chain(tracked.view.end_unwatched_since).min();
        match (is_up(tracked.state), state, last_heard) {
            (true, State::Unknown, Some(last_heard)) => {
                since = up_since.max(unix_micros(last_heard))
            }
            (true, State::Down, _) => {
                if let Some(verified) = last_good_probe(&tracked.view, verified_at) {
                    let verified = verified.max(up_since);
                    self.entries.push(tracked.enter(State::Unknown, String::new(), verified, now));
                    since = verified.max(now.saturating_sub(PROBES_TIME));
                }
            }
            _ => {}
        }
        if (state, &cause) != (tracked.state, &tracked.cause) {
            self.entries.push(tracked.enter(state, cause, since, now));
        }
        tracked
    }

    /// Says why a network is down.
    fn cause(&self, view: &View, links: &LinkStates, now: u64) -> String {
        let of_link = |link| match self.links.get(&link) {
            Some(event) => failure(event),
            None => format!("the link {} is down", view.names[link]),
        };
        let failed = links.failed_under(view);
        // A switch behind a failed link counts as dead until its agent has found the new leader.
        let is_early = now < self.began_at + RECONNECTION_TIME && !failed.is_empty();
        let defect =
            fatal_defect(view).filter(|it| !(is_early && matches!(it, Defect::DeadSwitch(_))));
        let defect = defect.map(|defect| messages::defect(defect, &view.names));
        let failures = failed.into_iter().take(3).map(of_link);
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
