//! The benchmarks behind docs/performance.md. Each prints Markdown, and compares its figures within
//! one run. `scripts/bench` builds and runs them.

mod engine;
mod exact;
mod literal;
mod load;
mod mesh;
mod report;
mod tunnels;

use clap::Parser;

#[derive(Parser)]
enum Benchmark {
    /// How fast `exact` is on a loaded cost239, and how far the heuristics are from it
    Exact,
    /// The engine against the literal algorithms, on a loaded germany50
    Engine,
    /// Tunnel precomputation against python-igraph
    Tunnels {
        /// A Python that has igraph
        python: std::path::PathBuf,
    },
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Exact => exact::run(),
        Benchmark::Engine => engine::run(),
        Benchmark::Tunnels { python } => tunnels::run(&python),
    }
}
