//! The controller's command line.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::{Engine, Strategy, Substrate};

/// Embeds protected virtual networks over gRPC, and keeps each switch's agent in step.
#[derive(Clone, Debug, clap::Parser)]
#[command(name = "sidestep-controller", version)]
#[non_exhaustive]
pub struct Settings {
    /// A topology file, cost239 or germany50 [default: none, until one is set over gRPC]
    #[arg(long)]
    pub topology: Option<PathBuf>,
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:7433")]
    pub listen: SocketAddr,
    #[command(flatten)]
    pub engine: EngineSettings,
}

/// How to embed.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct EngineSettings {
    /// elastic, elastic-no-borrow, basic, sp-vf, mf-vf or exact
    #[arg(long, default_value_t)]
    pub strategy: Strategy,
    /// How long exact may take over one network
    #[arg(long, default_value_t = 10_000)]
    pub time_limit_ms: u32,
}

impl EngineSettings {
    pub fn start(&self, substrate: Substrate) -> Engine {
        let mut engine = Engine::new(Arc::new(substrate), self.strategy);
        engine.set_time_limit(Duration::from_millis(self.time_limit_ms.into()));
        engine
    }
}
