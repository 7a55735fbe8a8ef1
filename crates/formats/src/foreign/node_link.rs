//! NetworkX's node-link JSON.

use std::collections::HashMap;

use serde_json::Value;

use super::json::{self, attributes, text};
use super::{Attributes, Edge, Graph, Vertex};
use crate::error::ParseError;
use crate::listing::EntryKind;

pub(super) fn parse(source: &str) -> Result<Graph, ParseError> {
    let root = json::parse(source)?;
    let list = |key: &str| {
        json::items(source, &root, Some(key))
            .ok_or_else(|| ParseError::new(format!("there is no list `{key}`")))
    };
    let id = |item: &Value, key: &str, line: usize| {
        item.get(key)
            .map(text)
            .ok_or_else(|| ParseError::at(line, format!("this entry has no {key}")))
    };
    let mut graph = Graph::default();
    for (node, line) in list("nodes")? {
        graph.vertices.push(Vertex {
            id: id(node, "id", line)?,
            attributes: attributes([node]),
            line: Some(line),
        });
    }
    for (link, line) in list(if root.get("edges").is_some() { "edges" } else { "links" })? {
        graph.edges.push(Edge {
            name: None,
            ends: [id(link, "source", line)?, id(link, "target", line)?],
            entry: EntryKind::in_graph(root["directed"] == true),
            attributes: attributes([link]),
            line: Some(line),
        });
    }
    // TopoHub keeps SNDlib's demands as {source id: {target id: amount}}, with no unit.
    let labels = HashMap::<_, _>::from_iter(graph.vertices.iter().map(|it| (&it.id, it.label())));
    let label = |id: &String| labels.get(id).unwrap_or(id).clone();
    let mut demands = Vec::new();
    for (from, targets) in root["graph"]["demands"].as_object().into_iter().flatten() {
        demands.extend(targets.as_object().into_iter().flatten().map(|(to, amount)| Edge {
            ends: [from, to].map(label),
            attributes: Attributes::of([("bandwidth", &*text(amount))]),
            ..Default::default()
        }));
    }
    Ok(Graph { demands, ..graph })
}
