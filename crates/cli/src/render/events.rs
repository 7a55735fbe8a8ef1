//! Formats events.

use sidestep_formats::document::escape;
use sidestep_proto::json::link_state;
use sidestep_proto::v1::{self, event::Kind};

use super::text::{status, unmet_constraints};

/// Formats an event as one line, with the time of day.
pub(crate) fn line(event: &v1::Event) -> String {
    let milliseconds = event.time_unix_micros / 1000 % 86_400_000;
    let (minutes, seconds) = (milliseconds / 60_000, (milliseconds % 60_000) as f64 / 1000.0);
    let (hours, minutes) = (minutes / 60, minutes % 60);
    format!("{hours:02}:{minutes:02}:{seconds:06.3}Z #{} {}", event.sequence, description(event))
}

/// Says what happened, and who asked for it.
pub(crate) fn description(event: &v1::Event) -> String {
    let subject = event.kind.as_ref().map(subject);
    let Some(v1::Change { author, note, action, .. }) = &event.change else {
        return subject.unwrap_or("an event of a kind that this client is too old for".into());
    };
    let what = match (&**action, subject) {
        ("create" | "update" | "reoptimise", Some(subject)) => format!("{subject}, {action}d"),
        ("set-topology", _) => "the topology is changed".into(),
        ("adopt", _) => "switches are adopted".into(),
        ("report", None) => "a link is reported".into(),
        (_, subject) => subject.unwrap_or(action.clone()),
    };
    let author = if author.is_empty() { String::new() } else { format!(" by {author}") };
    let note = if note.is_empty() { String::new() } else { format!(": {note}") };
    escape(format!("{what}{author}{note}").replace('\n', " "))
}

/// Returns a line for each thing that a change altered, unless the description says as much.
pub(crate) fn differences(event: &v1::Event) -> String {
    let change = event.change.as_ref().filter(|_| !matches!(event.kind, Some(Kind::Link(_))));
    let line =
        |v1::Difference { field, before, after }: &v1::Difference| match (&**before, &**after) {
            ("", "") => format!("    {field}\n"),
            ("", after) => format!("    + {field}: {after}\n"),
            (before, "") => format!("    - {field}: {before}\n"),
            (before, after) => format!("    {field}: {before} -> {after}\n"),
        };
    change.iter().flat_map(|change| &change.differences).map(line).collect()
}

fn subject(kind: &Kind) -> String {
    match kind {
        Kind::Link(change) => {
            let reporter = match &*change.reporter {
                "" => String::new(),
                switch => format!(", seen by switch {switch}"),
            };
            let state = if change.maintenance {
                "down for maintenance".into()
            } else {
                link_state(change.state(), false, change.degraded)
            };
            format!("link {} is {state}: {}{reporter}", change.link, change.cause)
        }
        Kind::Network(change) => {
            let (actual, planned) = (change.status(), change.planned_status());
            let status = status(actual, planned, &change.borrowed_links, &change.reason);
            let (switches, groups) =
                (&change.unprotected_switches, &change.unprotected_risk_groups);
            let unmet = unmet_constraints(switches, groups, &change.broken_limits);
            format!("network {} is {status}{unmet}", change.network)
        }
        Kind::Released(release) => format!("network {} is released", release.network),
        Kind::Agent(agent) => {
            let state = if agent.connected { "connected" } else { "gone" };
            format!("the agent of {} is {state}", agent.switch)
        }
        Kind::Missed(_) => {
            "earlier events are no longer kept: `sidestep list` shows the present".into()
        }
    }
}
