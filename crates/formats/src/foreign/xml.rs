//! GraphML, and SNDlib's XML.

use std::collections::HashMap;

use roxmltree::{Document, Node};

use super::{Attributes, Edge, Graph, Vertex, sndlib};
use crate::error::ParseError;
use crate::listing::EntryKind;
use crate::text::{MAX_DEPTH, line_at};

pub(super) fn parse(text: &str) -> Result<Graph, ParseError> {
    check_depth(text)?;
    let document = Document::parse(text)
        .or_else(|error| Document::parse(text.trim_start()).map_err(|_| error));
    let document = document.map_err(|error| ParseError::at(error.pos().row as usize, error))?;
    let file = File {
        root: document.root_element(),
        breaks: document.input_text().match_indices('\n').map(|(at, _)| at).collect(),
    };
    match file.root.tag_name().name() {
        "graphml" => file.graphml(),
        "network" => file.sndlib(),
        other => {
            Err(ParseError::new(format!("<{other}> is neither GraphML nor an SNDlib network")))
        }
    }
}

/// Refuses deep nesting, which would overflow the stack of the recursive XML parser.
fn check_depth(text: &str) -> Result<(), ParseError> {
    let (mut rest, mut depth) = (text, 0usize);
    while let Some((_, tag)) = rest.split_once('<') {
        let mut quote = None;
        let ends_tag = |c: char| {
            quote = if quote == Some(c) {
                None
            } else {
                quote.or(matches!(c, '"' | '\'').then_some(c))
            };
            c == '>' && quote.is_none()
        };
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .into_iter()
            .find_map(|(open, close)| Some((tag.strip_prefix(open)?, close)));
        let Some((inside, after)) =
            opaque.map_or_else(|| tag.split_once(ends_tag), |(body, close)| body.split_once(close))
        else {
            break;
        };
        if opaque.is_none() && !inside.ends_with('/') {
            depth = if inside.starts_with('/') { depth.saturating_sub(1) } else { depth + 1 };
        }
        if depth > MAX_DEPTH {
            return Err(ParseError::at(
                line_at(text, text.len() - tag.len()),
                format!("elements nest deeper than the limit of {MAX_DEPTH}"),
            ));
        }
        rest = after;
    }
    Ok(())
}

fn descendants_named<'a>(
    node: Node<'a, 'a>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'a>> {
    node.descendants().filter(move |node| node.tag_name().name() == name)
}

fn text_of<'a>(node: Node<'a, 'a>, name: &'static str) -> Option<&'a str> {
    descendants_named(node, name).next()?.text().map(str::trim)
}

struct File<'a> {
    root: Node<'a, 'a>,
    /// The offset of each line's end.
    breaks: Vec<usize>,
}

