//! The agent beside one switch.
//!
//! ```text
//!             state updates             entries
//! controller --------------> +-------+ --------> data plane --> switch
//!  (uplink)  <-------------- | agent | <-------- (ovs, ebpf) <-
//!        acks, links, survey +-------+ refusals, ports
//! ```
//!
//! The switch flips to a bypass by itself. The agent puts the bypass there, holds traffic on it
//! until the link has proved stable, tests it with `assurance`, and tells the controller. All outside
//! `ovs` and `ebpf` is the core, which knows a switch only as a `plane::DataPlane`.

mod agent;
mod allegiance;
mod announcer;
mod assurance;
mod avoidance;
mod backoff;
mod cable;
mod checkup;
mod counters;
mod desired;
mod dialer;
mod discovery;
#[cfg(feature = "ebpf")]
mod ebpf;
mod entry;
mod links;
mod metrics;
mod obstructions;
mod outbox;
mod ovs;
mod pace;
mod parts;
mod plane;
mod probes;
mod settings;
mod uplink;
mod wire;

use std::process::ExitCode;

use tokio::sync::mpsc;

use crate::agent::Agent;
use crate::dialer::Dialer;
use crate::outbox::Outbox;
use crate::ovs::OpenVSwitch;
use crate::plane::DataPlane;
use crate::settings::{Plane, Settings};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    sidestep_program::exit(start().await)
}

async fn start() -> anyhow::Result<()> {
    let settings = sidestep_program::parse::<Settings>("FASTREROUTE")?.completed()?;
    settings.logs.start();
    match settings.data_plane {
        Plane::Ovs => run::<OpenVSwitch>(settings).await,
        #[cfg(feature = "ebpf")]
        Plane::Ebpf => run::<ebpf::Programs>(settings).await,
        #[cfg(not(feature = "ebpf"))]
        Plane::Ebpf => Err(plane::Unfit {
            problem: "this agent was built without the eBPF data plane".into(),
            cure: "build it with `--features ebpf`, which needs clang and libbpf-dev".into(),
        }
        .into()),
    }
}

/// Runs until SIGINT or SIGTERM, and leaves the rules in place.
async fn run<Plane: DataPlane>(settings: Settings) -> anyhow::Result<()> {
    if settings.remove {
        return Plane::remove(&settings).await;
    }
    if !settings.take_ports.is_empty() {
        return Plane::take_ports(&settings).await;
    }
    if settings.check {
        return checkup::run::<Plane>(&settings).await;
    }
    let (stop, outbox) = (sidestep_program::stop_signal()?, Outbox::default());
    let credentials = sidestep_program::renew_on_hangup(settings.servers.tls.as_deref())?;
    let dialer = Dialer::new(&settings.servers, credentials.clone());
    let (sender, updates) = mpsc::channel(1);
    tokio::select! {
        ended = Agent::new(&settings, &outbox, updates).run::<Plane>() => ended,
        ended = uplink::run(&settings, &dialer, Plane::WIRE_FORMATS, &outbox, sender) => ended,
        ended = announcer::run(&settings, &dialer, &outbox) => ended,
        ended = metrics::serve(&settings, credentials) => ended,
        () = stop => Ok(()),
    }
}
