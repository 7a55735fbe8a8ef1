//! `sidestep availability`, which reports how networks spent a period.

use std::collections::HashMap;
use std::io::Write;

use anyhow::Result;
use serde_json::{Value, json};
use sidestep_client::Client;
use sidestep_proto::findings::percent;
use sidestep_proto::v1;

use super::period::{Period, duration, or_too_old, timestamp};
use crate::output::Output;
use crate::render::{csv, table};

/// The table lists this many of each network's outages, unless it is for one network.
const OUTAGES_IN_TABLE: usize = 5;
const NETWORK_COLUMNS: [&str; 14] = [
    "name",
    "tenant",
    "availability",
    "up_seconds",
    "down_seconds",
    "unknown_seconds",
    "on_bypass_seconds",
    "unprotected_seconds",
    "outage_count",
    "forward_bytes",
    "reverse_bytes",
    "frames",
    "policed_frames",
    "loss",
];

#[derive(clap::Args)]
#[command(after_help = "With no --since, the report covers 30 days.")]
pub(crate) struct Availability {
    /// Only this network, even if it has been released
    network: Option<String>,
    /// Only this tenant's networks
    #[arg(long)]
    tenant: Option<String>,
    #[command(flatten)]
    period: Period,
    /// Print CSV, with a row for each network
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Give the CSV a row for each outage instead
    #[arg(long, requires = "csv")]
    outages: bool,
}

impl Availability {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let listed = if self.network.is_some() { usize::MAX } else { OUTAGES_IN_TABLE };
        let mut request = v1::GetAvailabilityRequest {
            period: self.period.message()?,
            network: self.network.unwrap_or_default(),
            tenant: self.tenant.unwrap_or_default(),
            ..Default::default()
        };
        let mut reports = Vec::new();
        loop {
            let page =
                or_too_old(client.call(async |grpc| grpc.get_availability(request.clone()).await))?;
            reports.extend(page.networks.into_iter().chain(page.sites));
            (request.period, request.page_token) = (page.period, page.next_page_token);
            if request.page_token.is_empty() {
                break;
            }
        }
        // The sites of a LAN follow the LAN itself.
        let order: HashMap<_, _> = (reports.iter().enumerate().rev())
            .map(|(position, report)| (report.network.clone(), position))
            .collect();
        reports.sort_by_key(|report| order[&report.network]);
        let period = request.period.unwrap_or_default();
        if self.csv {
            let text =
                if self.outages { outages_csv(&reports) } else { networks_csv(&reports, period) };
            return Ok(write!(std::io::stdout(), "{}", text?)?);
        }
        let as_json = || {
            let mut value = period_json(period);
            value["networks"] = networks_json(&reports);
            value
        };
        output.result(as_json, || text(&reports, period, listed))
    }
}

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn length(outage: &v1::Outage) -> u64 {
    let period = outage.period.unwrap_or_default();
    period.until_unix_micros.saturating_sub(period.since_unix_micros)
}

fn period_json(period: v1::Period) -> Value {
    json!({
        "since": timestamp(period.since_unix_micros),
        "until": timestamp(period.until_unix_micros),
        "since_unix_micros": period.since_unix_micros,
        "until_unix_micros": period.until_unix_micros,
    })
}

fn outage_json(outage: &v1::Outage) -> Value {
    let mut value = period_json(outage.period.unwrap_or_default());
    value["seconds"] = seconds(length(outage)).into();
    value["cause"] = outage.cause.as_str().into();
    value
}

/// Converts the networks, and puts the sites of each LAN inside it.
fn networks_json(reports: &[v1::Availability]) -> Value {
    let mut networks = Vec::new();
    for of_network in reports.chunk_by(|one, other| one.network == other.network) {
        for whole in of_network.iter().filter(|report| report.site.is_empty()) {
            let sites =
                of_network.iter().filter(|it| !it.site.is_empty() && it.tenant == whole.tenant);
            let (mut network, sites) = (network_json(whole), Vec::from_iter(sites.map(site_json)));
            if !sites.is_empty() {
                network["sites"] = sites.into();
            }
            networks.push(network);
        }
    }
    networks.into()
}

fn site_json(report: &v1::Availability) -> Value {
    let mut site = times_json(report);
    site["name"] = report.site.as_str().into();
    site
}

/// Returns the name of a network, or `NETWORK/SITE` for a site.
fn name(report: &v1::Availability) -> String {
    match &*report.site {
        "" => report.network.clone(),
        site => format!("{}/{site}", report.network),
    }
}

fn network_json(report: &v1::Availability) -> Value {
    let mut network = times_json(report);
    if let Some(traffic) = report.traffic {
        network["forward_bytes"] = traffic.forward_bytes.into();
        network["reverse_bytes"] = traffic.reverse_bytes.into();
        network["frames"] = traffic.frames.into();
        network["policed_frames"] = traffic.policed_frames.into();
        network["loss"] = traffic.loss.into();
    }
    network
}

