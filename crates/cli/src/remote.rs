//! The commands that talk to a controller.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use serde_json::json;
use sidestep_client::Client;
use sidestep_controller::FileSettings;
use sidestep_formats::Reader;
use sidestep_proto::json::{self, word};
use sidestep_proto::v1::{self, outcome};

use crate::output::Output;
use crate::render::text;

const CONFIRMATION_TIME: Duration = Duration::from_secs(30);

#[derive(clap::Subcommand)]
pub(crate) enum Command {
    /// Embed the networks of a request file
    Apply(Apply),
    /// List the networks
    List,
    /// Show a network's paths and bypasses
    Show { network: String },
    /// Release networks
    Release {
        #[arg(required = true)]
        networks: Vec<String>,
    },
    /// Follow events; with --json, print those that are kept and stop
    Events(Events),
    /// List the links, with their state and load
    Links,
    /// Tell the controller that a link is down, or up again
    Report {
        link: String,
        #[arg(value_parser = ["up", "down"])]
        state: String,
    },
    /// Move every primary and bypass off a link, with no loss
    Drain {
        link: String,
        /// Put the link back in service
        #[arg(long)]
        undo: bool,
        /// Drain even if some network has no room elsewhere
        #[arg(long, conflicts_with = "undo")]
        force: bool,
    },
    /// Replace the controller's topology, keeping its networks
    SetTopology {
        topology: PathBuf,
        #[command(flatten)]
        files: FileSettings,
    },
}

impl Command {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        match self {
            Self::Apply(apply) => apply.run(client, output),
            Self::Events(events) => events.run(client, output),
            Self::List => {
                let networks = client.networks()?;
                let listed = || json!({ "networks": networks.iter().map(json::network).collect::<Vec<_>>() });
                output.result(listed, || text::list(&networks))
            }
            Self::Show { network } => {
                let network = client.network(&network)?;
                output.result(|| json::network(&network), || text::network(&network))
            }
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
                let links = client.topology()?.links;
                output.result(|| json::links(&links), || text::links(&links))
            }
            Self::Report { link, state } => {
                let state = if state == "up" { v1::LinkState::Up } else { v1::LinkState::Down };
                link_state(&link, client.report(&link, state)?, output)
            }
            Self::Drain { link, undo, force } => link_state(
                &link,
                client.drain(v1::DrainLinkRequest { link: link.clone(), undo, force })?,
                output,
            ),
            Self::SetTopology { topology, files } => {
                let topology = files.read(&topology)?.topology().clone();
                let (nodes, links) = (topology.nodes.len(), topology.links.len());
                client.set_topology(sidestep_controller::topology_to_proto(topology))?;
                output.result(
                    || json!({ "nodes": nodes, "links": links }),
                    || format!("{nodes} nodes, {links} links"),
                )
            }
        }
    }
}

fn link_state(link: &str, state: v1::LinkState, output: Output) -> Result<()> {
    output.result(
        || json!({ "link": link, "state": word(state) }),
        || format!("{link} is {}", word(state)),
    )
}

#[derive(clap::Args)]
pub(crate) struct Apply {
    requests: PathBuf,
    /// Change networks that exist, in place
    #[arg(long)]
    update: bool,
    /// Show the answer, and book nothing
    #[arg(long)]
    dry_run: bool,
    /// Wait until the switches confirm, and fail if they do not or a network is rejected
    #[arg(long, conflicts_with = "dry_run")]
    wait: bool,
}

impl Apply {
    fn run(self, client: &Client, output: Output) -> Result<()> {
        let specs = Reader::default().with_warnings(&self.requests, Reader::requests)?;
        let networks = specs.into_iter().map(sidestep_controller::spec_to_proto).collect();
        let mut outcomes = match client.embed(v1::EmbedRequest {
            networks,
            dry_run: self.dry_run,
            update: self.update,
        }) {
            Err(error) if error.message.starts_with("networks[") => {
                bail!("{}: {error}", self.requests.display())
            }
            outcomes => outcomes?,
        };
        let mut rejected = 0;
        for outcome in outcomes.iter_mut().filter(|_| self.wait) {
            match &mut outcome.result {
                Some(outcome::Result::Network(network)) => {
                    *network = client.confirmed(network.name(), CONFIRMATION_TIME)?;
                }
                _ => rejected += 1,
            }
        }
        output.result(|| json::outcomes(&outcomes), || text::outcomes(&outcomes))?;
        ensure!(rejected == 0, "{rejected} of {} networks were rejected", outcomes.len());
        Ok(())
    }
}

#[derive(clap::Args)]
pub(crate) struct Events {
    /// Start after this sequence number; 0 for all that are kept [default: from now on]
    #[arg(long)]
    after: Option<u64>,
    /// Follow events as JSON, one to a line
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
                let Some(event) =
                    events.next(CONFIRMATION_TIME)?.filter(|event| event.sequence <= last)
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
