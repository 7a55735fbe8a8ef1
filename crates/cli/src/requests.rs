//! Reads a request file, and finds the line of an error that shows only once the requests are
//! checked against a topology.

use std::path::{Path, PathBuf};

use anyhow::Result;
use sidestep_embedding::internal::{Bandwidth, NetworkSpec};
use sidestep_formats::{Opposites, Reader};
use sidestep_northbound::{EngineSettings, FileSettings, Planner};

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
    /// Returns an empty engine for the topology, the requests, and their source.
    pub(crate) fn read(&self) -> Result<(Planner, Vec<NetworkSpec>, Source)> {
        let planner = Planner(self.engine.engine(self.files.read(&self.topology)?));
        let (specs, source) =
            self.reading.read(&self.requests, switch_names(planner.0.substrate()))?;
        Ok((planner, specs, source))
    }
}

#[derive(Clone, clap::Args)]
pub(crate) struct RequestSettings {
    /// The unit of bandwidths in a sheet or matrix of requests that states none, such as 1M
    #[arg(long)]
    bandwidth_unit: Option<Bandwidth>,
    /// Whether a demand from a to b and another from b to a are one virtual link (merge) or two (parallel)
    #[arg(long, value_name = "merge|parallel")]
    opposite_demands: Option<Opposites>,
    /// The workbook sheet that holds the requests
    #[arg(long)]
    requests_sheet: Option<String>,
}

/// The file that requests were read from, which is kept to locate later errors.
pub(crate) struct Source {
    path: PathBuf,
    reader: Reader,
}

impl RequestSettings {
    /// Reads a request file. `switches` has the topology's switch names in order, for formats that
    /// refer to switches by position.
    pub(crate) fn read(
        &self,
        path: &Path,
        switches: Vec<String>,
    ) -> Result<(Vec<NetworkSpec>, Source)> {
        self.read_with(path, switches, Reader::specs)
    }

    pub(crate) fn read_standard_input(
        &self,
        switches: Vec<String>,
    ) -> Result<(Vec<NetworkSpec>, Source)> {
        let read = |reader: &mut Reader, name: &Path| reader.specs_from(std::io::stdin(), name);
        self.read_with(Path::new("standard input"), switches, read)
    }

    fn read_with(
        &self,
        path: &Path,
        switches: Vec<String>,
        read: impl FnOnce(&mut Reader, &Path) -> Result<Vec<NetworkSpec>, sidestep_formats::Error>,
    ) -> Result<(Vec<NetworkSpec>, Source)> {
        let mut reader = Reader::default();
        reader.bandwidth_unit = self.bandwidth_unit;
        reader.sheet.clone_from(&self.requests_sheet);
        reader.opposite_demands = self.opposite_demands;
        reader.switches = switches;
        let specs = reader.with_warnings(path, read)?;
        // A folder may have thousands of files, and each reader is kept.
        reader.switches = Vec::new();
        Ok((specs, Source { path: path.to_owned(), reader }))
    }
}

impl Source {
    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// Adds the file and the line to an error that starts with a field's path.
    pub(crate) fn locate(&self, fault: impl std::fmt::Display) -> anyhow::Error {
        self.reader.locate(&self.path, fault).into()
    }
}

pub(crate) fn switch_names(substrate: &sidestep_embedding::internal::Substrate) -> Vec<String> {
    substrate.nodes().map(|node| substrate[node].name.clone()).collect()
}
