//! NetBox's cables, as its API lists them. Its CSV exports are read as sheets, which also use
//! [`reason_to_skip`].

use std::collections::HashMap;

use serde_json::Value;

use super::json::{self, attributes};
use super::{Edge, Graph};
use crate::error::ParseError;
use crate::listing::EntryKind;

pub(crate) const NOT_ONE_TO_ONE: &str =
    "skipped a cable that does not have one interface at each end";
pub(crate) const NO_LINKS: &str =
    "no cable is a link, as none is connected and has one interface at each end";

/// Returns why a cable with this status and these kinds of ends is not a link, if it is not.
pub(crate) fn reason_to_skip<'a>(
    status: Option<&str>,
    kinds: impl IntoIterator<Item = &'a str>,
) -> Option<String> {
    if let Some(status) = status.filter(|status| !status.eq_ignore_ascii_case("connected")) {
        return Some(format!("skipped a cable that is {}", status.to_lowercase()));
    }
    let kind = kinds.into_iter().find(|kind| !kind.to_lowercase().ends_with("interface"))?;
    Some(format!("skipped a cable that ends at a {kind}, and not at an interface"))
}

/// Returns the kind and the object of each termination on one side. Before NetBox 3.3, a side had
/// just one.
fn terminations<'a>(cable: &'a Value, side: &str) -> Vec<(&'a str, &'a Value)> {
    let kind = |value: &'a Value| value.as_str().unwrap_or("termination of unknown type");
    match cable[format!("{side}_terminations")].as_array() {
        Some(list) => list.iter().map(|it| (kind(&it["object_type"]), &it["object"])).collect(),
        None => vec![(
            kind(&cable[format!("termination_{side}_type")]),
            &cable[format!("termination_{side}")],
        )],
    }
}

/// Returns a cable's status. Early versions write `true` for connected, and `false` for planned.
fn status(cable: &Value) -> Option<&str> {
    let status = cable["status"].get("value").unwrap_or(&cable["status"]);
    status.as_str().or((status == false).then_some("planned"))
}

pub(super) fn parse(source: &str) -> Result<Graph, ParseError> {
    let root = json::parse(source)?;
    let cables = json::items(source, &root, root.is_object().then_some("results"));
    let cables = cables.ok_or_else(|| ParseError::new("there is no list of cables"))?;
    if let Some(count) = root["count"].as_u64().filter(|&count| count > cables.len() as u64) {
        let problem = format!(
            "this page has {} of {count} cables: ask NetBox for them all with ?limit=0, and if that is capped, raise its MAX_PAGE_SIZE or export CSV",
            cables.len()
        );
        return Err(ParseError::new(problem));
    }
    let (mut graph, mut device_ids) = (Graph::default(), HashMap::new());
    for (cable, line) in cables {
        let mut skip = |why: String| {
            graph.warnings.push((Some(line), format!("cable {}: {why}", cable["id"])))
        };
        let sides = ["a", "b"].map(|side| terminations(cable, side));
        if let Some(why) =
            reason_to_skip(status(cable), sides.iter().flatten().map(|(kind, _)| *kind))
        {
            skip(why);
            continue;
        }
        let ([(_, near)], [(_, far)]) = (&sides[0][..], &sides[1][..]) else {
            skip(NOT_ONE_TO_ONE.into());
            continue;
        };
        let device = |end: &Value| {
            ["name", "display"]
                .iter()
                .find_map(|key| Some(end["device"][key].as_str()?.trim().to_owned()))
        };
        let Some(ends) = device(near).zip(device(far)) else {
            return Err(ParseError::at(
                line,
                format!("cable {} has an interface with no device", cable["id"]),
            ));
        };
        // NetBox lets devices at different sites have the same name.
        for (name, end) in [(&ends.0, near), (&ends.1, far)] {
            let id = &end["device"]["id"];
            if *device_ids.entry(name.clone()).or_insert(id) != id {
                return Err(ParseError::at(
                    line,
                    format!("two devices are named {name}: rename one"),
                ));
            }
        }
        let mut attributes = attributes([&cable["custom_fields"]]);
        attributes.add("from_port", near["name"].as_str().unwrap_or_default());
        attributes.add("to_port", far["name"].as_str().unwrap_or_default());
        graph.edges.push(Edge {
            name: None,
            ends: ends.into(),
            entry: EntryKind::WholeLink,
            attributes,
            line: Some(line),
        });
    }
    if graph.edges.is_empty() {
        return Err(ParseError::new(NO_LINKS));
    }
    graph.add_implied_vertices();
    Ok(graph)
}