impl File<'_> {
    fn line(&self, node: Node) -> Option<usize> {
        Some(1 + self.breaks.partition_point(|&at| at < node.range().start))
    }

    fn require(&self, node: Node, what: &str, value: Option<&str>) -> Result<String, ParseError> {
        value.map(str::to_owned).ok_or_else(|| {
            ParseError::near(
                self.line(node),
                format!("this {} has no {what}", node.tag_name().name()),
            )
        })
    }

    fn graphml(&self) -> Result<Graph, ParseError> {
        let mut graphs = self.root.children().filter(|node| node.tag_name().name() == "graph");
        let (Some(top), None) =
            (graphs.next(), graphs.next().or(descendants_named(self.root, "hyperedge").next()))
        else {
            return Err(ParseError::new("a GraphML file must hold one graph, with no hyperedges"));
        };
        let keys: Vec<_> = descendants_named(self.root, "key")
            .filter_map(|key| Some((key, key.attribute("attr.name")?)))
            .collect();
        let names: HashMap<_, _> =
            keys.iter().filter_map(|(key, name)| Some((key.attribute("id")?, *name))).collect();
        let defaults: Vec<_> = keys
            .iter()
            .filter_map(|&(key, name)| {
                Some((key.attribute("for").unwrap_or("all"), name, text_of(key, "default")?))
            })
            .collect();
        let attributes = |item: Node| {
            let mut attributes = Attributes::default();
            for data in item.children().filter(|node| node.tag_name().name() == "data") {
                let name = data.attribute("key").and_then(|key| names.get(key));
                if let Some((name, text)) = name.zip(data.text()) {
                    attributes.add(name, text);
                }
                // yEd keeps a node's label and position in its drawing data.
                attributes.add("label", text_of(data, "NodeLabel").unwrap_or_default());
                let place = descendants_named(data, "Geometry")
                    .find_map(|shape| shape.attribute("x").zip(shape.attribute("y")));
                if let Some((x, y)) = place {
                    attributes.add_screen_position(x, y);
                }
            }
            let own = defaults
                .iter()
                .filter(|(owner, ..)| ["all", item.tag_name().name()].contains(owner));
            own.for_each(|(_, name, value)| attributes.add(name, value));
            attributes
        };
        // A node that holds a graph is one of yEd's groups, not a switch.
        let vertices = descendants_named(top, "node")
            .filter(|&node| descendants_named(node, "graph").next().is_none())
            .map(|node| {
                Ok(Vertex {
                    id: self.require(node, "id", node.attribute("id"))?,
                    attributes: attributes(node),
                    line: self.line(node),
                })
            });
        // yEd marks every drawing as directed.
        let is_drawing =
            descendants_named(self.root, "key").any(|key| key.has_attribute("yfiles.type"));
        let edges = descendants_named(top, "edge").map(|edge| {
            let [source, target] =
                ["source", "target"].map(|end| self.require(edge, end, edge.attribute(end)));
            let directed = edge
                .attribute("directed")
                .map_or(top.attribute("edgedefault") == Some("directed"), |own| own == "true");
            Ok(Edge {
                name: None,
                ends: [source?, target?],
                entry: if is_drawing {
                    EntryKind::Unspecified
                } else {
                    EntryKind::in_graph(directed)
                },
                attributes: attributes(edge),
                line: self.line(edge),
            })
        });
        Ok(Graph {
            vertices: vertices.collect::<Result<_, ParseError>>()?,
            edges: edges.collect::<Result<_, ParseError>>()?,
            ..Default::default()
        })
    }

    fn sndlib(&self) -> Result<Graph, ParseError> {
        let attributes = |pairs: &[(&str, Option<&str>)]| {
            let mut attributes = Attributes::default();
            pairs.iter().for_each(|(key, value)| attributes.add(key, value.unwrap_or_default()));
            attributes
        };
        let edge = |node: Node, key, value| {
            let [source, target] =
                ["source", "target"].map(|end| self.require(node, end, text_of(node, end)));
            let name = Some(self.require(node, "id", node.attribute("id"))?);
            Ok::<_, ParseError>(Edge {
                name,
                ends: [source?, target?],
                entry: EntryKind::Unspecified,
                attributes: attributes(&[(key, value)]),
                line: self.line(node),
            })
        };
        let vertex = |node: Node| {
            let attributes = attributes(&["x", "y"].map(|axis| (axis, text_of(node, axis))));
            Ok::<_, ParseError>(Vertex {
                id: self.require(node, "id", node.attribute("id"))?,
                attributes,
                line: self.line(node),
            })
        };
        let unit = descendants_named(self.root, "unit")
            .find_map(|unit| Some((unit.text()?, self.line(unit))));
        let installed = |link| {
            descendants_named(link, "preInstalledModule")
                .find_map(|module| text_of(module, "capacity"))
        };
        Ok(Graph {
            vertices: descendants_named(self.root, "node").map(vertex).collect::<Result<_, _>>()?,
            edges: descendants_named(self.root, "link")
                .map(|link| edge(link, "capacity", installed(link)))
                .collect::<Result<_, _>>()?,
            demands: descendants_named(self.root, "demand")
                .map(|d| edge(d, "bandwidth", text_of(d, "demandValue")))
                .collect::<Result<_, _>>()?,
            stated_unit: unit.map(|(name, line)| sndlib::unit(name, line)).transpose()?,
            usual_unit: sndlib::USUAL_UNIT,
            unit_varies: true,
            ..Default::default()
        })
    }
}
