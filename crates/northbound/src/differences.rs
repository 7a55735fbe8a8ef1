//! What differs between two versions of a network or of a topology. Both are written as the
//! documents that `sidestep get` prints, so every field and value is spelt as in the files.

use std::collections::{HashMap, HashSet};

use sidestep_formats::document::{self, Value};
use sidestep_proto::v1;

use crate::convert;

/// The keys whose values are lists of named items.
const LISTS: [&str; 2] = ["nodes", "links"];

/// Compares two versions of a network. `None` stands for a network that does not exist, and so
/// does a spec that no controller would accept as well-formed.
pub fn of_networks(
    before: Option<&v1::NetworkSpec>,
    after: Option<&v1::NetworkSpec>,
) -> Vec<v1::Difference> {
    let [before, after] = [before, after].map(|spec| {
        let spec = spec.and_then(|spec| convert::spec_from_proto(spec.clone()).ok());
        spec.map_or(Value::Null, |spec| document::network(&spec))
    });
    of_documents(&before, &after)
}

pub fn of_topologies(before: &v1::Topology, after: &v1::Topology) -> Vec<v1::Difference> {
    let [before, after] = [before, after].map(|it| convert::topology_document(it.clone()));
    of_documents(&before, &after)
}

fn of_documents(before: &Value, after: &Value) -> Vec<v1::Difference> {
    let mut found = Vec::new();
    compare_fields("", before, after, &mut found);
    for list in LISTS {
        compare_items(list, &named_items(&before[list]), &named_items(&after[list]), &mut found);
    }
    found
}

/// Compares the fields of two mappings, other than their lists of items.
fn compare_fields(prefix: &str, before: &Value, after: &Value, found: &mut Vec<v1::Difference>) {
    let [old_keys, new_keys] =
        [before, after].map(|it| it.as_object().into_iter().flat_map(|fields| fields.keys()));
    for key in new_keys.chain(old_keys.filter(|key| after.get(key).is_none())) {
        if !LISTS.contains(&key.as_str()) && before[key] != after[key] {
            found.push(difference(format!("{prefix}{key}"), &before[key], &after[key]));
        }
    }
}

/// Compares the items that have the same name. One that is added or removed is a single difference.
fn compare_items(
    list: &str,
    before: &[(String, &Value)],
    after: &[(String, &Value)],
    found: &mut Vec<v1::Difference>,
) {
    let [olds, news] = [before, after]
        .map(|items| items.iter().map(|(name, item)| (name, *item)).collect::<HashMap<_, _>>());
    for (name, old) in before.iter().filter(|(name, _)| !news.contains_key(name)) {
        found.push(difference(format!("{list}[{name}]"), old, &Value::Null));
    }
    for (name, new) in after {
        match olds.get(name) {
            Some(old) => compare_fields(&format!("{list}[{name}]."), old, new, found),
            None => found.push(difference(format!("{list}[{name}]"), &Value::Null, new)),
        }
    }
    // Items are placed and routed in order. The first two that have changed places stand for all.
    let old_order = before.iter().map(|(name, _)| name).filter(|name| news.contains_key(name));
    let new_order = after.iter().map(|(name, _)| name).filter(|name| olds.contains_key(name));
    if let Some((old, new)) = old_order.zip(new_order).find(|(old, new)| old != new) {
        let [before, after] =
            [[old, new], [new, old]].map(|pair| Value::from_iter(pair.map(String::as_str)));
        found.push(difference(format!("order of {list}"), &before, &after));
    }
}

/// Returns the items of a list with their names. A link with no name of its own gets the one that
/// the engine gives it: `FROM-TO`, or `FROM-TO#2` and so on if that is taken.
fn named_items(list: &Value) -> Vec<(String, &Value)> {
    let items = list.as_array().map_or(&[][..], Vec::as_slice);
    let mut taken: HashSet<String> =
        items.iter().filter_map(|item| item["name"].as_str()).map(str::to_owned).collect();
    let mut repeats = HashMap::new();
    let named = items.iter().map(|item| {
        if let Some(name) = item["name"].as_str() {
            return (name.to_owned(), item);
        }
        let [from, to] = ["from", "to"].map(|end| item[end].as_str().unwrap_or_default());
        let (count, mut name) = (repeats.entry((from, to)).or_insert(1), format!("{from}-{to}"));
        while !taken.insert(name.clone()) {
            *count += 1;
            name = format!("{from}-{to}#{count}");
        }
        (name, item)
    });
    named.collect()
}

