//! `sidestep what-if` and `sidestep explain`, which ask a controller or work offline from files.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Result, bail};
use sidestep_client::Client;
use sidestep_embedding::internal::{Bandwidth, Engine, LinkId, Request, capacity_to_admit};
use sidestep_northbound::admission::Declined;
use sidestep_northbound::{EngineSettings, FileSettings, Planner};
use sidestep_program::Servers;
use sidestep_proto::{json, v1};

use crate::output::Output;
use crate::render::{csv, table};
use crate::requests::{RequestSettings, switch_names};

/// How many networks a row of the ranking names.
const NAMES_SHOWN: usize = 5;

type Rejected = (Arc<Request>, Declined);

#[derive(clap::Args)]
#[command(next_help_heading = "Offline, in place of a controller")]
struct Files {
    /// A topology file, cost239 or germany50
    #[arg(long, requires = "requests")]
    topology: Option<PathBuf>,
    /// A request file with the networks to embed on that topology
    #[arg(long, requires = "topology")]
    requests: Option<PathBuf>,
    #[command(flatten)]
    reading: RequestSettings,
    #[command(flatten)]
    files: FileSettings,
    #[command(flatten)]
    engine: EngineSettings,
}

impl Files {
    /// Embeds the requests offline, and returns the engine and the rejections. Returns `None` if no
    /// files were given, so that the controller is to be asked.
    fn embed(&self) -> Result<Option<(Planner, Vec<Rejected>)>> {
        let Some((topology, requests)) = self.topology.as_ref().zip(self.requests.as_ref()) else {
            return Ok(None);
        };
        let mut planner = Planner(self.engine.engine(self.files.read(topology)?));
        let (networks, source) =
            self.reading.read(requests, switch_names(planner.0.substrate()))?;
        let outcomes = planner.embed(networks, |_, _| ()).map_err(|fault| source.locate(fault))?;
        let rejected =
            outcomes.into_iter().filter_map(|(request, verdict)| Some((request, verdict.err()?)));
        Ok(Some((planner, rejected.collect())))
    }
}

#[derive(clap::Args)]
pub(crate) struct WhatIf {
    /// A link that fails. Repeat this for links that fail together [default: each link separately,
    /// ranked by harm]
    #[arg(long)]
    link: Vec<String>,
    /// A switch that fails
    #[arg(long, visible_alias = "switch")]
    node: Vec<String>,
    /// A risk group whose links all fail
    #[arg(long)]
    risk_group: Vec<String>,
    /// Rank the failure of each switch and each risk group, as well as of each link
    #[arg(long, conflicts_with_all = ["link", "node", "risk_group"])]
    every_failure: bool,
    /// Print CSV, with a row for each network that each failure affects
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    #[command(flatten)]
    files: Files,
}

impl WhatIf {
    pub(crate) fn run(self, servers: &Servers, output: Output) -> Result<()> {
        let ranked = self.link.is_empty() && self.node.is_empty() && self.risk_group.is_empty();
        let request = v1::WhatIfRequest {
            links: self.link,
            switches: self.node,
            risk_groups: self.risk_group,
            every_failure: self.every_failure,
        };
        let answer = match self.files.embed()? {
            Some((planner, rejections)) => {
                for (request, why) in &rejections {
                    eprintln!("warning: {} is rejected: {why}", request.name());
                }
                planner.what_if(request)?
            }
            None => Client::dial(servers)?.what_if(request)?,
        };
        let text = if self.csv {
            csv(["failure", "network", "outcome"], answer.impacts.iter().flat_map(csv_rows))?
        } else if ranked {
            ranking(&answer.impacts)
        } else {
            answer.impacts.iter().map(details).collect()
        };
        output.result(|| json::impacts(&answer), || text)
    }
}

/// Names the links, switches and risk groups that fail.
fn failure(impact: &v1::Impact) -> String {
    [&impact.links[..], &impact.switches, &impact.risk_groups].concat().join(", ")
}

fn csv_rows(impact: &v1::Impact) -> impl Iterator<Item = [serde_json::Value; 3]> {
    let outcomes = impact
        .down
        .iter()
        .map(|name| (name, "down"))
        .chain(impact.on_bypass.iter().map(|name| (name, "on-bypass")))
        .chain(impact.on_one_copy.iter().map(|name| (name, "on-one-copy")));
    outcomes
        .map(|(network, outcome)| [failure(impact).into(), network.clone().into(), outcome.into()])
}

