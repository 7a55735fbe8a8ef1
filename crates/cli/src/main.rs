//! The `sidestep` command. Each subcommand has a module, which gets its answer from the engine, a
//! controller or a lab, and hands it to `render` as text or as JSON.

mod demo;
mod lab;
mod output;
mod plan;
mod remote;
mod render;
mod signals;
mod simulate;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::output::Output;

/// Virtual networks that survive a link cut.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(flatten)]
    server: remote::Server,
    /// Print one JSON value, and nothing else, on standard output
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Embed networks offline, with no controller and no switch
    Plan(plan::Plan),
    /// Compare strategies under random requests and failures, as the paper does
    Simulate(Box<simulate::Simulate>),
    #[command(flatten)]
    Remote(remote::Command),
    /// Run a topology as real Open vSwitch bridges, in namespaces (needs root)
    Lab(lab::Arguments),
    /// Cut a real link under traffic, and measure the outage (needs root)
    Demo(demo::Demo),
}

fn main() -> ExitCode {
    let Arguments { server, json, command } = Arguments::parse();
    let output = Output { json };
    let result = match command {
        Command::Plan(plan) => plan.run(output),
        Command::Simulate(simulate) => simulate.run(output),
        Command::Remote(command) => command.run(&server, output),
        Command::Lab(arguments) => signals::unwinding(|| arguments.run(output)),
        Command::Demo(demo) => signals::unwinding(|| demo.run(output)),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref()
                .is_some_and(|io: &std::io::Error| io.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
