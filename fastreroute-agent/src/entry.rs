//! An entry's fields, with the checks that any data plane makes of them.

use sidestep_proto::v1::{self, entry::Kind};

const LABELS: std::ops::Range<u32> = 16..1 << 20;
pub(crate) const INCOMPLETE: &str =
    "the entry is incomplete, or of a kind that this agent is too old for";

/// The error is the reason to refuse an entry.
pub(crate) type Result<T> = std::result::Result<T, String>;

pub(crate) fn label(label: u32) -> Result<u32> {
    LABELS.contains(&label).then_some(label).ok_or_else(|| format!("{label} is not a usable label"))
}

pub(crate) fn path(path: &Option<v1::Path>) -> Result<&v1::Path> {
    let path = path.as_ref().ok_or(INCOMPLETE)?;
    label(path.label).map(|_| path)
}

pub(crate) fn next(next: &Option<v1::Next>) -> Result<&v1::next::Kind> {
    Ok(next.as_ref().and_then(|next| next.kind.as_ref()).ok_or(INCOMPLETE)?)
}

/// `None`: the entry is not part of a path.
pub(crate) fn owner(entry: &v1::Entry) -> Option<u64> {
    let path = match entry.kind.as_ref()? {
        Kind::Ingress(ingress) => ingress.path,
        Kind::PathHead(head) => head.path,
        Kind::PathHop(hop) => hop.path,
        Kind::Link(_) | Kind::TunnelHead(_) | Kind::TunnelHop(_) => None,
    };
    path.map(|path| path.owner)
}

/// The owner, the attachment that frames come in by, and the one that they leave by.
pub(crate) fn attachments(kind: &Option<Kind>) -> (u64, [Option<&v1::Attachment>; 2]) {
    let (path, from, next) = match kind {
        Some(Kind::Ingress(ingress)) => {
            (ingress.path, ingress.attachment.as_ref(), ingress.next.as_ref())
        }
        Some(Kind::PathHop(hop)) => (hop.path, None, hop.next.as_ref()),
        _ => (None, None, None),
    };
    let to = match next.and_then(|next| next.kind.as_ref()) {
        Some(v1::next::Kind::Deliver(to)) => Some(to),
        _ => None,
    };
    (path.unwrap_or_default().owner, [from, to])
}

/// Gives each port of an entry its canonical spelling, so that claims on one port compare equal.
pub(crate) fn canonicalise_ports(entry: &mut v1::Entry) {
    let canonicalise = |port: &mut String| *port = sidestep_port::canonical(port);
    let (from, next) = match &mut entry.kind {
        Some(Kind::Link(end)) => return canonicalise(&mut end.port),
        Some(Kind::Ingress(ingress)) => (ingress.attachment.as_mut(), ingress.next.as_mut()),
        Some(Kind::PathHop(hop)) => (None, hop.next.as_mut()),
        _ => return,
    };
    if let Some(from) = from {
        canonicalise(&mut from.port);
    }
    if let Some(v1::next::Kind::Deliver(to)) = next.and_then(|next| next.kind.as_mut()) {
        canonicalise(&mut to.port);
    }
}
