//! Writes a topology for other tools, in forms that Sidestep can read back.

use std::collections::HashMap;
use std::fmt::Write;

use sidestep_embedding::internal::{LinkId, NodeId, Substrate};

use crate::formula::guarded;
use crate::scalar::Latency;

/// The attributes of a node and of a link, each with its GraphML type.
const NODE_KEYS: [(&str, &str); 5] = [
    ("cpu", "long"),
    ("access_port", "string"),
    ("datapath_id", "string"),
    ("longitude", "double"),
    ("latitude", "double"),
];
const LINK_KEYS: [(&str, &str); 10] = [
    ("link_name", "string"),
    ("capacity", "long"),
    ("line_rate", "long"),
    ("link_cost", "int"),
    ("tau", "double"),
    ("failure_probability", "double"),
    ("from_port", "string"),
    ("to_port", "string"),
    ("latency", "string"),
    ("risk_groups", "string"),
];

struct Link<'a> {
    ends: [&'a str; 2],
    values: [Option<String>; LINK_KEYS.len()],
}

fn node_values(substrate: &Substrate, node: NodeId) -> [Option<String>; NODE_KEYS.len()] {
    let node = &substrate[node];
    [
        node.cpu.map(|cpu| cpu.to_string()),
        node.access_port.clone(),
        node.datapath_id.map(|id| format!("{id:016x}")),
        node.position.map(|at| at.longitude.to_string()),
        node.position.map(|at| at.latitude.to_string()),
    ]
}

/// Returns the links to write. Parallel links are all written in the same direction, so that two of
/// them are not read back as the two directions of one link.
fn links(substrate: &Substrate) -> impl Iterator<Item = Link<'_>> {
    let (topology, mut first_ends) = (substrate.topology(), HashMap::new());
    substrate.links().map(move |id: LinkId| {
        let (spec, [near, far]) = (&topology.links[id.index()], substrate[id].ends);
        let traits = substrate.te_attributes().get(id.index()).cloned().unwrap_or_default();
        let (mut ends, mut ports) = ([&*spec.from, &*spec.to], spec.ports.clone());
        if *first_ends.entry((near.min(far), near.max(far))).or_insert(near) != near {
            ends.reverse();
            ports.reverse();
        }
        let [from_port, to_port] = ports;
        let values = [
            Some(substrate[id].name.clone()),
            Some(spec.capacity.0.to_string()),
            traits.line_rate.map(|rate| rate.0.to_string()),
            traits.cost.map(|cost| cost.to_string()),
            spec.tau.or(topology.tau).map(|tau| tau.to_string()),
            spec.failure_probability.map(|probability| probability.to_string()),
            from_port,
            to_port,
            traits.latency.map(|latency| Latency(latency).to_string()),
            (!traits.risk_groups.is_empty()).then(|| traits.risk_groups.join(";")),
        ];
        Link { ends, values }
    })
}

/// Returns the key and value of each attribute that is set.
fn given<'a>(
    keys: &'a [(&'a str, &str)],
    values: &'a [Option<String>],
) -> impl Iterator<Item = (&'a str, &'a str)> {
    keys.iter().zip(values).filter_map(|((key, _), value)| Some((*key, value.as_deref()?)))
}

/// Escapes text for XML or HTML.
#[doc(hidden)]
pub fn escape_markup(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[doc(hidden)]
pub fn write_graphml(substrate: &Substrate) -> String {
    let data = |(key, value)| format!("<data key=\"{key}\">{}</data>", escape_markup(value));
    let mut text = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<graphml xmlns=\"http://graphml.graphdrawing.org/xmlns\">\n".to_owned();
    for (owner, keys) in [("node", &NODE_KEYS[..]), ("edge", &LINK_KEYS)] {
        for (key, kind) in keys {
            _ = writeln!(
                text,
                "  <key id=\"{key}\" for=\"{owner}\" attr.name=\"{key}\" attr.type=\"{kind}\"/>"
            );
        }
    }
    text += "  <graph edgedefault=\"undirected\">\n";
    let nodes: Vec<_> = substrate
        .nodes()
        .map(|node| (&substrate[node].name, node_values(substrate, node)))
        .collect();
    let links: Vec<_> = links(substrate).collect();
    for (name, values) in &nodes {
        let inside: String = given(&NODE_KEYS, values).map(data).collect();
        _ = writeln!(text, "    <node id=\"{}\">{inside}</node>", escape_markup(name));
    }
    for Link { ends, values } in &links {
        let ([source, target], inside) =
            (ends.map(escape_markup), String::from_iter(given(&LINK_KEYS, values).map(data)));
        _ = writeln!(text, "    <edge source=\"{source}\" target=\"{target}\">{inside}</edge>");
    }
    text + "  </graph>\n</graphml>\n"
}

#[doc(hidden)]
pub fn write_dot(substrate: &Substrate) -> String {
    // DOT cannot end a string with a backslash, so a space follows one.
    let quoted = |text: &str| {
        format!("\"{}{}\"", text.replace('"', "\\\""), if text.ends_with('\\') { " " } else { "" })
    };
    let list = |keys: &[(&str, &str)], values: &[Option<String>]| {
        let pairs: Vec<_> =
            given(keys, values).map(|(key, value)| format!("{key}={}", quoted(value))).collect();
        if pairs.is_empty() { String::new() } else { format!(" [{}]", pairs.join(", ")) }
    };
    let mut text = "graph {\n".to_owned();
    for node in substrate.nodes() {
        _ = writeln!(
            text,
            "  {}{};",
            quoted(&substrate[node].name),
            list(&NODE_KEYS, &node_values(substrate, node))
        );
    }
    for Link { ends: [from, to], values } in links(substrate) {
        _ = writeln!(text, "  {} -- {}{};", quoted(from), quoted(to), list(&LINK_KEYS, &values));
    }
    text + "}\n"
}

/// Writes a list of links, with the columns that any link uses. The flag is true if this loses
/// information: a switch with no link, or a switch's own attributes.
#[doc(hidden)]
pub fn write_csv(substrate: &Substrate) -> (String, bool) {
    let links: Vec<_> = links(substrate).collect();
    let is_used = |column: &usize| links.iter().any(|link| link.values[*column].is_some());
    let used: Vec<_> = (0..LINK_KEYS.len()).filter(is_used).collect();
    let mut sheet = csv::Writer::from_writer(Vec::new());
    _ = sheet
        .write_record(["from", "to"].into_iter().chain(used.iter().map(|&at| LINK_KEYS[at].0)));
    for Link { ends, values } in &links {
        let values = used.iter().map(|&at| values[at].as_deref().unwrap_or_default());
        _ = sheet.write_record(
            ends.iter().copied().chain(values).map(|cell| guarded(cell).into_owned()),
        );
    }
    let is_lost = |node| {
        substrate.links_at(node).next().is_none()
            || node_values(substrate, node).iter().any(Option::is_some)
    };
    (
        String::from_utf8_lossy(&sheet.into_inner().unwrap_or_default()).into_owned(),
        substrate.nodes().any(is_lost),
    )
}
