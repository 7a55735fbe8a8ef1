//! The subcommands that need a running controller. The longer ones have modules of their own.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_client::Client;
use sidestep_northbound::{FileSettings, convert};
use sidestep_proto::json;
use sidestep_proto::v1;

use crate::note::Note;
use crate::output::Output;
use crate::render::{self, text};
use crate::{diagnostics, discover, files, maintenance, past, warnings};

/// How long to wait for a kept event to arrive.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Embed the networks of request files
    Apply(files::Apply),
    /// Print the networks or the topology, as a file that `apply` or `set-topology` takes
    #[command(subcommand)]
    Get(files::Get),
    /// List the networks
    List,
    /// Show a network's paths, bypasses and counters
    Show {
        /// The network's name
        network: String,
    },
    /// Send probes along each virtual link of a network, and through each bypass
    Ping(diagnostics::Ping),
    /// List the Ethernet addresses that a LAN has learnt at each of its sites
    Addresses {
        /// The LAN's name
        network: String,
    },
    /// List the problems that would stop protection from working, and how to fix each
    Doctor,
    /// Remove networks, and free what they have booked
    Release {
        /// The networks' names
        #[arg(required = true)]
        networks: Vec<String>,
        #[command(flatten)]
        note: Note,
    },
    /// Follow events. With --json, print the latest events, and exit
    Events(Events),
    /// List past events and changes, with their dates and their authors
    History(past::History),
    /// Report how long networks were up, down and unobserved, with their outages and traffic
    Availability(past::Availability),
    /// List the links, with their state, load, loss, delay and cabling
    Links,
    /// Tell the controller that a link is down, or up again
    Report {
        /// The link's name
        link: String,
        /// The link's new state
        #[arg(value_parser = ["up", "down"])]
        state: String,
        #[command(flatten)]
        note: Note,
    },
    /// Move every primary and bypass off a link or a switch, with no loss
    Drain(maintenance::Drain),
    /// Move virtual links to safer or shorter paths with no loss, for example after a link is
    /// repaired
    #[command(alias = "reoptimize")]
    Reoptimise(maintenance::Reoptimise),
    /// Rename a link or a switch, with no loss. The old name remains as an alias
    Rename(maintenance::Rename),
    /// Replace the controller's topology, keeping its networks
    SetTopology {
        /// A topology file, cost239 or germany50
        topology: PathBuf,
        #[command(flatten)]
        files: FileSettings,
        /// Fail unless the current topology has this version, which `links --json` shows
        #[arg(long, value_name = "VERSION")]
        if_version: Option<String>,
        #[command(flatten)]
        note: Note,
    },
    /// Print the topology that the agents discover, in the format of a topology file
    Discover(discover::Discover),
    /// Take over the switches whose rules came from another controller's state, and replace those
    /// rules
    Adopt(Note),
}

