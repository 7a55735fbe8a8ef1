//! Reads topology and request files, in whichever format and encoding they come.
//!
//! ```text
//! bytes -> text -> detect -+-> native (YAML, JSON) ------------------+
//!   |                      +-> foreign (GML, DOT, ...) --> Graph ----+-> Listing -> Substrate
//!   +-> workbook -> Grid <-+   a matrix ---------------------^       |
//!                    +-------> a list of links ----------------------+
//!                          found (ONOS, Kytos) -> Found -----------------------> Substrate
//! ```
//!
//! Every error names the file, and the line or the field. What is ambiguous is an error or a
//! warning, and is never read as more protection. Requests take the same ways.

mod demand;
mod detect;
mod error;
mod export;
mod foreign;
#[doc(hidden)]
pub mod found;
mod heading;
mod listing;
mod native;
mod scalar;
mod sheet;
mod spelling;
mod text;
mod yaml;

use std::path::Path;

use demand::Lines;
use detect::Format;
pub use error::Error;
use error::Fault;
pub use export::{write_csv, write_dot, write_graphml};
use found::{Dialect, Found};
pub use listing::Opposites;
pub use native::{substrate_as_json, topology_as_json, write_substrate, write_topology};
use sheet::{Grid, workbook};
use sidestep_embedding::{Bandwidth, NetworkSpec, Order, Substrate, Topology};

/// How deep brackets and elements may nest.
const MAX_DEPTH: usize = 32;

const BUILT_IN: [(&str, &str); 2] = [
    ("cost239", include_str!("../topologies/cost239.yaml")),
    ("germany50", include_str!("../topologies/germany50.yaml")),
];

/// Reads and checks a topology, with no options and no warnings.
pub fn read_topology(source: impl AsRef<Path>) -> Result<Substrate, Error> {
    Reader::default().topology(source.as_ref())
}

/// Reads a request file likewise.
pub fn read_requests(path: impl AsRef<Path>) -> Result<Vec<NetworkSpec>, Error> {
    Reader::default().requests(path.as_ref())
}

/// What to assume where a file does not say, and what was passed over in it.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reader {
    /// `None`: a link with no capacity is an error.
    pub default_capacity: Option<Bandwidth>,
    /// The attribute or column that holds capacities, in place of the usual ones.
    pub capacity_key: Option<String>,
    /// What a capacity of 1 means where the file gives no unit. Default: the format's, or 1 bit/s.
    pub capacity_unit: Option<Bandwidth>,
    /// The same for the bandwidths of a sheet, a matrix or a research file of requests.
    pub bandwidth_unit: Option<Bandwidth>,
    /// `None`: as the format has it, or else one link.
    pub opposites: Option<Opposites>,
    /// The sheet of a workbook.
    pub sheet: Option<String>,
    /// The switches' names in order, for requests that give their positions.
    #[doc(hidden)]
    pub switches: Vec<String>,
    /// Whether the last requests did so.
    #[doc(hidden)]
    pub counts_switches: bool,
    pub warnings: Vec<String>,
    /// How many links from a node to itself were skipped.
    pub self_loops: usize,
    /// Where the last requests came from.
    origin: Origin,
}

#[derive(Clone, Debug)]
enum Origin {
    Yaml(String),
    /// By network.
    Lines(Vec<Lines>),
}

impl Default for Origin {
    fn default() -> Self {
        Self::Lines(Vec::new())
    }
}

impl Reader {
    /// Reads and checks `cost239`, `germany50`, or else a file.
    pub fn topology(&mut self, source: &Path) -> Result<Substrate, Error> {
        let bytes = match BUILT_IN.iter().find(|(name, _)| source.as_os_str() == *name) {
            Some((_, text)) => Ok(text.as_bytes().to_vec()),
            None if !source.exists() => {
                Err(Fault::new("no such file, nor is it cost239 or germany50"))
            }
            None => text::read(source),
        };
        self.parse_topology(&bytes.map_err(|fault| fault.in_file(source))?, source)
    }

    /// Reads the networks of a request file, in order.
    pub fn requests(&mut self, path: &Path) -> Result<Vec<NetworkSpec>, Error> {
        self.parse_requests(&text::read(path).map_err(|fault| fault.in_file(path))?, path)
    }

