//! Reads the fields that several kinds of southbound entry have in common.

use sidestep_proto::v1::{self, HitlessCopy, WireFormat, entry::Kind, next};

use crate::booking::Booking;

/// The reason why an entry is not in place. The controller shows it after the switch's name.
pub type Refusal = String;

pub(crate) const INCOMPLETE: &str =
    "the entry is incomplete, or of a kind that this agent is too old for";

/// Returns the id of the pseudowire that an entry belongs to, or `None` for a link or a tunnel.
pub(crate) fn owner(entry: &v1::Entry) -> Option<u64> {
    path(entry).map(|path| path.owner)
}

pub(crate) fn path(entry: &v1::Entry) -> Option<v1::Path> {
    match entry.kind.as_ref()? {
        Kind::Ingress(ingress) => ingress.path,
        Kind::PathHead(head) => head.path,
        Kind::PathHop(hop) => hop.path,
        Kind::Link(_) | Kind::TunnelHead(_) | Kind::TunnelHop(_) => None,
    }
}

/// Returns the owner and the label of an entry that is the head of one copy of a hitless line, and
/// the copy's booking.
pub(crate) fn hitless_head(entry: &v1::Entry) -> Option<((u64, u32), Booking)> {
    let Kind::PathHead(head) = entry.kind.as_ref()? else { return None };
    let path = head.path.filter(|_| head.copy() != HitlessCopy::Unspecified)?;
    Some(((path.owner, path.label), Booking::of_head(head)))
}

/// Returns the attachment by which an entry takes a tenant's frames in.
pub(crate) fn ingress_attachment(entry: &v1::Entry) -> Option<&v1::Attachment> {
    let Kind::Ingress(ingress) = entry.kind.as_ref()? else { return None };
    ingress.attachment.as_ref().or(ingress.site_attachment.as_ref())
}

/// Returns the attachment by which an entry hands frames to a tenant.
pub(crate) fn egress_attachment(entry: &v1::Entry) -> Option<&v1::Attachment> {
    let next = match entry.kind.as_ref()? {
        Kind::Ingress(v1::Ingress { next, .. }) | Kind::PathHop(v1::PathHop { next, .. }) => next,
        _ => return None,
    };
    let next::Kind::Deliver(to) = next.as_ref()?.kind.as_ref()? else { return None };
    Some(to)
}

pub(crate) fn attachments(entry: &v1::Entry) -> impl Iterator<Item = &v1::Attachment> {
    ingress_attachment(entry).into_iter().chain(egress_attachment(entry))
}

/// Gives each port of an entry its canonical spelling, so that claims on one port compare equal.
pub(crate) fn canonicalise_ports(entry: &mut v1::Entry) {
    let canonicalise = |port: &mut String| *port = sidestep_port::canonical(port);
    let (from, next) = match &mut entry.kind {
        Some(Kind::Link(end)) => return canonicalise(&mut end.port),
        Some(Kind::Ingress(ingress)) => (
            ingress.attachment.as_mut().or(ingress.site_attachment.as_mut()),
            ingress.next.as_mut(),
        ),
        Some(Kind::PathHop(hop)) => (None, hop.next.as_mut()),
        _ => return,
    };
    if let Some(from) = from {
        canonicalise(&mut from.port);
    }
    if let Some(next::Kind::Deliver(to)) = next.and_then(|next| next.kind.as_mut()) {
        canonicalise(&mut to.port);
    }
}

/// What a probe tests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProbeTarget {
    /// A bypass tunnel, or one copy of a hitless line. No tenant would notice its failure, so its
    /// network's status waits for its probes.
    Protection,
    Lsp,
}

/// An LSP or a tunnel that starts at this switch.
pub struct Origin {
    pub entry: u64,
    /// The label and the owner. A tunnel has only a label.
    pub path: v1::Path,
    pub format: WireFormat,
    /// This is `None` if the LSP also ends here, so that there is nothing to probe.
    pub target: Option<ProbeTarget>,
}

impl Origin {
    pub(crate) fn of(entry: &v1::Entry) -> Option<Self> {
        let format = entry.wire_format();
        let (path, target) = match entry.kind.as_ref()? {
            Kind::TunnelHead(head) => (
                v1::Path { label: head.label, ..Default::default() },
                Some(ProbeTarget::Protection),
            ),
            Kind::PathHead(head) if head.copy() != HitlessCopy::Unspecified => {
                (head.path?, Some(ProbeTarget::Protection))
            }
            Kind::PathHead(head) => (head.path?, Some(ProbeTarget::Lsp)),
            Kind::Ingress(ingress) => match ingress.next.as_ref()?.kind.as_ref()? {
                next::Kind::Deliver(_) => (ingress.path?, None),
                // In VXLAN, the LSP starts at a separate `PathHead` entry.
                next::Kind::Forward(_) if format == WireFormat::Vxlan => return None,
                next::Kind::Forward(_) => (ingress.path?, Some(ProbeTarget::Lsp)),
            },
            _ => return None,
        };
        Some(Self { entry: entry.id, path, format, target })
    }
}
