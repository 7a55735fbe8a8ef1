//! The controller's command line.

use std::net::SocketAddr;
use std::path::PathBuf;

use sidestep_embedding::Strategy;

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
    /// basic, sp-vf or mf-vf
    #[arg(long, default_value_t)]
    pub strategy: Strategy,
}
