//! Graphviz's DOT language.

mod tokens;

use std::collections::{BTreeMap, HashMap};

use self::tokens::{Token, Tokens};
use super::{Attributes, Edge, Graph, Vertex};
use crate::MAX_DEPTH;
use crate::error::Fault;

/// Where an edge meets a node's shape. Any other word there is a port.
const COMPASS: [&str; 10] = ["n", "ne", "e", "se", "s", "sw", "w", "nw", "c", "_"];
/// A few words can join every node of one group to every node of another, and give each many attributes.
const MAX_COPIED_BYTES: usize = 200 << 20;
const BYTES_PER_VALUE: usize = 100;

type Pairs = BTreeMap<String, String>;
/// A node's position in the list, and the port that an edge has there.
type End = (usize, Option<String>);

#[derive(Clone, Default)]
struct Defaults {
    node: Pairs,
    edge: Pairs,
}

struct Drawn<T> {
    what: T,
    pairs: Pairs,
    line: usize,
}

struct Parser<'a> {
    tokens: Tokens<'a>,
    ahead: Token,
    is_strict: bool,
    is_directed: bool,
    nodes: Vec<Drawn<String>>,
    positions: HashMap<String, usize>,
    edges: Vec<Drawn<[End; 2]>>,
    /// In a strict graph, the one edge between two nodes.
    joined: HashMap<[usize; 2], usize>,
    copied_bytes: usize,
}

pub(crate) fn is_dot(text: &str) -> bool {
    Parser::open(text).is_ok()
}

pub(super) fn parse(text: &str) -> Result<Graph, Fault> {
    let mut parser = Parser::open(text)?;
    parser.statements(Defaults::default(), 0)?;
    if parser.ahead != Token::End {
        return Err(parser.fault("a DOT file must hold one graph"));
    }
    let mut graph = parser.graph();
    graph.add_implied_vertices();
    Ok(graph)
}

impl<'a> Parser<'a> {
    /// Reads up to the graph's opening brace.
    fn open(text: &'a str) -> Result<Self, Fault> {
        let mut tokens = Tokens::of(text);
        let ahead = tokens.next()?;
        let (is_strict, is_directed, nodes, positions, edges, joined, copied_bytes) =
            Default::default();
        let mut parser = Self {
            tokens,
            ahead,
            is_strict,
            is_directed,
            nodes,
            positions,
            edges,
            joined,
            copied_bytes,
        };
        parser.is_strict = parser.keyword("strict")?;
        parser.is_directed = parser.keyword("digraph")?;
        if !parser.is_directed && !parser.keyword("graph")? {
            return Err(parser.fault("expected `graph` or `digraph`"));
        }
        parser.open_braces()?;
        Ok(parser)
    }

    fn fault(&self, problem: impl std::fmt::Display) -> Fault {
        Fault::at(self.tokens.line, problem)
    }

    fn take(&mut self) -> Result<Token, Fault> {
        Ok(std::mem::replace(&mut self.ahead, self.tokens.next()?))
    }

    fn take_if(&mut self, is_wanted: bool) -> Result<bool, Fault> {
        if is_wanted {
            self.take()?;
        }
        Ok(is_wanted)
    }

    fn mark(&mut self, mark: char) -> Result<bool, Fault> {
        self.take_if(self.ahead == Token::Mark(mark))
    }

    fn keyword(&mut self, keyword: &str) -> Result<bool, Fault> {
        self.take_if(matches!(&self.ahead, Token::Word(word) if word.eq_ignore_ascii_case(keyword)))
    }

    fn name(&mut self) -> Result<String, Fault> {
        let line = self.tokens.line;
        match self.take()? {
            Token::Word(name) | Token::Quoted(name) => Ok(name),
            Token::End => Err(Fault::at(line, "the file ends before the graph does")),
            Token::Edge => Err(Fault::at(line, "expected a name before the edge")),
            Token::Mark(mark) => Err(Fault::at(
                line,
                format!("expected a name, not `{mark}`: does one need quotes?"),
            )),
        }
    }

    /// Passes over a graph's name, if it has one.
    fn open_braces(&mut self) -> Result<(), Fault> {
        if !self.mark('{')? && (self.name().is_err() || !self.mark('{')?) {
            return Err(self.fault("expected {"));
        }
        Ok(())
    }

    fn pairs(&mut self) -> Result<Pairs, Fault> {
        let mut pairs = Pairs::new();
        while self.mark('[')? {
            while !self.mark(']')? {
                let key = self.name()?;
                let value = if self.mark('=')? { self.name()? } else { "true".to_owned() };
                pairs.insert(key, value);
                _ = self.mark(',')? || self.mark(';')?;
            }
        }
        Ok(pairs)
    }

    fn copy(&mut self, pairs: &Pairs, other_bytes: usize) -> Result<Pairs, Fault> {
        let bytes = pairs.iter().map(|(key, value)| key.len() + value.len() + BYTES_PER_VALUE);
        self.copied_bytes += bytes.sum::<usize>() + other_bytes + 4 * BYTES_PER_VALUE;
        if self.copied_bytes > MAX_COPIED_BYTES {
            return Err(self.fault("the graph has more edges and attributes than any topology may"));
        }
        Ok(pairs.clone())
    }

