//! The simulated world: the controller, the switches, the store and the messages between them.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::{
    Bandwidth, LinkSpec, NodeSpec, Severity, Strategy, Substrate, TeAttributes, Topology,
};
use sidestep_store::Records;

use super::clients::Clients;
use super::isolation::Rights;
use super::switch::Switch;
use crate::control::{AgentMessage, Commit, Control, Policy, View};
use crate::fabric::{FormatPolicy, Session, Update};
use crate::fixtures::{self, POLICY};
use crate::intent::AgentReport;

pub(super) const SWITCHES: usize = 6;
pub(super) const LINKS: usize = 11;
pub(super) const ACCESS_PORT: &str = "1";
const DUCTS: usize = 7;
/// The seeds of each round of 10,000 in whose schedules links also lose frames.
pub(super) const LOSSY_SEEDS: Range<u64> = 4000..4400;
/// The seeds in whose schedules most networks have hitless links. In the odd ones, links lose frames.
pub(super) const HITLESS_SEEDS: Range<u64> = 6000..6400;
/// The seeds in whose schedules most networks are LANs. In the odd ones, links lose frames.
pub(super) const LAN_SEEDS: Range<u64> = 8000..8250;

/// The kinds of fault that a schedule may inject.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Weather {
    /// No link fails, no rule or record is lost for good, and no drain is forced.
    Calm,
    /// Any fault may occur.
    Stormy,
}

#[derive(Clone)]
pub(super) enum Message {
    Update(Update),
    FromAgent(Box<AgentMessage>),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Store {
    #[default]
    Working,
    Stalled,
    Full,
}

/// One direction of a stream: the controller's start count, the switch, the session, and whether
/// the messages go to the switch.
type Channel = (u32, String, Session, bool);

pub(super) struct World {
    pub random: fastrand::Rng,
    pub weather: Weather,
    pub has_loss: bool,
    pub has_hitless: bool,
    pub has_lans: bool,
    pub verbose: bool,
    pub now: Duration,
    /// The real links, which may differ from the controller's topology.
    pub cabling: Arc<Substrate>,
    pub cut: BTreeSet<String>,
    /// The links that the agents judge to be degraded. The model loses no frames on them.
    pub lossy: BTreeMap<String, Severity>,
    pub switches: BTreeMap<String, Switch>,
    /// The messages on each channel, in order. Those of a stream that has ended still arrive, late.
    pub in_flight: BTreeMap<Channel, VecDeque<Message>>,
    pub policy: Policy,
    pub control: Control,
    pub starts: u32,
    pub started_at: Duration,
    pub views: BTreeMap<String, Arc<View>>,
    /// Whether the controller has nothing left to do, and the views show all that it knows.
    pub at_rest: bool,
    /// Whether no view and no rule has changed since the last checks at rest.
    checked: bool,
    pub store: Store,
    pub disk: Records,
    /// Whether the store has lost commits that it had confirmed, and so takes only the whole state.
    pub went_back: bool,
    /// Whether a test has stored two networks on one attachment, which would fail the checks at
    /// rest.
    pub has_stored_clash: bool,
    pub writing: Option<Commit>,
    pub backups: Vec<Records>,
    pub clients: Clients,
    pub rights: Rights,
    /// Each VLAN at which frames have been seen to enter, with one at which they arrived.
    pub working: BTreeSet<[u32; 2]>,
}

impl World {
    pub(super) fn new(seed: u64, weather: Weather, verbose: bool) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let node = |n: usize| NodeSpec {
            name: n.to_string(),
            access_port: Some(ACCESS_PORT.into()),
            ..Default::default()
        };
        let capacities = if seed.is_multiple_of(3) { 200..300 } else { 20..60 };
        let mut link = |n: usize| LinkSpec {
            name: Some(format!("l{n}")),
            from: (n % SWITCHES).to_string(),
            to: ((n + if n < SWITCHES { 1 } else { random.usize(1..SWITCHES) }) % SWITCHES)
                .to_string(),
            capacity: Bandwidth(random.u64(capacities.clone())),
            ..Default::default()
        };
        let (nodes, links) =
            ((0..SWITCHES).map(node).collect(), (0..LINKS).map(&mut link).collect());
        let ducts = (0..LINKS).map(|n| vec![format!("duct{}", n % DUCTS)]);
        let attributes =
            ducts.map(|risk_groups| TeAttributes { risk_groups, ..Default::default() });
        let topology = Topology { tau: None, nodes, links };
        let cabling =
            Arc::new(Substrate::with_te_attributes(topology, attributes.collect()).unwrap());
        let strategy = [Strategy::Elastic, Strategy::MfVf, Strategy::Elastic, Strategy::SpVf]
            [seed as usize % 4];
        let hold_time = Some(Duration::from_millis(700));
        let formats = FormatPolicy { mpls_only: false, tenant_mtu: 1500 };
        let uses_drained_links = seed.is_multiple_of(5);
        let policy = Policy { strategy, hold_time, uses_drained_links, formats, ..POLICY };
        let has_hitless = HITLESS_SEEDS.contains(&(seed % 10_000));
        let has_lans = LAN_SEEDS.contains(&(seed % 10_000));
        let mut switch = |n: usize| {
            let mut switch = Switch::default();
            switch.old = random.u8(..if has_hitless || has_lans { 16 } else { 4 }) == 0;
            let is_small = weather == Weather::Stormy && seed % 7 < 2 && n < 2;
            switch.max_rules = is_small.then(|| random.u32(30..90));
            (n.to_string(), switch)
        };
        let switches = (0..SWITCHES).map(&mut switch).collect();
        let mut world = Self {
            control: Control::restore(&Records::new(), policy, random.u64(..)).unwrap(),
            random,
            weather,
            has_loss: LOSSY_SEEDS.contains(&(seed % 10_000))
                || (has_hitless || has_lans) && seed % 2 == 1,
            has_hitless,
            has_lans,
            verbose,
            now: Duration::ZERO,
            cabling,
            cut: BTreeSet::new(),
            lossy: BTreeMap::new(),
            switches,
            in_flight: BTreeMap::new(),
            policy,
            starts: 0,
            started_at: Duration::ZERO,
            views: BTreeMap::new(),
            at_rest: false,
            checked: false,
            store: Store::Working,
            disk: Records::new(),
            went_back: false,
            has_stored_clash: false,
            writing: None,
            backups: Vec::new(),
            clients: Clients::default(),
            rights: Rights::default(),
            working: BTreeSet::new(),
        };
        world.set_topology(world.cabling.topology().clone());
        world.run_for(Duration::ZERO);
        world
    }

