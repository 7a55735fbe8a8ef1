//! One small network, in each of the other formats.

use sidestep_embedding::{Bandwidth, Position};
use sidestep_formats::Reader;

use crate::{links, read, requests, topology};

const GML: &str = r#"Creator "a tool"
graph [ label "a & b" # a comment
  node [ id 0 label "K&#246;ln" Longitude 6.9 Latitude 50.9 ]
  node [ id 1 label "Bonn" graphics [ x 3.0 y 4.0 ] ]
  node [ id 2 label "Ulm" ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000000.0 ]
  edge [ source 1 target 2 capacity "2.5 Gbps" ]
]"#;

const GRAPHML: &str = r#"<?xml version="1.0" encoding="UTF-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns" xmlns:y="http://www.yworks.com/xml/graphml">
  <key id="d0" for="edge" attr.name="capacity"><default>1e10</default></key>
  <key id="d1" for="node" attr.name="label"/>
  <graph edgedefault="directed">
    <node id="n0"><data key="d1">Köln</data></node>
    <node id="group"><graph>
      <node id="n1"><data key="d6"><y:ShapeNode><y:Geometry x="3" y="4"/><y:NodeLabel>Bonn</y:NodeLabel></y:ShapeNode></data></node>
    </graph></node>
    <node id="Ulm"/>
    <edge source="n0" target="n1"/><edge source="n1" target="n0"/>
    <edge source="n1" target="Ulm"><data key="d0">2.5G</data></edge>
  </graph>
</graphml>"#;

const NODE_LINK: &str = r#"{"directed": false, "nodes": [{"id": 0, "name": "Köln"}, {"id": "Bonn", "pos": [3, -4]}, {"id": "Ulm"}],
  "edges": [{"source": 0, "target": "Bonn", "capacity": 1e10}, {"source": "Bonn", "target": "Ulm", "capacity": "2.5G"}]}"#;

const SNDLIB: &str = "?SNDlib native format; type: network; version: 1.0
NODES (
  Köln
  Bonn ( 3.00 -4.00 )
  Ulm ( 10.00 48.40 )
)
LINKS (
  L1 ( Köln Bonn ) 10000.00 0.00 0.00 0.00 ( 40000.00 1.00 )
  L2 ( Bonn Ulm ) 2500.00 0.00 0.00 0.00 ( )
)
DEMANDS (
  D1 ( Köln Ulm ) 1 1.50 UNLIMITED
  D2 ( Bonn Ulm ) 1 0.00 UNLIMITED
)";

const SNDLIB_XML: &str = r#"<network xmlns="http://sndlib.zib.de/network"><networkStructure>
<nodes><node id="Köln"/><node id="Bonn"><coordinates><x>3</x><y>-4</y></coordinates></node><node id="Ulm"/></nodes>
<links><link id="L1"><source>Köln</source><target>Bonn</target><preInstalledModule><capacity>10000.0</capacity></preInstalledModule></link>
<link id="L2"><source>Bonn</source><target>Ulm</target><preInstalledModule><capacity>2500</capacity></preInstalledModule></link></links>
</networkStructure><demands><demand id="D1"><source>Köln</source><target>Ulm</target><demandValue> 1.5 </demandValue></demand></demands></network>"#;

const GT_ITM: &str = "GRAPH (#nodes #edges id uu vv ww xx yy zz):
3 4 geo(0,{3,100,3,0.5,0,0}) 100

VERTICES (index name u v w x y z):
0 Köln 1 2
1 Bonn 3.0 -4.0
2 Ulm 5 6

EDGES (from-node to-node length a b):
0 1 80 0
1 2 80 0
";

pub(crate) const SAMPLES: [&str; 6] = [GML, GRAPHML, NODE_LINK, SNDLIB, SNDLIB_XML, GT_ITM];

fn with_default() -> Reader {
    let mut reader = Reader::default();
    reader.default_capacity = Some(Bandwidth(7));
    reader
}

#[test]
fn every_format_gives_the_same_network() {
    for text in &SAMPLES[..5] {
        let topology = topology(text).unwrap();
        assert_eq!(links(&topology), ["Köln Bonn 10G", "Bonn Ulm 2.5G"], "{text}");
        assert_eq!(
            (topology.nodes.len(), topology.nodes[1].position),
            (3, Some(Position { longitude: 3.0, latitude: -4.0 }))
        );
    }
    assert_eq!(links(&read(GT_ITM, &mut with_default()).unwrap()), ["Köln Bonn 7", "Bonn Ulm 7"]);
}

#[test]
fn a_missing_or_zero_capacity_is_never_invented() {
    for (text, line) in [
        (GT_ITM.into(), 10),
        (SNDLIB.replace("2500.00", "0.00"), 9),
        (GML.replace("capacity", "bw"), 7),
    ] {
        let error = topology(&text).unwrap_err();
        assert!(
            error.starts_with(&format!("FILE, line {line}: "))
                && error.contains("--default-capacity"),
            "{error}"
        );
        assert!(links(&read(&text, &mut with_default()).unwrap())[1].ends_with(" 7"));
    }
}

#[test]
fn another_attribute_and_a_unit_can_be_named() {
    let mut reader = with_default();
    (reader.capacity_key, reader.capacity_unit) = (Some("BW".into()), Some(Bandwidth(1_000_000)));
    assert_eq!(
        links(&read(GML.replace("capacity \"2.5 Gbps\"", "bw 51"), &mut reader).unwrap()),
        ["Köln Bonn 7", "Bonn Ulm 51M"]
    );
}

#[test]
fn repeated_labels_and_edges_stay_apart_and_a_self_loop_is_skipped_with_a_warning() {
    let text = GML
        .replace("Ulm", "Bonn")
        .replace("\n]", "\nedge [ source 1 target 0 ] edge [ source 2 target 2 ] ]");
    let mut reader = with_default();
    assert_eq!(
        links(&read(text, &mut reader).unwrap()),
        ["Köln Bonn#1 10G", "Bonn#1 Bonn#2 2.5G", "Bonn#1 Köln 7"]
    );
    assert_eq!(reader.warnings, ["line 8: skipped a link from Bonn#2 to itself"]);
}

#[test]
fn sndlib_demands_are_networks_in_megabits() {
    for text in [SNDLIB, SNDLIB_XML] {
        let [network] = &requests(text).unwrap()[..] else { panic!("{text}") };
        assert_eq!((&*network.name, network.links[0].bandwidth), ("D1", Bandwidth(1_500_000)));
        assert_eq!(network.nodes[1].at.as_deref(), Some("Ulm"));
    }
}

#[test]
fn a_file_that_is_cut_short_is_refused() {
    for text in SAMPLES {
        let kept = &text[..text.trim_end().rfind('\n').unwrap()];
        assert!(read(kept, &mut with_default()).is_err(), "{kept}");
    }
}

#[test]
fn deep_nesting_and_great_size_are_refused() {
    let deep = |open: &str| open.repeat(200_000);
    for text in [
        deep("graph [ "),
        deep("<a>"),
        deep("<a b='/>'><!-- </a> -->"),
        format!("{{\"directed\": {}", deep("[")),
        format!("nodes: {}", deep("[")),
    ] {
        let error = topology(text).unwrap_err();
        assert!(
            ["limit", "depth", "expected"].iter().any(|word| error.contains(word)),
            "{error:.200}"
        );
    }
    assert_eq!(
        topology(vec![b' '; (64 << 20) + 1]).unwrap_err(),
        "FILE: larger than the limit of 64 MiB"
    );
}