    /// Reads up to a closing brace, and returns the nodes that were named.
    fn statements(&mut self, mut defaults: Defaults, depth: usize) -> Result<Vec<End>, Fault> {
        if depth > MAX_DEPTH {
            return Err(self.fault(format!("subgraphs nest deeper than the limit of {MAX_DEPTH}")));
        }
        let mut named = BTreeMap::new();
        while !self.mark('}')? {
            if self.keyword("node")? {
                defaults.node.extend(self.pairs()?);
            } else if self.keyword("edge")? {
                defaults.edge.extend(self.pairs()?);
            } else if self.keyword("graph")? {
                self.pairs()?;
            } else if !self.mark(';')? {
                named.extend(
                    self.statement(&defaults, depth)?.into_iter().map(|(node, _)| (node, None)),
                );
            }
        }
        Ok(named.into_iter().collect())
    }

    /// Some nodes, or a chain of edges, with their attributes.
    fn statement(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<End>, Fault> {
        let line = self.tokens.line;
        let mut chain = vec![self.group(defaults, depth)?];
        while self.take_if(self.ahead == Token::Edge)? {
            chain.push(self.group(defaults, depth)?);
        }
        let own = self.pairs()?;
        if let [nodes] = &chain[..] {
            for &(node, _) in nodes.iter().filter(|_| !own.is_empty()) {
                let own = self.copy(&own, 0)?;
                self.nodes[node].pairs.extend(own);
            }
            return Ok(chain.concat());
        }
        let mut pairs = self.copy(&defaults.edge, 0)?;
        pairs.extend(own);
        for groups in chain.windows(2) {
            for (tail, head) in
                groups[0].iter().flat_map(|tail| groups[1].iter().map(move |head| (tail, head)))
            {
                self.join([tail.clone(), head.clone()], &pairs, line)?;
            }
        }
        Ok(chain.concat())
    }

    /// A subgraph, or nodes with commas between. A graph's own `key = value` has none.
    fn group(&mut self, defaults: &Defaults, depth: usize) -> Result<Vec<End>, Fault> {
        if self.keyword("subgraph")? || self.ahead == Token::Mark('{') {
            self.open_braces()?;
            let defaults = Defaults {
                node: self.copy(&defaults.node, 0)?,
                edge: self.copy(&defaults.edge, 0)?,
            };
            return self.statements(defaults, depth + 1);
        }
        let mut ends = Vec::new();
        while ends.is_empty() || self.mark(',')? {
            let (line, name) = (self.tokens.line, self.name()?);
            if self.mark('=')? {
                return self.name().map(|_| Vec::new());
            }
            let port = if self.mark(':')? { Some(self.name()?) } else { None };
            if self.mark(':')? {
                self.name()?;
            }
            if !self.positions.contains_key(&name) {
                self.positions.insert(name.clone(), self.nodes.len());
                let pairs = self.copy(&defaults.node, 0)?;
                self.nodes.push(Drawn { what: name.clone(), pairs, line });
            }
            ends.push((self.positions[&name], port));
        }
        Ok(ends)
    }

    fn join(&mut self, ends: [End; 2], pairs: &Pairs, line: usize) -> Result<(), Fault> {
        let names = ends.iter().map(|(node, port)| {
            self.nodes[*node].what.len() + port.as_ref().map_or(0, String::len)
        });
        let pairs = self.copy(pairs, names.sum())?;
        let mut key = ends.each_ref().map(|end| end.0);
        if !self.is_directed {
            key.sort_unstable();
        }
        match self.joined.get(&key).filter(|_| self.is_strict) {
            Some(&earlier) => self.edges[earlier].pairs.extend(pairs),
            None => {
                self.joined.insert(key, self.edges.len());
                self.edges.push(Drawn { what: ends, pairs, line });
            }
        }
        Ok(())
    }

    /// What is invisible is there only for the layout.
    fn graph(self) -> Graph {
        let is_shown =
            |pairs: &Pairs| !pairs.get("style").is_some_and(|style| style.contains("invis"));
        let shown = self.edges.iter().filter(|edge| {
            is_shown(&edge.pairs)
                && edge.what.iter().all(|(node, _)| is_shown(&self.nodes[*node].pairs))
        });
        Graph {
            vertices: self.nodes.iter().filter(|node| is_shown(&node.pairs)).map(vertex).collect(),
            edges: shown.map(|edge| self.edge(edge)).collect(),
            ..Default::default()
        }
    }

    fn edge(&self, Drawn { what: ends, pairs, line }: &Drawn<[End; 2]>) -> Edge {
        let mut attributes = Attributes::of(pairs.iter().map(|(key, value)| (&**key, &**value)));
        for ((_, port), [own, dot_s]) in
            ends.iter().zip([["from_port", "tailport"], ["to_port", "headport"]])
        {
            let port =
                port.as_ref().or(pairs.get(dot_s)).filter(|port| !COMPASS.contains(&port.as_str()));
            attributes.add(own, port.map_or("", String::as_str));
        }
        let is_arrow =
            self.is_directed && !pairs.get("dir").is_some_and(|it| it == "both" || it == "none");
        Edge {
            name: None,
            ends: ends.each_ref().map(|(node, _)| self.nodes[*node].what.clone()),
            entry: super::entry(is_arrow),
            attributes,
            line: Some(*line),
        }
    }
}

/// A label that is more than plain words is a picture, and no name.
fn vertex(Drawn { what: id, pairs, line }: &Drawn<String>) -> Vertex {
    let is_picture = |(key, value): &(&String, &String)| {
        *key == "label" && value.contains(['\\', '<', '|', '\n'])
    };
    let plain = pairs.iter().filter(|pair| !is_picture(pair) && pair.0 != "pos");
    let mut attributes = Attributes::of(plain.map(|(key, value)| (&**key, &**value)));
    let axes = pairs.get("pos").into_iter().flat_map(|pos| pos.trim_end_matches('!').split(','));
    axes.for_each(|axis| attributes.add("pos", axis));
    Vertex { id: id.clone(), attributes, line: Some(*line) }
}