    pub(super) fn say(&self, what: impl FnOnce() -> String) {
        if self.verbose {
            println!("{:?} {}", self.now, what());
        }
    }

    pub(super) fn pass(&mut self, time: Duration) {
        self.now += time;
        self.control.set_time(self.now - self.started_at);
    }

    pub(super) fn send(&mut self, switch: &str, message: AgentMessage) {
        if let Some(session) = self.switches[switch].session {
            let channel = (self.starts, switch.to_owned(), session, false);
            self.in_flight
                .entry(channel)
                .or_default()
                .push_back(Message::FromAgent(message.into()));
        }
    }

    /// Delivers one message. If it `may_repeat`, the message sometimes stays queued to arrive
    /// again.
    pub(super) fn deliver(&mut self, may_repeat: bool) {
        let choice = self.random.usize(..self.in_flight.len().max(1));
        let Some((channel, queue)) = self.in_flight.iter_mut().nth(choice) else { return };
        let (start, name, session, _) = channel.clone();
        let repeat = may_repeat && self.random.u32(..8) == 0;
        let message = if repeat { queue[0].clone() } else { queue.pop_front().unwrap() };
        self.in_flight.retain(|_, queue| !queue.is_empty());
        let switch = &self.switches[&name];
        let is_current = start == self.starts && switch.session == Some(session);
        let is_orphaned = switch.session.is_none() && switch.version.is_some();
        match message {
            Message::Update(update) if is_current => self.take_update(&name, update),
            // The controller has died, and its last updates are still on their way.
            Message::Update(update) if is_orphaned && start + 1 == self.starts => {
                self.take_update(&name, update)
            }
            Message::Update(_) => {}
            _ if start != self.starts => {}
            Message::FromAgent(message) => {
                let message = *message;
                if let AgentMessage::Ack { version, refusals } = &message {
                    self.say(|| format!("{name} confirms {version}, refusing {refusals:?}"));
                    self.switch(&name).unknown &= !is_current || !refusals.is_empty();
                }
                self.control.receive(session, message);
            }
        }
    }

    fn take_update(&mut self, name: &str, update: Update) {
        let Update { version, whole, entries, removed, .. } = &update;
        self.say(|| format!("{name} takes {version}, whole {whole}: {entries:?} less {removed:?}"));
        let has_links = entries.iter().any(|entry| entry.format().is_none());
        self.switches.get_mut(name).unwrap().apply(update);
        if has_links {
            self.report(name);
        }
        self.acknowledge(name);
    }

    pub(super) fn acknowledge(&mut self, name: &str) {
        let switch = self.switches.get_mut(name).unwrap();
        let (refusals, changed) = switch.install();
        if let Some(version) = switch.version {
            self.send(name, AgentMessage::Ack { version, refusals });
        }
        if changed {
            self.checked = false;
            self.check_traffic();
        }
    }

