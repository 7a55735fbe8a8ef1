//! The `sidestep` command. Each subcommand has a module, which gets its answer from the engine, a
//! controller or a lab, and hands it to `render` as text or as JSON.

mod advise;
mod analysis;
mod assurance;
mod certs;
mod demo;
mod discover;
mod files;
mod lab;
mod maintenance;
mod output;
mod plan;
mod remote;
mod render;
mod requests;
mod signals;
mod simulate;
mod sync;
mod warnings;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::output::Output;

/// Virtual networks that survive a link cut.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    servers: sidestep_program::Servers,
    /// Print one JSON value, and nothing else, on standard output
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Summarise a topology file: its size, its bridges, and how much can be protected
    Inspect(files::Inspect),
    /// Print a topology file in Sidestep's own form, or as GraphML, DOT or CSV
    Convert(files::Convert),
    /// Embed networks offline, with no controller and no switch
    Plan(plan::Plan),
    /// Show which networks a failure would put on a bypass, and which it would take down
    WhatIf(analysis::WhatIf),
    /// Say why each bare hop of a network is bare, and what would protect it
    Explain(analysis::Explain),
    /// Find the least capacity to add, and the changes of tau, that protect every hop which can be
    Advise(advise::Advise),
    /// Compare strategies under random requests and failures, as the paper does
    Simulate(Box<simulate::Simulate>),
    #[command(flatten)]
    Remote(remote::Command),
    /// Keep the controller's topology in step with that of ONOS or Kytos
    Sync(sync::Sync),
    /// Run a topology as real switches, in namespaces (needs root)
    Lab(lab::Arguments),
    /// Cut a real link under traffic, and measure the outage (needs root)
    Demo(demo::Demo),
    /// Issue a certificate for mutual TLS
    Certs(certs::Certs),
    /// Copy a controller's state to a file, even while it runs
    Export(Backup),
    /// Fill an empty state from such a file
    Import(Backup),
}

#[derive(clap::Args)]
struct Backup {
    file: PathBuf,
    #[command(flatten)]
    state: sidestep_store::StateSettings,
}

fn main() -> ExitCode {
    sidestep_program::exit(run())
}

fn run() -> anyhow::Result<()> {
    let Arguments { servers, json, command } = sidestep_program::parse("SIDESTEP")?;
    let output = Output { json };
    let copied = |count: usize| {
        output.result(
            || serde_json::json!({ "networks": count }),
            || format!("networks copied: {count}"),
        )
    };
    match command {
        Command::Inspect(inspect) => inspect.run(output),
        Command::Convert(convert) => convert.run(output),
        Command::WhatIf(what_if) => what_if.run(&servers, output),
        Command::Explain(explain) => explain.run(&servers, output),
        Command::Plan(plan) => plan.run(output),
        Command::Advise(advise) => advise.run(output),
        Command::Simulate(simulate) => simulate.run(output),
        Command::Remote(command) => command.run(&sidestep_client::Client::dial(&servers)?, output),
        Command::Sync(sync) => sync.run(&servers, output),
        Command::Lab(arguments) => signals::unwinding(|| arguments.run(output)),
        Command::Demo(demo) => signals::unwinding(|| demo.run(output)),
        Command::Certs(certs) => certs.run(output),
        Command::Export(Backup { file, state }) => copied(sidestep_store::export(&state, &file)?),
        Command::Import(Backup { file, state }) => copied(sidestep_store::import(&state, &file)?),
    }
}
