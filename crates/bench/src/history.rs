//! Measures a start and the reports, with a large history and with none.

use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, ensure};
use prost::Message;
use sidestep_client::Client;
use sidestep_embedding::internal::Bandwidth;
use sidestep_proto::v1::{self, event::Kind};
use sidestep_store::Location;
use sidestep_store::history::{self, Batch, Entry, HistoryLocation, Observed, State, Transition};

use crate::compare::Build;
use crate::controller::{Controller, folder_on_disk};
use crate::load::networks;
use crate::report::{header, quantile, timed};

const NETWORKS: usize = 200;
const ROUNDS: usize = 9;
const EVENTS_PER_WRITE: u64 = 100_000;
const DAY: u64 = 24 * 3600 * 1_000_000;
/// The history covers this many days, so that a report of 30 reads all that a network has.
const DAYS: u64 = 29;

/// Returns the entries of one event. Each is a change of status, which is the most that a report reads.
fn entries(number: u64, time: u64, names: &[String]) -> [Entry; 2] {
    let (network, turn) = (&names[number as usize % names.len()], number / names.len() as u64);
    let (status, state, cause) = match turn % 2 {
        0 => (v1::Status::Protected, State::Protected, ""),
        _ => (v1::Status::Down, State::Down, "the link 0-1 is down: carrier lost"),
    };
    let change = v1::NetworkChanged {
        network: network.clone(),
        status: status.into(),
        ..Default::default()
    };
    let kind = Some(Kind::Network(change));
    let event = v1::Event { sequence: number + 1, time_unix_micros: time, kind, change: None };
    let transition = Transition {
        state: state.into(),
        cause: cause.into(),
        is_new: turn == 0,
        ..Default::default()
    };
    let entry = Entry { time, network: Some(network.clone()), ..Entry::default() };
    [
        Entry { sequence: Some(event.sequence), body: event.encode_to_vec(), ..entry.clone() },
        Entry { kind: history::Kind::Transition, body: transition.encode_to_vec(), ..entry },
    ]
}

/// Writes events straight into the store, spread evenly over the networks and the days.
fn fill(state: &Path, events: u64, names: &[String]) -> Result<()> {
    let history = HistoryLocation::beside(Some(&Location::parse(state, None)?))?.open()?;
    let until = SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64 - DAY / 2;
    let (since, step) = (until - DAYS * DAY, DAYS * DAY / events);
    let observed = vec![Observed { since, until, snapshot: since }];
    history.write(&Batch { observed, ..Batch::default() })?;
    for first in (0..events).step_by(EVENTS_PER_WRITE as usize) {
        let numbers = first..events.min(first + EVENTS_PER_WRITE);
        let entries = numbers.flat_map(|it| entries(it, since + it * step, names)).collect();
        history.write(&Batch { entries, ..Batch::default() })?;
    }
    Ok(())
}

/// Returns the median time of the rounds.
fn median(mut round: impl FnMut(usize) -> Result<Duration>) -> Result<Duration> {
    Ok(quantile(&(0..ROUNDS).map(&mut round).collect::<Result<Vec<_>>>()?, 0.5))
}

pub(crate) fn run(events: u64, database: Option<&str>) -> Result<()> {
    let (folder, substrate) = (folder_on_disk()?, sidestep_formats::read_topology("germany50")?);
    let state = database.map_or(folder.path().join("state"), Into::into);
    let args = ["--state", state.to_str().context("the folder's name is not text")?];
    let build = Build::own()?;
    let start = || {
        // The last controller was killed, and its lease in a database has to run out.
        std::thread::sleep(Duration::from_secs(if database.is_some() { 4 } else { 0 }));
        let (time, controller) =
            timed(|| Controller::start(&build, &substrate, folder.path(), &args));
        controller.map(|controller| (time, controller))
    };
    let specs = networks(&substrate, Bandwidth(1_000_000))?.take(NETWORKS).collect();
    let (_, controller) = start()?;
    let admitted = Client::new(&controller.server)?.admit(specs, false)?;
    let names: Vec<_> = admitted.iter().map(|network| network.name().to_owned()).collect();
    drop(controller);

    let with_none = median(|_| Ok(start()?.0))?;
    fill(&state, events, &names)?;
    let with_events = median(|_| Ok(start()?.0))?;
    let (_, controller) = start()?;
    let client = Client::new(&controller.server)?;
    // Each round asks about another network, so that none finds its rows cached by the last.
    let report = median(|round| {
        let request =
            v1::GetAvailabilityRequest { network: names[round].clone(), ..Default::default() };
        let (time, answer) =
            timed(|| client.call(async |grpc| grpc.get_availability(request.clone()).await));
        let outages = answer?.networks.first().map_or(0, |network| network.outage_count);
        ensure!(outages >= events / NETWORKS as u64 / 2, "the report has only {outages} outages");
        Ok(time)
    })?;
    let page = median(|round| {
        let request =
            v1::ListHistoryRequest { network: names[round].clone(), ..Default::default() };
        let (time, answer) =
            timed(|| client.call(async |grpc| grpc.list_history(request.clone()).await));
        answer.map(|_| time).map_err(Into::into)
    })?;
    header(
        &format!("{events} events of {NETWORKS} networks: medians of {ROUNDS}"),
        &["measure", "time"],
    );
    let ratio = with_events.div_duration_f64(with_none);
    println!("| a start with no history | {with_none:.1?} |");
    println!("| a start with these events | {with_events:.1?}, {ratio:.2}× |");
    println!("| a month's report for one network | {report:.1?} |");
    println!("| the latest 1,000 events of one network | {page:.1?} |");
    Ok(())
}
