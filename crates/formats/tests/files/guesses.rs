//! Files that leave something to be guessed. Each is read rightly, or refused, or gets a warning.

use sidestep_formats::{Opposites, Reader, write_csv};

use crate::{from_file, lenient, links, read, substrate};

fn links_of(text: &str) -> Result<Vec<String>, String> {
    read(text, &mut lenient()).map(|topology| links(&topology))
}

fn warnings(text: &str, mut reader: Reader) -> String {
    read(text, &mut reader).unwrap();
    reader.warnings.join("\n")
}

/// Returns each virtual link as its network and its bandwidth, and the warnings.
fn demands(text: &str, opposite_demands: Option<Opposites>) -> (Vec<String>, String) {
    let mut reader = Reader::default();
    reader.opposite_demands = opposite_demands;
    let specs = from_file(text.as_bytes(), |path| reader.specs(path)).unwrap();
    let links = specs
        .iter()
        .flat_map(|spec| spec.links.iter().map(|it| format!("{} {}", spec.name, it.bandwidth)));
    (links.collect(), reader.warnings.join("\n"))
}

#[test]
fn demands_in_both_directions_get_a_warning_and_can_be_merged_in_every_format() {
    for (text, name) in [
        ("Mbps,p,q\np,,400\nq,600,", "p-q"),
        ("from,to,bandwidth\np,q,400M\nq,p,600M", "p-q"),
        ("network,from,to,bandwidth\nn,p,q,400M\nn,q,p,600M", "n"),
        ("DEMANDS 2\nlabel src dest bw\nd0 0 1 400000\nd1 1 0 600000", "d0"),
        ("?SNDlib\nDEMANDS (\n d0 ( p q ) 1 400 UNLIMITED\n d1 ( q p ) 1 600 UNLIMITED\n)", "d0"),
    ] {
        let (kept, warning) = demands(text, None);
        assert!(kept.len() == 2 && warning.contains("--opposite-demands merge"), "{text}");
        assert_eq!(demands(text, Some(Opposites::Merge)).0, [format!("{name} 600M")]);
        assert!(!demands(text, Some(Opposites::Parallel)).1.contains("--opposite-demands"));
    }
    for text in [
        "from,to,bandwidth,protection\np,q,1M,required\np,q,1M,none\nq,p,1M,none",
        "network,from,to,bandwidth,diverse_from\nx,p,q,1M,z\nz,q,p,1M,z",
        "from,to,bandwidth,tenant\np,q,1M,acme\nq,p,1M,zenith",
        "from,to,bandwidth,from_vlan\np,q,1M,10\nq,p,1M,10",
    ] {
        assert_eq!(demands(text, Some(Opposites::Merge)).0.len(), 2, "{text}");
    }
}

