//! Desired state, as it goes to a switch.

use sidestep_proto::v1::{self, entry::Kind};

use super::network::attachment;
use crate::fabric::{Entry, Next, Update};
use crate::store::Leader;

pub(crate) fn update(update: Update, Leader { cluster, epoch }: Leader) -> v1::StateUpdate {
    let Update { version, whole, entries, removed } = update;
    let entries = entries.iter().map(|entry| v1::Entry { id: entry.id(), kind: Some(kind(entry)) });
    v1::StateUpdate {
        version,
        whole,
        entries: entries.collect(),
        removed,
        leader: Some(v1::Leader { cluster, epoch }),
    }
}

fn kind(entry: &Entry) -> Kind {
    match entry {
        Entry::Link { link, port, avoid } => Kind::Link(v1::LinkEnd {
            link: link.to_string(),
            port: port.to_string(),
            avoid: *avoid,
        }),
        Entry::TunnelHead { label, protects, link, last } => Kind::TunnelHead(v1::TunnelHead {
            label: label.0,
            protects: protects.to_string(),
            link: link.to_string(),
            last: *last,
        }),
        Entry::TunnelHop { label, link, last } => {
            Kind::TunnelHop(v1::TunnelHop { label: label.0, link: link.to_string(), last: *last })
        }
        Entry::PathHop { label, owner, next } => Kind::PathHop(v1::PathHop {
            path: Some(v1::Path { label: label.0, owner: *owner }),
            next: Some(next_step(next)),
        }),
        Entry::Ingress { label, owner, attachment: from, bandwidth, next } => {
            Kind::Ingress(v1::Ingress {
                path: Some(v1::Path { label: label.0, owner: *owner }),
                attachment: Some(attachment(from)),
                bandwidth_bps: bandwidth.0,
                next: Some(next_step(next)),
            })
        }
    }
}

fn next_step(next: &Next) -> v1::Next {
    let kind = match next {
        Next::Forward { link, tunnel } => v1::next::Kind::Forward(v1::Forward {
            link: link.to_string(),
            tunnel: tunnel.map(|label| label.0),
        }),
        Next::Deliver(to) => v1::next::Kind::Deliver(attachment(to)),
    };
    v1::Next { kind: Some(kind) }
}