impl Command {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Apply(apply) => apply.run(client, output),
            Self::Get(get) => get.run(client, output),
            Self::Events(events) => events.run(client, output),
            Self::History(history) => history.run(client, output),
            Self::Availability(availability) => availability.run(client, output),
            Self::List => {
                let networks = client.networks()?;
                warnings::of_ownership(&client.topology()?);
                let listed = || {
                    let networks: Vec<_> = networks.iter().map(json::network).collect();
                    json!({ "networks": networks })
                };
                output.result(listed, || text::list(&networks))
            }
            Self::Show { network } => {
                let (network, telemetry) = (client.network(&network)?, client.telemetry(&network));
                // An older controller has no telemetry, and the network is shown without it.
                let telemetry = telemetry.unwrap_or_default();
                output.result(
                    || json::measured_network(&network, &telemetry),
                    || text::measured_network(&network, &telemetry),
                )
            }
            Self::Ping(ping) => ping.run(client, output),
            Self::Addresses { network } => crate::addresses::list(&network, client, output),
            Self::Discover(discover) => discover.run(client, output),
            Self::Doctor => diagnostics::doctor(client, output),
            Self::Release { networks, note } => {
                let client = &note.attach(client)?;
                // A mistyped name stops the command before it releases any.
                networks.iter().try_for_each(|name| client.network(name).map(drop))?;
                networks.iter().try_for_each(|name| client.release(name).map(drop))?;
                output.result(
                    || json!({ "released": networks }),
                    || format!("released {}", networks.join(", ")),
                )
            }
            Self::Links => {
                let overview = client.topology()?;
                warnings::of_ownership(&overview);
                warnings::of_unusable_switches(&overview);
                output.result(|| json::overview(&overview), || text::links(&overview.links))
            }
            Self::Report { link, state, note } => {
                let client = &note.attach(client)?;
                let state = if state == "up" { v1::LinkState::Up } else { v1::LinkState::Down };
                report(client, v1::ReportLinkStateRequest { link, state: state.into() }, output)
            }
            Self::Drain(drain) => drain.run(client, output),
            Self::Reoptimise(reoptimise) => reoptimise.run(client, output),
            Self::Rename(rename) => rename.run(client, output),
            Self::Adopt(note) => {
                let client = &note.attach(client)?;
                let adopted = client.call(async |grpc| {
                    grpc.adopt_switches(client.noted(v1::AdoptSwitchesRequest {})).await
                })?;
                let text = || match &adopted.switches[..] {
                    [] => "no switch has rules from another store".to_owned(),
                    switches => format!("adopted {}", switches.join(", ")),
                };
                output.result(|| json!({ "adopted": adopted.switches }), text)
            }
            Self::SetTopology { topology, files, if_version, note } => {
                let client = &note.attach(client)?;
                let topology = convert::substrate_to_proto(&files.read(&topology)?);
                let (nodes, links) = (topology.nodes.len(), topology.links.len());
                if topology.links.iter().any(|link| link.line_rate_bps.is_some()) {
                    ensure!(
                        client.topology()?.supports_shaping,
                        "the controller is too old for line_rate: upgrade it first"
                    );
                }
                if topology.links.iter().any(|link| link.cost.is_some()) {
                    ensure!(
                        client.topology()?.supports_hitless,
                        "the controller is too old for cost: upgrade it first"
                    );
                }
                match if_version {
                    Some(version) => client.compare_and_set_topology(topology, &version)?,
                    None => client.set_topology(topology)?,
                }
                output.result(
                    || json!({ "nodes": nodes, "links": links }),
                    || format!("{nodes} nodes, {links} links"),
                )
            }
        }
    }
}

fn report(client: &Client, request: v1::ReportLinkStateRequest, output: Output) -> Result<()> {
    let answer =
        client.call(async |grpc| grpc.report_link_state(client.noted(request.clone())).await)?;
    let (link, state) = (&request.link, json::link_state(answer.state(), false, answer.degraded));
    let as_json = || json!({ "link": link, "state": json::word(answer.state()) });
    output.result(as_json, || format!("{link} is {state}"))
}

#[derive(clap::Args)]
pub(crate) struct Events {
    /// Start after this sequence number, or with 0 at most 65,536 events back [default: only
    /// new events]
    #[arg(long)]
    after: Option<u64>,
    /// Follow events as JSON, one per line
    #[arg(long, conflicts_with = "json")]
    json_lines: bool,
}

impl Events {
    fn run(self, client: &Client, output: Output) -> Result<()> {
        if output.json {
            let (after, last) = (self.after.unwrap_or(0), client.topology()?.last_sequence);
            let (mut events, mut kept) = (client.events(Some(after))?, Vec::new());
            let mut seen = after;
            while seen != last {
                let Some(event) = events.next(WAIT_TIMEOUT)?.filter(|event| event.sequence <= last)
                else {
                    break;
                };
                seen = event.sequence;
                kept.push(json::event(&event));
            }
            return output.result(|| json!({ "events": kept }), String::new);
        }
        let mut events = client.events(self.after)?;
        loop {
            if let Some(event) = events.next(Duration::from_secs(3600))? {
                let line = if self.json_lines {
                    json::event(&event).to_string()
                } else {
                    render::events::line(&event)
                };
                writeln!(std::io::stdout(), "{line}")?;
            }
        }
    }
}
