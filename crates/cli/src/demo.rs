//! `sidestep demo`, which starts a lab, cuts a link under traffic and measures the outage.

use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_client::Events;
use sidestep_lab::{Cut, Daemon, DataPlane, Datapath, Drill, Lab, Options, Scene, Tally};
use sidestep_northbound::FileSettings;
use sidestep_proto::json::word;
use sidestep_proto::v1::{Status, event::Kind};

use crate::output::Output;
use crate::render::{self, table, text};

/// How long to wait for the controller to report a cut, and then for each further event.
const CUT_EVENT_TIMEOUT: Duration = Duration::from_secs(3);
const NEXT_EVENT_TIMEOUT: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Demo {
    /// A topology file, cost239 or germany50
    #[arg(long, default_value = "cost239")]
    topology: PathBuf,
    #[command(flatten)]
    files: FileSettings,
    /// Run with a bypass and then with a hitless line, and compare them. This changes the defaults
    /// to a silent cut and the eBPF data plane
    #[arg(long, conflicts_with = "keep")]
    hitless: bool,
    /// The kind of failure to cause
    #[arg(
        long,
        value_enum,
        default_value = "carrier",
        default_value_if("hitless", "true", "silent")
    )]
    cut: CutKind,
    /// How many times to cut the link
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    trials: u32,
    /// How many virtual links to put on the link that is cut
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4000))]
    virtual_links: u32,
    /// Kill these processes before the cut
    #[arg(long, value_enum)]
    without: Option<Without>,
    /// Leave the lab running for `sidestep lab`, and print the address of its web page
    #[arg(long, conflicts_with = "without")]
    keep: bool,
    /// The BFD interval for a silent cut
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    bfd_ms: u32,
    /// Open vSwitch's datapath: kernel or userspace [default: kernel, if the machine has it]
    #[arg(long)]
    datapath: Option<Datapath>,
    /// The data plane: ovs, ebpf or mixed. A comma-separated list runs each in turn and compares
    /// them
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "ovs",
        default_value_if("hitless", "true", "ebpf")
    )]
    data_plane: Vec<DataPlane>,
}

/// The packet loss that the cuts caused in one lab.
struct Outcome {
    plane: DataPlane,
    is_hitless: bool,
    datapath: Option<String>,
    link: String,
    /// The transit switch that was cut off, if the failure was a switch's.
    switch: Option<String>,
    tallies: Vec<Tally>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum CutKind {
    /// A link loses its carrier
    Carrier,
    /// A link keeps its carrier and drops every frame, which BFD must detect
    Silent,
    /// A transit switch loses all its links
    Switch,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Without {
    Controller,
    Agents,
}

impl Demo {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        ensure!(
            !self.keep || self.data_plane.len() == 1,
            "--keep leaves one lab up, so give one --data-plane"
        );
        ensure!(
            !self.hitless || !self.data_plane.contains(&DataPlane::Ovs),
            "a hitless line must end on eBPF switches, so give --data-plane ebpf or mixed"
        );
        let runs: &[bool] = if self.hitless { &[false, true] } else { &[false] };
        let mut outcomes = Vec::new();
        for &plane in &self.data_plane {
            for &is_hitless in runs {
                if !outcomes.is_empty() {
                    output.progress(String::new())?;
                }
                outcomes.push(self.run_on(plane, is_hitless, output)?);
            }
        }
        let json = || {
            let mut first = outcomes[0].json();
            if outcomes.len() > 1 {
                first["beside"] = outcomes[1..].iter().map(Outcome::json).collect();
            }
            first
        };
        let text = || match &outcomes[..] {
            [only] => format!("\nMedian outage: {:.1} ms", only.median_ms()),
            _ => {
                let header = ["DATA PLANE", "PROTECTION", "MEDIAN OUTAGE", "WORST", "PACKETS LOST"];
                format!("\n{}", table(header, outcomes.iter().map(Outcome::row)))
            }
        };
        output.result(json, text)
    }

    /// Starts a lab on one data plane, and runs all the trials in it.
    fn run_on(&self, plane: DataPlane, is_hitless: bool, output: Output) -> Result<Outcome> {
        let substrate = self.files.read(&self.topology)?;
        let (switches, links) = (substrate.nodes().len(), substrate.links().len());
        let kind = match plane {
            DataPlane::Ovs => "Open vSwitch bridges",
            DataPlane::Ebpf => "eBPF switches",
            _ => "switches, on eBPF and Open vSwitch in turn",
        };
        output.progress(format!(
            "Starting {switches} {kind}, {links} links, their agents and a controller."
        ))?;
        let name = if self.keep { "lab".into() } else { format!("demo{}", std::process::id()) };
        let mut options = Options::named(name);
        if self.keep {
            options.listen = "127.0.0.1:7433".into();
        }
        options.bfd_ms = (self.cut == CutKind::Silent).then_some(self.bfd_ms);
        // Each trial cuts the same link, so the path must stay on it.
        options.controller_args.push("--no-reroute".into());
        options.datapath = self.datapath;
        options.data_plane = plane;
        let mut lab = Lab::up(&substrate, options)?;
        let datapath = crate::lab::datapath(&lab);
        if let Some(datapath) = &datapath {
            output.progress(format!("Open vSwitch runs on its {datapath} datapath."))?;
        }

        let in_transit = self.cut == CutKind::Switch;
        let scene = Scene::embed_for_cut(&lab, self.virtual_links, in_transit, is_hitless)?;
        output.progress(format!("\n{}", text::network(&scene.network)))?;
        let mut events = None;
        match self.without {
            Some(Without::Controller) => lab.kill(Daemon::Controller)?,
            Some(Without::Agents) => lab.agents().try_for_each(|agent| lab.kill(agent))?,
            None => events = Some(lab.client()?.events(None)?),
        }
        if let Some(killed) = self.without {
            output.progress(format!("Killed the {}.", word(killed)))?;
        }
        output.progress(format!(
            "Sending {} packets a second, and cutting {} ({} cut; virtual links on it: {}).",
            Drill::PACKETS_PER_SECOND,
            scene.switch.as_ref().unwrap_or(&scene.link),
            word(self.cut),
            self.virtual_links,
        ))?;

        let cut = if self.cut == CutKind::Silent { Cut::Silent } else { Cut::Carrier };
        let drill = Drill { lab: &lab, circuit: &scene.circuit, link: &scene.link, cut };
        let mut tallies = Vec::new();
        for trial in 1..=self.trials {
            let start = SystemTime::now();
            let tally = match &scene.switch {
                Some(switch) => drill.run_on_switch(switch)?,
                None => drill.run()?,
            };
            let Tally { sent, lost, outage, .. } = tally;
            output.progress(format!(
                "\ncut {trial}: {lost} of {sent} packets lost, an outage of {:.1} ms",
                ms(outage)
            ))?;
            if let Some(events) = &mut events {
                print_events(events, &scene, start, output)?;
            }
            match &scene.switch {
                Some(switch) => {
                    lab.links_at(switch)?.into_iter().try_for_each(|link| lab.heal(link))?
                }
                None => lab.heal(&scene.link)?,
            }
            tallies.push(tally);
        }
        if self.keep {
            lab.keep();
            let program = std::env::args().next().unwrap_or_default();
            output.progress(format!(
                "\nThe lab is still up. Its page: {}\nTo remove it, as root: {program} lab down",
                lab.server()
            ))?;
        }
        Ok(Outcome { plane, is_hitless, datapath, link: scene.link, switch: scene.switch, tallies })
    }
}

impl Outcome {
    fn median_ms(&self) -> f64 {
        ms(Tally::median_outage(&self.tallies))
    }

