//! `sidestep sync`, which polls a peer controller, ONOS or Kytos, and makes Sidestep's topology and
//! link states follow it.
//!
//! ```text
//! ONOS or Kytos --rest--> Found --+--> Follower --------------> CompareAndSetTopology
//!                                 +--> evidence --> states -+-> ReportLinkState
//! the agents' hellos ------------------^                    +-> disagreements
//! ```

mod disagreements;
mod evidence;
mod rest;
mod states;

use std::time::{Duration, Instant};

use anyhow::Result;
use serde_json::json;
use sidestep_client::Client;
use sidestep_embedding::internal::{Bandwidth, Substrate};
use sidestep_formats::found::Found;
use sidestep_northbound::convert::{edited_to_proto, substrate_from_proto};
use sidestep_northbound::follow::Follower;
use sidestep_program::Servers;
use sidestep_proto::json::word;
use sidestep_proto::v1;
use tonic::Code;

use self::disagreements::Disagreements;
use self::rest::Rest;
use self::states::LinkStates;
use crate::note::Note;
use crate::output::Output;

/// The most topology changes to propose in one poll. The rest wait for the next poll.
const MAX_PROPOSALS: usize = 1000;
/// A disagreement about a link gets a warning once it has lasted this many intervals.
const DISAGREEMENT_INTERVALS: u32 = 3;

#[derive(clap::Args)]
#[command(after_help = "Credentials come from --credentials, or else from SIDESTEP_SYNC_USER and \
                        SIDESTEP_SYNC_PASSWORD, or from SIDESTEP_SYNC_TOKEN.")]
pub(crate) struct Sync {
    #[command(flatten)]
    source: rest::Settings,
    /// The capacity of new links whose ports report no speed, such as 10G
    #[arg(long)]
    default_capacity: Option<Bandwidth>,
    /// Keep the capacity of each link that Sidestep already has, whatever its ports' speeds
    #[arg(long)]
    keep_capacities: bool,
    /// How often to poll ONOS or Kytos
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    interval_ms: u32,
    /// How long a link whose ports are up must be inactive, or missing from ONOS, to count as down.
    /// Every link looks like that for a while after ONOS or Kytos restarts
    #[arg(long, default_value_t = 20_000)]
    inactive_ms: u32,
    /// Poll once, act on the answer without waiting, and exit. --json implies this
    #[arg(long)]
    once: bool,
    #[command(flatten)]
    note: Note,
}

impl Sync {
    pub(crate) fn run(self, servers: &Servers, output: Output) -> Result<()> {
        let once = self.once || output.json;
        let interval = Duration::from_millis(self.interval_ms.into());
        let inactive_time = Duration::from_millis(self.inactive_ms.into());
        // With only one poll, nothing can be waited for.
        let unless_once = |time| if once { Duration::ZERO } else { time };
        // A switch's ports may seem down for a moment as it connects, so two polls must agree.
        let dead_port_time = unless_once(interval);
        let inactive_time = unless_once(inactive_time);
        let warn_after = unless_once(DISAGREEMENT_INTERVALS * interval);
        let rest = Rest::new(self.source)?;
        let dialect = rest.dialect();
        let dial = || self.note.attach(&Client::dial(servers)?);
        let mut poller = Poller {
            rest,
            client: dial()?,
            follower: Follower::new(self.default_capacity, !self.keep_capacities),
            states: LinkStates::new(dialect, dead_port_time, inactive_time),
            disagreements: Disagreements::new(dialect, warn_after),
            changes: Vec::new(),
        };
        if once {
            poller.poll()?;
            let (changes, disagreements) = (&poller.changes, poller.disagreements.warnings());
            let text = match (changes.is_empty(), disagreements.is_empty()) {
                (true, true) => "in step".into(),
                (true, false) => "nothing changed".into(),
                (false, _) => changes.join("\n"),
            };
            return output
                .result(|| json!({ "changes": changes, "disagreements": disagreements }), || text);
        }
        let mut last_failure = None;
        loop {
            let failure = poller.poll().err().map(|error| format!("{error:#}"));
            poller.changes.drain(..).try_for_each(|change| output.progress(change))?;
            match &failure {
                Some(cause) if failure != last_failure => {
                    eprintln!("warning: nothing changes while {cause}")
                }
                None if last_failure.is_some() => output.progress("in step again")?,
                _ => {}
            }
            if failure.is_some() {
                poller.states.restart_timers();
                // The certificates may have been renewed.
                poller.client = dial().unwrap_or(poller.client);
            }
            last_failure = failure;
            std::thread::sleep(interval);
        }
    }
}

/// The connections and the state that last from one poll to the next.
struct Poller {
    rest: Rest,
    client: Client,
    follower: Follower,
    states: LinkStates,
    disagreements: Disagreements,
    /// A description of each change made since the last were printed.
    changes: Vec<String>,
}

impl Poller {
    fn poll(&mut self) -> Result<()> {
        let found = self.rest.fetch()?;
        let followed = self.follow(&found);
        self.follower.take_warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        let (known, statuses) = followed?;
        let decisions = self.states.decide(&found, &known, &statuses, Instant::now());
        for line in self.disagreements.update(decisions.disagreements, Instant::now()) {
            eprintln!("{line}");
        }
        for (link, state) in decisions.reports {
            let new_state = self.client.report(&link.name, state)?;
            self.states.record_report(&link.name, state);
            if new_state != link.state() {
                self.changes.push(format!("{} is {}", link.name, word(new_state)));
            }
        }
        Ok(())
    }

    /// Edits Sidestep's topology until it matches `found`, and returns it with its links' statuses.
    fn follow(&mut self, found: &Found) -> Result<(Substrate, Vec<v1::LinkStatus>)> {
        let mut proposals = 0..MAX_PROPOSALS;
        loop {
            let overview = self.client.topology()?;
            let known = substrate_from_proto(overview.topology.unwrap_or_default())?;
            let found = evidence::without_disproved_cables(found, &known, &overview.links);
            let wanted = match proposals.next() {
                Some(_) => self.follower.propose(&found, &known, Instant::now()),
                None => None,
            };
            let Some(wanted) = wanted.map(|edit| edited_to_proto(&known, edit)) else {
                return Ok((known, overview.links));
            };
            match self.client.compare_and_set_topology(wanted, &overview.topology_version) {
                Ok(()) => self.changes.extend_from_slice(self.follower.proposed()),
                // Another client changed the topology first, so read it again.
                Err(error) if error.code == Code::Aborted => {}
                Err(error)
                    if [Code::InvalidArgument, Code::FailedPrecondition].contains(&error.code) =>
                {
                    self.follower.note_refusal(&error.message, Instant::now());
                }
                Err(error) => return Err(error.into()),
            }
        }
    }
}
