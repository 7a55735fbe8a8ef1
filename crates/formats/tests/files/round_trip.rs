//! What is written as a native file reads back exactly, from YAML and from JSON.

use std::time::Duration;

use fastrand::Rng;
use serde_json::json;
use sidestep_embedding::internal::{
    AttachmentSpec, Bandwidth, Constraints, NetworkKind, NetworkSpec, Protection, SiteSpec,
    Survives, VirtualLinkSpec, VirtualNodeSpec, VlanSelector,
};
use sidestep_formats::{Opposites, Reader, document, substrate_as_json, write_substrate};

use crate::substrate;

/// Pieces of text that YAML, JSON, Unicode or the detection of formats gives a meaning.
const PIECES: &str = "a|null|~|no|007|1e3|0x1f|-|?|:|: |, | #|#|[|]|{|}|\"|'|\\|&a|*a|!|%|@|`|>|<<|\
                      ---|...| |\"source\":|ö|o\u{308}|\u{301}|\u{212b}|\u{1100}\u{1161}|\u{2f800}|😀|\
                      \u{a0}|\u{202e}|\u{2028}|\u{feff}|\u{fffd}|\u{ffff}|हिन्दी";
const CONTROLS: &str = "\n|\r\n|\t|\0|\u{1b}[2J|\u{7f}|\u{85}|\u{9b}|\ndps:\n|\ngraph [";

fn text(rng: &mut Rng, pieces: &str) -> String {
    let pieces: Vec<_> = pieces.split('|').collect();
    let most = if rng.u8(..20) == 0 { 60 } else { 3 };
    (0..rng.usize(1..=most)).map(|_| pieces[rng.usize(..pieces.len())]).collect()
}

fn name(rng: &mut Rng) -> String {
    let mut names = std::iter::repeat_with(|| text(rng, PIECES).trim().to_owned());
    names.find(|name| !name.is_empty()).unwrap()
}

fn maybe<T>(rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    rng.bool().then(|| make(rng))
}

fn several<T>(rng: &mut Rng, least: usize, make: fn(&mut Rng) -> T) -> Vec<T> {
    (0..rng.usize(least..3)).map(|_| make(rng)).collect()
}

/// Returns a number of any order of magnitude up to `10^digits`.
fn number(rng: &mut Rng, digits: u32) -> u64 {
    let most = 10u64.pow(rng.u32(1..=digits));
    rng.u64(1..=most)
}

fn probability(rng: &mut Rng) -> f64 {
    rng.f64() * 10f64.powi(-rng.i32(0..30))
}

fn protection(rng: &mut Rng) -> Protection {
    use Protection::{BestEffort, Hitless, Required};
    rng.choice([Hitless, Required, BestEffort, Protection::None]).unwrap()
}

fn constraints(rng: &mut Rng) -> Constraints {
    Constraints {
        survives: maybe(rng, |rng| Survives { switch: rng.bool(), risk_group: rng.bool() }),
        max_latency: maybe(rng, |rng| Duration::from_nanos(number(rng, 12))),
        avoid: several(rng, 0, name),
        diverse_from: maybe(rng, name),
    }
}

fn link(rng: &mut Rng) -> VirtualLinkSpec {
    use VlanSelector::{Range, Rest, Untagged, Vlan, WholePort};
    VirtualLinkSpec {
        name: maybe(rng, name),
        from: name(rng),
        to: name(rng),
        bandwidth: Bandwidth(number(rng, 15)),
        burst: maybe(rng, |rng| number(rng, 9)),
        protection: maybe(rng, protection),
        max_failure_probability: maybe(rng, probability),
        constraints: constraints(rng),
        via: several(rng, 0, name),
        attachments: [(); 2].map(|()| AttachmentSpec {
            port: maybe(rng, name),
            vlans: rng.choice([WholePort, Vlan(7), Range(10, 20), Untagged, Rest]).unwrap(),
        }),
    }
}

fn site(rng: &mut Rng) -> Box<SiteSpec> {
    let vlans = VlanSelector::from_vlan(maybe(rng, |rng| rng.u32(1..4095)));
    Box::new(SiteSpec {
        attachment: AttachmentSpec { port: maybe(rng, name), vlans },
        bandwidth: Bandwidth(number(rng, 15)),
        is_leaf: rng.bool(),
        flood_limit: maybe(rng, |rng| Bandwidth(number(rng, 15))),
        max_addresses: maybe(rng, |rng| rng.u32(..)),
    })
}

fn network(rng: &mut Rng) -> NetworkSpec {
    let node = |rng: &mut Rng| VirtualNodeSpec {
        name: name(rng),
        at: maybe(rng, name),
        candidates: several(rng, 0, name),
        cpu: number(rng, 19) - 1,
        site: maybe(rng, site),
    };
    NetworkSpec {
        name: name(rng),
        kind: if rng.bool() { NetworkKind::Lan } else { NetworkKind::Lines },
        address_timeout: maybe(rng, |rng| Duration::from_secs(number(rng, 5))),
        tenant: maybe(rng, name),
        description: maybe(rng, |rng| text(rng, &format!("{PIECES}|{CONTROLS}"))),
        protection: protection(rng),
        max_failure_probability: maybe(rng, probability),
        constraints: constraints(rng),
        nodes: several(rng, 1, node),
        links: several(rng, 0, link),
    }
}

#[test]
fn random_networks_read_back_exactly_and_are_written_with_no_control_character() {
    for seed in 0..300 {
        let networks = several(&mut Rng::with_seed(seed), 0, network);
        let file = json!({ "networks": Vec::from_iter(networks.iter().map(document::network)) });
        for text in [document::yaml(&file), document::escape(format!("{file:#}"))] {
            assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
            let read = Reader::default().parse_specs(text.as_bytes(), "file".as_ref());
            assert_eq!(read.map_err(|it| it.to_string()).as_ref(), Ok(&networks), "{text}");
        }
    }
}

const RENAMED: &str = "\
tau: 0.3333333333333333
nodes:
- {name: a, cpu: 5, access_port: \"1\", longitude: -6.1, latitude: 50.0, former_names: [old, older]}
- {name: b, datapath_id: ffffffffffffffff}
links:
- {name: main, from: a, to: b, capacity: 1.000000001G, latency: 0.000001ms, former_names: [a-b]}
- {from: b, to: a, capacity: 1G, line_rate: 2G, risk_groups: [duct]}
";

#[test]
fn a_topology_keeps_its_former_names_and_the_ports_that_are_named_after_them() {
    let read = |text: &str| substrate(text, &mut Reader::default()).unwrap();
    let original = read(RENAMED);
    assert_eq!(original[original.link_named("main").unwrap()].ports, ["a-b", "a-b"]);
    assert_eq!(write_substrate(&original), RENAMED);
    assert!(read(&substrate_as_json(&original).to_string()).is_same_as(&original));
}

#[test]
fn former_names_that_would_lead_to_the_wrong_item_are_refused() {
    let error = substrate(RENAMED.replace("older", "b"), &mut Reader::default()).unwrap_err();
    assert!(error.starts_with("FILE, line 4: nodes[1].name: \"b\" was once the name"), "{error}");
    let mut merging = Reader::default();
    merging.opposites = Some(Opposites::Merge);
    assert!(substrate(RENAMED, &mut merging).unwrap_err().contains("list each link once"));
}