    fn protection(&self) -> &'static str {
        if self.is_hitless { "hitless" } else { "bypass" }
    }

    fn json(&self) -> serde_json::Value {
        let trial = |&Tally { sent, lost, outage, .. }| {
            json!({
                "link": self.link,
                "switch": self.switch,
                "sent": sent,
                "lost": lost,
                "outage_ms": ms(outage),
            })
        };
        json!({
            "median_outage_ms": self.median_ms(),
            "trials": self.tallies.iter().map(trial).collect::<Vec<_>>(),
            "datapath": self.datapath,
            "data_plane": self.plane.to_string(),
            "protection": self.protection(),
        })
    }

    fn row(&self) -> [String; 5] {
        let worst = self.tallies.iter().map(|tally| tally.outage).max().unwrap_or_default();
        let sum = |count: fn(&Tally) -> u64| self.tallies.iter().map(count).sum::<u64>();
        [
            self.plane.to_string(),
            self.protection().to_owned(),
            format!("{:.1} ms", self.median_ms()),
            format!("{:.1} ms", ms(worst)),
            format!("{} of {}", sum(|tally| tally.lost), sum(|tally| tally.sent)),
        ]
    }
}

fn ms(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

/// Prints the link event of the latest cut, and the events that followed for the demo's network.
fn print_events(
    events: &mut Events,
    scene: &Scene,
    since: SystemTime,
    output: Output,
) -> Result<()> {
    let since = since.duration_since(SystemTime::UNIX_EPOCH)?;
    let mut lines = Vec::new();
    let mut has_failed_over = false;
    let timeout =
        |has_failed_over| if has_failed_over { NEXT_EVENT_TIMEOUT } else { CUT_EVENT_TIMEOUT };
    while let Some(event) = events.next(timeout(has_failed_over))? {
        match &event.kind {
            _ if Duration::from_micros(event.time_unix_micros) < since => continue,
            Some(Kind::Link(change)) if change.link == scene.link => {
                lines.clear();
                has_failed_over = false;
            }
            Some(Kind::Network(change)) if change.network == Scene::NETWORK => {
                has_failed_over = change.status() >= Status::Unprotected;
            }
            _ => continue,
        }
        lines.push(format!("  event: {}", render::events::description(&event)));
    }
    lines.into_iter().try_for_each(|line| output.progress(line))
}
