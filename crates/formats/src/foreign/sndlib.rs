//! SNDlib's native format.

use sidestep_embedding::internal::Bandwidth;

use super::{Attributes, Edge, Graph, Vertex};
use crate::error::ParseError;
use crate::listing::EntryKind;

/// SNDlib counts in Mbit/s unless its metadata says otherwise.
pub(super) const USUAL_UNIT: Option<Bandwidth> = Some(Bandwidth(1_000_000));

/// Reads `MBITPERSEC`, `BITSPERSEC` and the like.
pub(super) fn unit(name: &str, line: Option<usize>) -> Result<Bandwidth, ParseError> {
    let upper = name.trim().to_uppercase();
    let prefix = upper.strip_suffix("BITPERSEC").or(upper.strip_suffix("BITSPERSEC"));
    let unit = prefix.and_then(|prefix| format!("1{prefix}").parse().ok());
    unit.ok_or_else(|| {
        ParseError::near(line, format!("the unit {name} is not one such as MBITPERSEC"))
    })
}

pub(super) fn parse(text: &str) -> Result<Graph, ParseError> {
    let (mut graph, mut section, mut depth) = (
        Graph { usual_unit: USUAL_UNIT, unit_varies: true, ..Default::default() },
        String::new(),
        0usize,
    );
    let mut limits_paths = false;
    for (line, content) in (1..).zip(text.lines()).filter(|(_, content)| !content.starts_with('?'))
    {
        let spaced = content
            .split('#')
            .next()
            .unwrap_or_default()
            .replace('(', " ( ")
            .replace(')', " ) ")
            .replace('=', " = ");
        let words: Vec<_> = spaced.split_whitespace().collect();
        let edge = |name: &str, from: &str, to: &str, key, value| {
            let mut attributes = Attributes::default();
            attributes.add(key, value);
            Edge {
                name: Some(name.into()),
                ends: [from.into(), to.into()],
                entry: EntryKind::Unspecified,
                attributes,
                line: Some(line),
            }
        };
        match (depth, &*section, &words[..]) {
            (_, _, [] | [")"]) => {}
            (0, _, [name, "("] | [name, "(", ")"]) => section = (*name).to_owned(),
            (1, "META", ["unit", "=", name]) => graph.stated_unit = Some(unit(name, Some(line))?),
            (1, "NODES", [id, place @ ..])
                if matches!(place, [] | ["(", ")"] | ["(", _, _, ")"]) =>
            {
                let mut attributes = Attributes::default();
                ["x", "y"]
                    .into_iter()
                    .zip(place.iter().skip(1))
                    .for_each(|(key, value)| attributes.add(key, value));
                graph.vertices.push(Vertex { id: (*id).into(), attributes, line: Some(line) });
            }
            (1, "LINKS", [name, "(", from, to, ")", installed, ..]) => {
                graph.edges.push(edge(name, from, to, "capacity", installed))
            }
            (1, "DEMANDS", [name, "(", from, to, ")", _, value, rest @ ..]) => {
                limits_paths |= rest.first().is_some_and(|length| *length != "UNLIMITED");
                graph.demands.push(edge(name, from, to, "bandwidth", value))
            }
            (0, ..) | (_, "NODES" | "LINKS" | "DEMANDS", _) => {
                return Err(ParseError::at(line, "this line is not in SNDlib's form"));
            }
            _ => {}
        }
        let count = |bracket| words.iter().filter(|&&word| word == bracket).count();
        depth = (depth + count("("))
            .checked_sub(count(")"))
            .ok_or_else(|| ParseError::at(line, "this bracket closes nothing"))?;
    }
    if limits_paths {
        graph.warnings.push((None, "ignored the demands' limits on the length of a path".into()));
    }
    if depth > 0 {
        Err(ParseError::new(format!("the file ends inside {section}")))
    } else {
        Ok(graph)
    }
}
