//! The stack in Faucet's configuration. A link may be declared at one of its ends, or at both.

use std::collections::{HashMap, HashSet};

use serde::Deserialize;
use serde_json::Value;
use serde_saphyr::Spanned;

use super::json::text;
use super::{Attributes, Edge, Graph, Vertex};
use crate::error::Fault;
use crate::listing::Entry;
use crate::scalar::Scalar;
use crate::yaml::{self, Entries, line_of};

#[derive(Deserialize)]
struct File {
    dps: Entries<Datapath>,
    include: Option<Value>,
    #[serde(rename = "include-optional")]
    include_optional: Option<Value>,
}

#[derive(Deserialize)]
struct Datapath {
    dp_id: Option<Scalar<String>>,
    interfaces: Option<Entries<Value>>,
}

/// A switch and a port's number.
type End = (String, String);

/// An interface is listed by its number, or by its name with a `number` inside.
fn number(key: &Spanned<Scalar<String>>, interface: &Value) -> Result<String, Fault> {
    match interface.get("number").map(text) {
        Some(number) if number.parse::<u32>().is_err() => {
            Err(Fault::near(line_of(key), format!("{number} is not a port's number")))
        }
        number => Ok(number.unwrap_or_else(|| key.value.0.clone())),
    }
}

/// Faucet's is decimal unless it starts with 0x.
fn datapath_id(text: &str) -> Option<u64> {
    text.strip_prefix("0x")
        .map_or_else(|| text.parse().ok(), |digits| u64::from_str_radix(digits, 16).ok())
}

pub(super) fn parse(source: &str) -> Result<Graph, Fault> {
    let file: File = yaml::parse(source)?;
    let mut graph = Graph::default();
    if file.include.or(file.include_optional).is_some() {
        graph.warnings.push((None, "the files that it includes are not read".into()));
    }
    let (mut numbers, mut disabled, mut declared) =
        (HashMap::<End, String>::new(), HashSet::new(), Vec::new());
    for (name, datapath) in &file.dps.0 {
        let (switch, mut vertex) = (&name.value.0, Vertex::named(&name.value.0, line_of(name)));
        if let Some(Scalar(id)) = &datapath.dp_id {
            let id = datapath_id(id)
                .ok_or_else(|| Fault::near(vertex.line, format!("{id:?} is not a dp_id")))?;
            vertex.attributes.add("datapath_id", &format!("{id:016x}"));
        }
        graph.vertices.push(vertex);
        for (key, interface) in datapath.interfaces.iter().flat_map(|it| &it.0) {
            let number = number(key, interface)?;
            for spelling in
                [Some(key.value.0.clone()), interface.get("name").map(text), Some(number.clone())]
            {
                numbers
                    .extend(spelling.map(|spelling| ((switch.clone(), spelling), number.clone())));
            }
            let end = (switch.clone(), number);
            disabled.extend((interface["enabled"] == false).then(|| end.clone()));
            declared.extend(interface.get("stack").map(|stack| (end, stack, line_of(key))));
        }
    }
    let mut peers: HashMap<End, End> = HashMap::new();
    for (near, stack, line) in declared {
        let far = stack.get("dp").zip(stack.get("port")).map(|(dp, port)| (text(dp), text(port)));
        let far = far.ok_or_else(|| Fault::near(line, "a port's stack needs `dp` and `port`"))?;
        let far = (far.0.clone(), numbers.get(&far).cloned().unwrap_or(far.1));
        let earlier = [(&near, &far), (&far, &near)]
            .map(|(end, peer)| peers.insert(end.clone(), peer.clone()));
        if earlier == [Some(far.clone()), Some(near.clone())] {
            continue;
        }
        if earlier != [None, None] {
            let problem = format!(
                "port {} of {} and port {} of {} do not name each other",
                near.1, near.0, far.1, far.0
            );
            return Err(Fault::near(line, problem));
        }
        if disabled.contains(&near) || disabled.contains(&far) {
            graph.warnings.push((
                line,
                format!("skipped the link from {} to {}, as a port is disabled", near.0, far.0),
            ));
            continue;
        }
        let attributes = Attributes::of([("from_port", &*near.1), ("to_port", &*far.1)]);
        graph.edges.push(Edge {
            name: None,
            ends: [near.0, far.0],
            entry: Entry::Link,
            attributes,
            line,
        });
    }
    if graph.edges.is_empty() {
        graph.warnings.push((None, "no interface has a `stack`, so there are no links".into()));
    }
    Ok(graph)
}
