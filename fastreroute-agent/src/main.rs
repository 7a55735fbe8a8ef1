//! The agent beside one switch.
//!
//! ```text
//!             state updates             rules
//! controller --------------> +-------+ -------> bridge (OpenFlow 1.3)
//!  (uplink)  <-------------- | agent | <-------
//!            acks, link reports        port status
//! ```
//!
//! The switch flips to a bypass by itself. The agent puts the bypass there, holds traffic on it
//! until the link has proved stable, and tells the controller. `pipeline` (entries to rules),
//! `tables` (what the switch holds) and `links` (wait-to-restore) do no I/O.

mod agent;
mod backoff;
mod bridge;
mod desired;
mod links;
mod openflow;
mod outbox;
mod pipeline;
mod ports;
mod settings;
mod tables;
mod uplink;

use std::io::IsTerminal;
use std::process::ExitCode;

use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing_subscriber::EnvFilter;

use crate::agent::Agent;
use crate::outbox::Outbox;
use crate::settings::Settings;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let settings = Settings::parse();
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| "info".into());
    let colour = std::io::stderr().is_terminal();
    tracing_subscriber::fmt()
        .with_env_filter(filter)
        .with_ansi(colour)
        .with_writer(std::io::stderr)
        .init();
    if let Err(error) = run(settings).await {
        eprintln!("error: {error:#}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

/// Runs until SIGINT or SIGTERM, and leaves the rules in place.
async fn run(settings: Settings) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let outbox = Outbox::default();
    let (sender, updates) = mpsc::channel(1);
    tokio::select! {
        () = Agent::new(&settings, &outbox, updates).run() => Ok(()),
        ended = uplink::run(&settings, &outbox, sender) => ended,
        _ = terminate.recv() => Ok(()),
        _ = tokio::signal::ctrl_c() => Ok(()),
    }
}
