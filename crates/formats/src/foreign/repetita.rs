//! REPETITA's topologies and demands, in kbit/s. Nodes are given by their position. A delay is in
//! microseconds, except in the files that REPETITA made from Rocketfuel's, which have milliseconds.

use std::collections::HashSet;

use sidestep_embedding::internal::Bandwidth;

use super::lines::{check_count, split_lines};
use super::{Attributes, Edge, Graph, Vertex};
use crate::error::ParseError;
use crate::listing::EntryKind;
use crate::reader::Reader;

pub(super) fn parse(text: &str, reader: &Reader) -> Result<Graph, ParseError> {
    let usual_unit = Some(Bandwidth(1_000));
    let mut graph = Graph { usual_unit, demands_use_positions: true, ..Default::default() };
    let (mut section, mut stated) = ("", Vec::new());
    let delay_key = format!("delay_{}", reader.latency_unit.as_deref().unwrap_or("us"));
    let mut weights = HashSet::new();
    for (line, words) in split_lines(text) {
        let edge = |from: &str, to: &str, attributes| Edge {
            ends: [from.to_owned(), to.to_owned()],
            entry: EntryKind::OneDirection,
            attributes,
            line: Some(line),
            name: None,
        };
        match (section, &words[..]) {
            (_, &[name @ ("NODES" | "EDGES" | "DEMANDS"), ref count @ ..]) if count.len() < 2 => {
                section = name;
                stated.extend(
                    count.first().and_then(|count| Some((name, (line, count.parse().ok()?)))),
                );
            }
            (_, ["label", "x" | "src", ..]) => {}
            ("NODES", &[label, x, y]) => graph.vertices.push(Vertex {
                id: graph.vertices.len().to_string(),
                attributes: Attributes::of([("label", label), ("x", x), ("y", y)]),
                line: Some(line),
            }),
            ("EDGES", &[_, from, to, weight, bandwidth, delay]) => {
                weights.insert(weight);
                graph.edges.push(edge(
                    from,
                    to,
                    Attributes::of([("bandwidth", bandwidth), (&*delay_key, delay)]),
                ));
            }
            ("DEMANDS", &[label, from, to, bandwidth]) => {
                let demand = edge(from, to, Attributes::of([("bandwidth", bandwidth)]));
                graph.demands.push(Edge { name: Some(label.to_owned()), ..demand });
            }
            _ => {
                return Err(ParseError::at(
                    line,
                    format!("this line does not have the columns of REPETITA's {section}"),
                ));
            }
        }
    }
    for (section, count) in stated {
        let found = match section {
            "NODES" => graph.vertices.len(),
            "EDGES" => graph.edges.len(),
            _ => graph.demands.len(),
        };
        check_count(&section.to_lowercase(), Some(count), found)?;
    }
    if reader.latency_unit.is_none() && !graph.edges.is_empty() {
        let warning = "took the delays as microseconds: give --latency-unit ms for REPETITA's Rocketfuel \
                       topologies, or us to confirm";
        graph.warnings.push((None, warning.into()));
    }
    if weights.len() > 1 {
        graph.warnings.push((None, "ignored the links' IGP weights".into()));
    }
    Ok(graph)
}