    /// The same with their terms.
    #[doc(hidden)]
    pub fn orders(&mut self, path: &Path) -> Result<Vec<Order>, Error> {
        self.parse_orders(&text::read(path).map_err(|fault| fault.in_file(path))?, path)
    }

    /// `name` is for error messages.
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
                Format::Foreign(format) => format.parse(&text)?.substrate(self),
                Format::Replies(dialect) => {
                    Ok(Substrate::new(self.replies(dialect, &text).map_err(Fault::new)?)?)
                }
            }
        };
        parse().map_err(|fault: Fault| fault.in_file(name))
    }

    /// `name` is for error messages.
    pub fn parse_requests(&mut self, bytes: &[u8], name: &Path) -> Result<Vec<NetworkSpec>, Error> {
        let orders = self.parse_orders(bytes, name)?;
        if let Some(order) = orders.iter().find(|order| !order.is_plain()) {
            let problem = "has terms or a selection of VLANs, which this program cannot pass on";
            return Err(
                Fault::new(format!("the network {:?} {problem}", order.spec.name)).in_file(name)
            );
        }
        Ok(orders.into_iter().map(|order| order.spec).collect())
    }

    #[doc(hidden)]
    pub fn parse_orders(&mut self, bytes: &[u8], name: &Path) -> Result<Vec<Order>, Error> {
        self.orders_in(bytes).map_err(|fault| fault.in_file(name))
    }

    fn orders_in(&mut self, bytes: &[u8]) -> Result<Vec<Order>, Fault> {
        let placed = if workbook::is_workbook(bytes) {
            sheet::requests(&workbook::read(bytes, &["demand", "request", "traffic"], self)?, self)?
        } else {
            let text = text::decode(bytes, self)?;
            match Format::of(&text)? {
                Format::Native => {
                    if self.bandwidth_unit.is_some() {
                        return Err(Fault::new(
                            "--bandwidth-unit is not for Sidestep's own files: write the units in them",
                        ));
                    }
                    let orders = native::requests(&text);
                    self.origin = Origin::Yaml(text);
                    return orders;
                }
                Format::Sheet(delimiter) => {
                    sheet::requests(&Grid::of_text(&text, delimiter)?, self)?
                }
                Format::Foreign(format) => format.parse(&text)?.requests(self)?,
                Format::Replies(_) => {
                    return Err(Fault::new("this is a controller's topology, not requests"));
                }
            }
        };
        self.origin = Origin::Lines(
            placed.iter().map(|(order, rows)| Lines::of(&order.spec, rows)).collect(),
        );
        Ok(placed.into_iter().map(|(order, _)| order).collect())
    }

    /// For a fault that was found later in the last requests, and starts with a field such as
    /// `networks[0].nodes[1].at`: the same with the file and the line.
    #[doc(hidden)]
    pub fn blame(&self, path: &Path, fault: impl std::fmt::Display) -> Error {
        let line_of = |field: &str| match &self.origin {
            Origin::Yaml(text) => yaml::locate(text, field),
            Origin::Lines(networks) => demand::line_of(field, networks),
        };
        Fault::new(fault).located(line_of).in_file(path)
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

    fn replies(&mut self, dialect: Dialect, text: &str) -> Result<Topology, String> {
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

    fn capacity(&self, given: Option<Bandwidth>) -> Result<Bandwidth, String> {
        given
            .or(self.default_capacity)
            .ok_or_else(|| "the link has no capacity: add one, or use --default-capacity".into())
    }

    fn warn(&mut self, line: Option<usize>, warning: impl std::fmt::Display) {
        self.warnings
            .push(line.map_or(warning.to_string(), |line| format!("line {line}: {warning}")));
    }

    fn warn_of_unused_unit(&mut self, flag: &str, asked: Option<Bandwidth>, stated: Bandwidth) {
        if let Some(asked) = asked.filter(|&asked| asked != stated) {
            self.warn(
                None,
                format!("{flag} {asked} is not used, as the file says that 1 is {stated}"),
            );
        }
    }

    fn skip_self_loop(&mut self, line: Option<usize>, node: &str) {
        self.self_loops += 1;
        self.warn(line, format!("skipped a link from {node} to itself"));
    }
}