    pub(super) fn report(&mut self, switch: &str) {
        let links = self.cabling.links_at(self.cabling.node_named(switch).unwrap());
        let names = links.map(|link| self.cabling[link].name.clone());
        let report = |link: String| AgentReport {
            up: !self.cut.contains(&link),
            link,
            cause: "".into(),
            timing: None,
        };
        let reports = names.map(report);
        self.send(switch, AgentMessage::Links(reports.collect()));
    }

    /// Does what the event loop does after its jobs, in a slice of work that may end after any
    /// step.
    pub(super) fn turn(&mut self) {
        let is_short = self.random.bool();
        let mut steps = if is_short { self.random.u32(..8) } else { 10_000 };
        let is_busy = self.control.work(|| steps.checked_sub(1).map(|left| steps = left).is_some());
        assert!(is_short || !is_busy, "the controller goes round in circles");
        while let Some((session, update)) = self.control.take_update() {
            let name = update.names[session.switch].to_string();
            let queue = self.in_flight.entry((self.starts, name, session, true)).or_default();
            queue.push_back(Message::Update(update));
        }
        let commit = self.control.take_commit();
        let is_finished = commit.as_ref().is_some_and(Commit::is_empty);
        if is_finished {
            self.control.commit_finished(Ok(()));
        } else if commit.is_some() {
            self.writing = commit;
        }
        let notifications = self.control.take_notifications();
        self.checked &= notifications.views.is_empty() && notifications.events.is_empty();
        for (name, view) in notifications.views {
            let Some(view) = view else {
                self.say(|| format!("{name} is released"));
                self.views.remove(&name);
                continue;
            };
            let hops = || Vec::from_iter(view.network.routes.iter().map(|route| &route.hops));
            let View { status, pending_reason, defects, .. } = &*view;
            self.say(|| format!("{name} is {:?}", (status, pending_reason, defects, hops())));
            self.views.insert(name, view);
        }
        self.checked &= !self.take_answers();
        self.at_rest = !is_busy && !is_finished && self.control.is_caught_up();
        if self.at_rest && !self.has_stored_clash && !std::mem::replace(&mut self.checked, true) {
            self.check_at_rest();
        }
        self.expire_rights();
    }

    /// Returns whether a switch holds what the controller wants of it, which is also what is
    /// stored.
    pub(super) fn is_up_to_date(&self, switch: &str) -> bool {
        let is_quiet = self.at_rest && self.in_flight.is_empty() && self.writing.is_none();
        let switch = &self.switches[switch];
        is_quiet && switch.session.is_some() && switch.holds_all_it_was_sent()
    }

    /// Lets the store answer the commit that is being written, unless the store is stalled.
    pub(super) fn answer_from_store(&mut self) {
        if self.store == Store::Stalled {
            return;
        }
        let Some(commit) = self.writing.take() else {
            // An idle leader notices that the store went back when its writer next checks the
            // store.
            if self.went_back && self.store == Store::Working {
                self.control.note_store_went_back();
                self.at_rest = false;
            }
            return;
        };
        self.at_rest = false;
        self.say(|| format!("the store is {:?}, and went back: {}", self.store, self.went_back));
        if self.store == Store::Full {
            self.control.commit_finished(Err("the disk is full".into()));
        } else if self.accepts(&commit) {
            self.write(commit);
            self.control.commit_finished(Ok(()));
        } else {
            self.control.retry_with_whole_state();
        }
    }

    pub(super) fn accepts(&self, commit: &Commit) -> bool {
        self.store != Store::Full && (commit.is_whole || !self.went_back)
    }

    pub(super) fn write(&mut self, commit: Commit) {
        self.went_back &= !commit.is_whole;
        let keys = fixtures::write(&mut self.disk, commit);
        self.say(|| format!("the store writes {keys:?}"));
        assert_eq!(BTreeSet::from_iter(&keys).len(), keys.len(), "a commit has a key twice");
        self.check_disk();
    }

    /// Lets every message arrive promptly and the timers run, until `time` has passed and all is
    /// quiet.
    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..20_000 {
            self.deliver(false);
            self.answer_from_store();
            self.turn();
            let is_written = self.writing.is_none() || self.store == Store::Stalled;
            if self.at_rest && self.in_flight.is_empty() && is_written {
                let deadline = self.control.deadline().map(|time| self.started_at + time);
                match deadline.filter(|&time| time <= end) {
                    Some(deadline) => self.pass(deadline.saturating_sub(self.now)),
                    None => return,
                }
            } else if self.store == Store::Stalled && self.in_flight.is_empty() {
                self.pass(Duration::from_millis(20));
            }
        }
        panic!("the controller never comes to rest");
    }
}
