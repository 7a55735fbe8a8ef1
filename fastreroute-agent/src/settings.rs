//! The agent's command line.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum DataPlaneKind {
    /// Rules on an Open vSwitch bridge
    Ovs,
    /// tc programs on plain Linux interfaces
    Ebpf,
}

/// Installs Sidestep's paths and bypasses on one switch, and reports link failures.
#[derive(Debug, clap::Parser)]
#[command(version)]
pub(crate) struct Settings {
    /// The data plane that forwards the frames
    #[arg(long, value_enum, default_value = "ovs")]
    pub data_plane: DataPlaneKind,
    /// The Open vSwitch bridge. With eBPF, the name of the agent's folder in --bpf-dir [default: --switch]
    #[arg(long, default_value = "", hide_default_value = true)]
    pub bridge: String,
    /// The switch's name in the topology [default: the one with the bridge's datapath id]
    #[arg(long)]
    pub switch: Option<String>,
    #[command(flatten)]
    pub servers: sidestep_program::Servers,
    /// The folder that holds BRIDGE.mgmt and db.sock
    #[arg(long, env = "OVS_RUNDIR", default_value = "/var/run/openvswitch")]
    pub ovs_rundir: PathBuf,
    /// How long a link must stay up before traffic returns to it. The wait doubles with each flap
    #[arg(long, default_value_t = 5000)]
    pub wait_to_restore_ms: u32,
    /// Put no queues on the links, and remove those that are there. Other traffic on a full link can
    /// then take a tenant's bandwidth
    #[arg(long)]
    pub no_queues: bool,
    #[command(flatten)]
    pub loss: LossThresholds,
    /// Serve Prometheus metrics on this address
    #[arg(long)]
    pub metrics_listen: Option<SocketAddr>,
    /// Allow --metrics-listen on an address other than loopback, although metrics have no TLS
    #[arg(long)]
    pub insecure: bool,
    /// Move these ports to a front bridge, which passes all other traffic on, and exit. Use this if
    /// the bridge's own controller deletes rules that it does not know
    #[arg(long, value_name = "PORTS", value_delimiter = ',', conflicts_with_all = ["remove", "check"])]
    pub take_ports: Vec<String>,
    /// Take Sidestep's rules, queues, ports, addresses and routes off the switch, give back any ports that
    /// were taken, and exit
    #[arg(long)]
    pub remove: bool,
    /// List what would stop protection from working on this machine, change nothing, and exit
    #[arg(long, conflicts_with = "remove")]
    pub check: bool,
    #[command(flatten)]
    pub logs: sidestep_program::Logs,
    #[command(flatten)]
    pub ebpf: Ebpf,
}

/// The percentages of loss at which a link counts as degraded.
#[derive(Clone, Copy, Debug, clap::Args)]
pub(crate) struct LossThresholds {
    /// Send a link's traffic over its bypasses if it loses this percentage of the frames that arrive
    /// here. 0 turns that off
    #[arg(long, value_name = "PERCENT", default_value_t = Self::DEFAULT.heavy_loss, value_parser = percentage)]
    heavy_loss: f64,
    /// Have the controller move paths off a link if it loses this percentage of the frames that
    /// arrive here. 0 turns that off
    #[arg(long, value_name = "PERCENT", default_value_t = Self::DEFAULT.light_loss, value_parser = percentage)]
    light_loss: f64,
}

impl LossThresholds {
    pub(crate) const DEFAULT: Self = Self { heavy_loss: 5.0, light_loss: 0.3 };

    /// Returns the threshold as a share of the frames, or `None` if it is turned off.
    pub(crate) fn heavy(self) -> Option<f64> {
        (self.heavy_loss > 0.0).then_some(self.heavy_loss / 100.0)
    }

    pub(crate) fn light(self) -> Option<f64> {
        (self.light_loss > 0.0).then_some(self.light_loss / 100.0)
    }
}

fn percentage(text: &str) -> Result<f64> {
    let number = text.trim_end_matches('%').trim().parse().ok();
    number.filter(|it| (0.0..100.0).contains(it)).context("give a percentage from 0 to below 100")
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "With --data-plane ebpf")]
pub(crate) struct Ebpf {
    /// The interfaces that may be links or attachments, each as NAME or NUMBER=NAME
    /// [default: every Ethernet interface]
    #[arg(long, value_delimiter = ',', value_parser = listed_port)]
    pub ports: Vec<ListedPort>,
    /// The BFD interval on every link, or 0 to switch BFD off
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(..=1000))]
    pub bfd_ms: u32,
    /// The most rules that the switch can hold. A virtual link takes three at each end, and two at
    /// each switch on the way
    #[arg(long, default_value_t = 131_072, value_parser = clap::value_parser!(u32).range(1..=1 << 22))]
    pub max_rules: u32,
    /// A mounted BPF file system, where the programs and maps are pinned so that they outlive the agent
    #[arg(long, default_value = "/sys/fs/bpf")]
    pub bpf_dir: PathBuf,
    /// The network namespace of the ports, as a name or a path [default: the agent's own]
    #[arg(long)]
    pub netns: Option<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct ListedPort {
    pub number: Option<u32>,
    pub name: String,
}

fn listed_port(text: &str) -> Result<ListedPort> {
    let (number, name) = match text.split_once('=') {
        Some((number, name)) => {
            (Some(sidestep_port::number(number.trim()).context("give NAME or NUMBER=NAME")?), name)
        }
        None => (None, text),
    };
    ensure!(!name.trim().is_empty(), "it names no interface");
    Ok(ListedPort { number, name: name.trim().to_owned() })
}

impl Settings {
    /// Checks what depends on the data plane, and fills in the rest.
    pub(crate) fn completed(mut self) -> Result<Self> {
        let both = self.loss.light().zip(self.loss.heavy());
        ensure!(
            both.is_none_or(|(light, heavy)| light <= heavy),
            "--light-loss is above --heavy-loss"
        );
        if self.data_plane == DataPlaneKind::Ovs {
            ensure!(!self.bridge.is_empty(), "give the Open vSwitch bridge with --bridge");
            return Ok(self);
        }
        let switch = self.switch.as_deref().filter(|name| !name.is_empty());
        let switch =
            switch.context("an eBPF switch has no datapath id, so name it with --switch")?;
        if self.bridge.is_empty() {
            self.bridge = switch.to_owned();
        }
        for (position, port) in self.ebpf.ports.iter().enumerate() {
            let clashes = |other: &ListedPort| {
                other.name == port.name || other.number.is_some() && other.number == port.number
            };
            let is_new = !self.ebpf.ports[..position].iter().any(clashes);
            ensure!(is_new, "--ports has {}, or its number, twice", port.name);
        }
        Ok(self)
    }
}
