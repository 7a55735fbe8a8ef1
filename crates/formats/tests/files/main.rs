//! Files as users write them.
#![allow(clippy::unwrap_used)]

mod foreign;
mod guesses;
mod lans;
mod misreads;
mod native;
mod netbox;
mod operators;
mod round_trip;
mod shaping;
mod steering;
mod tenants;
mod variation;

use std::path::Path;

use sidestep_embedding::{NetworkSpec, Substrate, Topology};
use sidestep_formats::Reader;

/// Reads `bytes` from a file, whose name is shown as FILE in an error.
fn from_file<T>(
    bytes: &[u8],
    read: impl FnOnce(&Path) -> Result<T, sidestep_formats::Error>,
) -> Result<T, String> {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(file.path(), bytes).unwrap();
    read(file.path())
        .map_err(|error| error.to_string().replace(file.path().to_str().unwrap(), "FILE"))
}

fn substrate(bytes: impl AsRef<[u8]>, reader: &mut Reader) -> Result<Substrate, String> {
    from_file(bytes.as_ref(), |path| reader.topology(path))
}

fn read(bytes: impl AsRef<[u8]>, reader: &mut Reader) -> Result<Topology, String> {
    substrate(bytes, reader).map(|substrate| substrate.topology().clone())
}

fn lenient() -> Reader {
    let mut reader = Reader::default();
    reader.default_capacity = "1G".parse().ok();
    reader
}

fn topology(bytes: impl AsRef<[u8]>) -> Result<Topology, String> {
    read(bytes, &mut Reader::default())
}

fn links(topology: &Topology) -> Vec<String> {
    topology
        .links
        .iter()
        .map(|link| format!("{} {} {}", link.from, link.to, link.capacity))
        .collect()
}

fn requests(bytes: impl AsRef<[u8]>) -> Result<Vec<NetworkSpec>, String> {
    from_file(bytes.as_ref(), |path| sidestep_formats::read_requests(path))
}
