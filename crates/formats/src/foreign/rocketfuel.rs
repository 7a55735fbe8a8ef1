//! Rocketfuel's weight files. Each line has two routers and a number for that direction. The number
//! is a routing weight or a latency, and only the file's name says which. So it is read as a latency only
//! if the user gives its unit.

use super::lines::split_lines;
use super::{Attributes, Edge, Graph};
use crate::error::ParseError;
use crate::listing::EntryKind;
use crate::reader::Reader;

const LINES_TRIED: usize = 3;

fn is_arc(words: &[&str]) -> bool {
    matches!(words, [_, _, weight] if weight.parse::<f64>().is_ok())
}

pub(crate) fn is_rocketfuel(text: &str) -> bool {
    let mut first = split_lines(text).take(LINES_TRIED).peekable();
    first.peek().is_some() && first.all(|(_, words)| is_arc(&words))
}

/// Returns whether the text is a router map, whose lines start with a number and `@location`.
pub(crate) fn is_map(text: &str) -> bool {
    let first = split_lines(text).next().map(|(_, words)| words).unwrap_or_default();
    matches!(first[..], [id, place, ..] if id.parse::<i64>().is_ok() && place.starts_with('@'))
        && first.contains(&"->")
}

pub(super) fn parse(text: &str, reader: &Reader) -> Result<Graph, ParseError> {
    let mut graph = Graph::default();
    let is_latency = reader.latency_unit.is_some();
    if !is_latency && reader.capacity_key.is_none() {
        let warning = "ignored the number on each line, which is a routing weight or a latency: for \
                       latencies.intra, give --latency-unit ms";
        graph.warnings.push((None, warning.into()));
    }
    for (line, words) in split_lines(text) {
        if !is_arc(&words) {
            return Err(ParseError::at(line, "expected two routers and a weight"));
        }
        graph.edges.push(Edge {
            name: None,
            ends: [words[0].to_owned(), words[1].to_owned()],
            entry: EntryKind::OneDirection,
            attributes: Attributes::of([(if is_latency { "latency" } else { "weight" }, words[2])]),
            line: Some(line),
        });
    }
    graph.add_implied_vertices();
    Ok(graph)
}
