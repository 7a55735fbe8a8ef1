//! Measures what five large events cost the controller, and how long they delay a failure report.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use sidestep_client::Client;
use sidestep_embedding::internal::{Bandwidth, LinkSpec, NodeSpec, Substrate};
use sidestep_lab::pause;
use sidestep_proto::v1::{self, LinkState, event::Kind};

use crate::compare::{Build, COLUMNS, Comparison, Samples};
use crate::controller::{Controller, Cpu, fill, folder_on_disk};
use crate::load::networks;
use crate::mesh::mesh;
use crate::report::{header, milliseconds, timed};
use crate::stand_ins::{StandIns, Timeline};

const SWITCHES: usize = 1000;
/// An event is over once the event loop has been idle for this long, which is longer than a replaced
/// path stays installed.
const QUIET: Duration = Duration::from_millis(1300);
/// A link that nothing uses, to be reported down and up again.
const SPARE: &str = "spare";

#[derive(Clone, Copy, PartialEq)]
enum Event {
    Failure,
    Move,
    Drain,
    LoneSwitch,
    LargeNetwork,
}

const EVENTS: [(Event, &str); 5] = [
    (Event::Failure, "the busiest link goes down"),
    (Event::Move, "its primaries move, after the hold time"),
    (Event::Drain, "the busiest link is drained"),
    (Event::LoneSwitch, "a lone switch is added"),
    (Event::LargeNetwork, "a network of 10,000 links is embedded"),
];

/// The figures of one round on one controller.
#[derive(Default)]
struct Round {
    /// The processor time of each of [`EVENTS`].
    costs: Vec<Cpu>,
    /// When the stand-in agents were sent the steps of [`Event::Move`].
    moves: Timeline,
    peak_megabytes: f64,
}

/// A loaded controller, and what has been done to it.
struct Subject {
    stand_ins: Option<StandIns>,
    controller: Controller,
    client: Client,
    hold_time: Duration,
    /// The link that is down or drained, and since when.
    failed_link: Option<(String, Instant)>,
    _folder: tempfile::TempDir,
}

impl Subject {
    fn new(build: &Build, with_agents: bool, hold_time: Duration) -> Result<Self> {
        let mesh = mesh(SWITCHES, 3000, Bandwidth(10_000_000_000))?;
        let mut topology = mesh.topology().clone();
        topology
            .nodes
            .iter_mut()
            .for_each(|node| node.access_port = with_agents.then(|| "1".into()));
        topology.nodes.push(NodeSpec { name: SPARE.into(), ..Default::default() });
        let (name, from, to) = (Some(SPARE.into()), "0".into(), SPARE.into());
        topology.links.push(LinkSpec {
            name,
            from,
            to,
            capacity: Bandwidth(1),
            ..Default::default()
        });
        let (substrate, folder) = (Substrate::new(topology)?, folder_on_disk()?);
        let hold_option = format!("--hold-time-ms={}", hold_time.as_millis());
        let controller = Controller::start(build, &substrate, folder.path(), &[&hold_option])?;
        let client = Client::new(&controller.server)?;
        fill(&client, &mut networks(&mesh, Bandwidth(20_000_000))?, 100_000)?;
        let stand_ins =
            with_agents.then(|| StandIns::connect(&controller.server, &substrate)).transpose()?;
        Ok(Self { stand_ins, controller, client, hold_time, failed_link: None, _folder: folder })
    }

    /// Waits until the controller is idle, and returns the processor time that it has used by then.
    fn await_quiet(&self) -> Result<Cpu> {
        for _ in 0..1000 {
            let before = self.controller.cpu()?;
            pause(QUIET)?;
            let after = self.controller.cpu()?;
            if after.event_loop - before.event_loop < Duration::from_millis(2) {
                return Ok(after);
            }
        }
        Err(anyhow!("the controller never becomes idle"))
    }

