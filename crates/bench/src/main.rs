//! The benchmarks behind docs/performance.md. Each prints Markdown, and compares its figures within
//! one run. `scripts/bench` builds and runs them.

mod exact;
mod load;
mod report;

use clap::Parser;

#[derive(Parser)]
enum Benchmark {
    /// How fast `exact` is on a loaded cost239, and how far the heuristics are from it
    Exact,
}

fn main() -> anyhow::Result<()> {
    match Benchmark::parse() {
        Benchmark::Exact => exact::run(),
    }
}
