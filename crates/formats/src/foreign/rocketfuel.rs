//! Rocketfuel's weights: on each line two routers, and a number for that direction. The number is a
//! routing weight, or in a file of the same form a latency, so it is only the attribute `weight`.

use super::{Attributes, Edge, Graph, worded_lines};
use crate::error::Fault;
use crate::listing::Entry;

const LINES_TRIED: usize = 3;

fn is_arc(words: &[&str]) -> bool {
    matches!(words, [_, _, weight] if weight.parse::<f64>().is_ok())
}

pub(crate) fn is_one(text: &str) -> bool {
    let mut first = worded_lines(text).take(LINES_TRIED).peekable();
    first.peek().is_some() && first.all(|(_, words)| is_arc(&words))
}

pub(super) fn parse(text: &str) -> Result<Graph, Fault> {
    let mut graph = Graph::default();
    for (line, words) in worded_lines(text) {
        if !is_arc(&words) {
            return Err(Fault::at(line, "expected two routers and a weight"));
        }
        graph.edges.push(Edge {
            name: None,
            ends: [words[0].to_owned(), words[1].to_owned()],
            entry: Entry::Arc,
            attributes: Attributes::of([("weight", words[2])]),
            line: Some(line),
        });
    }
    graph.add_implied_vertices();
    Ok(graph)
}
