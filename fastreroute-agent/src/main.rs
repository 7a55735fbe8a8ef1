//! The agent, which runs beside one switch.
//!
//! The switch moves traffic to a bypass by itself. The agent installs that bypass, holds traffic on
//! it until the link has proved stable, tests both with OAM, and reports to the controller.
//!
//! ```text
//!              updates                entries                 rules
//! controller ----------> +-------+ -----------> reconciler ----------> ovs or ebpf --> switch
//!            <---------- | agent | <------ link, oam <---------------- (dataplane) <--
//!         acks, reports  +-------+               port states, hellos, probes
//! ```
//!
//! The layers, from the top down. Each uses only those below it.
//!
//! | module | job |
//! | --- | --- |
//! | `agent`, `preflight` | The event loop, and `--check`. |
//! | `oam` | Hellos, probes, loss and delay, policer counters and neighbour discovery. |
//! | `link` | Whether each link may carry traffic. |
//! | `queues` | The tenants' shapers, and the priority queues on links. |
//! | `controller` | The gRPC streams, and which controller may change the switch. |
//! | `ovs`, `ebpf` | The two data planes, which encode and write rules. The eBPF programs are in `bpf/`. |
//! | `dataplane` | The traits that a data plane implements, and the wire formats. |
//! | `settings`, `metrics`, `backoff` | What every layer may use. |
//!
//! The resolver and the reconciler are in the crate [`sidestep_forwarding`], in `forwarding/`.
//! Start there to follow an entry to its rules, or to add a kind of attachment.

mod agent;
mod backoff;
mod controller;
mod dataplane;
#[cfg(feature = "ebpf")]
mod ebpf;
mod link;
mod metrics;
mod oam;
mod ovs;
mod preflight;
mod queues;
mod settings;

use std::process::ExitCode;

use tokio::sync::mpsc;

use crate::agent::Agent;
use crate::controller::{Dialer, Outbox, discovery, southbound};
use crate::dataplane::DataPlane;
use crate::queues::Queues;
use crate::settings::{DataPlaneKind, Settings};

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    sidestep_program::exit(start().await)
}

async fn start() -> anyhow::Result<()> {
    let settings = sidestep_program::parse::<Settings>("FASTREROUTE")?.completed()?;
    settings.logs.start();
    match settings.data_plane {
        DataPlaneKind::Ovs => run::<ovs::OvsPlane>(settings).await,
        #[cfg(feature = "ebpf")]
        DataPlaneKind::Ebpf => run::<ebpf::EbpfPlane>(settings).await,
        #[cfg(not(feature = "ebpf"))]
        DataPlaneKind::Ebpf => anyhow::bail!(dataplane::Unsupported {
            problem: "this agent was built without the eBPF data plane".into(),
            remedy: "build it with `--features ebpf`, which needs clang and libbpf-dev".into(),
        }),
    }
}

/// Runs until SIGINT or SIGTERM, and leaves the rules in place.
async fn run<Plane: DataPlane>(settings: Settings) -> anyhow::Result<()> {
    if settings.remove {
        let queues = Queues::remove::<Plane>(&settings).await;
        return Plane::remove(&settings).await.and(queues);
    }
    if !settings.take_ports.is_empty() {
        return Plane::take_ports(&settings).await;
    }
    if settings.check {
        return preflight::run::<Plane>(&settings).await;
    }
    let (stop, outbox) = (sidestep_program::stop_signal()?, Outbox::default());
    let credentials = sidestep_program::renew_on_hangup(settings.servers.tls.as_deref())?;
    let dialer = Dialer::new(&settings.servers, credentials.clone());
    let (sender, updates) = mpsc::channel(1);
    tokio::select! {
        ended = Agent::new(&settings, &outbox, updates).run::<Plane>() => ended,
        ended = southbound::run(&settings, &dialer, &outbox, sender) => ended,
        ended = discovery::run(&settings, &dialer, &outbox) => ended,
        ended = metrics::serve(&settings, credentials) => ended,
        () = stop => Ok(()),
    }
}
