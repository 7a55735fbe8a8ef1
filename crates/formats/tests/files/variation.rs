//! Each way of saving a file must give the same result, or an error that says why it cannot.

use sidestep_embedding::Protection;
use sidestep_formats::Reader;

use crate::{foreign, links, native, requests, topology};

const LINKS: &str =
    "from,to,capacity,failure_probability\nKöln,Bonn,10G,0.0001\nBonn,Ulm,2.5G,0.5\n";
const REQUESTS: &str = "network,from,to,bandwidth,protection\nv,Köln,Bonn,2.5M,required\nw,Ulm,Bonn,10G,\nv,Bonn,Ulm,1,\n";

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    vec![
        marked.clone().into(),
        text.replace('\n', "\r").into(),
        text.replace('ö', "o\u{308}").into(),
        text.chars().map(|c| c as u8).collect(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ]
}

fn sheets(clean: &str) -> Vec<String> {
    let (header, rows) = clean.split_once('\n').unwrap();
    vec![
        clean.replace(',', ";").replace('.', ","),
        clean.replace(',', "\t"),
        clean.replace(',', " , "),
        format!("sep=;\n{}", clean.replace(',', ";")),
        format!("{}\n{rows}", header.to_uppercase().replace('_', " ")),
        format!("Our network, as of May\n,,,\n\n{header},\n\n{}", rows.replace('\n', ",\n,,,\n")),
        clean.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\",\""))).collect(),
        clean.replace("from,to", "Source,Target"),
        clean.replace("10G", "10 Gbps"),
        clean.replace("10G", "1e10"),
        clean.replace("10G", "\"1,00E+10\""),
        clean.replace("10G", "\"10,000,000,000\""),
        clean.replace("10G", "10 000 000 000"),
        clean.replace("0.0001", "0.01%"),
    ]
}

#[test]
fn encodings_and_line_ends_change_nothing() {
    for text in [native::TOPOLOGY, LINKS].iter().chain(&foreign::SAMPLES[..5]) {
        encodings(text)
            .into_iter()
            .for_each(|bytes| assert_eq!(topology(bytes), Ok(topology(text).unwrap()), "{text}"));
    }
    for text in [native::REQUESTS, REQUESTS] {
        encodings(text)
            .into_iter()
            .for_each(|bytes| assert_eq!(requests(bytes), Ok(requests(text).unwrap()), "{text}"));
    }
}

#[test]
fn a_spreadsheets_habits_change_nothing() {
    let (clean, wanted) = (topology(LINKS).unwrap(), requests(REQUESTS).unwrap());
    assert_eq!(
        (links(&clean), clean.links[1].failure_probability),
        (vec!["Köln Bonn 10G".into(), "Bonn Ulm 2.5G".into()], Some(0.5))
    );
    assert_eq!(
        wanted.iter().map(|n| (&*n.name, n.nodes.len(), n.links.len())).collect::<Vec<_>>(),
        [("v", 3, 2), ("w", 2, 1)]
    );
    assert_eq!(wanted[0].links[0].protection, Some(Protection::Required));
    sheets(LINKS).iter().for_each(|text| assert_eq!(topology(text).as_ref(), Ok(&clean), "{text}"));
    sheets(REQUESTS)
        .iter()
        .for_each(|text| assert_eq!(requests(text).as_ref(), Ok(&wanted), "{text}"));
    for heading in ["Capacity (Gbit/s)", "capacity_gbps"] {
        assert_eq!(
            topology(LINKS.replace('G', "").replace("capacity", heading)).as_ref(),
            Ok(&clean),
            "{heading}"
        );
    }
}

#[test]
fn spellings_of_a_bandwidth_change_nothing_in_a_native_file() {
    for spelling in ["10 Gbps", "1e10", "\"10000000000\""] {
        assert_eq!(
            topology(native::TOPOLOGY.replace("10G", spelling)),
            Ok(topology(native::TOPOLOGY).unwrap())
        );
    }
}

