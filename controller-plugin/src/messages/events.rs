//! Converts events to the messages of the northbound API, and works out what a change altered.

use sidestep_embedding::internal::{Hop, Request};
use sidestep_northbound::convert::{self, link_names, link_state, status};
use sidestep_northbound::differences;
use sidestep_proto::v1::{self, event::Kind};

use super::northbound::reason;
use crate::control::{Action, Audit, Event, EventKind, View};
use crate::plan::Move;

const DIFFERENCES_LISTED: usize = 100;

/// This can take long for a change to a large network or topology.
pub(crate) fn event(event: &Event, sequence: u64, time_unix_micros: u64) -> v1::Event {
    let (kind, change) = (event.kind.as_ref().map(kind), event.audit.as_ref().map(change));
    v1::Event { sequence, time_unix_micros, kind, change }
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
    let tested = view.without_faulty_bypasses();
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

fn change(Audit { author, action }: &Audit) -> v1::Change {
    let (action, mut differences) = match action {
        Action::Embed { before: None, after } => ("create", of_networks(None, Some(after))),
        Action::Embed { before, after } => ("update", of_networks(before.as_deref(), Some(after))),
        Action::Release(request) => ("release", of_networks(Some(request), None)),
        Action::Report { link, down } => {
            let [before, after] =
                [!down, *down].map(|it| if it { "down" } else { "up" }.to_owned());
            ("report", vec![difference(format!("links[{link}].reported"), before, after)])
        }
        &Action::Drain { drained } => {
            let difference = difference("drained", (!drained).to_string(), drained.to_string());
            (if drained { "drain" } else { "undrain" }, vec![difference])
        }
        Action::Reoptimise(moves) => ("reoptimise", moves.iter().map(of_move).collect()),
        Action::SetTopology { before, after } => {
            let [before, after] = [before, after].map(|it| convert::substrate_to_proto(it));
            ("set-topology", differences::of_topologies(&before, &after))
        }
        Action::Adopt(switches) => {
            let field = |switch| format!("nodes[{switch}].rules");
            let adopted = |switch| difference(field(switch), "foreign".into(), "own".into());
            ("adopt", switches.iter().map(adopted).collect())
        }
    };
    if differences.len() > DIFFERENCES_LISTED {
        let rest = differences.drain(DIFFERENCES_LISTED - 1..).len();
        differences.push(difference(format!("and {rest} more"), String::new(), String::new()));
    }
    let (note, author) = (author.note.clone(), author.name.clone());
    v1::Change { author, note, action: action.into(), differences }
}

fn difference(field: impl Into<String>, before: String, after: String) -> v1::Difference {
    v1::Difference { field: field.into(), before, after }
}

fn of_networks(before: Option<&Request>, after: Option<&Request>) -> Vec<v1::Difference> {
    let spec = |request: &Request| convert::spec_to_proto(request.spec().clone());
    differences::of_networks(before.map(spec).as_ref(), after.map(spec).as_ref())
}

fn of_move(Move { request, position, improvement, substrate }: &Move) -> v1::Difference {
    let path =
        |hops: &[Hop]| link_names(hops.iter().map(|hop| hop.link).collect(), substrate).join(", ");
    let field = format!("links[{}].path", request.demands()[*position].name);
    difference(field, path(&improvement.old), path(&improvement.new))
}
