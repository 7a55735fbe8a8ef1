//! Files from the tools of operators and researchers, and the exports for those tools.

use std::io::Write;
use std::time::Duration;

use sidestep_formats::{Reader, read_topology, write_csv, write_dot, write_graphml};

use crate::*;

const DOT: &str = r#"/* A ring */ strict digraph "lab" {
  rankdir = LR; edge [capacity="10G", dir=both]
  subgraph cluster_west { a [label="\N", pos="1,2!"]; b }
  a:"eth1" -> b:"eth2":n  // the first
  b -> { c } [capacity="1" + "G", tailport=eth3, headport=eth4]
  a -> b
  c -> a [style=invis]
}"#;

const CONTAINERLAB: &str = r#"name: lab
topology:
  nodes: {a: {kind: nokia_srlinux}, b: {kind: ceos}, c: }
  links:
    - endpoints: ["a:eth1", "b:eth2"]
      vars: {capacity: 10G}
    - type: veth
      endpoints: [{node: b, interface: eth3}, {node: c, interface: eth4}]
    - endpoints: ["c:eth9", "host:c-eth9"]
    - {type: dummy, endpoint: {node: a, interface: lo1}}"#;

const NETBOX_IMPORT: &str =
    "side_a_device,side_a_type,side_a_name,side_b_device,side_b_type,side_b_name,status,speed
a,dcim.interface,eth1,b,dcim.interface,eth2,connected,10G
b,dcim.interface,eth3,c,dcim.interface,eth4,connected,
a,dcim.interface,eth7,c,dcim.interface,eth7,planned,
a,dcim.consoleport,con0,c,dcim.consoleserverport,1,connected,";

const NETBOX_TABLE: &str =
    "ID,Label,Termination A,Termination B,Device A,Device B,Status,Type,Capacity
1,,eth1,eth2,a,b,Connected,CAT6,10G
2,,eth3,eth4,b,c,Connected,CAT6,
3,,PSU0,Outlet 1,a,pdu,Connected,Power,";

const NETBOX_API: &str = r#"{"count": 2, "next": null, "results": [
{"id": 1, "status": {"value": "connected"}, "custom_fields": {"capacity": "10G"},
 "a_terminations": [{"object_type": "dcim.interface", "object": {"name": "eth1", "device": {"name": "a"}}}],
 "b_terminations": [{"object_type": "dcim.interface", "object": {"name": "eth2", "device": {"name": "b"}}}]},
{"id": 2, "status": "connected",
 "termination_a_type": "dcim.interface", "termination_a": {"name": "eth3", "device": {"name": "b"}},
 "termination_b_type": "dcim.interface", "termination_b": {"name": "eth4", "device": {"name": "c"}}}]}"#;

const FAUCET: &str = "vlans: {office: {vid: 100}}
dps:
  a:
    dp_id: 0x10
    stack: {priority: 1}
    interfaces:
      1: {stack: {dp: b, port: up}}
      2: {native_vlan: office}
  b:
    dp_id: 10
    interfaces:
      up: {number: 7, stack: {dp: a, port: 1}}
      8: {stack: {dp: c, port: 3}}
  c: {dp_id: 3, interfaces: {3: {name: spur}}}";

const REPETITA: &str = "NODES 3
label x y
a 0 0
b 1 0
c 2 0

EDGES 4
label src dest weight bw delay
e0 0 1 1 10000000 2000
e1 1 0 1 10000000 2000
e2 1 2 1 1000000 10
e3 2 1 1 1000000 10";

const BRITE: &str = "Topology: ( 3 Nodes, 2 Edges )
Model (1 - RTWaxman):  3 10 10 1  1  0.15 0.2 1 1 10.0 1024.0

Nodes: ( 3 )
0 1 3 1 1 -1 RT_NODE
1 0 3 2 2 -1 RT_NODE
2 4 3 1 1 -1 RT_NODE

Edges: ( 2 )
0 0 1 1.0 2.0 10000.0 -1 -1 E_RT U
1 1 2 4.0 -1.0 1000.0 -1 -1 E_RT U";

const ROCKETFUEL: &str = "Ulm,+Germany1 Bonn,+Germany2 2.5
Bonn,+Germany2 Ulm,+Germany1 3";

const MATRIX: &str = "source\\target,a,b,c,Total
a,-,10G,,10G
b,10G,-,1G,11G
c,0,1G,-,1G";

const LINE: [&str; 2] = ["a b 10G", "b c 1G"];

