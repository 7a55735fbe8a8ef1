//! The Ping call, which sends probes along each virtual link of a network and through each bypass.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use sidestep_proto::v1;
use tokio::time::timeout;

use crate::control::{Overview, View};
use crate::fabric::{CopyLoss, Defect, Label, LabelPair, LabelledPath, Names, SwitchKey};
use crate::messages;
use crate::runtime::{Published, Reply};

/// The longest wait for the next report. An agent reports on each probe within 2 s of sending it.
const REPORT_TIMEOUT: Duration = Duration::from_secs(4);

/// The probes on one primary or tunnel.
struct Run<'a> {
    labelled: LabelledPath<'a>,
    /// The end that sends the probes, or the reason why neither end can.
    origin: Result<usize, String>,
    /// The round trip of each probe in microseconds, or `None` for a probe that was lost.
    round_trips: Vec<Option<u32>>,
    sightings: BTreeSet<(SwitchKey, bool)>,
}

pub(crate) async fn ping(published: &Published, view: &View, count: u32) -> v1::PingResponse {
    let overview = published.overview();
    let mut runs = HashMap::new();
    for (position, lsp) in view.lsps.iter().enumerate() {
        let Some(lsp) = lsp else { continue };
        let route = &view.network.routes[view.network.request.link_of(position)];
        for labelled in lsp.labelled_paths() {
            runs.entry(labelled.labels).or_insert_with(|| Run::new(labelled, &overview));
        }
        if route.attachments.contains(&None) {
            let path = runs.entry(lsp.primary().labels);
            path.and_modify(|run| run.origin = Err("it is not attached at both ends".into()));
        } else if lsp.is_idle() {
            let path = runs.entry(lsp.primary().labels);
            path.and_modify(|run| run.origin = Err("it takes no frames".into()));
        }
    }
    gather(published, &mut runs, count).await;

    let echoes = |labelled: LabelledPath| Some(runs[&labelled.labels].echoes(&overview));
    let mut defects = BTreeMap::<_, Vec<_>>::new();
    for (position, defect) in &view.defects {
        // Defects that come from lost probes are left out, because this ping tests the same paths
        // again.
        let cause =
            if let Defect::CopyLost(_, CopyLoss::Defect(it)) = defect { it } else { defect };
        if !matches!(cause, Defect::FailingPath(_) | Defect::FailingBypass { .. }) {
            defects.entry(view.network.request.link_of(*position)).or_default().push(defect);
        }
    }
    let links = view.network.virtual_links().zip(&view.lsps).enumerate();
    let links = links.map(|(position, ((demand, _), lsp))| {
        let (name, defects) = (demand.name.clone(), defects.remove(&position).unwrap_or_default());
        let mut faults = messages::faults(defects.into_iter(), &view.names);
        let Some(lsp) = lsp else {
            faults.push("it is not on the switches yet".to_owned());
            let path = Some(Default::default());
            return v1::LinkPing { name, faults, path, ..Default::default() };
        };
        let bypasses = lsp.bypasses_with_plr().map(|(link, start, labelled)| v1::BypassPing {
            link: view.names[link].to_string(),
            bypass: links_from(start, labelled, &view.names),
            echoes: echoes(labelled),
        });
        let second = demand.other_copy().and_then(|second| view.lsps[second].as_ref());
        let second_path =
            second.filter(|it| !it.path.links.is_empty()).and_then(|it| echoes(it.primary()));
        v1::LinkPing {
            name,
            path: echoes(lsp.primary()),
            bypasses: bypasses.collect(),
            faults,
            second_path,
        }
    });
    v1::PingResponse { links: links.collect() }
}

async fn gather(published: &Published, runs: &mut HashMap<LabelPair, Run<'_>>, count: u32) {
    let mut ping = published.orders.begin();
    let mut orders = BTreeMap::<_, Vec<_>>::new();
    for Run { labelled, origin, .. } in runs.values() {
        if let &Ok(end) = origin {
            let label = labelled.labels.starting_at(end);
            orders.entry(labelled.path.end(end)).or_default().push(label.0);
        }
    }
    orders.iter().for_each(|(&switch, labels)| ping.order_pings(switch, labels, count));
    let mut awaited = orders.values().map(Vec::len).sum::<usize>() * count as usize;
    while awaited > 0
        && let Ok(Some((switch, report))) = timeout(REPORT_TIMEOUT, ping.reports.recv()).await
    {
        match report {
            Reply::Addresses(_) => {}
            Reply::Sighting(v1::Sighting { label, returning, .. }) => {
                let run = runs.get_mut(&Label(label).pair());
                run.into_iter().for_each(|run| _ = run.sightings.insert((switch, returning)));
            }
            Reply::Result(v1::ProbeResult { label, round_trip_micros, .. }) => {
                let is_sender = |run: &&mut Run| {
                    run.origin.clone().is_ok_and(|end| run.labelled.path.end(end) == switch)
                };
                if let Some(run) = runs.get_mut(&Label(label).pair()).filter(is_sender) {
                    run.round_trips.push(round_trip_micros);
                    awaited -= 1;
                }
            }
        }
    }
}

fn links_from(start: SwitchKey, labelled: LabelledPath, names: &Names) -> Vec<String> {
    let mut links: Vec<_> =
        labelled.path.links.iter().map(|&link| names[link].to_string()).collect();
    if labelled.path.end(0) != start {
        links.reverse();
    }
    links
}

impl<'a> Run<'a> {
    fn new(labelled: LabelledPath<'a>, overview: &Overview) -> Self {
        let ends = [0, 1].map(|end| labelled.path.end(end));
        let [first, last] = ends.map(|end| &overview.names[end]);
        let origin = match ends.into_iter().find(|&end| !overview.echoes_probes(end)) {
            _ if labelled.path.links.is_empty() => {
                Err(format!("both its ends are on switch {first}"))
            }
            Some(end) => {
                Err(format!("switch {} has had no agent that knows probes", overview.names[end]))
            }
            None => (ends.into_iter().position(|end| overview.can_probe(end)))
                .ok_or_else(|| format!("neither {first} nor {last} has an agent")),
        };
        Self { labelled, origin, round_trips: Vec::new(), sightings: BTreeSet::new() }
    }

    fn echoes(&self, overview: &Overview) -> v1::Echoes {
        let end = match self.origin.clone() {
            Ok(end) if !self.round_trips.is_empty() => end,
            other => {
                let not_sent = other.err().unwrap_or_else(|| "its agent did not answer".to_owned());
                return v1::Echoes { not_sent, ..Default::default() };
            }
        };
        let mut times: Vec<_> = self.round_trips.iter().flatten().copied().collect();
        times.sort_unstable();
        let path = self.labelled.path;
        let location = path.locate_fault(end, &self.sightings, |switch| overview.can_probe(switch));
        let location = location.filter(|_| times.is_empty());
        v1::Echoes {
            sent: self.round_trips.len() as u32,
            answered: times.len() as u32,
            round_trip_micros: times.get(times.len() / 2).copied(),
            stop: location.map(|it| messages::stop(&it, &overview.names)),
            not_sent: String::new(),
        }
    }
}
