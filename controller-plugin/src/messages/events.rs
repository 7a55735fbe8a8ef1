//! Converts events to the messages of the northbound API, and works out what a change altered.

use prost::{DecodeError, Message};
use sidestep_embedding::internal::{Hop, Request};
use sidestep_northbound::convert::{self, link_names, link_state, status};
use sidestep_northbound::differences;
use sidestep_proto::v1::{self, event::Kind};
use sidestep_store::history::WholeNetwork;

use super::northbound::reason;
use crate::control::{Action, Audit, Event, EventKind, View};
use crate::plan::Move;

const DIFFERENCES_LISTED: usize = 100;

/// Returns an event as the log and the history hold it. This can take long for a change to a large
/// network or topology.
pub(crate) fn encode_event(event: &Event, sequence: u64, time_unix_micros: u64) -> Vec<u8> {
    let whole = event.audit.as_ref().and_then(|audit| whole_network(&audit.action));
    let change = event.audit.as_ref().map(|Audit { author, action }| v1::Change {
        author: author.name.clone(),
        note: author.note.clone(),
        action: name(action).into(),
        differences: if whole.is_some() { Vec::new() } else { shortened(differences(action)) },
    });
    let event =
        v1::Event { sequence, time_unix_micros, kind: event.kind.as_ref().map(kind), change };
    [event.encode_to_vec(), whole.unwrap_or_default().encode_to_vec()].concat()
}

pub(crate) fn decode_event(encoded: &[u8]) -> Result<v1::Event, DecodeError> {
    let mut event = v1::Event::decode(encoded)?;
    if let Some(change) = event.change.as_mut().filter(|change| change.differences.is_empty()) {
        let WholeNetwork { released, created } = WholeNetwork::decode(encoded)?;
        change.differences =
            shortened(differences::of_networks(released.as_ref(), created.as_ref()));
    }
    Ok(event)
}

/// Returns the network that an action creates or releases, unless it is too large to list in full.
fn whole_network(action: &Action) -> Option<WholeNetwork> {
    let if_small = |request: &Request| {
        let items = request.spec().nodes.len() + request.spec().links.len();
        (items <= DIFFERENCES_LISTED).then(|| spec(request))
    };
    match action {
        Action::Embed { before: None, after } => {
            Some(WholeNetwork { released: None, created: Some(if_small(after)?) })
        }
        Action::Release(request) => {
            Some(WholeNetwork { released: Some(if_small(request)?), created: None })
        }
        _ => None,
    }
}

fn kind(event: &EventKind) -> Kind {
    match event {
        EventKind::Link(event) => Kind::Link(v1::LinkChanged {
            link: event.link.to_string(),
            state: link_state(event.state),
            maintenance: event.maintenance,
            degraded: event.degraded,
            reporter: event.reporter.as_deref().unwrap_or_default().to_owned(),
            cause: event.cause.clone(),
        }),
        EventKind::Network(view) => Kind::Network(network_changed(view)),
        EventKind::Released(request) => {
            Kind::Released(v1::NetworkReleased { network: request.name().to_owned() })
        }
        EventKind::Agent { switch, connected } => {
            Kind::Agent(v1::AgentChanged { switch: switch.to_string(), connected: *connected })
        }
    }
}

fn network_changed(view: &View) -> v1::NetworkChanged {
    let tested = view.without_faulty_protection();
    let [unprotected_switches, unprotected_risk_groups] =
        convert::uncovered_failures(&tested, &view.substrate);
    v1::NetworkChanged {
        network: view.network.name().to_owned(),
        status: view.status.map_or(v1::Status::Planned, status).into(),
        planned_status: status(view.planned).into(),
        reason: reason(view),
        unprotected_links: link_names(tested.unprotected_links(), &view.substrate),
        borrowed_links: link_names(view.network.borrowed_links(), &view.substrate),
        unprotected_switches,
        unprotected_risk_groups,
        broken_limits: view.broken_limits.clone(),
    }
}

fn name(action: &Action) -> &'static str {
    match action {
        Action::Embed { before: None, .. } => "create",
        Action::Embed { .. } => "update",
        Action::Release(_) => "release",
        Action::Report { .. } => "report",
        Action::Drain { drained: true } => "drain",
        Action::Drain { drained: false } => "undrain",
        Action::Reoptimise(_) => "reoptimise",
        Action::SetTopology { .. } => "set-topology",
        Action::Adopt(_) => "adopt",
    }
}

fn differences(action: &Action) -> Vec<v1::Difference> {
    match action {
        Action::Embed { before, after } => {
            differences::of_networks(before.as_deref().map(spec).as_ref(), Some(&spec(after)))
        }
        Action::Release(request) => differences::of_networks(Some(&spec(request)), None),
        Action::Report { link, down } => {
            let [before, after] = [!down, *down].map(|it| if it { "down" } else { "up" });
            vec![difference(format!("links[{link}].reported"), before, after)]
        }
        Action::Drain { drained } => {
            vec![difference("drained".into(), &(!drained).to_string(), &drained.to_string())]
        }
        Action::Reoptimise(moves) => moves.iter().map(of_move).collect(),
        Action::SetTopology { before, after } => {
            let [before, after] = [before, after].map(|it| convert::substrate_to_proto(it));
            differences::of_topologies(&before, &after)
        }
        Action::Adopt(switches) => {
            let adopted = |switch| difference(format!("nodes[{switch}].rules"), "foreign", "own");
            switches.iter().map(adopted).collect()
        }
    }
}

fn shortened(mut differences: Vec<v1::Difference>) -> Vec<v1::Difference> {
    if differences.len() > DIFFERENCES_LISTED {
        let rest = differences.drain(DIFFERENCES_LISTED - 1..).len();
        differences.push(difference(format!("and {rest} more"), "", ""));
    }
    differences
}

fn difference(field: String, before: &str, after: &str) -> v1::Difference {
    v1::Difference { field, before: before.into(), after: after.into() }
}

fn spec(request: &Request) -> v1::NetworkSpec {
    convert::spec_to_proto(request.spec().clone())
}

fn of_move(Move { request, improvement, substrate }: &Move) -> v1::Difference {
    let path =
        |hops: &[Hop]| link_names(hops.iter().map(|hop| hop.link).collect(), substrate).join(", ");
    let demand = &request.demands()[improvement.position];
    let key = if demand.is_second_copy() { "second_path" } else { "path" };
    let field = format!("links[{}].{key}", demand.name);
    difference(field, &path(&improvement.old), &path(&improvement.new))
}
