//! Works out one network's availability in a period, from its transitions and the observed periods.

use std::collections::BTreeMap;
use std::ops::Range;

use sidestep_proto::v1;
use sidestep_store::history::{Observed, State, Transition};

const OUTAGES_LISTED: usize = 1000;

/// A transition, with the time and the tenant of its entry.
pub(crate) struct Recorded {
    pub time: u64,
    pub tenant: String,
    pub transition: Transition,
}

/// A state that lasts from `since` until the next one.
struct Stretch<'a> {
    since: u64,
    state: State,
    recorded: &'a Recorded,
}

/// Returns a report for each tenant that had the network in `period`, without its name and traffic.
/// `transitions` and `observed` are in order, and start no later than the last snapshot before it.
pub(crate) fn availability(
    transitions: &[Recorded],
    observed: &[Observed],
    period: &Range<u64>,
) -> Vec<v1::Availability> {
    let stretches = stretches(transitions, observed);
    let ends = stretches.iter().skip(1).map(|next| next.since).chain([u64::MAX]);
    let mut by_tenant = BTreeMap::<&str, v1::Availability>::new();
    for (stretch, until) in stretches.iter().zip(ends) {
        let times = stretch.since.max(period.start)..until.min(period.end);
        if times.is_empty() || stretch.state == State::Ended {
            continue;
        }
        let report = by_tenant.entry(&stretch.recorded.tenant).or_default();
        report.unknown_micros += times.end - times.start;
        if stretch.state != State::Unknown {
            observed_parts(observed, times).for_each(|part| count(report, stretch, part));
        }
    }
    let finished = by_tenant.into_iter().map(|(tenant, mut report)| {
        let known = report.up_micros + report.down_micros;
        report.availability = (known > 0).then(|| report.up_micros as f64 / known as f64);
        report.outage_count = report.outages.len() as u64;
        report.outages.drain(..report.outages.len().saturating_sub(OUTAGES_LISTED));
        v1::Availability { tenant: tenant.to_owned(), ..report }
    });
    finished.collect()
}

fn stretches<'a>(transitions: &'a [Recorded], observed: &[Observed]) -> Vec<Stretch<'a>> {
    let mut stretches: Vec<Stretch> = Vec::new();
    // The network is older than its first transition, but nothing was recorded or kept of it.
    if let Some(recorded) = transitions.first().filter(|first| !first.transition.is_new) {
        stretches.push(Stretch { since: 0, state: State::Unknown, recorded });
    }
    let mut born = 0;
    for (position, recorded) in transitions.iter().enumerate() {
        born = if recorded.transition.is_new { recorded.time } else { born };
        let since = recorded.time.saturating_sub(recorded.transition.backdated_by).max(born);
        while stretches.pop_if(|last| last.since >= since).is_some() {}
        stretches.push(Stretch { since, state: recorded.transition.state(), recorded });
        // A network that a snapshot lacks has been released, even if that was not recorded.
        let snapshot = observed.get(observed.partition_point(|it| it.snapshot <= recorded.time));
        let next = transitions.get(position + 1).map_or(u64::MAX, |next| next.time);
        if let Some(later) = snapshot.filter(|it| it.snapshot < next) {
            stretches.push(Stretch { since: later.snapshot, state: State::Ended, recorded });
        }
    }
    stretches
}

/// Returns the parts of `times` that were observed. Periods overlap if the clock has been set back,
/// and no time counts twice.
fn observed_parts(observed: &[Observed], times: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let first = observed.partition_point(|it| it.since <= times.start).saturating_sub(1);
    let periods = observed[first..].iter().take_while(move |it| it.since < times.end);
    let parts = periods.scan(times.start, move |counted, period| {
        let part = period.since.max(*counted)..period.until.min(times.end);
        *counted = part.end.max(*counted);
        Some(part)
    });
    parts.filter(|part| !part.is_empty())
}

/// Moves an observed part of a stretch from the unknown time to where it belongs.
fn count(report: &mut v1::Availability, stretch: &Stretch, part: Range<u64>) {
    let length = part.end - part.start;
    report.unknown_micros -= length;
    if stretch.state != State::Down {
        report.up_micros += length;
        report.on_bypass_micros += if stretch.state == State::OnBypass { length } else { 0 };
        report.unprotected_micros += if stretch.state == State::Unprotected { length } else { 0 };
        return;
    }
    report.down_micros += length;
    let cause = &stretch.recorded.transition.cause;
    match report.outages.last_mut() {
        Some(v1::Outage { period: Some(period), cause: known })
            if period.until_unix_micros == part.start =>
        {
            period.until_unix_micros = part.end;
            add_causes(known, cause);
        }
        _ => {
            let period = v1::Period { since_unix_micros: part.start, until_unix_micros: part.end };
            report.outages.push(v1::Outage { period: Some(period), cause: cause.clone() });
        }
    }
}

/// Adds the causes that an outage has come to have, up to a length that can still be read.
fn add_causes(known: &mut String, causes: &str) {
    for cause in causes.split("; ") {
        if known.len() < 500 && !known.contains(cause) {
            *known += &format!("; {cause}");
        }
    }
}
