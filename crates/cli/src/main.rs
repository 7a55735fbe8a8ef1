//! The `sidestep` command. Its flags, its JSON and the layout of its output are released, and its
//! Rust items are internal.
//!
//! `main` parses the arguments and runs one subcommand, which gets its answer from one of these:
//!
//! - Files and an engine in this process: `topology`, `plan`, `advise` and `simulate`.
//! - A controller, over gRPC: `remote`, which also dispatches to `diagnostics`, `discover`,
//!   `files` and `maintenance`, and `sync`. The commands in `analysis` take files or a controller.
//! - A lab of real switches in namespaces: `lab` and `demo`.
//!
//! The subcommand then gives its answer to `output` in two forms, of which one is printed: text
//! from `render`, and JSON from `sidestep_proto::json`. Warnings go to standard error.

mod addresses;
mod advise;
mod analysis;
mod certs;
mod demo;
mod diagnostics;
mod discover;
mod files;
mod lab;
mod maintenance;
mod note;
mod optimise;
mod output;
mod past;
mod plan;
mod remote;
mod render;
mod requests;
mod signals;
mod simulate;
mod sync;
mod topology;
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
    /// Summarise a topology file: its size, its bridges (links with no path around them), and how
    /// much of each link can be protected
    Inspect(topology::Inspect),
    /// Print a topology file in Sidestep's own format, or as GraphML, DOT or CSV
    Convert(topology::Convert),
    /// Embed networks offline, with no controller and no switch
    Plan(plan::Plan),
    /// Show which networks a failure would put on a bypass, and which it would take down
    WhatIf(analysis::WhatIf),
    /// Explain why each unprotected (bare) hop of a network has no bypass, and what would protect
    /// it
    Explain(analysis::Explain),
    /// Find the least capacity to add, and the changes of tau, that protect every hop that can be
    /// protected
    Advise(advise::Advise),
    /// Compare strategies under random requests and failures, as the paper does
    Simulate(Box<simulate::Simulate>),
    #[command(flatten)]
    Remote(remote::Command),
    /// Show what `apply --update` would change
    Diff(files::Diff),
    /// Keep the controller's topology and link states in sync with ONOS or Kytos
    Sync(sync::Sync),
    /// Run a topology as real switches, in namespaces (needs root)
    Lab(lab::Arguments),
    /// Cut a real link under traffic, and measure the outage (needs root)
    Demo(demo::Demo),
    /// Issue a certificate for mutual TLS
    Certs(certs::Certs),
    /// Back up a controller's state to a file, even while the controller runs
    Export(Backup),
    /// Restore a backup from `export` into an empty state
    Import(Backup),
}

#[derive(clap::Args)]
struct Backup {
    /// The backup file
    file: PathBuf,
    #[command(flatten)]
    state: sidestep_store::StateSettings,
}

fn main() -> ExitCode {
    run().unwrap_or_else(|error| sidestep_program::exit(Err(error)))
}

fn run() -> anyhow::Result<ExitCode> {
    let Arguments { servers, json, command } = sidestep_program::parse("SIDESTEP")?;
    let output = Output { json };
    let report_copied = |count: usize| {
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
        Command::Diff(diff) => return Ok(diff.run(&servers, output)),
        Command::Sync(sync) => sync.run(&servers, output),
        Command::Lab(arguments) => signals::with_cleanup(|| arguments.run(output)),
        Command::Demo(demo) => signals::with_cleanup(|| demo.run(output)),
        Command::Certs(certs) => certs.run(output),
        Command::Export(Backup { file, state }) => {
            report_copied(sidestep_store::export(&state, &file)?)
        }
        Command::Import(Backup { file, state }) => {
            report_copied(sidestep_store::import(&state, &file)?)
        }
    }?;
    Ok(ExitCode::SUCCESS)
}
