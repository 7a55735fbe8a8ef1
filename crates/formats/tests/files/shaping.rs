//! A link's line rate and a virtual link's burst.

use sidestep_embedding::Substrate;
use sidestep_formats::{Reader, write_csv, write_dot, write_graphml, write_substrate};

use crate::{from_file, requests, substrate};

fn read(text: &str) -> Result<Substrate, String> {
    substrate(text, &mut Reader::default())
}

fn line_rates(text: &str) -> Vec<Option<u64>> {
    let substrate = read(text).unwrap();
    substrate.te_attributes().iter().map(|it| it.line_rate.map(|rate| rate.0)).collect()
}

fn native(link: &str) -> String {
    format!(
        "nodes: [{{name: a}}, {{name: b}}, {{name: c}}]
links:
  - {{from: a, to: b, {link}}}
  - {{from: b, to: c, capacity: 1G}}"
    )
}

fn burst(text: &str) -> Result<Option<u64>, String> {
    from_file(text.as_bytes(), |path| Reader::default().specs(path)).map(|it| it[0].links[0].burst)
}

fn request(burst: &str) -> String {
    let link = format!("{{from: A, to: B, bandwidth: 1M, burst: {burst}}}");
    format!("networks: [{{name: n, nodes: [{{name: A}}, {{name: B}}], links: [{link}]}}]")
}

#[test]
fn every_written_form_keeps_a_line_rate() {
    let substrate = read(&native("capacity: 20M, line_rate: 25M")).unwrap();
    for text in [
        write_substrate(&substrate),
        sidestep_formats::substrate_as_json(&substrate).to_string(),
        write_graphml(&substrate),
        write_dot(&substrate),
        write_csv(&substrate).0,
    ] {
        assert_eq!(line_rates(&text), [Some(25_000_000), None], "{text}");
    }
}

#[test]
fn a_plain_line_rate_is_in_the_unit_of_its_heading_or_else_of_the_capacity() {
    for sheet in [
        "from,to,capacity,line_rate\na,b,1G,2G",
        "from,to,Capacity (Gbps),Line rate\na,b,1,2",
        "from,to,Capacity (Gbps),Line rate (Mbps)\na,b,1,2000",
        "from,to,capacity,unit,LineRate\na,b,1,Gbps,2",
    ] {
        assert_eq!(line_rates(sheet), [Some(2_000_000_000)], "{sheet}");
    }
}

#[test]
fn a_link_listed_both_ways_takes_the_lower_line_rate() {
    let sheet = "from,to,capacity,line_rate\na,b,1M,3M\nb,a,1M,2M\nb,c,1M,\nc,b,1M,4M";
    assert_eq!(line_rates(sheet), [Some(2_000_000), Some(4_000_000)]);
}

#[test]
fn a_line_rate_below_the_capacity_is_refused_with_its_line() {
    let sheet = "from,to,capacity,line_rate\nb,c,1G,\na,b,1G,100M";
    for text in [&native("capacity: 1G, line_rate: 100M"), sheet] {
        let error = read(text).unwrap_err();
        assert!(error.starts_with("FILE, line 3"), "{error}");
        assert!(error.contains("line_rate: 100M is less than the capacity of 1G"), "{error}");
    }
}

#[test]
fn a_burst_is_in_bytes_however_it_is_spelled() {
    for text in ["256000", "256_000", "2.56e5", "256k", "256 kB", "256KB", "0.256M", "250KiB"] {
        assert_eq!(burst(&request(text)), Ok(Some(256_000)), "{text}");
    }
    for (heading, cell) in [("burst", "256k"), ("Burst (kB)", "256"), ("burst_bytes", "256000")] {
        let sheet = format!("from,to,bandwidth,{heading}\na,b,1M,{cell}");
        assert_eq!(burst(&sheet), Ok(Some(256_000)), "{sheet}");
    }
}

#[test]
fn a_burst_in_bits_or_in_time_is_refused() {
    for text in ["256kb", "2 Mbit", "1Mbps", "1 MB/s"] {
        assert!(burst(&request(text)).unwrap_err().contains("give bytes"), "{text}");
    }
    for heading in ["Burst (kbit)", "Burst (kilobits)", "burst_kbit"] {
        let sheet = format!("from,to,bandwidth,{heading}\na,b,1M,256");
        assert!(burst(&sheet).unwrap_err().contains("give bytes"), "{heading}");
    }
    for text in ["10ms", "-1", "lots", "1e99"] {
        assert!(burst(&request(text)).unwrap_err().contains("must be bytes"), "{text}");
    }
}

#[test]
fn the_released_reader_refuses_a_burst_rather_than_drop_it() {
    assert!(requests(request("1M")).unwrap_err().contains("has a burst"));
}
