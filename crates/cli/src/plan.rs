//! `sidestep plan`

use std::path::PathBuf;

use anyhow::{Context, Result};
use sidestep_embedding::Strategy;

use crate::output::Output;
use crate::render;

#[derive(clap::Args)]
pub(crate) struct Plan {
    /// A topology file, cost239 or germany50
    #[arg(long)]
    topology: PathBuf,
    /// A request file
    #[arg(long)]
    requests: PathBuf,
    /// basic, sp-vf or mf-vf
    #[arg(long, default_value_t)]
    strategy: Strategy,
}

impl Plan {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let substrate = sidestep_formats::read_topology(&self.topology)?;
        let networks = sidestep_formats::read_requests(&self.requests)?;
        let outcomes = sidestep_controller::plan(substrate, self.strategy, networks)
            .with_context(|| self.requests.display().to_string())?;
        output.result(|| render::json::outcomes(&outcomes), || render::text::outcomes(&outcomes))
    }
}
