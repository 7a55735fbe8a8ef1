//! The benchmarks behind docs/performance.md. Each prints Markdown, and compares its figures within
//! one run. `scripts/bench` builds and runs them.

mod controller;
mod engine;
mod events;
mod exact;
mod failover;
mod forwarding;
mod kernel;
mod lab;
mod literal;
mod load;
mod mesh;
mod plan;
mod report;
mod service;
mod stand_ins;
mod steady;
mod tunnels;
mod upgrade;

use std::path::PathBuf;

use clap::Parser;
use sidestep_lab::DataPlane;

const FORWARDING_ROUNDS: usize = 7;

#[derive(Parser)]
enum Benchmark {
    /// How fast `exact` is on a loaded cost239, and how far the heuristics are from it
    Exact,
    /// The engine against the literal algorithms, on a loaded germany50
    Engine,
    /// The time and memory of `sidestep plan` on large sparse graphs
    Plan {
        /// The folder with an earlier release's programs, to compare with
        earlier: Option<PathBuf>,
    },
    /// Durable embeds a second, and the controller at two sizes
    Service {
        /// The folder with an earlier release's programs, to compare with
        earlier: Option<PathBuf>,
    },
    /// What large events cost the controller, and how long a failure report waits behind them
    Events {
        /// Connect a stand-in agent for each switch
        #[arg(long)]
        agents: bool,
        /// The folder with an earlier release's programs, to compare with
        earlier: Option<PathBuf>,
    },
    /// The outage of a cut, against a bare fast-failover group, and then `forwarding` (needs root)
    Failover {
        #[arg(long, default_value_t = 30)]
        cuts: usize,
        /// The BFD interval of each table. 0: no BFD, and carrier cuts
        #[arg(long, value_delimiter = ',', default_value = "0,100,10")]
        bfd_ms: Vec<u32>,
    },
    /// TCP and small packets on each data plane, against Linux bridges (needs root)
    Forwarding,
    /// The time from a failure to full protection (needs root)
    Repair,
    /// What moves with no fault while every core is busy (needs root)
    Steady {
        #[arg(long, default_value_t = 10)]
        minutes: u64,
        #[arg(long, value_delimiter = ',', default_value = "ovs,ebpf")]
        data_plane: Vec<DataPlane>,
    },
    /// An agent's memory and CPU, and many agents on one controller (needs root)
    Agents {
        /// One daemon plays them all, and must turn every hello and probe round
        #[arg(long, default_value_t = 100)]
        switches: usize,
    },
    /// TCP on the kernel datapath, against plain forwarding (needs scripts/guest)
    Kernel {
        #[arg(long, default_value_t = 5)]
        rounds: usize,
    },
    /// The packets lost as a lab of an earlier release is upgraded (needs root)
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
        Benchmark::Plan { earlier } => plan::run(earlier.as_deref()),
        Benchmark::Service { earlier } => service::run(earlier.as_deref()),
        Benchmark::Events { earlier, agents } => events::run(earlier.as_deref(), agents),
        Benchmark::Failover { cuts, bfd_ms } => {
            failover::run(cuts, &bfd_ms).and_then(|()| forwarding::run(FORWARDING_ROUNDS))
        }
        Benchmark::Forwarding => forwarding::run(FORWARDING_ROUNDS),
        Benchmark::Repair => lab::repair(),
        Benchmark::Steady { minutes, data_plane } => {
            data_plane.into_iter().try_for_each(|plane| steady::run(minutes, plane))
        }
        Benchmark::Agents { switches } => lab::agents(switches),
        Benchmark::Kernel { rounds } => kernel::run(rounds),
        Benchmark::Upgrade { programs } => upgrade::run(&programs),
        Benchmark::Tunnels { python } => tunnels::run(&python),
    }
}
