//! Reads the networks of several files, folders and standard input as one list.

use std::collections::{HashMap, HashSet};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use sidestep_embedding::internal::NetworkSpec;
use sidestep_northbound::convert::spec_to_proto;
use sidestep_proto::v1;

use crate::requests::{RequestSettings, Source};

/// The endings of the files that are read from a folder.
const EXTENSIONS: [&str; 6] = ["yaml", "yml", "json", "csv", "tsv", "xlsx"];

#[derive(clap::Args)]
pub(super) struct RequestPaths {
    /// Request files, folders of them, or - for standard input
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    #[command(flatten)]
    reading: RequestSettings,
}

/// The networks of all the files, in order. No two have the same name.
#[derive(Default)]
pub(super) struct RequestSet {
    pub specs: Vec<NetworkSpec>,
    /// Each file, with the position in `specs` at which its networks start.
    sources: Vec<(usize, Source)>,
}

impl RequestPaths {
    /// Reads every file. The topology is for formats that refer to switches by position.
    pub(super) fn read(&self, topology: Option<&v1::Topology>) -> Result<RequestSet> {
        let nodes = topology.iter().flat_map(|topology| &topology.nodes);
        let switches: Vec<_> = nodes.map(|node| node.name.clone()).collect();
        let mut set = RequestSet::default();
        for path in self.files()? {
            let (specs, source) = if path == Path::new("-") {
                self.reading.read_standard_input(switches.clone())
            } else {
                self.reading.read(&path, switches.clone())
            }?;
            set.sources.push((set.specs.len(), source));
            set.specs.extend(specs);
        }
        set.check_names()?;
        Ok(set)
    }

    /// Lists the files to read. One that is reached twice, as through a symbolic link, is listed
    /// once.
    fn files(&self) -> Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for path in &self.paths {
            if path != Path::new("-") && path.is_dir() {
                let count = files.len();
                add_folder(path, &mut HashSet::new(), &mut files)?;
                ensure!(
                    files.len() > count,
                    "{}: the folder has no request file: their names end in .{}",
                    path.display(),
                    EXTENSIONS.join(", .")
                );
            } else {
                files.push(path.clone());
            }
        }
        let mut seen = HashSet::new();
        files.retain(|file| seen.insert(file.canonicalize().unwrap_or_else(|_| file.clone())));
        Ok(files)
    }
}

/// Adds the request files in a folder and in its subfolders, in the order of their names. `visited`
/// ends a circle of symbolic links.
fn add_folder(
    folder: &Path,
    visited: &mut HashSet<PathBuf>,
    files: &mut Vec<PathBuf>,
) -> Result<()> {
    let unreadable = || format!("cannot read the folder {}", folder.display());
    if !visited.insert(folder.canonicalize().with_context(unreadable)?) {
        return Ok(());
    }
    let list = || fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name())).collect();
    let names: io::Result<Vec<_>> = list();
    let mut names = names.with_context(unreadable)?;
    names.sort();
    // Excel keeps a hidden file, whose name starts with `~$`, beside a workbook that is open.
    names.retain(|name| ![".", "~$"].iter().any(|it| name.to_string_lossy().starts_with(it)));
    for path in names.into_iter().map(|name| folder.join(name)) {
        let extension = path.extension().unwrap_or_default().to_ascii_lowercase();
        if path.is_dir() {
            add_folder(&path, visited, files)?;
        } else if EXTENSIONS.iter().any(|known| extension == *known) {
            files.push(path);
        } else if extension != "md" {
            eprintln!("warning: skipped {path:?}, as its name is not that of a request file");
        }
    }
    Ok(())
}

impl RequestSet {
    /// Returns the networks as the controller takes them.
    pub(super) fn messages(&self) -> Vec<v1::NetworkSpec> {
        self.specs.iter().cloned().map(spec_to_proto).collect()
    }

    /// Returns the file of one of `specs`, and the network's position within that file.
    fn source_of(&self, position: usize) -> (&Source, usize) {
        let next_file = self.sources.partition_point(|(start, _)| *start <= position);
        let (start, source) = &self.sources[next_file - 1];
        (source, position - start)
    }

    /// Returns an error with the file and the line of one of `specs`. `problem` starts with the
    /// path of a field within that network.
    pub(super) fn fault(&self, position: usize, problem: &str) -> anyhow::Error {
        let (source, position) = self.source_of(position);
        source.locate(format!("networks[{position}].{problem}"))
    }

    /// Adds the file and the line to an error that starts with the path of a field in `specs`. Any
    /// other error is returned as it is.
    pub(super) fn locate(&self, error: impl Into<anyhow::Error>) -> anyhow::Error {
        let error = error.into();
        let located = |message: &str| {
            let (position, problem) = message.strip_prefix("networks[")?.split_once("].")?;
            let position = position.parse().ok().filter(|&it| it < self.specs.len())?;
            Some(self.fault(position, problem))
        };
        located(&error.to_string()).unwrap_or(error)
    }

    fn check_names(&self) -> Result<()> {
        let mut positions = HashMap::new();
        for (position, NetworkSpec { name, .. }) in self.specs.iter().enumerate() {
            if let Some(first) = positions.insert(name, position) {
                let (source, first) = self.source_of(first);
                let file = source.path().display();
                let problem =
                    format!("name: {name:?} is already the name of networks[{first}] in {file}");
                return Err(self.fault(position, &problem));
            }
        }
        Ok(())
    }
}