fn times_json(report: &v1::Availability) -> Value {
    json!({
        "name": name(report),
        "tenant": Some(&report.tenant).filter(|tenant| !tenant.is_empty()),
        "availability": report.availability,
        "up_seconds": seconds(report.up_micros),
        "down_seconds": seconds(report.down_micros),
        "unknown_seconds": seconds(report.unknown_micros),
        "on_bypass_seconds": seconds(report.on_bypass_micros),
        "unprotected_seconds": seconds(report.unprotected_micros),
        "outage_count": report.outage_count,
        "outages": Vec::from_iter(report.outages.iter().map(outage_json)),
    })
}

fn networks_csv(reports: &[v1::Availability], period: v1::Period) -> Result<String> {
    let times =
        [period.since_unix_micros, period.until_unix_micros].map(|it| Value::from(timestamp(it)));
    let row = |report| {
        let mut network = network_json(report);
        NETWORK_COLUMNS.map(|column| network[column].take()).into_iter().chain(times.clone())
    };
    csv(NETWORK_COLUMNS.into_iter().chain(["since", "until"]), reports.iter().map(row))
}

fn outages_csv(reports: &[v1::Availability]) -> Result<String> {
    const COLUMNS: [&str; 4] = ["since", "until", "seconds", "cause"];
    for report in reports.iter().filter(|it| it.outage_count > it.outages.len() as u64) {
        eprintln!("warning: {} had earlier outages too: ask for a shorter period", name(report));
    }
    let outages =
        reports.iter().flat_map(|report| report.outages.iter().map(move |it| (report, it)));
    let row = |(report, outage): (&v1::Availability, _)| {
        let (names, mut outage) = ([name(report), report.tenant.clone()], outage_json(outage));
        names.map(Value::from).into_iter().chain(COLUMNS.map(|column| outage[column].take()))
    };
    csv(["name", "tenant"].into_iter().chain(COLUMNS), outages.map(row))
}

fn text(reports: &[v1::Availability], period: v1::Period, outages_listed: usize) -> String {
    let [since, until] = [period.since_unix_micros, period.until_unix_micros].map(timestamp);
    if since == until {
        return "the period has not begun yet".into();
    } else if reports.is_empty() {
        return format!("no such network existed from {since} to {until}");
    }
    let header = [
        "NETWORK",
        "TENANT",
        "AVAILABILITY",
        "UP",
        "DOWN",
        "UNKNOWN",
        "ON BYPASS",
        "UNPROTECTED",
        "OUTAGES",
        "TRAFFIC",
        "LOSS",
    ];
    let mut text = format!("from {since} to {until}\n{}", table(header, reports.iter().map(row)));
    for report in reports.iter().filter(|report| report.outage_count > 0) {
        let listed = &report.outages[report.outages.len().saturating_sub(outages_listed)..];
        text += &match report.outage_count - listed.len() as u64 {
            0 => format!("\noutages of {}:\n", name(report)),
            earlier => format!("\noutages of {}, after {earlier} earlier ones:\n", name(report)),
        };
        for outage in listed {
            let since = timestamp(outage.period.unwrap_or_default().since_unix_micros);
            text += &format!("  {since} for {}: {}\n", duration(length(outage)), outage.cause);
        }
    }
    text
}

fn row(report: &v1::Availability) -> [String; 11] {
    let (traffic, none) = (report.traffic, || "-".to_owned());
    // The figure is rounded down, so that any outage keeps it under 100%.
    let availability =
        report.availability.map(|share| format!("{:.4}%", (share * 1e6).floor() / 1e4));
    [
        name(report),
        Some(report.tenant.clone()).filter(|it| !it.is_empty()).unwrap_or_else(none),
        availability.unwrap_or_else(none),
        duration(report.up_micros),
        duration(report.down_micros),
        duration(report.unknown_micros),
        duration(report.on_bypass_micros),
        duration(report.unprotected_micros),
        report.outage_count.to_string(),
        traffic.map_or_else(none, |it| {
            format!("{}/{}", bytes(it.forward_bytes), bytes(it.reverse_bytes))
        }),
        traffic.and_then(|it| it.loss).map_or_else(none, percent),
    ]
}

fn bytes(count: u64) -> String {
    match count.checked_ilog(1000).unwrap_or(0) {
        0 => format!("{count}B"),
        power => {
            let prefix = ["k", "M", "G", "T", "P", "E"][power as usize - 1];
            format!("{:.1}{prefix}B", count as f64 / 1000f64.powi(power as i32))
        }
    }
}
