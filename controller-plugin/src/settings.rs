//! The controller's command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use sidestep_northbound::{EngineSettings, FileSettings};
use sidestep_store::history::HistoryLocation;
use sidestep_store::{Location, StateSettings};

use crate::control::Policy;
use crate::fabric::FormatPolicy;
use crate::history::SECOND;
use crate::runtime::HistoryConfig;

/// The most history that a controller with no state keeps.
const MEGABYTES_IN_MEMORY: u32 = 30;

/// Embeds protected virtual networks over gRPC, and keeps each switch's agent in step.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "sidestep-controller", version)]
#[non_exhaustive]
pub struct Settings {
    /// A topology file, cost239 or germany50 [default: none, until one is set over gRPC]
    #[arg(long)]
    pub topology: Option<PathBuf>,
    /// Add each switch that has an agent to the topology, and each cable that the agents' hellos
    /// cross
    #[arg(long)]
    pub discover: bool,
    #[command(flatten)]
    pub files: FileSettings,
    #[command(flatten)]
    pub state: StateSettings,
    /// Delete events and availability records that are older than this
    #[arg(long, default_value_t = 400, value_parser = clap::value_parser!(u32).range(1..))]
    pub history_days: u32,
    /// Delete the oldest events and availability records once the history is about this large
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u32).range(1..))]
    pub history_megabytes: u32,
    /// Give this many networks metrics of their own, the oldest first
    #[arg(long, value_name = "COUNT", default_value_t = 1000)]
    pub network_metrics: usize,
    /// How long traffic stays on a bypass before its primary is moved off the failed link
    #[arg(long, default_value_t = 5000)]
    pub hold_time_ms: u32,
    /// Never move a primary because of a failure
    #[arg(long)]
    pub no_reroute: bool,
    /// Move virtual links to better paths once a link has recovered and no link has changed for
    /// this long
    #[arg(long, value_name = "MS", conflicts_with = "no_reroute")]
    pub reoptimise_after_ms: Option<u32>,
    /// Let a virtual link that is down use drained links if it has no other route
    #[arg(long, conflicts_with = "no_reroute")]
    pub use_drained_links: bool,
    /// Keep every virtual link in the MPLS wire format, for example before downgrading the agents
    #[arg(long)]
    pub mpls_only: bool,
    /// The largest frame that tenants need, without its Ethernet header. A link with too small an
    /// MTU for it is not used
    #[arg(long, default_value_t = 1500, value_parser = clap::value_parser!(u32).range(68..=65_000))]
    pub tenant_mtu: u32,
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:7433")]
    pub listen: SocketAddr,
    /// A folder with ca.pem, cert.pem and key.pem. Only clients with a certificate are then
    /// accepted
    #[arg(long, value_name = "FOLDER")]
    pub tls: Option<PathBuf>,
    /// Allow listening on an address other than loopback without TLS
    #[arg(long)]
    pub insecure: bool,
    #[command(flatten)]
    pub logs: sidestep_program::Logs,
    #[command(flatten)]
    pub engine: EngineSettings,
}

impl Settings {
    pub(crate) fn history(&self, state: Option<&Location>) -> anyhow::Result<HistoryConfig> {
        let megabytes = state.map_or(MEGABYTES_IN_MEMORY, |_| u32::MAX).min(self.history_megabytes);
        Ok(HistoryConfig {
            location: HistoryLocation::beside(state)?,
            max_age: u64::from(self.history_days).saturating_mul(24 * 3600 * SECOND),
            max_bytes: u64::from(megabytes) * 1_000_000,
            unstored: Default::default(),
        })
    }

    pub(crate) fn policy(&self) -> Policy {
        let hold_time = (!self.no_reroute).then(|| Duration::from_millis(self.hold_time_ms.into()));
        Policy {
            strategy: self.engine.strategy,
            time_limit: self.engine.time_limit(),
            hold_time,
            uses_drained_links: self.use_drained_links,
            formats: FormatPolicy { mpls_only: self.mpls_only, tenant_mtu: self.tenant_mtu },
        }
    }
}