#[test]
fn each_tool_s_file_gives_the_same_links_and_ports() {
    for text in [DOT, CONTAINERLAB, NETBOX_IMPORT, NETBOX_TABLE, NETBOX_API] {
        let topology = read(text, &mut lenient()).unwrap();
        let ports: Vec<_> =
            topology.links.iter().flat_map(|link| link.ports.iter().flatten()).collect();
        assert_eq!(links(&topology), LINE, "{text}");
        assert!(ports == ["eth1", "eth2", "eth3", "eth4"] && topology.nodes.len() == 3, "{text}");
    }
    let stack = read(FAUCET, &mut lenient()).unwrap();
    let ports: Vec<_> = stack.links.iter().flat_map(|link| link.ports.iter().flatten()).collect();
    assert_eq!(ports, ["1", "7", "8", "3"]);
    assert_eq!(Vec::from_iter(stack.nodes.iter().flat_map(|node| node.datapath_id)), [16, 10, 3]);
}

#[test]
fn research_files_have_their_own_units() {
    for (text, expected) in [(REPETITA, LINE), (BRITE, ["0 1 10G", "1 2 1G"])] {
        let mut reader = Reader::default();
        reader.latency_unit = Some("us".into());
        let substrate = substrate(text, &mut reader).unwrap();
        assert_eq!(links(substrate.topology()), expected);
        assert_eq!(
            (substrate.te_attributes()[0].latency, reader.warnings),
            (Some(Duration::from_millis(2)), vec![])
        );
    }
    assert_eq!(
        links(&read(ROCKETFUEL, &mut lenient()).unwrap()),
        ["Ulm,+Germany1 Bonn,+Germany2 1G"]
    );
    let mut reader = Reader::default();
    reader.switches = ["a", "b", "c"].map(String::from).into();
    let demands = reader
        .parse_requests(b"DEMANDS 1\nlabel src dest bw\nd 2 0 5000", "FILE".as_ref())
        .unwrap();
    let link = &demands[0].links[0];
    assert_eq!((&*link.from, &*link.to, link.bandwidth.0), ("c", "a", 5_000_000));
}

#[test]
fn a_matrix_gives_links_or_demands() {
    let triangle = "  a   b   c\na 0 10G 0\nb 0 0 1G\nc 0 0 0";
    for text in [MATRIX, triangle, &MATRIX.replace("source\\target", "").replace(',', ";")] {
        assert_eq!(links(&topology(text).unwrap()), LINE, "{text}");
    }
    assert_eq!(links(&topology("GBPS,A,B,C\na,,10,\nb,10,,1\nc,,1,").unwrap()), LINE);
    let error = topology("Gbps,a,b,c\na,,10,\nb,10,,#REF!\nc,,1,").unwrap_err();
    assert!(error.contains("line 3: b to c") && error.contains("#REF!"), "{error}");
    let bare = "0 1 0\n1 0 1\n0 1 0";
    assert!(topology(bare).unwrap_err().contains("--default-capacity"));
    assert_eq!(links(&read(bare, &mut lenient()).unwrap()), ["0 1 1G", "1 2 1G"]);
    let demands = requests("Traffic in Mbit/s\n,a,b\na,0,2.5\nb,7,0").unwrap();
    let demands: Vec<_> =
        demands.iter().map(|it| format!("{} {}", it.name, it.links[0].bandwidth)).collect();
    assert_eq!(demands, ["a-b 2.5M", "b-a 7M"]);
    assert_eq!(links(&topology("a,b,capacity\na,1,5\nb,2,5").unwrap()), ["a 1 5", "b 2 5"]);
}

#[test]
fn a_matrix_may_have_remarks_and_its_rows_names_on_the_right_or_nowhere() {
    for (text, warning) in [
        (
            "Gbps,a,b,c,Notes\na,,10,,10G until May\nb,10,,1,\nc,,1,,new",
            "line 1: ignored the column",
        ),
        ("Gbps,a,Owner,b,c\na,,Ann,10,\nb,10,Bo,,1\nc,,Cy,1,", "line 1: ignored the column"),
        ("Gbps,a,b\na,,10\nb,10,\nc,,1", "line 4: \"c\" has a row and no column"),
        ("a,b,c,Gbps\n,10,,a\n10,,1,b\n,1,,c", ""),
        ("Gbps,a,b,c\na,,10,\nb,10,,1\nc,,1,\nSource: the NOC", ""),
    ] {
        let mut reader = Reader::default();
        let topology = read(text, &mut reader).unwrap();
        let links = links(&topology).join(";").replace("c b", "b c");
        assert_eq!((links, topology.nodes.len()), (LINE.join(";"), 3), "{text}");
        let first = reader.warnings.first().map_or("", String::as_str);
        assert!(first.starts_with(warning) && first.is_empty() == warning.is_empty(), "{first}");
    }
    let unnamed = topology("Links in Gbit/s\nx,y,z\n,10,2\n10,,1\n2,1,").unwrap();
    assert_eq!(links(&unnamed), ["x y 10G", "x z 2G", "y z 1G"]);
}