fn difference(field: String, before: &Value, after: &Value) -> v1::Difference {
    let [before, after] = [before, after]
        .map(|value| if value.is_null() { String::new() } else { document::inline(value) });
    v1::Difference { field, before, after }
}

#[cfg(test)]
mod tests {
    use sidestep_formats::Reader;

    use super::*;

    const NETWORK: &str = "networks:
      - name: n
        tenant: acme
        nodes: [{name: A, at: a}, {name: B}]
        links: [{from: A, to: B, bandwidth: 1M}, {from: A, to: B, bandwidth: 2M}]";

    fn network(text: &str) -> v1::NetworkSpec {
        let mut specs = Reader::default().parse_specs(text.as_bytes(), "file".as_ref()).unwrap();
        convert::spec_to_proto(specs.remove(0))
    }

    fn lines(found: Vec<v1::Difference>) -> Vec<String> {
        found.iter().map(|it| format!("{}|{}|{}", it.field, it.before, it.after)).collect()
    }

    #[test]
    fn each_edit_of_a_network_is_one_difference_in_the_words_of_a_file() {
        let before = network(NETWORK);
        assert_eq!(of_networks(Some(&before), Some(&before)), []);
        for (old, new, expected) in [
            ("2M", "2.5M", "links[A-B#2].bandwidth|2M|2.5M"),
            ("tenant: acme", "", "tenant|acme|"),
            ("acme", "acme\n        description: \"a\\e\\nb\"", "description||\"a\\e\\nb\""),
            ("1M", "1M, avoid: [x, w]", "links[A-B].avoid||[x, w]"),
            ("1M", "1M, name: A-B", "links[A-B].name||A-B"),
            ("[{name: A", "[{name: C, cpu: 2}, {name: A", "nodes[C]||{name: C, cpu: 2}"),
            (
                ", {from: A, to: B, bandwidth: 2M}",
                "",
                "links[A-B#2]|{from: A, to: B, bandwidth: 2M}|",
            ),
            (
                "{name: A, at: a}, {name: B}",
                "{name: B}, {name: A, at: a}",
                "order of nodes|[A, B]|[B, A]",
            ),
        ] {
            let after = network(&NETWORK.replace(old, new));
            assert_eq!(lines(of_networks(Some(&before), Some(&after))), [expected]);
        }
    }

    #[test]
    fn a_new_network_and_a_released_one_differ_in_everything() {
        let spec = network(NETWORK);
        let (created, released) = (of_networks(None, Some(&spec)), of_networks(Some(&spec), None));
        let fields: Vec<_> = created.iter().map(|it| &*it.field).collect();
        let items = ["nodes[A]", "nodes[B]", "links[A-B]", "links[A-B#2]"];
        assert_eq!(fields, [&["name", "tenant", "protection"][..], &items].concat());
        let undone =
            |it: v1::Difference| v1::Difference { before: it.after, after: it.before, ..it };
        assert_eq!(Vec::from_iter(created.into_iter().map(undone)), released);
    }

    #[test]
    fn topologies_are_compared_by_the_names_of_their_links() {
        let cost239 = sidestep_formats::read_topology("cost239").unwrap();
        let before = convert::substrate_to_proto(&cost239);
        let mut after = before.clone();
        after.links[1].latency_nanos = Some(1_500_000);
        after.links.remove(0);
        let names: Vec<_> = cost239.links().map(|link| &cost239[link].name).collect();
        let found = of_topologies(&before, &after);
        let found: Vec<_> = found.into_iter().map(|it| (it.field, it.after)).collect();
        let removed = (format!("links[{}]", names[0]), String::new());
        assert_eq!(found, [removed, (format!("links[{}].latency", names[1]), "1.5ms".into())]);
    }
}
