//! Reads a request file, and finds the line of a fault that shows only against a topology.

use std::path::{Path, PathBuf};

use anyhow::Result;
use sidestep_embedding::{Bandwidth, Order};
use sidestep_formats::Reader;
use sidestep_northbound::{EngineSettings, FileSettings, Offline};

#[derive(clap::Args)]
pub(crate) struct Inputs {
    /// A topology file, cost239 or germany50
    #[arg(long)]
    topology: PathBuf,
    #[command(flatten)]
    files: FileSettings,
    /// A request file
    #[arg(long)]
    requests: PathBuf,
    #[command(flatten)]
    reading: RequestSettings,
    #[command(flatten)]
    engine: EngineSettings,
}

impl Inputs {
    /// An idle engine on the topology, and the requests for it.
    pub(crate) fn read(&self) -> Result<(Offline, Vec<Order>, Source<'_>)> {
        let offline = Offline(self.engine.start(self.files.read(&self.topology)?));
        let (orders, source) =
            self.reading.read(&self.requests, switches(offline.0.substrate()))?;
        Ok((offline, orders, source))
    }
}

#[derive(Clone, clap::Args)]
pub(crate) struct RequestSettings {
    /// What a bandwidth of 1 means in a sheet or a matrix of requests that gives no unit, such as 1M
    #[arg(long)]
    bandwidth_unit: Option<Bandwidth>,
    /// The sheet of a workbook that has the requests
    #[arg(long)]
    requests_sheet: Option<String>,
}

pub(crate) struct Source<'a> {
    path: &'a Path,
    reader: Reader,
}

impl RequestSettings {
    /// `switches` are the topology's, in order.
    pub(crate) fn read<'a>(
        &self,
        path: &'a Path,
        switches: Vec<String>,
    ) -> Result<(Vec<Order>, Source<'a>)> {
        let mut reader = Reader::default();
        reader.bandwidth_unit = self.bandwidth_unit;
        reader.sheet.clone_from(&self.requests_sheet);
        reader.switches = switches;
        Ok((reader.with_warnings(path, Reader::orders)?, Source { path, reader }))
    }
}

impl Source<'_> {
    /// Whether the file gives switches by their positions in the topology.
    pub(crate) fn counts_switches(&self) -> bool {
        self.reader.counts_switches
    }

    pub(crate) fn blame(&self, fault: impl std::fmt::Display) -> anyhow::Error {
        self.reader.blame(self.path, fault).into()
    }
}

pub(crate) fn switches(substrate: &sidestep_embedding::Substrate) -> Vec<String> {
    substrate.nodes().map(|node| substrate[node].name.clone()).collect()
}
