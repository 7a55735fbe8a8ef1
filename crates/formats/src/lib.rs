//! Reads topology and request files in any supported format and encoding, and writes them.
//!
//! ```text
//! bytes -> text -> detect -+-> native (YAML, JSON) ------------------+
//!   |                      +-> foreign (GML, DOT, ...) --> Graph ----+-> Listing -> Substrate
//!   +-> workbook -> Grid <-+   a matrix ---------------------^       |
//!                    +-------> a list of links ----------------------+
//!                          found (ONOS, Kytos) -> Found -----------------------> Substrate
//! ```
//!
//! `read` drives this, and a [`Reader`] carries the options in and the warnings out. Request files
//! go through the same parsers. Every error names the file, and the line or the field. Ambiguous
//! input gets an error or a warning, and is never read in the way that promises more protection.
//!
//! The documented items are released API. The hidden ones are internal to Sidestep.

mod demand;
mod detect;
#[doc(hidden)]
pub mod document;
mod error;
mod export;
mod foreign;
#[doc(hidden)]
pub mod formula;
#[doc(hidden)]
pub mod found;
mod heading;
mod listing;
mod native;
mod opposite_demands;
mod read;
mod reader;
mod scalar;
mod sheet;
mod spelling;
mod text;
mod yaml;

pub use document::{substrate_as_json, topology_as_json, write_substrate, write_topology};
pub use error::Error;
pub use export::{escape_markup, write_csv, write_dot, write_graphml};
pub use read::{read_requests, read_topology};
pub use reader::{Opposites, Reader};
