//! `sidestep sync`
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
use sidestep_embedding::{Bandwidth, Substrate};
use sidestep_formats::found::Found;
use sidestep_northbound::convert::{edited_to_proto, substrate_from_proto};
use sidestep_northbound::follow::Follower;
use sidestep_program::Servers;
use sidestep_proto::json::word;
use sidestep_proto::v1;
use tonic::Code;

use self::disagreements::Disagreements;
use self::rest::Rest;
use self::states::States;
use crate::output::Output;

/// What is left after this many waits for the next round.
const PROPOSALS: usize = 1000;
/// A disagreement about a link gets a warning once it has lasted this many intervals.
const DISAGREEMENT_INTERVALS: u32 = 3;

#[derive(clap::Args)]
#[command(after_help = "Credentials come from --credentials, or else from SIDESTEP_SYNC_USER and \
                        SIDESTEP_SYNC_PASSWORD, or from SIDESTEP_SYNC_TOKEN.")]
pub(crate) struct Sync {
    #[command(flatten)]
    source: rest::Settings,
    /// The capacity of new links whose ports give no speed, such as 10G
    #[arg(long)]
    default_capacity: Option<Bandwidth>,
    /// Leave the capacity of each link that Sidestep has, whatever its ports' speeds
    #[arg(long)]
    keep_capacities: bool,
    /// How often to ask
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u32).range(1..))]
    interval_ms: u32,
    /// How long a link with live ports must be inactive, or gone from ONOS, to count as down. All
    /// are, after a restart
    #[arg(long, default_value_t = 20_000)]
    inactive_ms: u32,
    /// Ask once, believe the answer, and exit. --json implies it
    #[arg(long)]
    once: bool,
}

impl Sync {
    pub(crate) fn run(self, servers: &Servers, output: Output) -> Result<()> {
        let once = self.once || output.json;
        let interval = Duration::from_millis(self.interval_ms.into());
        let inactive_time = Duration::from_millis(self.inactive_ms.into());
        // A switch's ports may read as dead for a moment as it connects, so that must be seen twice.
        let waits = [interval, inactive_time, DISAGREEMENT_INTERVALS * interval];
        let [dead_port_time, inactive_time, patience] =
            if once { Default::default() } else { waits };
        let rest = Rest::new(self.source)?;
        let dialect = rest.dialect();
        let mut round = Round {
            rest,
            client: Client::dial(servers)?,
            follower: Follower::new(self.default_capacity, !self.keep_capacities),
            states: States::new(dialect, dead_port_time, inactive_time),
            disagreements: Disagreements::new(dialect, patience),
            changes: Vec::new(),
        };
        if once {
            round.run()?;
            let (changes, disagreements) = (&round.changes, round.disagreements.warnings());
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
            let failure = round.run().err().map(|error| format!("{error:#}"));
            round.changes.drain(..).try_for_each(|change| output.progress(change))?;
            match &failure {
                Some(cause) if failure != last_failure => {
                    eprintln!("warning: nothing changes while {cause}")
                }
                None if last_failure.is_some() => output.progress("in step again")?,
                _ => {}
            }
            if failure.is_some() {
                round.states.interrupt();
                // The certificates may have been renewed.
                round.client = Client::dial(servers).unwrap_or(round.client);
            }
            last_failure = failure;
            std::thread::sleep(interval);
        }
    }
}

struct Round {
    rest: Rest,
    client: Client,
    follower: Follower,
    states: States,
    disagreements: Disagreements,
    /// What was done, in words.
    changes: Vec<String>,
}

impl Round {
    fn run(&mut self) -> Result<()> {
        let found = self.rest.fetch()?;
        let followed = self.follow(&found);
        self.follower.take_warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        let (known, statuses) = followed?;
        let judgement = self.states.judge(&found, &known, &statuses, Instant::now());
        for line in self.disagreements.update(judgement.disagreements, Instant::now()) {
            eprintln!("{line}");
        }
        for (link, state) in judgement.reports {
            let now = self.client.report(&link.name, state)?;
            self.states.note_told(&link.name, state);
            if now != link.state() {
                self.changes.push(format!("{} is {}", link.name, word(now)));
            }
        }
        Ok(())
    }

    /// Returns the topology as it last read it.
    fn follow(&mut self, found: &Found) -> Result<(Substrate, Vec<v1::LinkStatus>)> {
        let mut proposals = 0..PROPOSALS;
        loop {
            let overview = self.client.topology()?;
            let known = substrate_from_proto(overview.topology.unwrap_or_default())?;
            let found = evidence::without_disproved_cables(found, &known, &overview.links);
            let wanted = proposals
                .next()
                .and_then(|_| self.follower.propose(&found, &known, Instant::now()));
            let Some(wanted) = wanted.map(|edit| edited_to_proto(&known, edit)) else {
                return Ok((known, overview.links));
            };
            match self.client.compare_and_set_topology(wanted, &overview.topology_version) {
                Ok(()) => self.changes.extend_from_slice(self.follower.proposed()),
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
