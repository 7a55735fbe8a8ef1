//! Detects a file's format from its content.

use crate::error::ParseError;
use crate::foreign::{Foreign, is_dot, rocketfuel};
use crate::found::Dialect;
use crate::sheet;
use crate::text::line_at;

/// The most values that a file may hold. A parser needs some tens of bytes for each, and the
/// largest allowed topology has fewer.
const MAX_VALUES: usize = 4_000_000;

pub(crate) enum Format {
    Native,
    /// Delimited text, such as CSV, with its delimiter.
    Sheet(u8),
    Foreign(Foreign),
    /// The REST replies of another controller.
    Replies(Dialect),
}

impl Format {
    /// Detects the format, and refuses a file that has too many values to parse. A sheet has limits
    /// of its own, which are checked as it is read.
    pub(crate) fn of(text: &str) -> Result<Self, ParseError> {
        let format = Self::guess(text)?;
        let separators: &[u8] = match format {
            Self::Sheet(_) => return Ok(format),
            Self::Foreign(Foreign::Xml) => b"<=",
            Self::Native | Self::Replies(_) => b",:[{\n",
            Self::Foreign(
                Foreign::NodeLink | Foreign::NetBox | Foreign::Containerlab | Foreign::Faucet,
            ) => b",:[{\n",
            Self::Foreign(_) => b" \t\n,;=[]()",
        };
        let bytes = text.as_bytes();
        let mut starts = (1..bytes.len())
            .filter(|&at| separators.contains(&bytes[at]) && !separators.contains(&bytes[at - 1]));
        match starts.nth(MAX_VALUES) {
            Some(at) => Err(ParseError::at(
                line_at(text, at),
                format!("the file has more values than the limit of {MAX_VALUES}"),
            )),
            None => Ok(format),
        }
    }

    fn guess(text: &str) -> Result<Self, ParseError> {
        let start = text.trim_start();
        // Returns whether some line starts with `word`, followed by the character `next`.
        let has_line = |word: &str, next: char| {
            let starts_line = |at: usize| {
                text[..at]
                    .trim_end_matches([' ', '\t', '"', '\''])
                    .chars()
                    .next_back()
                    .is_none_or(|c| c == '\n')
            };
            let is_followed = |at: usize| {
                text[at + word.len()..]
                    .trim_start_matches(['"', '\''])
                    .trim_start()
                    .starts_with(next)
            };
            text.match_indices(word).any(|(at, _)| is_followed(at) && starts_line(at))
        };
        let has_key = |key: &str| {
            text.split(&format!("\"{key}\"")).skip(1).any(|rest| rest.trim_start().starts_with(':'))
        };
        let is_reply = start.starts_with(['{', '[']) && !has_key("nodes") && !has_key("networks");
        Ok(match start.chars().next() {
            None => return Err(ParseError::new("the file is empty")),
            Some('<') => Self::Foreign(Foreign::Xml),
            _ if is_reply && ["a_terminations", "termination_a"].into_iter().any(has_key) => {
                Self::Foreign(Foreign::NetBox)
            }
            _ if is_reply && ["switches", "endpoint_a"].into_iter().any(has_key) => {
                Self::Replies(Dialect::Kytos)
            }
            _ if is_reply && ["devices", "device", "element"].into_iter().any(has_key) => {
                Self::Replies(Dialect::Onos)
            }
            Some('{') if ["source", "directed", "multigraph"].into_iter().any(has_key) => {
                Self::Foreign(Foreign::NodeLink)
            }
            Some('{') => Self::Native,
            // These two come early, because the lines of a description may look like any format.
            _ if let Some(delimiter) = delimiter_of_described_sheet(start) => {
                Self::Sheet(delimiter)
            }
            _ if text.starts_with("networks:") || text.contains("\nnetworks:") => Self::Native,
            _ if is_dot(text) => Self::Foreign(Foreign::Dot),
            _ if has_line("graph", '[') => Self::Foreign(Foreign::Gml),
            _ if start.starts_with("?SNDlib") || has_line("NODES", '(') => {
                Self::Foreign(Foreign::Sndlib)
            }
            _ if has_line("VERTICES", '(') || has_line("VERTICES", ':') => {
                Self::Foreign(Foreign::GtItm)
            }
            _ if has_line("Topology:", '(') => Self::Foreign(Foreign::Brite),
            _ if has_line("label x", 'y') || has_line("label src", 'd') => {
                Self::Foreign(Foreign::Repetita)
            }
            _ if has_line("topology", ':') && has_line("nodes", ':') => {
                Self::Foreign(Foreign::Containerlab)
            }
            _ if has_line("dps", ':') => Self::Foreign(Foreign::Faucet),
            _ if has_line("nodes", ':') || has_line("networks", ':') => Self::Native,
            _ if rocketfuel::is_map(text) => {
                return Err(ParseError::new(
                    "this is one of Rocketfuel's router maps, and only its files of weights or latencies \
                     are read, such as weights.intra",
                ));
            }
            _ if let Some(delimiter) = sheet::find_delimiter(text) => Self::Sheet(delimiter),
            _ if rocketfuel::is_rocketfuel(text) => Self::Foreign(Foreign::Rocketfuel),
            _ if text.lines().any(|line| line.trim_end().ends_with(':') || line.contains(": ")) => {
                Self::Native
            }
            _ if let Some(error) = sheet::missing_header(text) => return Err(error),
            _ => {
                return Err(ParseError::new(
                    "not a known format: Sidestep reads its own YAML and JSON, CSV and Excel with the \
                     columns `from` and `to` or as a matrix, GML, GraphML, DOT, node-link JSON, SNDlib, \
                     GT-ITM alt, BRITE, REPETITA, Rocketfuel weights, containerlab, Faucet, NetBox's \
                     cables, and the REST replies of ONOS and Kytos",
                ));
            }
        })
    }
}

/// Returns the delimiter of a sheet whose first line is a header with the column `description`.
fn delimiter_of_described_sheet(text: &str) -> Option<u8> {
    let header = text.lines().next().filter(|line| !line.contains([':', '#', '{', '[']))?;
    header.to_lowercase().contains("description").then(|| sheet::find_delimiter(header))?
}