    /// Undoes what the last event did, and waits for the moment of this one.
    fn prepare(&mut self, event: Event) -> Result<()> {
        if let Some((link, _)) = self.failed_link.take_if(|_| event != Event::Move) {
            self.client.report(&link, LinkState::Up)?;
            self.client.drain(v1::DrainLinkRequest { link, undo: true, force: false })?;
        }
        self.client.release("large")?;
        self.await_quiet()?;
        if let Some((_, since)) = &self.failed_link {
            let early = (self.hold_time - Duration::from_millis(100)).checked_sub(since.elapsed());
            pause(
                early
                    .context("the failure took longer than the hold time: raise --hold-seconds")?,
            )?;
        } else if matches!(event, Event::Failure | Event::Drain) {
            let links = self.client.topology()?.links.into_iter();
            self.failed_link = links
                .max_by_key(|link| link.primary_booked_bps)
                .map(|link| (link.name, Instant::now()));
        }
        self.stand_ins.iter().for_each(|agents| _ = agents.take_timeline());
        Ok(())
    }

    fn cause(&self, event: Event) -> Result<()> {
        let link = self.failed_link.clone().map(|(link, _)| link).unwrap_or_default();
        match event {
            Event::Failure => _ = self.client.report(&link, LinkState::Down)?,
            Event::Move => pause(Duration::from_millis(300))?,
            Event::Drain => {
                _ = self.client.drain(v1::DrainLinkRequest { link, ..Default::default() })?
            }
            Event::LoneSwitch => {
                let mut topology =
                    self.client.topology()?.topology.context("there is no topology")?;
                let name = format!("lone{}", topology.nodes.len());
                topology.nodes.push(v1::Node { name, ..Default::default() });
                self.client.set_topology(topology)?;
            }
            Event::LargeNetwork => {
                ensure!(
                    self.client.admit(vec![large_network()], false)?.len() == 1,
                    "the large network was rejected"
                );
            }
        }
        Ok(())
    }

    /// Causes an event, and adds its figures to a round.
    fn measure(&mut self, event: Event, round: &mut Round) -> Result<()> {
        round.costs.push(self.cost(event)?);
        if event == Event::Move
            && let Some(agents) = &self.stand_ins
        {
            round.moves = agents.take_timeline();
            ensure!(round.moves.first_hop.is_some(), "no primary moved after the hold time");
        }
        round.peak_megabytes = self.controller.peak_memory()?;
        Ok(())
    }

    /// Causes each event in turn.
    fn round(&mut self) -> Result<Round> {
        let mut round = Round::default();
        EVENTS.into_iter().try_for_each(|(event, _)| self.measure(event, &mut round))?;
        Ok(round)
    }

    fn cost(&mut self, event: Event) -> Result<Cpu> {
        self.prepare(event)?;
        let before = self.controller.cpu()?;
        self.cause(event)?;
        let after = self.await_quiet()?;
        Ok(Cpu {
            event_loop: after.event_loop - before.event_loop,
            process: after.process - before.process,
        })
    }

    /// Returns the longest that a report waits behind an event: first to be acted on, and then to be
    /// stored and answered.
    fn waits(&mut self, event: Event) -> Result<[Duration; 2]> {
        self.prepare(event)?;
        let done = AtomicBool::new(false);
        let reporter = Client::new(&self.controller.server)?;
        let mut events = reporter.events(None)?;
        let reports = std::thread::scope(|scope| {
            let reports = scope.spawn(|| report_until(&reporter, &done));
            let caused = self.cause(event).and_then(|()| pause(2 * QUIET));
            done.store(true, Ordering::SeqCst);
            caused.and(reports.join().map_err(|_| anyhow!("the reporter failed"))?)
        })?;
        let mut longest = [Duration::ZERO; 2];
        for (sent, answered_after) in reports {
            let is_spare = |event: &v1::Event| matches!(&event.kind, Some(Kind::Link(change)) if change.link == SPARE);
            let mut heard = std::iter::from_fn(|| events.next(QUIET).ok().flatten());
            let acted = heard.find(is_spare).context("a report made no event")?.time_unix_micros;
            longest[0] = longest[0].max(Duration::from_micros(acted).saturating_sub(sent));
            longest[1] = longest[1].max(answered_after);
        }
        Ok(longest)
    }
}

