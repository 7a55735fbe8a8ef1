//! Reads a file: decodes it, detects its format, and runs that format's parser.

use std::io::Read;
use std::path::Path;

use sidestep_embedding as released;
use sidestep_embedding::internal::{NetworkSpec, Substrate, Topology};

use crate::demand::{self, Lines};
use crate::detect::Format;
use crate::error::{Error, ParseError};
use crate::found::{self, Dialect, Found};
use crate::reader::{Origin, Reader};
use crate::sheet::{self, Grid, workbook};
use crate::{native, opposite_demands, text, yaml};

const BUILT_IN: [(&str, &str); 2] = [
    ("cost239", include_str!("../topologies/cost239.yaml")),
    ("germany50", include_str!("../topologies/germany50.yaml")),
];

/// Reads and validates a topology with the default options, and discards any warnings.
pub fn read_topology(source: impl AsRef<Path>) -> Result<Substrate, Error> {
    Reader::default().topology(source.as_ref())
}

/// Reads a request file with the default options, and discards any warnings.
pub fn read_requests(path: impl AsRef<Path>) -> Result<Vec<released::NetworkSpec>, Error> {
    Reader::default().requests(path.as_ref())
}

impl Reader {
    /// Reads and validates a topology. `source` is `cost239`, `germany50` or a file's path.
    pub fn topology(&mut self, source: &Path) -> Result<Substrate, Error> {
        let bytes = match BUILT_IN.iter().find(|(name, _)| source.as_os_str() == *name) {
            Some((_, text)) => Ok(text.as_bytes().to_vec()),
            None if !source.exists() => {
                Err(ParseError::new("no such file, nor is it cost239 or germany50"))
            }
            None => text::read(source),
        };
        self.parse_topology(&bytes.map_err(|error| error.in_file(source))?, source)
    }

    /// Reads the networks of a request file, in order.
    pub fn requests(&mut self, path: &Path) -> Result<Vec<released::NetworkSpec>, Error> {
        self.parse_requests(&text::read(path).map_err(|error| error.in_file(path))?, path)
    }

    /// Reads a request file as [`Self::requests`] does, and keeps the path constraints and VLAN
    /// selectors too.
    #[doc(hidden)]
    pub fn specs(&mut self, path: &Path) -> Result<Vec<NetworkSpec>, Error> {
        self.parse_specs(&text::read(path).map_err(|error| error.in_file(path))?, path)
    }

    /// Works like [`Self::specs`] on a stream. `name` is the file name to use in errors.
    #[doc(hidden)]
    pub fn specs_from(
        &mut self,
        stream: impl Read,
        name: &Path,
    ) -> Result<Vec<NetworkSpec>, Error> {
        self.parse_specs(&text::read_stream(stream).map_err(|error| error.in_file(name))?, name)
    }

    /// Parses and validates a topology. `name` is the file name to use in errors.
    pub fn parse_topology(&mut self, bytes: &[u8], name: &Path) -> Result<Substrate, Error> {
        let mut parse = || {
            if workbook::is_workbook(bytes) {
                return sheet::substrate(
                    &workbook::read(bytes, &["link", "topolog", "cable", "adjacen"], self)?,
                    self,
                );
            }
            let text = text::decode(bytes, self)?;
            match Format::of(&text)? {
                Format::Native => native::substrate(&text, self),
                Format::Sheet(delimiter) => {
                    sheet::substrate(&Grid::of_text(&text, delimiter)?, self)
                }
                Format::Foreign(format) => format.parse(&text, self)?.substrate(self),
                Format::Replies(dialect) => Ok(Substrate::new(
                    self.topology_from_replies(dialect, &text).map_err(ParseError::new)?,
                )?),
            }
        };
        parse().map_err(|error: ParseError| error.in_file(name))
    }

