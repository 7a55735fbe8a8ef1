//! The subcommands that need a running controller. The longer ones have modules of their own.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_client::Client;
use sidestep_embedding::internal::NetworkSpec;
use sidestep_northbound::{FileSettings, convert};
use sidestep_proto::json;
use sidestep_proto::v1::{self, outcome};

use crate::output::Output;
use crate::render::text;
use crate::requests::RequestSettings;
use crate::{diagnostics, discover, maintenance, warnings};

/// How long to wait for the switches to confirm a network, or for a kept event to arrive.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Embed the networks of a request file
    Apply(Apply),
    /// List the networks
    List,
    /// Show a network's paths, bypasses and counters
    Show {
        /// The network's name
        network: String,
    },
    /// Send probes along each virtual link of a network, and through each bypass
    Ping(diagnostics::Ping),
    /// List the problems that would stop protection from working, and how to fix each
    Doctor,
    /// Remove networks, and free what they have booked
    Release {
        /// The networks' names
        #[arg(required = true)]
        networks: Vec<String>,
    },
    /// Follow events. With --json, print the events that the controller has kept, and exit
    Events(Events),
    /// List the links, with their state, load, loss, delay and cabling
    Links,
    /// Tell the controller that a link is down, or up again
    Report {
        /// The link's name
        link: String,
        /// The link's new state
        #[arg(value_parser = ["up", "down"])]
        state: String,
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
    },
    /// Print the topology that the agents discover, in the format of a topology file
    Discover(discover::Discover),
    /// Take over the switches whose rules came from another controller's state, and replace those
    /// rules
    Adopt,
}

impl Command {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Apply(apply) => apply.run(client, output),
            Self::Events(events) => events.run(client, output),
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
            Self::Discover(discover) => discover.run(client, output),
            Self::Doctor => diagnostics::doctor(client, output),
            Self::Release { networks } => {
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
            Self::Report { link, state } => {
                let state = if state == "up" { v1::LinkState::Up } else { v1::LinkState::Down };
                report(client, v1::ReportLinkStateRequest { link, state: state.into() }, output)
            }
            Self::Drain(drain) => drain.run(client, output),
            Self::Reoptimise(reoptimise) => reoptimise.run(client, output),
            Self::Rename(rename) => rename.run(client, output),
            Self::Adopt => {
                let adopted = client
                    .call(async |grpc| grpc.adopt_switches(v1::AdoptSwitchesRequest {}).await)?;
                let text = || match &adopted.switches[..] {
                    [] => "no switch has rules from another store".to_owned(),
                    switches => format!("adopted {}", switches.join(", ")),
                };
                output.result(|| json!({ "adopted": adopted.switches }), text)
            }
            Self::SetTopology { topology, files, if_version } => {
                let topology = convert::substrate_to_proto(&files.read(&topology)?);
                let (nodes, links) = (topology.nodes.len(), topology.links.len());
                if topology.links.iter().any(|link| link.line_rate_bps.is_some()) {
                    check_supports_shaping(client, "line_rate")?;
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
    let answer = client.call(async |grpc| grpc.report_link_state(request.clone()).await)?;
    let (link, state) = (&request.link, json::link_state(answer.state(), false, answer.degraded));
    let as_json = || json!({ "link": link, "state": json::word(answer.state()) });
    output.result(as_json, || format!("{link} is {state}"))
}

/// Fails if the controller is so old that it would silently ignore `field`.
fn check_supports_shaping(client: &Client, field: &str) -> Result<()> {
    let is_new_enough = client.topology()?.supports_shaping;
    ensure!(is_new_enough, "the controller is too old for {field}: upgrade it first");
    Ok(())
}

#[derive(clap::Args)]
pub(crate) struct Apply {
    /// A request file
    requests: PathBuf,
    #[command(flatten)]
    reading: RequestSettings,
    /// Change existing networks in place
    #[arg(long)]
    update: bool,
    /// Change no network unless all of them fit once every change is made
    #[arg(long)]
    all_or_nothing: bool,
    /// Show what would happen, but book nothing
    #[arg(long)]
    dry_run: bool,
    /// Wait until the switches confirm. Fail if they do not, or if a network is rejected
    #[arg(long, conflicts_with = "dry_run")]
    wait: bool,
}

impl Apply {
    fn run(self, client: &Client, output: Output) -> Result<()> {
        let (mut specs, mut source) = self.reading.read(&self.requests, Vec::new())?;
        if source.uses_switch_positions() {
            let nodes = client.topology()?.topology.unwrap_or_default().nodes;
            (specs, source) =
                self.reading.read(&self.requests, nodes.into_iter().map(|it| it.name).collect())?;
        }
        if specs.iter().any(NetworkSpec::has_burst) {
            check_supports_shaping(client, "burst")?;
        }
        // An older controller would silently ignore the fields that it does not know.
        if self.all_or_nothing || !specs.iter().all(NetworkSpec::has_only_original_fields) {
            let is_new_enough = !client.topology()?.topology_version.is_empty();
            ensure!(
                is_new_enough,
                "the controller is too old for --all-or-nothing, survives, limits and selections of VLANs: upgrade it first"
            );
        }
        let networks = specs.into_iter().map(convert::spec_to_proto).collect();
        let mut outcomes = match client.embed(v1::EmbedRequest {
            networks,
            dry_run: self.dry_run,
            update: self.update,
            all_or_nothing: self.all_or_nothing,
        }) {
            Err(error) if error.message.starts_with("networks[") => {
                return Err(source.locate(error));
            }
            outcomes => outcomes?,
        };
        warnings::of_unattached_networks(&outcomes);
        // The networks are booked by now, so a failure here must not hide the answer.
        if let Ok(overview) = client.topology() {
            warnings::of_ownership(&overview);
        }
        let mut rejected = 0;
        if self.wait {
            for outcome in &mut outcomes {
                match &mut outcome.result {
                    Some(outcome::Result::Network(network)) => {
                        *network = client.confirmed(network.name(), WAIT_TIMEOUT)?;
                    }
                    _ => rejected += 1,
                }
            }
        }
        output.result(|| json::outcomes(&outcomes), || text::outcomes(&outcomes))?;
        ensure!(rejected == 0, "{rejected} of {} networks were rejected", outcomes.len());
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Events {
    /// Start after this sequence number, or with 0 at the oldest event that is kept [default: only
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
                    text::event(&event)
                };
                writeln!(std::io::stdout(), "{line}")?;
            }
        }
    }
}
