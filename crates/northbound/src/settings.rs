//! The flags that the controller and the offline commands share.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use sidestep_embedding::internal::{Bandwidth, Engine, Strategy, Substrate};
use sidestep_formats::{Opposites, Reader};

/// How to read a topology file.
#[derive(Clone, Debug, clap::Args)]
#[non_exhaustive]
pub struct FileSettings {
    /// The capacity of links for which the file gives none, such as 10G
    #[arg(long)]
    pub default_capacity: Option<Bandwidth>,
    /// The attribute or column that holds capacities, if it has an unusual name
    #[arg(long)]
    pub capacity_key: Option<String>,
    /// What a capacity of 1 means where the file gives no unit, such as 1M
    #[arg(long)]
    pub capacity_unit: Option<Bandwidth>,
    /// The unit of latencies where the file gives none
    #[arg(long, value_parser = ["ms", "us"])]
    pub latency_unit: Option<String>,
    /// Whether a link from a to b and another from b to a are one (merge) or two (parallel)
    #[arg(long, value_name = "merge|parallel")]
    pub opposite_links: Option<Opposites>,
    /// The sheet of a workbook that has the topology
    #[arg(long)]
    pub sheet: Option<String>,
}

impl FileSettings {
    pub fn reader(&self) -> Reader {
        let mut reader = Reader::default();
        (reader.default_capacity, reader.capacity_unit) =
            (self.default_capacity, self.capacity_unit);
        reader.capacity_key.clone_from(&self.capacity_key);
        reader.latency_unit.clone_from(&self.latency_unit);
        reader.opposites = self.opposite_links;
        reader.sheet.clone_from(&self.sheet);
        reader
    }

    /// Reads a topology, with any warnings on standard error.
    pub fn read(&self, source: &Path) -> anyhow::Result<Substrate> {
        Ok(self.reader().with_warnings(source, Reader::topology)?)
    }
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
    #[doc(hidden)]
    pub fn engine(&self, substrate: Substrate) -> Engine {
        let mut engine = Engine::new(Arc::new(substrate), self.strategy);
        engine.set_time_limit(self.time_limit());
        engine
    }

    #[doc(hidden)]
    pub fn time_limit(&self) -> Duration {
        Duration::from_millis(self.time_limit_ms.into())
    }
}
