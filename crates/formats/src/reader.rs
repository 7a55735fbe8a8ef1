//! The options and the warnings that every parser shares. The methods that read files are in `read`.

use std::str::FromStr;

use sidestep_embedding::internal::Bandwidth;

use crate::demand::Lines;

/// Reads files. The fields hold the options that say what to assume where a file is silent, and the
/// warnings about what was skipped.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Reader {
    /// The capacity of a link that has none in the file. If this is `None`, such a link is an
    /// error.
    pub default_capacity: Option<Bandwidth>,
    /// The attribute or column that holds capacities, in place of the usual ones.
    pub capacity_key: Option<String>,
    /// The unit of capacities for which the file gives none. The default is the format's usual
    /// unit, or else 1 bit/s.
    pub capacity_unit: Option<Bandwidth>,
    /// The unit of requested bandwidths for which a sheet, matrix or research file gives none.
    pub bandwidth_unit: Option<Bandwidth>,
    /// How to read a link that is listed in both directions. If this is `None`, the format decides,
    /// and most formats mean one link.
    pub opposites: Option<Opposites>,
    /// How to read a demand that is listed in both directions. If this is `None`, they are two virtual
    /// links, with a warning.
    #[doc(hidden)]
    pub opposite_demands: Option<Opposites>,
    /// The unit of latencies for which the file gives none, such as `ms`.
    #[doc(hidden)]
    pub latency_unit: Option<String>,
    /// The name of the workbook sheet to read.
    pub sheet: Option<String>,
    /// The topology's switch names in order, for requests that refer to switches by position.
    #[doc(hidden)]
    pub switches: Vec<String>,
    /// The warnings from every file read so far.
    pub warnings: Vec<String>,
    /// How many links from a node to itself were skipped.
    pub self_loops: usize,
    /// Where the requests that were read last came from.
    pub(crate) origin: Origin,
}

/// What is kept of a request file, to find the line of an error that shows only later.
#[derive(Clone, Debug)]
pub(crate) enum Origin {
    /// The text of a native file.
    Yaml(String),
    /// The lines of each network, for any other format.
    Lines(Vec<Lines>),
}

impl Default for Origin {
    fn default() -> Self {
        Self::Lines(Vec::new())
    }
}

/// How to read a link from a to b together with another from b to a.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Opposites {
    /// The two are the directions of one link.
    Merge,
    /// The two are separate, parallel links.
    Parallel,
}

impl FromStr for Opposites {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "merge" => Ok(Self::Merge),
            "parallel" => Ok(Self::Parallel),
            _ => Err("choose merge or parallel".into()),
        }
    }
}

impl Reader {
    /// Returns a link's own capacity, or else the default one.
    pub(crate) fn capacity(&self, given: Option<Bandwidth>) -> Result<Bandwidth, String> {
        given
            .or(self.default_capacity)
            .ok_or_else(|| "the link has no capacity: add one, or use --default-capacity".into())
    }

    pub(crate) fn warn(&mut self, line: Option<usize>, warning: impl std::fmt::Display) {
        self.warnings
            .push(line.map_or(warning.to_string(), |line| format!("line {line}: {warning}")));
    }

    /// Warns if a unit from the command line is overridden by one that the file states.
    pub(crate) fn warn_of_unused_unit(
        &mut self,
        flag: &str,
        asked: Option<Bandwidth>,
        stated: Bandwidth,
    ) {
        if let Some(asked) = asked.filter(|&asked| asked != stated) {
            self.warn(
                None,
                format!("{flag} {asked} is not used, as the file says that 1 is {stated}"),
            );
        }
    }

    /// Warns of the first plain number that is too small to be meant as bit/s, which is what all of
    /// `numbers` are taken as. Each comes with its line, and `flag` is the option that gives a unit.
    pub(crate) fn warn_of_missing_unit(
        &mut self,
        mut numbers: impl Iterator<Item = (Option<usize>, impl AsRef<str>)>,
        flag: &str,
    ) {
        const LEAST_LIKELY_BPS: f64 = 1e6;
        let is_small =
            |text: &str| text.parse().is_ok_and(|bps: f64| 0.0 < bps && bps < LEAST_LIKELY_BPS);
        if let Some((line, number)) = numbers.find(|(_, it)| is_small(it.as_ref())) {
            let remedy = format!("write the unit, or give {flag}, such as 1M");
            self.warn(
                line,
                format!("{} has no unit, and is taken as bit/s: {remedy}", number.as_ref()),
            );
        }
    }

    pub(crate) fn skip_self_loop(&mut self, line: Option<usize>, node: &str) {
        self.self_loops += 1;
        self.warn(line, format!("skipped a link from {node} to itself"));
    }
}