#[test]
fn what_is_ambiguous_is_refused_with_its_line_and_cause() {
    let semicolons = LINKS.replace(',', ";");
    for (text, message) in [
        (
            semicolons.replace("2.5G", "2,500G"),
            "FILE, line 3: bandwidth: 2,500G may have a decimal or a thousands mark: write 2.5000G or 2500G",
        ),
        (semicolons.replace("2.5G", "2.500G"), "FILE, line 3: bandwidth: 2.500G may have"),
        (LINKS.replace("2.5G", "2,5G"), "FILE, line 3: this row has more cells than the header"),
        (LINKS.replace("10G", "10 GB"), "FILE, line 2: bandwidth: \"10GB\" reads as bytes"),
        (format!("{LINKS}\n\nTotal,,12.5G"), "FILE, line 6: `to` is empty"),
        (
            LINKS.replace("failure_probability", "speed"),
            "FILE, line 1: the columns \"capacity\" and \"speed\" mean the same",
        ),
        (native::TOPOLOGY.replace("0.75", "0,75"), "FILE, line 1: tau: \"0,75\" is not a number"),
        (
            native::TOPOLOGY.replace("10G", "2,5G"),
            "FILE, line 9: links[0].capacity: \"2,5G\" is not a bandwidth",
        ),
        ("Links\n\nfrom,to,capacity,tau\nx,y,1G,75".into(), "FILE, line 4: tau: must be above 0"),
        ("from,to,capacity\n".into(), "FILE, line 1: no rows follow the header"),
        ("a,b,10G\n".into(), "FILE, line 1: no row has the headings"),
        ("just words".into(), "FILE: not a known format"),
    ] {
        let error = topology(&text).unwrap_err();
        assert!(error.starts_with(message), "{error}");
    }
    assert_eq!(
        topology([LINKS.as_bytes(), b"D\xfcren,Ulm,1G\n"].concat()).unwrap_err(),
        "FILE, line 4: not UTF-8 text: save the file as UTF-8"
    );
}

#[test]
fn a_guess_at_the_encoding_and_a_likely_typo_in_a_name_get_a_warning() {
    let mut reader = Reader::default();
    let latin_1: Vec<_> = LINKS.replace("\nBonn", "\nBONN.").chars().map(|c| c as u8).collect();
    assert_eq!(crate::read(latin_1, &mut reader).unwrap().nodes.len(), 4);
    assert!(reader.warnings[0].starts_with("not UTF-8, so read as Latin-1"));
    assert_eq!(reader.warnings[1], "line 3: \"BONN.\" and \"Bonn\" are taken as two switches");
}

/// This is a quick check. `scripts/fuzz` tries many more inputs.
#[test]
fn no_mutation_of_a_sample_panics() {
    let (mut random, mut outcomes) = (fastrand::Rng::with_seed(7), [0, 0]);
    for sample in [native::TOPOLOGY, native::REQUESTS, LINKS, REQUESTS]
        .iter()
        .chain(&foreign::SAMPLES)
        .cycle()
        .take(4000)
    {
        let mut bytes = sample.as_bytes().to_vec();
        let (at, from) = (random.usize(..bytes.len()), random.usize(..bytes.len()));
        let piece = bytes[from..].iter().copied().take(random.usize(..6)).collect::<Vec<_>>();
        bytes.splice(at..bytes.len().min(at + random.usize(..6)), piece);
        let read = Reader::default().parse_topology(&bytes, "f".as_ref()).is_ok()
            | Reader::default().parse_requests(&bytes, "f".as_ref()).is_ok();
        outcomes[usize::from(read)] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 400), "{outcomes:?}");
}

#[test]
fn a_port_number_that_a_spreadsheet_gave_a_decimal_point_is_that_number() {
    let ports = "from_port,to_port\na,b,1G,2.0,eth0.0\n";
    let link = &topology(format!("from,to,capacity,{ports}")).unwrap().links[0];
    assert_eq!(link.ports, [Some("2".into()), Some("eth0.0".into())]);
    let link = &requests(format!("from,to,bandwidth,{ports}")).unwrap()[0].links[0];
    assert_eq!(link.attachments.clone().map(|it| it.port.unwrap()), ["2", "eth0.0"]);
}
