//! `sidestep demo`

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
use crate::render::{table, text};

/// How long to wait for the controller to tell of a cut, and then for each further event.
const EVENT_PATIENCE: Duration = Duration::from_secs(3);
const EVENT_GAP: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(crate) struct Demo {
    /// A topology file, cost239 or germany50
    #[arg(long, default_value = "cost239")]
    topology: PathBuf,
    #[command(flatten)]
    files: FileSettings,
    #[arg(long, value_enum, default_value = "carrier")]
    cut: Damage,
    /// How many times to cut the link
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=1000))]
    trials: u32,
    /// How many virtual links to put on the link that is cut
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=4000))]
    virtual_links: u32,
    /// Kill these processes before the cut
    #[arg(long, value_enum)]
    without: Option<Without>,
    /// Leave the lab up, as `sidestep lab` finds it, and print the address of its page
    #[arg(long, conflicts_with = "without")]
    keep: bool,
    /// The BFD interval for a silent cut
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    bfd_ms: u32,
    /// kernel or userspace [default: kernel, if the machine has it]
    #[arg(long)]
    datapath: Option<Datapath>,
    /// ovs, ebpf or mixed. Several, with commas between, are run in turn and compared
    #[arg(long, value_delimiter = ',', default_value = "ovs")]
    data_plane: Vec<DataPlane>,
}

/// What the cuts cost on one data plane.
struct Outcome {
    plane: DataPlane,
    datapath: Option<String>,
    link: String,
    switch: Option<String>,
    tallies: Vec<Tally>,
}

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
enum Damage {
    /// A link loses its carrier
    Carrier,
    /// A link drops every frame, which only BFD can notice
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
        let mut outcomes = Vec::new();
        for &plane in &self.data_plane {
            if !outcomes.is_empty() {
                output.progress(String::new())?;
            }
            outcomes.push(self.run_on(plane, output)?);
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
                let header = ["DATA PLANE", "MEDIAN OUTAGE", "WORST", "PACKETS LOST"];
                format!("\n{}", table(header, outcomes.iter().map(Outcome::row)))
            }
        };
        output.result(json, text)
    }

    fn run_on(&self, plane: DataPlane, output: Output) -> Result<Outcome> {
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
        let mut options = Options::named(if self.keep {
            "lab".into()
        } else {
            format!("demo{}", std::process::id())
        });
        options.listen = if self.keep { "127.0.0.1:7433".into() } else { options.listen };
        options.bfd_ms = (self.cut == Damage::Silent).then_some(self.bfd_ms);
        // Each trial cuts the same link, so the path must stay on it.
        options.controller_args.push("--no-reroute".into());
        options.datapath = self.datapath;
        options.data_plane = plane;
        let mut lab = Lab::up(&substrate, options)?;
        let datapath = crate::lab::datapath(&lab);
        if let Some(datapath) = &datapath {
            output.progress(format!("Open vSwitch runs on its {datapath} datapath."))?;
        }

        let embed =
            if self.cut == Damage::Switch { Scene::embed_through_a_switch } else { Scene::embed };
        let scene = embed(&lab, self.virtual_links)?;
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

        let cut = if self.cut == Damage::Silent { Cut::Silent } else { Cut::Carrier };
        let drill = Drill { lab: &lab, circuit: &scene.circuit, link: &scene.link, cut };
        let mut tallies = Vec::new();
        for trial in 1..=self.trials {
            let start = SystemTime::now();
            let tally = scene
                .switch
                .as_ref()
                .map_or_else(|| drill.run(), |switch| drill.run_on_switch(switch))?;
            let Tally { sent, lost, outage, .. } = tally;
            output.progress(format!(
                "\ncut {trial}: {lost} of {sent} packets lost, an outage of {:.1} ms",
                ms(outage)
            ))?;
            if let Some(events) = &mut events {
                tell(events, &scene, start, output)?;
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
            let this = std::env::args().next().unwrap_or_default();
            output.progress(format!(
                "\nThe lab is still up. Its page: {}\nTo remove it, as root: {this} lab down",
                lab.server()
            ))?;
        }
        Ok(Outcome { plane, datapath, link: scene.link, switch: scene.switch, tallies })
    }
}

impl Outcome {
    fn median_ms(&self) -> f64 {
        ms(Tally::median_outage(&self.tallies))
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
        })
    }

    fn row(&self) -> [String; 4] {
        let worst = self.tallies.iter().map(|tally| tally.outage).max().unwrap_or_default();
        let sum = |count: fn(&Tally) -> u64| self.tallies.iter().map(count).sum::<u64>();
        [
            self.plane.to_string(),
            format!("{:.1} ms", self.median_ms()),
            format!("{:.1} ms", ms(worst)),
            format!("{} of {}", sum(|tally| tally.lost), sum(|tally| tally.sent)),
        ]
    }
}

fn ms(time: Duration) -> f64 {
    time.as_micros() as f64 / 1e3
}

/// Prints the event of the cut that has just been made, and what followed for the demo's network.
fn tell(events: &mut Events, scene: &Scene, since: SystemTime, output: Output) -> Result<()> {
    let since = since.duration_since(SystemTime::UNIX_EPOCH)?;
    let mut lines = Vec::new();
    let mut told = false;
    while let Some(event) = events.next(if told { EVENT_GAP } else { EVENT_PATIENCE })? {
        match &event.kind {
            _ if Duration::from_micros(event.time_unix_micros) < since => continue,
            Some(Kind::Link(change)) if change.link == scene.link => {
                lines.clear();
                told = false;
            }
            Some(Kind::Network(change)) if change.network == Scene::NETWORK => {
                told = change.status() >= Status::OnBypass;
            }
            _ => continue,
        }
        lines.push(format!("  event: {}", text::happening(&event)));
    }
    lines.into_iter().try_for_each(|line| output.progress(line))
}