#[test]
fn where_no_names_are_declared_a_typo_gets_a_warning() {
    for (text, warning) in [
        (NETBOX_API.replace(r#""name": "c""#, r#""name": "A.""#), r#"line 5: "A." and "a""#),
        ("graph {\na -- b\nb\u{a0}--\u{a0}A }".into(), r#"line 3: "A" and "a""#),
        ("x y 1\ny X 1".into(), r#"line 2: "X" and "x""#),
    ] {
        let mut reader = lenient();
        reader.latency_unit = Some("ms".into());
        assert_eq!(read(&text, &mut reader).unwrap().nodes.len(), 3);
        assert_eq!(reader.warnings, [format!("{warning} are taken as two switches")]);
    }
}

#[test]
fn a_planned_cable_is_no_link_however_netbox_spells_that() {
    for status in [r#""planned""#, r#"{"value": "planned"}"#, r#"{"value": false}"#, "false"] {
        let mut reader = lenient();
        let text =
            NETBOX_API.replace(r#""status": "connected""#, &format!(r#""status": {status}"#));
        assert_eq!(links(&read(text, &mut reader).unwrap()), ["a b 10G"]);
        assert_eq!(reader.warnings, ["line 5: cable 2: skipped a cable that is planned"]);
    }
}

#[test]
fn a_file_that_is_incomplete_or_at_odds_with_itself_is_refused_with_its_line() {
    for (text, message) in [
        (REPETITA.replace("EDGES 4", "EDGES 6"), "line 7: this says 6 edges, and the file has 4"),
        (BRITE.replace("Edges: ( 2 )", "Edges: ( 3 )"), "line 9: this says 3 edges"),
        (NETBOX_API.replace("\"count\": 2", "\"count\": 70"), "2 of 70 cables"),
        (NETBOX_API.replace("10G", "fast"), "line 2: a to b: "),
        (
            r#"{"nodes": [{"id": 1}], "links": [
            {"source": 1, "target": 2}]}"#
                .into(),
            "line 2: 1 to 2: no node has the id",
        ),
        (FAUCET.replace("number: 7", "number: [7]"), "line 12: [7] is not a port's number"),
        (
            FAUCET.replace("port: 1}", "port: 2}"),
            "line 12: port 7 of b and port 2 of a do not name each other",
        ),
        (CONTAINERLAB.replace("b:eth2", "z:eth2"), "line 5: a to z: no node has the id \"z\""),
        (DOT.replace("c -> a [style=invis]\n}", "c ->"), "line 7: the file ends before"),
    ] {
        let error = read(&text, &mut lenient()).unwrap_err();
        assert!(error.contains(message), "{error}");
    }
}

/// Builds a workbook from sheets whose cells are separated by commas.
fn workbook(sheets: &[(&str, &str)]) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    let mut add = |name: &str, text: String| {
        archive.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        archive.write_all(text.as_bytes()).unwrap();
    };
    let relations = "http://schemas.openxmlformats.org/officeDocument/2006/relationships";
    let (mut listed, mut targets) = (String::new(), String::new());
    for (number, (name, rows)) in (1..).zip(sheets) {
        listed += &format!(r#"<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>"#);
        targets += &format!(
            r#"<Relationship Id="r{number}" Type="{relations}/worksheet" Target="worksheets/{number}.xml"/>"#
        );
        let cell = |text: &str| match text.parse::<f64>() {
            Ok(_) => format!("<c><v>{text}</v></c>"),
            Err(_) => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
        };
        let rows: String = rows
            .lines()
            .map(|row| format!("<row>{}</row>", String::from_iter(row.split(',').map(cell))))
            .collect();
        add(
            &format!("xl/worksheets/{number}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        );
    }
    add(
        "xl/workbook.xml",
        format!(r#"<workbook xmlns:r="{relations}"><sheets>{listed}</sheets></workbook>"#),
    );
    add("xl/_rels/workbook.xml.rels", format!("<Relationships>{targets}</Relationships>"));
    let root = format!(
        r#"<Relationship Id="r" Type="{relations}/officeDocument" Target="xl/workbook.xml"/>"#
    );
    add("_rels/.rels", format!("<Relationships>{root}</Relationships>"));
    archive.finish().unwrap().into_inner()
}

#[test]
fn a_workbook_s_units_hold_however_they_are_typed_and_a_doubtful_number_is_refused() {
    let read = |rows| substrate(workbook(&[("Links", rows)]), &mut Reader::default());
    let substrate = read("FROM,TO,CAPACITY（GBPS）,LATENCY (MS)\na,b,1.125,2").unwrap();
    assert_eq!(links(substrate.topology()), ["a b 1.125G"]);
    assert!(sidestep_formats::write_substrate(&substrate).contains("latency: 2ms"));
    let error = read("from,to,capacity\na,b,1.200 Mbps").err().unwrap();
    assert!(error.contains("line 2") && error.contains("thousands mark"), "{error}");
}

#[test]
fn a_workbook_s_sheet_is_found_or_asked_for() {
    let list = "From,To,Capacity (Gbps)\na,b,10\nb,c,1";
    let book =
        workbook(&[("Notes", "hello"), ("Links", list), ("Demands", "from,to,demand\na,c,5M")]);
    assert_eq!(links(&topology(&book).unwrap()), LINE);
    assert_eq!(requests(&book).unwrap()[0].name, "a-c");
    let book = workbook(&[("2025", "from,to,capacity\na,b,soon"), ("2026", MATRIX)]);
    assert!(
        topology(&book)
            .unwrap_err()
            .contains("2025, 2026 all have tables: choose one with --sheet")
    );
    let mut reader = Reader::default();
    reader.sheet = Some("2026".into());
    assert_eq!(links(&read(&book, &mut reader).unwrap()), LINE);
    reader.sheet = Some("2025".into());
    assert!(read(&book, &mut reader).unwrap_err().starts_with("FILE, line 2: bandwidth:"));
    assert!(topology(b"\xd0\xcf\x11\xe0 an old one").unwrap_err().contains("save it as .xlsx"));
}

#[test]
fn what_is_written_for_other_tools_reads_back_the_same() {
    let awkward = r#"{tau: 0.5, nodes: [{name: 'a "x", <y>'}, {name: "Köln & co"}], links: [
        {from: 'a "x", <y>', to: "Köln & co", capacity: 2.5G, from_port: 1, latency: 1500us, risk_groups: [p, q]},
        {from: "Köln & co", to: 'a "x", <y>', capacity: 1G, failure_probability: 0.01}]}"#;
    for original in
        [substrate(awkward, &mut Reader::default()).unwrap(), read_topology("germany50").unwrap()]
    {
        let (sheet, has_lost_positions) = write_csv(&original);
        for (text, is_whole) in [
            (write_graphml(&original), true),
            (write_dot(&original), true),
            (sheet, !has_lost_positions),
        ] {
            let mut reader = Reader::default();
            let copy = substrate(&text, &mut reader).unwrap();
            let facts = |it: &Substrate| {
                let links = it.links().map(|link| &it[link]);
                Vec::from_iter(links.map(|link| {
                    (link.name.clone(), link.capacity, link.primary_pool, link.failure_probability)
                }))
            };
            assert_eq!(
                (facts(&copy), copy.te_attributes(), reader.warnings),
                (facts(&original), original.te_attributes(), vec![])
            );
            assert_eq!(copy.topology().nodes == original.topology().nodes, is_whole, "{text}");
        }
    }
}

#[test]
fn no_mutation_of_these_files_panics() {
    let texts =
        [DOT, CONTAINERLAB, NETBOX_IMPORT, NETBOX_API, FAUCET, REPETITA, BRITE, ROCKETFUEL, MATRIX];
    let (mut random, mut readable) = (fastrand::Rng::with_seed(1), 0);
    for sample in texts.map(Vec::from).into_iter().chain([workbook(&[("Links", MATRIX)])]) {
        for _ in 0..300 {
            let (mut bytes, at) = (sample.clone(), random.usize(..sample.len()));
            match random.u8(..3) {
                0 => bytes.truncate(at),
                1 => bytes[at] = sample[random.usize(..sample.len())],
                _ => _ = bytes.splice(at..at, "é".bytes()),
            }
            readable += usize::from(lenient().parse_topology(&bytes, "FILE".as_ref()).is_ok());
            _ = lenient().parse_specs(&bytes, "FILE".as_ref());
        }
    }
    assert!((300..2700).contains(&readable), "{readable}");
}
