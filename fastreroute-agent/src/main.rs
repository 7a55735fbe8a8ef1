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
mod metrics;
mod openflow;
mod outbox;
mod pipeline;
mod ports;
mod settings;
mod tables;
mod uplink;

use std::process::ExitCode;

use tokio::sync::mpsc;

use crate::agent::Agent;
use crate::outbox::Outbox;
use crate::settings::Settings;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    sidestep_program::exit(run().await)
}

/// Runs until SIGINT or SIGTERM, and leaves the rules in place.
async fn run() -> anyhow::Result<()> {
    let settings: Settings = sidestep_program::parse("FASTREROUTE")?;
    settings.logs.start();
    let (stop, outbox) = (sidestep_program::stop_signal()?, Outbox::default());
    let (sender, updates) = mpsc::channel(1);
    tokio::select! {
        () = Agent::new(&settings, &outbox, updates).run() => Ok(()),
        ended = uplink::run(&settings, &outbox, sender) => ended,
        ended = metrics::serve(&settings) => ended,
        () = stop => Ok(()),
    }
}
