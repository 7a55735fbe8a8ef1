use sidestep_embedding::{Bandwidth, Protection};
use sidestep_formats::{read_topology, write_topology};

use crate::{requests, topology};

pub(crate) const TOPOLOGY: &str = "\
tau: 0.75
nodes:
  - {name: Köln, cpu: 1000}
  - {name: c}
links:
  - name: main
    from: Köln
    to: c
    capacity: 10G
    failure_probability: 0.0001
";

pub(crate) const REQUESTS: &str = "\
networks:
  - name: video
    protection: required
    nodes: [{name: A, at: Köln, cpu: 10}, {name: B, candidates: [1, no]}]
    links:
      - {from: A, to: B, bandwidth: 10M, from_port: 2, from_vlan: 7}
";

#[test]
fn the_built_in_topologies_have_the_papers_sizes() {
    for (name, size) in [("cost239", (11, 26)), ("germany50", (50, 88))] {
        let substrate = read_topology(name).unwrap();
        assert_eq!((substrate.nodes().len(), substrate.links().len()), size);
    }
}

#[test]
fn json_reads_as_yaml_does() {
    let json = r#"{"tau":0.75,"nodes":[{"name":"K\u00f6ln","cpu":1e3},{"name":"c","cpu":null}],
	"links":[{"name":"main","from":"Köln","to":"c","capacity":1e10,"failure_probability":1e-4}]}"#;
    assert_eq!(topology(json).unwrap(), topology(TOPOLOGY).unwrap());
}

#[test]
fn a_request_keeps_every_field_and_names_stay_text() {
    let network = requests(REQUESTS).unwrap().remove(0);
    assert_eq!(network.protection, Protection::Required);
    assert_eq!(
        (network.nodes[0].cpu, &network.nodes[1].candidates),
        (10, &vec!["1".into(), "no".into()])
    );
    let link = &network.links[0];
    assert_eq!(link.bandwidth, Bandwidth(10_000_000));
    assert_eq!(
        (link.attachments[0].port.as_deref(), link.attachments[0].vlan),
        (Some("2"), Some(7))
    );
}

#[test]
fn mtbf_becomes_the_chance_of_a_failure_within_the_horizon() {
    let text =
        format!("horizon: 12h\n{}", TOPOLOGY.replace("failure_probability: 0.0001", "mtbf: 1d"));
    let probability = topology(text).unwrap().links[0].failure_probability.unwrap();
    assert!((probability - (1.0 - (-0.5f64).exp())).abs() < 1e-15);
}

#[test]
fn a_written_topology_reads_back_the_same() {
    let mut awkward = topology(TOPOLOGY).unwrap();
    awkward.nodes.extend(
        ["null", "007", "a: b, {c}", "#1", "\"", "~"]
            .map(|name| sidestep_embedding::NodeSpec { name: name.into(), ..Default::default() }),
    );
    for original in [awkward, read_topology("germany50").unwrap().topology().clone()] {
        assert_eq!(topology(write_topology(&original)).unwrap(), original);
    }
}

#[test]
fn a_bad_topology_is_refused_by_field() {
    for (good, bad, message) in [
        ("10G", "0", "FILE, line 9: links[0].capacity: must be from 1 bit/s to 1P, not 0"),
        ("10G", "-1G", "FILE, line 9: links[0].capacity: must be from 1 bit/s"),
        ("10G", "99999999999999999999999", "FILE, line 9: links[0].capacity: must be from 1 bit/s"),
        ("capacity", "capcity", "FILE, line 9: links[0].capcity: unknown field"),
        ("to: c", "to: x", "FILE, line 8: links[0].to: unknown node \"x\""),
        (
            "name: c}",
            "name: Köln}",
            "FILE, line 4: nodes[1].name: \"Köln\" is already the name of nodes[0]",
        ),
        ("0.75", "1.5", "FILE, line 1: tau: must be above 0 and at most 1, not 1.5"),
        ("0.75", "NaN", "FILE, line 1: tau: must be above 0"),
        (
            "0.0001",
            "1",
            "FILE, line 10: links[0].failure_probability: must be at least 0 and below 1",
        ),
        (
            "0.0001",
            "-0.1",
            "FILE, line 10: links[0].failure_probability: must be at least 0 and below 1",
        ),
        ("cpu: 1000", "cpu: -1", "FILE, line 3: nodes[0].cpu: must be a whole number"),
        ("to: c", "to: c\n    to: c", "FILE, line 9: links[0]: duplicate"),
    ] {
        let error = topology(TOPOLOGY.replace(good, bad)).unwrap_err();
        assert!(error.starts_with(message), "{bad}: {error}");
    }
}

#[test]
fn a_bad_request_is_refused_by_field() {
    for (good, bad, message) in [
        ("10M", "0", "FILE, line 6: networks[0].links[0].bandwidth: must be from 1 bit/s"),
        (
            "required",
            "gold",
            "FILE, line 3: networks[0].protection: must be hitless, required, best-effort or none",
        ),
        ("at:", "on:", "FILE, line 4: networks[0].nodes[0].on: unknown field"),
    ] {
        let error = requests(REQUESTS.replace(good, bad)).unwrap_err();
        assert!(error.starts_with(message), "{bad}: {error}");
    }
}
