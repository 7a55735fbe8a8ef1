//! The benchmarks behind docs/performance.md. Each prints Markdown, and compares its figures within
//! one run. `scripts/bench` builds and runs them. This crate is internal: nothing depends on it.

mod compare;
mod controller;
mod delivery;
mod engine;
mod events;
mod exact;
mod failover;
mod forwarding;
mod history;
mod kernel;
mod lab;
mod lans;
mod literal;
mod load;
mod mesh;
mod plan;
mod planner;
mod report;
mod service;
mod stand_ins;
mod steady;
mod tunnels;
mod upgrade;

use std::path::PathBuf;
use std::time::Duration;

use clap::Parser;
use sidestep_lab::DataPlane;

use crate::compare::Comparison;

#[derive(Parser)]
enum Benchmark {
    /// How fast `exact` is on a loaded cost239, and how far the heuristics are from it
    Exact,
    /// The engine against the literal algorithms, on a loaded germany50
    Engine,
    /// The time and memory of `sidestep plan` on large sparse graphs
    Plan(Comparison),
    /// `plan --optimise` and `advise` on SNDlib's networks, with their own demands
    Planner {
        /// The folder of the topohub package that has SNDlib's networks
        networks: PathBuf,
    },
    /// Durable embeds a second, and the controller at two sizes
    Service {
        #[command(flatten)]
        comparison: Comparison,
        /// How many times to measure the two sizes. With 0 they are left out
        #[arg(long, default_value_t = 1)]
        size_rounds: u32,
    },
    /// What large events cost the controller, and how long a failure report waits behind them
    Events {
        #[command(flatten)]
        comparison: Comparison,
        /// Connect a stand-in agent for each switch
        #[arg(long)]
        agents: bool,
        /// Measure both builds at the same time. Under `taskset -c 0`, this gives steadier ratios
        #[arg(long)]
        together: bool,
        /// The controller's hold time, within which it must have dealt with a failure
        #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u64).range(1..))]
        hold_seconds: u64,
    },
    /// A start and the reports, with a large history and with none
    History {
        #[arg(long, default_value_t = 10_000_000)]
        events: u64,
        /// An empty PostgreSQL database to use in place of SQLite
        #[arg(long, value_name = "URL")]
        database: Option<String>,
    },
    /// The outage of a cut, against a plain fast-failover group (needs root)
    Failover {
        #[arg(long, default_value_t = 30)]
        cuts: usize,
        /// The BFD interval of each table. With 0 there is no BFD, and the cuts take the carrier
        #[arg(long, value_delimiter = ',', default_value = "0,100,10")]
        bfd_ms: Vec<u32>,
    },
    /// TCP and small packets on each data plane, against Linux bridges (needs root)
    Forwarding {
        #[arg(long, default_value_t = 7)]
        rounds: usize,
    },
    /// A LAN against a line: its embedding, its outage and its forwarding (needs root)
    Lans {
        /// With 0 the outages are left out
        #[arg(long, default_value_t = 20)]
        cuts: usize,
        #[arg(long, default_value_t = 7)]
        rounds: usize,
    },
    /// TCP's share of its booking, and how soon traffic leaves a lossy link (needs root)
    Delivery,
    /// The time from a failure to full protection (needs root)
    Repair {
        #[arg(long, default_value_t = 30)]
        cuts: usize,
    },
    /// What moves with no fault while every core is busy and links are full (needs root)
    Steady {
        #[arg(long, default_value_t = 10)]
        minutes: u64,
        #[arg(long, value_delimiter = ',', default_value = "ovs,ebpf")]
        data_plane: Vec<DataPlane>,
    },
    /// An agent's memory and CPU, and many agents on one controller (needs root)
    Agents {
        /// The number of switches. One Open vSwitch daemon runs them all
        #[arg(long, default_value_t = 100)]
        switches: usize,
    },
    /// TCP on the kernel datapath, against plain forwarding (needs scripts/guest)
    Kernel {
        #[arg(long, default_value_t = 5)]
        rounds: usize,
    },
    /// The packets lost as a lab is upgraded from a release to this build (needs root)
    Upgrade {
        /// The folder with that release's programs
        programs: PathBuf,
    },
    /// Tunnel precomputation against python-igraph
    Tunnels {
        /// A Python that has igraph
        python: PathBuf,
    },
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Exact => exact::run(),
        Benchmark::Engine => engine::run(),
        Benchmark::Plan(comparison) => plan::run(&comparison),
        Benchmark::Planner { networks } => planner::run(&networks),
        Benchmark::Service { comparison, size_rounds } => service::run(&comparison, size_rounds),
        Benchmark::Events { comparison, agents, together, hold_seconds } => {
            events::run(&comparison, agents, together, Duration::from_secs(hold_seconds))
        }
        Benchmark::History { events, database } => history::run(events, database.as_deref()),
        Benchmark::Failover { cuts, bfd_ms } => failover::run(cuts, &bfd_ms),
        Benchmark::Forwarding { rounds } => forwarding::run(rounds),
        Benchmark::Lans { cuts, rounds } => lans::run(cuts, rounds),
        Benchmark::Delivery => delivery::run(),
        Benchmark::Repair { cuts } => lab::repair(cuts),
        Benchmark::Steady { minutes, data_plane } => {
            data_plane.into_iter().try_for_each(|plane| steady::run(minutes, plane))
        }
        Benchmark::Agents { switches } => lab::agents(switches),
        Benchmark::Kernel { rounds } => kernel::run(rounds),
        Benchmark::Upgrade { programs } => upgrade::run(&programs),
        Benchmark::Tunnels { python } => tunnels::run(&python),
    }
}
