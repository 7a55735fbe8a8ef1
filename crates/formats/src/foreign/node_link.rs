//! NetworkX's node-link JSON.

use serde_json::Value;

use super::{Attributes, Edge, Graph, Vertex};
use crate::error::Fault;

pub(super) fn text(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), str::to_owned)
}

/// The keys of some objects. A list gives its key several values.
pub(super) fn attributes<'a>(items: impl IntoIterator<Item = &'a Value>) -> Attributes {
    let mut attributes = Attributes::default();
    for (key, value) in items.into_iter().filter_map(Value::as_object).flatten() {
        let values = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
        values
            .iter()
            .filter(|value| value.is_string() || value.is_number())
            .for_each(|value| attributes.add(key, &text(value)));
    }
    attributes
}

pub(super) fn parse(source: &str) -> Result<Graph, Fault> {
    let root: Value =
        serde_json::from_str(source).map_err(|error| Fault::at(error.line(), error))?;
    let list = |key: &str| {
        root[key].as_array().ok_or_else(|| Fault::new(format!("there is no list `{key}`")))
    };
    let id = |list: &str, position: usize, key: &str| {
        root[list][position]
            .get(key)
            .map(text)
            .ok_or_else(|| Fault::new(format!("{list}[{position}] has no {key}")))
    };
    let (mut graph, links) =
        (Graph::default(), if root.get("edges").is_some() { "edges" } else { "links" });
    for (position, node) in list("nodes")?.iter().enumerate() {
        graph.vertices.push(Vertex {
            id: id("nodes", position, "id")?,
            attributes: attributes([node]),
            line: None,
        });
    }
    for (position, link) in list(links)?.iter().enumerate() {
        let ends = [id(links, position, "source")?, id(links, position, "target")?];
        graph.edges.push(Edge {
            ends,
            entry: super::entry(root["directed"] == true),
            attributes: attributes([link]),
            ..Default::default()
        });
    }
    Ok(graph)
}