/// Reports the spare link down and up until `done` is set. Returns when each report was sent, and how
/// long its answer took.
fn report_until(client: &Client, done: &AtomicBool) -> Result<Vec<(Duration, Duration)>> {
    let mut reports = Vec::new();
    while !done.load(Ordering::SeqCst) && reports.len() < 10_000 {
        for state in [LinkState::Down, LinkState::Up] {
            let sent = SystemTime::UNIX_EPOCH.elapsed()?;
            let (time, answer) = timed(|| client.report(SPARE, state));
            reports.push(answer.map(|_| (sent, time))?);
            pause(Duration::from_millis(5))?;
        }
    }
    Ok(reports)
}

fn large_network() -> v1::NetworkSpec {
    let mut random = fastrand::Rng::with_seed(1);
    let node =
        |n: usize| v1::VirtualNode { name: n.to_string(), at: n.to_string(), ..Default::default() };
    let link = |n: usize| v1::VirtualLink {
        from: (n % SWITCHES).to_string(),
        to: ((n + random.usize(1..SWITCHES)) % SWITCHES).to_string(),
        bandwidth_bps: 1_000_000,
        ..Default::default()
    };
    let (nodes, links) = ((0..SWITCHES).map(node).collect(), (0..10_000).map(link).collect());
    v1::NetworkSpec { name: "large".into(), nodes, links, ..Default::default() }
}

/// Causes each event on all the subjects at once. If they share one processor, a change in its speed
/// affects them alike, so their ratio is far steadier than when they take turns.
fn rounds_together(subjects: &mut [Subject], count: u32) -> Result<Samples<Round>> {
    let mut rounds = Vec::from_iter(subjects.iter().map(|_| Vec::new()));
    for _ in 0..count {
        let mut latest = Vec::from_iter(subjects.iter().map(|_| Round::default()));
        for (event, _) in EVENTS {
            std::thread::scope(|scope| {
                let pairs = subjects.iter_mut().zip(&mut latest);
                let threads =
                    pairs.map(|(it, round)| scope.spawn(move || it.measure(event, round)));
                let mut threads = Vec::from_iter(threads).into_iter();
                threads.try_for_each(|it| it.join().map_err(|_| anyhow!("a round panicked"))?)
            })?;
        }
        rounds.iter_mut().zip(latest).for_each(|(all, round)| all.push(round));
    }
    Ok(Samples::new(rounds))
}

pub(crate) fn run(
    comparison: &Comparison,
    with_agents: bool,
    is_together: bool,
    hold_time: Duration,
) -> Result<()> {
    let mut subjects = Vec::new();
    for build in comparison.builds()? {
        subjects.push(Subject::new(&build, with_agents, hold_time)?);
    }
    let rounds = if is_together {
        rounds_together(&mut subjects, comparison.rounds)?
    } else {
        Samples::collect(&mut subjects, comparison.rounds, Subject::round)?
    };
    subjects.truncate(1);

    let agents = if with_agents { "a stand-in agent on each switch" } else { "no agents" };
    header(
        &format!("1,000 switches, 3,000 links and 100,000 virtual links, with {agents}"),
        &["event", "figure", COLUMNS],
    );
    for (row, (event, name)) in EVENTS.into_iter().enumerate() {
        let event_loop = rounds.cells(0, |round| milliseconds(round.costs[row].event_loop));
        let process = rounds.cells(0, |round| milliseconds(round.costs[row].process));
        println!("| {name} | CPU of the event loop, in ms | {event_loop} |");
        println!("| {name} | CPU of all threads, in ms | {process} |");
        if with_agents && event == Event::Move {
            let first = rounds.cells(0, |it| it.moves.milliseconds_until(it.moves.first_ingress));
            let last = rounds.cells(0, |it| it.moves.milliseconds_until(it.moves.last_hop));
            println!(
                "| {name} | ms from the first new path to the first ingress moved | {first} |"
            );
            println!("| {name} | ms from the first new path to the last | {last} |");
        }
    }
    println!("| all | peak memory in MB | {} |", rounds.cells(0, |round| round.peak_megabytes));

    header(
        "The longest wait of a failure report behind each event, in this build",
        &["event", "until it is acted on", "until it is answered"],
    );
    for (event, name) in EVENTS {
        let [acted, answered] = subjects[0].waits(event)?;
        println!("| {name} | {acted:.0?} | {answered:.0?} |");
    }
    Ok(())
}