    /// Parses a request file. `name` is the file name to use in errors. A network with path
    /// constraints or a VLAN selector is an error, because the released spec cannot hold them.
    pub fn parse_requests(
        &mut self,
        bytes: &[u8],
        name: &Path,
    ) -> Result<Vec<released::NetworkSpec>, Error> {
        let specs = self.parse_specs(bytes, name)?;
        if let Some(spec) = specs.iter().find(|spec| !spec.has_only_original_fields()) {
            let field = if spec.has_lan_fields() {
                "the sites of a LAN"
            } else if spec.has_burst() {
                "a burst"
            } else if spec.has_hitless() {
                "hitless protection"
            } else {
                "terms or a selection of VLANs"
            };
            let problem = format!("has {field}, which this program cannot pass on");
            return Err(
                ParseError::new(format!("the network {:?} {problem}", spec.name)).in_file(name)
            );
        }
        if specs.iter().any(|spec| spec.tenant.is_some() || spec.description.is_some()) {
            self.warn(
                None,
                "ignored the tenants and descriptions, which this program cannot pass on",
            );
        }
        Ok(specs.into_iter().map(released::NetworkSpec::from_internal).collect())
    }

    /// Parses a request file, and keeps the path constraints and VLAN selectors too.
    #[doc(hidden)]
    pub fn parse_specs(&mut self, bytes: &[u8], name: &Path) -> Result<Vec<NetworkSpec>, Error> {
        self.specs_in(bytes).map_err(|error| error.in_file(name))
    }

    fn specs_in(&mut self, bytes: &[u8]) -> Result<Vec<NetworkSpec>, ParseError> {
        let mut with_lines = if workbook::is_workbook(bytes) {
            sheet::requests(&workbook::read(bytes, &["demand", "request", "traffic"], self)?, self)?
        } else {
            let text = text::decode(bytes, self)?;
            match Format::of(&text)? {
                Format::Native => {
                    if self.bandwidth_unit.is_some() {
                        return Err(ParseError::new(
                            "--bandwidth-unit is not for Sidestep's own files: write the units in them",
                        ));
                    }
                    let specs = native::requests(&text);
                    self.origin = Origin::Yaml(text);
                    return specs;
                }
                Format::Sheet(delimiter) => {
                    sheet::requests(&Grid::of_text(&text, delimiter)?, self)?
                }
                Format::Foreign(format) => format.parse(&text, self)?.requests(self)?,
                Format::Replies(_) => {
                    return Err(ParseError::new("this is a controller's topology, not requests"));
                }
            }
        };
        opposite_demands::resolve(&mut with_lines, self);
        self.origin =
            Origin::Lines(with_lines.iter().map(|(spec, rows)| Lines::of(spec, rows)).collect());
        Ok(with_lines.into_iter().map(|(spec, _)| spec).collect())
    }

    /// Adds the file and the line to an error that was found later in the requests read last. The
    /// error's text must start with a field's path, such as `networks[0].nodes[1].at`.
    #[doc(hidden)]
    pub fn locate(&self, path: &Path, error: impl std::fmt::Display) -> Error {
        let line_of = |field: &str| match &self.origin {
            Origin::Yaml(text) => yaml::locate(text, field),
            Origin::Lines(networks) => demand::line_of(field, networks),
        };
        ParseError::new(error).located(line_of).in_file(path)
    }

    /// Reads a file with `read`, and prints its warnings on standard error.
    pub fn with_warnings<T>(&mut self, path: &Path, read: impl FnOnce(&mut Self, &Path) -> T) -> T {
        const SHOWN: usize = 20;
        let result = read(self, path);
        for warning in self.warnings.iter().take(SHOWN) {
            eprintln!("warning: {}: {warning}", path.display());
        }
        if self.warnings.len() > SHOWN {
            eprintln!("warning: {}: and {} more", path.display(), self.warnings.len() - SHOWN);
        }
        result
    }

    /// Converts another controller's REST replies to a topology.
    fn topology_from_replies(&mut self, dialect: Dialect, text: &str) -> Result<Topology, String> {
        let found = Found::parse(dialect, text)?;
        if self.capacity_key.is_some() || self.capacity_unit.is_some() {
            self.warn(None, "--capacity-key and --capacity-unit are not used, as the replies have the ports' speeds");
        }
        if found.switches.is_empty() {
            return Err("the replies have no switches".into());
        }
        self.warnings.extend_from_slice(&found.warnings);
        for cable in found.cables.iter().filter(|cable| !cable.is_up) {
            let [near, far] = cable.ends.map(|end| found.describe(end));
            self.warn(None, format!("{near} to {far} is kept, though it is listed as inactive"));
        }
        let mut topology = found.topology();
        found::fill_capacities(&mut topology, self.default_capacity).map(|()| topology)
    }
}
