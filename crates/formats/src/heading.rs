//! Interprets a column's heading, or an attribute's key, as a quantity and an optional unit.

use sidestep_embedding::internal::Bandwidth;

use crate::scalar::{Hours, Latency, amount};

/// The standard name of each column, with the other names that mean the same.
const SYNONYMS: [(&str, &[&str]); 15] = [
    (
        "from",
        &["source", "src", "a", "node_a", "node1", "node_1", "device_a", "side_a_device", "a_end"],
    ),
    (
        "to",
        &[
            "target",
            "dst",
            "destination",
            "b",
            "z",
            "node_b",
            "node2",
            "node_2",
            "device_b",
            "side_b_device",
            "b_end",
            "z_end",
        ],
    ),
    ("from_port", &["source_port", "src_port", "port_a", "termination_a", "side_a_name"]),
    ("to_port", &["target_port", "dst_port", "port_b", "termination_b", "side_b_name"]),
    ("bandwidth", &["capacity", "speed", "demand"]),
    ("name", &["link", "link_name"]),
    ("failure_probability", &["probability"]),
    ("risk_groups", &["risk_group", "srlg", "srlgs"]),
    ("latency", &["delay"]),
    ("line_rate", &["linerate"]),
    ("cost", &["link_cost"]),
    ("site", &["site_name"]),
    ("at", &["switch"]),
    ("vlan", &["vlan_id", "vid"]),
    ("burst", &["burst_bytes", "burst_size"]),
];

/// The words that say which end of a link a heading is about, as in `Router A` and `remote_port`.
const ENDS: [&[&str]; 2] = [
    &["a", "1", "from", "source", "src", "origin", "local", "start"],
    &["b", "z", "2", "to", "target", "dst", "dest", "destination", "remote"],
];
const SWITCH_WORDS: [&str; 10] =
    ["node", "device", "switch", "router", "host", "hostname", "end", "endpoint", "side", "name"];
const PLACE_WORDS: [&str; 4] = ["site", "city", "pop", "location"];
const PORT_WORDS: [&str; 4] = ["port", "interface", "intf", "if"];
const RATES: [&str; 7] =
    ["bw", "rate", "bitrate", "bit_rate", "link_speed", "link_capacity", "link_bandwidth"];

/// Units as words, each with the suffix that stands for it after a number.
const UNITS_IN_WORDS: [(&str, &str); 13] = [
    ("terabit", "T"),
    ("gigabit", "G"),
    ("megabit", "M"),
    ("kilobit", "k"),
    ("billion", "G"),
    ("million", "M"),
    ("thousand", "k"),
    ("millisecond", "ms"),
    ("msec", "ms"),
    ("ms", "ms"),
    ("us", "us"),
    ("microsecond", "us"),
    ("percent", "%"),
];

#[derive(Clone, Debug)]
pub(crate) struct Heading {
    /// The heading without its unit, in lower case with underscores. Synonyms are not yet applied.
    pub stem: String,
    pub unit: Option<String>,
}

/// Returns whether a word is unmistakably a unit of bandwidth, as `Gbps` is and `G` is not.
pub(crate) fn is_rate(word: &str) -> bool {
    word.len() > 2
        && word.contains(['b', 'B'])
        && rate(word).is_some()
        && word.starts_with(char::is_alphabetic)
}

/// Returns the bandwidth that 1 stands for in a unit such as `Gbps`, or in a scale such as `100
/// Mbps` or `x1000`.
pub(crate) fn rate(unit: &str) -> Option<Bandwidth> {
    let unit = unit.trim_start_matches(['x', '×', '*', ' ']);
    if unit.starts_with(|c: char| c.is_ascii_digit()) {
        unit.parse().ok()
    } else {
        format!("1{unit}").parse().ok()
    }
}

fn is_unit(word: &str) -> bool {
    let number = format!("1{word}");
    let is_time = number.parse::<Latency>().is_ok() || number.parse::<Hours>().is_ok();
    let is_bytes = word.ends_with("B/s") || word.ends_with("Bps");
    is_rate(word) || is_bytes || word == "%" || word.len() > 1 && is_time
}

