//! `sidestep ping` and `sidestep doctor`. Each exits with an error if it finds a fault.

use anyhow::{Result, ensure};
use sidestep_client::Client;
use sidestep_proto::{findings, json, v1};

use crate::output::Output;
use crate::render::table;

#[derive(clap::Args)]
pub(crate) struct Ping {
    /// The network's name
    network: String,
    /// How many probes to send on each virtual link and each bypass
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..=100))]
    count: u32,
}

impl Ping {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let answer = client.ping(&self.network, self.count)?;
        let rows = answer.links.iter().flat_map(|link| {
            let bypasses = link.bypasses.iter();
            let bypasses =
                bypasses.map(|it| row(link, format!("bypass of {}", it.link), &it.echoes, &[]));
            let mut paths = vec![row(link, "path".to_owned(), &link.path, &link.faults)];
            if link.second_path.is_some() {
                paths.push(row(link, "second path".to_owned(), &link.second_path, &[]));
            }
            paths.into_iter().chain(bypasses)
        });
        output.result(
            || json::ping(&self.network, &answer),
            || table(["LINK", "WAY", "ANSWERED", "ROUND TRIP", "NOTE"], rows),
        )?;
        let is_broken = |link: &&v1::LinkPing| {
            let paths = link.path.iter().chain(&link.second_path);
            let mut echoes = link.bypasses.iter().flat_map(|it| &it.echoes).chain(paths);
            !link.faults.is_empty() || echoes.any(|echoes| echoes.sent > 0 && echoes.answered == 0)
        };
        let (broken, all) = (answer.links.iter().filter(is_broken).count(), answer.links.len());
        ensure!(broken == 0, "{broken} of {all} virtual links have a fault");
        Ok(())
    }
}

/// Returns the table row for one probed path or bypass of a virtual link.
fn row(
    link: &v1::LinkPing,
    probed: String,
    echoes: &Option<v1::Echoes>,
    faults: &[String],
) -> [String; 5] {
    let v1::Echoes { sent, answered, round_trip_micros, stop, not_sent } =
        echoes.clone().unwrap_or_default();
    let time =
        round_trip_micros.map_or("-".into(), |micros| format!("{:.1} ms", f64::from(micros) / 1e3));
    let mut notes = faults.to_vec();
    if let Some(stop) = stop {
        notes.push(format!("frames stop {stop}"));
    }
    if !not_sent.is_empty() {
        notes.push(format!("not sent: {not_sent}"));
    }
    [link.name.clone(), probed, format!("{answered} of {sent}"), time, notes.join("; ")]
}

pub(crate) fn doctor(client: &Client, output: Output) -> Result<()> {
    let found = client.diagnose()?;
    output.result(|| json::findings(&found), || findings::text(&found))?;
    ensure!(!findings::has_error(&found), "protection is at risk");
    Ok(())
}