/// Lists every network that one failure affects.
fn details(impact: &v1::Impact) -> String {
    let line = |title, names: &[String]| {
        format!("  {title} ({}): {}", names.len(), names.join(", "))
            .trim_end_matches([':', ' '])
            .to_owned()
            + "\n"
    };
    let if_any =
        |title, names: &[String]| if names.is_empty() { String::new() } else { line(title, names) };
    format!(
        "Without {}:\n{}{}{}{}",
        failure(impact),
        line("go down", &impact.down),
        line("ride a bypass", &impact.on_bypass),
        if_any("keep one copy", &impact.on_one_copy),
        if_any("links overloaded", &impact.overloaded_links)
    )
}

pub(crate) const RANKING_HEADER: [&str; 6] =
    ["CUT", "DOWN", "BANDWIDTH DOWN", "ON BYPASS", "ON ONE COPY", "NETWORKS DOWN"];

pub(crate) fn ranking_row(impact: &v1::Impact) -> [String; 6] {
    let more = if impact.down.len() > NAMES_SHOWN { ", ..." } else { "" };
    let [down, on_bypass, on_one_copy] =
        [&impact.down, &impact.on_bypass, &impact.on_one_copy].map(|names| names.len().to_string());
    [
        failure(impact),
        down,
        Bandwidth(impact.bandwidth_down_bps).to_string(),
        on_bypass,
        on_one_copy,
        impact.down[..impact.down.len().min(NAMES_SHOWN)].join(", ") + more,
    ]
}

/// Tabulates the failures that affect any network, and counts the links whose failure affects none.
fn ranking(impacts: &[v1::Impact]) -> String {
    let affects_any =
        |it: &&v1::Impact| it.down.len() + it.on_bypass.len() + it.on_one_copy.len() > 0;
    let in_use: Vec<_> = impacts.iter().filter(affects_any).collect();
    let table = table(RANKING_HEADER, in_use.iter().copied().map(ranking_row));
    let all_links = impacts.iter().filter(|impact| !impact.links.is_empty()).count();
    let used_links = in_use.iter().filter(|impact| !impact.links.is_empty()).count();
    format!("{table}Links that carry nothing: {}", all_links - used_links)
}

#[derive(clap::Args)]
pub(crate) struct Explain {
    /// The network's name
    network: String,
    #[command(flatten)]
    files: Files,
}

impl Explain {
    pub(crate) fn run(self, servers: &Servers, output: Output) -> Result<()> {
        let answer = match self.files.embed()? {
            Some((planner, rejections)) => {
                match rejections.iter().find(|(request, _)| request.name() == self.network) {
                    Some((request, why)) => {
                        bail!(
                            "{} is rejected: {why}\n{}",
                            self.network,
                            what_would_admit(&planner.0, request)
                        )
                    }
                    None => planner.explain(self.network.clone())?,
                }
            }
            None => Client::dial(servers)?.explain(&self.network)?,
        };
        let line = |link: &v1::BareLink| {
            format!(
                "{} is {} for {}: {}\n",
                link.link,
                if link.cause() == v1::bare_link::Cause::Exposed { "exposed" } else { "bare" },
                link.virtual_links.join(", "),
                link.message
            )
        };
        let text = || {
            if answer.links.is_empty() {
                format!(
                    "every hop of {} has a bypass, or a second copy that avoids it",
                    self.network
                )
            } else {
                answer.links.iter().map(line).collect()
            }
        };
        output.result(|| json::explanation(&answer), text)
    }
}

/// Says what capacity would admit a rejected network, beside those that are accepted.
fn what_would_admit(engine: &Engine, request: &Arc<Request>) -> String {
    let describe = |&(link, added): &(LinkId, Bandwidth)| {
        let link = &engine.substrate()[link];
        format!("\n  add {added} to {}, for a capacity of {}", link.name, link.capacity + added)
    };
    match capacity_to_admit(engine, request).as_deref() {
        None => "More capacity alone would not admit it.".to_owned(),
        Some([]) => "It fits as it is, if it comes after the other networks.".to_owned(),
        Some(additions) => format!(
            "To admit it while the accepted networks keep their paths, as they would on a controller:{}\n\
             A new plan may route them otherwise. `sidestep advise --admit` allows for that, and also changes tau.",
            String::from_iter(additions.iter().map(describe))
        ),
    }
}