/// Converts a unit to the suffix that follows a number, such as `gigabits per second` to `G`.
fn unit_suffix(unit: &str) -> String {
    let unit = unit.trim();
    let unit = unit.strip_prefix("in ").unwrap_or(unit);
    let lower = unit.to_lowercase().replace(" per second", "").replace("/s", "");
    let is_it = |word: &str| lower == word || lower.strip_suffix('s') == Some(word);
    let known = UNITS_IN_WORDS.iter().find(|(word, _)| is_it(word));
    known.map_or_else(
        || unit.replace("bits/s", "bit/s").replace("/sec", "/s"),
        |(_, suffix)| (*suffix).to_owned(),
    )
}

impl Heading {
    /// Reads `Capacity (Gbps)`, `capacity_mbps`, `Capacity in Gbit/s`, `Capacity / Gbps` and the like.
    pub(crate) fn of(cell: &str) -> Self {
        let (mut name, mut unit) = match cell.split_once(['(', '[', '（']) {
            Some((name, unit)) => {
                (name, Some(unit_suffix(unit.trim_end_matches([')', ']', '）']))))
            }
            None => (cell, None),
        };
        // A unit may also follow a separator, as a word or as a one-letter prefix such as `G`.
        let tails = name.match_indices(['_', ' ', '/', '-', ',']).take(8).map(|(at, _)| at);
        if let Some((at, found)) = tails
            .map(|at| (at, unit_suffix(&name[at + 1..])))
            .find(|(at, tail)| *at > 0 && (is_unit(tail) || tail.len() == 1 && name.len() > at + 4))
        {
            (name, unit) = (&name[..at], Some(found));
        } else if is_rate(name.trim()) {
            (name, unit) = ("capacity", Some(name.trim().to_owned()));
        }
        let lower = name.to_lowercase();
        // A burst is in bytes, so a unit such as `kilobits` must not pass as its prefix alone.
        if lower.starts_with("burst") && cell.to_lowercase().contains("bit") {
            unit = Some("bit".to_owned());
        }
        let words: Vec<_> =
            lower.split(|c: char| !c.is_alphanumeric()).filter(|it| !it.is_empty()).collect();
        Self { stem: words.join("_"), unit }
    }

    /// Returns the standard name of the column.
    pub(crate) fn column(&self) -> &str {
        let known = SYNONYMS.iter().find(|(_, others)| others.contains(&&*self.stem));
        known.map_or(&self.stem, |(column, _)| column)
    }

    /// Returns the standard column that a sheet's heading stands for, if the sheet has no plainer one.
    pub(crate) fn likely_column(&self) -> Option<&'static str> {
        if RATES.contains(&&*self.stem) {
            return Some("bandwidth");
        }
        let spaced = self.stem.replace('1', "_1").replace('2', "_2");
        let words = spaced.split('_').filter(|word| {
            !word.is_empty() && !SWITCH_WORDS.contains(word) && !PLACE_WORDS.contains(word)
        });
        let (ports, others): (Vec<_>, Vec<_>) = words.partition(|word| PORT_WORDS.contains(word));
        let [word] = others[..] else { return None };
        // A heading that is only a number names a switch of a matrix.
        let end = ENDS
            .iter()
            .position(|words| words.contains(&word) && self.stem.parse::<u8>().is_err())?;
        Some(if ports.is_empty() { ["from", "to"][end] } else { ["from_port", "to_port"][end] })
    }

    /// Returns whether the heading is about a place, which stands for a switch only if no column names one.
    pub(crate) fn names_a_place(&self) -> bool {
        PLACE_WORDS.iter().any(|word| self.stem.contains(word))
    }

    /// Returns whether this is a heading that Sidestep knows, other than for a link's ends.
    pub(crate) fn is_of_attribute(&self) -> bool {
        let column = self.likely_column().unwrap_or(self.column());
        SYNONYMS[2..].iter().any(|(known, _)| *known == column)
            || ["network", "tau"].contains(&column)
    }
}

/// Parses a bandwidth. A plain number is in the unit that the file has `stated`, or else in the
/// `assumed` one.
pub(crate) fn bandwidth(
    text: &str,
    stated: Option<&str>,
    assumed: Option<Bandwidth>,
) -> Result<Bandwidth, String> {
    match stated.filter(|_| text.parse::<f64>().is_ok()) {
        Some(unit) => match rate(unit) {
            Some(one) => amount(text, Some(one)),
            // The unit is unknown, so this parse fails with an error that names it.
            None => format!("{text}{unit}").parse(),
        },
        None => amount(text, assumed),
    }
}
