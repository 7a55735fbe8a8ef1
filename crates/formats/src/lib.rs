//! Reads topology and request files.
//!
//! ```text
//! bytes -> text (any usual encoding) -> Topology or NetworkSpec -> checked by the engine's rules
//! ```
//!
//! Every error names the file, and the line or the field.

mod error;
mod native;
mod text;

use std::path::Path;

pub use error::Error;
use error::Fault;
pub use native::write_topology;
use sidestep_embedding::{Bandwidth, NetworkSpec, Substrate};

const BUILT_IN: [(&str, &str); 2] = [
    ("cost239", include_str!("../topologies/cost239.yaml")),
    ("germany50", include_str!("../topologies/germany50.yaml")),
];

/// What to assume where a file does not say.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Defaults {
    /// `None`: a link with no capacity is an error.
    pub capacity: Option<Bandwidth>,
}

impl Defaults {
    fn capacity(
        &self,
        given: Option<Bandwidth>,
        link: impl std::fmt::Display,
    ) -> Result<Bandwidth, String> {
        given
            .or(self.capacity)
            .ok_or_else(|| format!("{link} has no capacity: add one, or use --default-capacity"))
    }
}

/// Reads and checks a topology: `cost239`, `germany50`, or else a file.
pub fn read_topology(source: impl AsRef<Path>) -> Result<Substrate, Error> {
    read_topology_with(source, &Defaults::default())
}

pub fn read_topology_with(
    source: impl AsRef<Path>,
    defaults: &Defaults,
) -> Result<Substrate, Error> {
    let source = source.as_ref();
    let read = || {
        let topology = match BUILT_IN.iter().find(|(name, _)| source.as_os_str() == *name) {
            Some((_, text)) => native::topology(text, defaults)?,
            None if !source.exists() => {
                return Err(Fault::new("no such file, nor is it cost239 or germany50"));
            }
            None => native::topology(&text::read(source)?, defaults)?,
        };
        Ok(Substrate::new(topology)?)
    };
    read().map_err(|fault| fault.in_file(source))
}

/// Reads the networks of a request file, in order.
pub fn read_requests(path: impl AsRef<Path>) -> Result<Vec<NetworkSpec>, Error> {
    let path = path.as_ref();
    text::read(path).and_then(|text| native::requests(&text)).map_err(|fault| fault.in_file(path))
}