#[test]
fn a_row_is_not_taken_for_the_header_and_the_error_names_the_headings() {
    for (text, found) in [
        ("A,B\nB,C\nC,A", r#"["A", "B"]"#),
        ("A;B;10G\nC;D;10G", r#"["A", "B", "10G"]"#),
        ("node1,node2,fibre\nnode2,node3,fibre", r#"["node1", "node2", "fibre"]"#),
        ("router,peer,speed\nC,D,10G\nA,B,10G\nB,C,10G", r#"["router", "peer", "speed"]"#),
    ] {
        let error = links_of(text).unwrap_err();
        assert!(error.starts_with("FILE, line 1:") && error.contains(found), "{error}");
    }
    assert_eq!(links_of("A,B,capacity\nA,B,2G").unwrap(), ["A B 2G"]);
    assert!(warnings("x,y\nfrom,to\np,q", lenient()).contains("line 1: skipped this row"));
}

#[test]
fn usual_headings_name_the_ends_and_a_plainer_heading_wins() {
    for header in [
        "Node A,Node Z",
        "A-Side,Z-Side",
        "Router 1,Router 2",
        "Local Device,Remote Device",
        "Origin,Dest",
        "from_node,to_node",
    ] {
        assert_eq!(
            links_of(&format!("{header},Distance (km)\np,q,12")).unwrap(),
            ["p q 1G"],
            "{header}"
        );
    }
    assert_eq!(links_of("Site A,Site B,Device A,Device B\nx,y,p,q").unwrap(), ["p q 1G"]);
    for sheet in [
        "Site A,Router A,Site B,Router B\nx,p,y,q",
        "Site A,Site B,report\nfrom,to\np,q",
        "src,dst,10G links\np,q,2",
        "from,to,Interface A,Interface B,traffic\np,q,SFP+,SFP+,5M",
    ] {
        let topology = read(sheet, &mut lenient()).unwrap();
        assert_eq!(
            (links(&topology), &topology.links[0].ports),
            (vec!["p q 1G".into()], &[None, None])
        );
    }
    let sheet = "Router A,Interface A,Router Z,Interface Z,Link Speed\np,e1,q,e2,2G";
    let link = read(sheet, &mut Reader::default()).unwrap().links.remove(0);
    assert_eq!(
        (link.capacity.0, link.ports),
        (2_000_000_000, ["e1", "e2"].map(|it| Some(it.into())))
    );
}

#[test]
fn any_mark_on_a_diagonal_means_no_link() {
    for mark in ["*", "x", "X", "-", "—", "\\", "/", "•", "self", "n.a.", "∞", "0"] {
        for (matrix, expected) in [
            (",p,q,r\np,?,1,\nq,1,?,1\nr,,1,?", ["p q 1G", "q r 1G"]),
            ("Gbps,p,q,r\np,?,10,0\nq,10,?,40\nr,0,40,?", ["p q 10G", "q r 40G"]),
            ("p,q,r\n?,2G,0\n2G,?,3G\n0,3G,?", ["p q 2G", "q r 3G"]),
            ("? 1 0\n1 ? 1\n0 1 ?", ["0 1 1G", "1 2 1G"]),
        ] {
            let text = matrix.replace('?', mark);
            assert_eq!(links_of(&text), Ok(expected.map(String::from).to_vec()), "{text}");
        }
    }
}

const REPETITA: &str = "NODES 2\nlabel x y\np 0 0\nq 0 0\nEDGES 1\nlabel src dest weight bw delay\nl 0 1 100 1000000 11";

#[test]
fn a_guessed_unit_or_a_dropped_column_gets_a_warning() {
    for (text, warning) in [
        ("from,to,capacity\np,q,10", "10 has no unit"),
        (",p,q\np,,40\nq,40,", "40 has no unit"),
        ("graph { p -- q [capacity=100] }", "100 has no unit"),
        ("?SNDlib\nNODES (\n p\n q\n)\nLINKS (\n l ( p q ) 40 0 0 0 ( )\n)", "1 is taken as 1M"),
        ("from,to,,capacity\np,q,7,1G", "column 3, which has no heading"),
        (REPETITA, "--latency-unit ms"),
        ("p q 11\nq p 11", "--latency-unit ms"),
        (
            "digraph { p -> q [src_port=0, dst_port=1]; q -> p [src_port=1, dst_port=0] }",
            "no port 0",
        ),
    ] {
        assert!(warnings(text, lenient()).contains(warning), "{text}");
    }
    assert_eq!(warnings("from,to,capacity\np,q,10000000000", lenient()), "");
}

#[test]
fn a_latency_with_no_unit_takes_the_one_that_is_given() {
    for text in
        [REPETITA, "p q 11\nq p 11", "from,to,latency\np,q,11", "graph { p -- q [delay=11] }"]
    {
        let mut reader = lenient();
        reader.latency_unit = Some("ms".into());
        let latency = substrate(text, &mut reader).unwrap().te_attributes()[0].latency;
        assert_eq!((latency.unwrap().as_millis(), reader.warnings.len()), (11, 0), "{text}");
    }
}

#[test]
fn a_rocketfuel_map_is_refused_by_name() {
    let error = links_of(
        "1 @Oslo,+Norway + bb\t(1) -> <2>  =r1 r0\n2 @Rome,+Italy + bb\t(1) -> <1>  =r2 r0",
    )
    .unwrap_err();
    assert!(error.contains("only its files of weights or latencies"), "{error}");
}

#[test]
fn a_name_that_looks_like_a_formula_is_guarded_and_read_back() {
    for name in ["=cmd()", "+1", "-a", "@x", "'=quoted"] {
        let native = format!(
            "{{nodes: [{{name: {name:?}}}, {{name: q}}], links: [{{from: {name:?}, to: q, capacity: 1G}}]}}"
        );
        let (sheet, _) = write_csv(&substrate(native, &mut lenient()).unwrap());
        assert!(sheet.contains(&format!("\n'{name},q,'{name}-q,")), "{sheet}");
        assert_eq!(links_of(&sheet).unwrap(), [format!("{name} q 1G")]);
    }
}
