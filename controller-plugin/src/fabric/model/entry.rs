//! Entries: the units of desired state that a switch is sent, and confirms or refuses.
//!
//! `southbound.proto` describes each kind and its fields. The entries here have keys where the
//! messages have names, so that they can be built and compared without allocating.

use std::sync::Arc;

use sidestep_embedding::internal::{Attachment, Bandwidth};
use sidestep_proto::v1;

use super::ids::{Label, ServiceId};
use super::names::{LinkKey, Name, fnv1a};
use super::site::SiteEnds;
use super::wire_format::WireFormat;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    /// One end of a link. `stamps` holds the [`stamp`] of this end, and then that of the far end.
    /// `avoid` orders the switch to use the link's bypasses instead of the link, and
    /// `avoid_may_lapse` lets the agent drop that order if it loses the controller.
    Link {
        link: Name,
        port: Name,
        avoid: bool,
        avoid_may_lapse: bool,
        stamps: [u32; 2],
        far_end_echoes: Option<bool>,
        line_rate: Option<Bandwidth>,
    },
    /// The start of a bypass tunnel, at the point of local repair (PLR). Here and in `TunnelHop`,
    /// `last` says that `link` leads to the merge point.
    TunnelHead { label: Label, format: WireFormat, protects: LinkKey, link: LinkKey, last: bool },
    /// A transit switch of a bypass tunnel.
    TunnelHop { label: Label, format: WireFormat, link: LinkKey, last: bool },
    /// The first hop of a primary in VXLAN, which takes frames that are already encapsulated.
    PathHead {
        path: Encapsulation,
        bandwidth: Bandwidth,
        burst: u64,
        forward: Forward,
        copy: Option<CopyId>,
        sites: Option<SiteEnds>,
    },
    /// A transit switch of a primary, or its egress. Only the entries at the ends of a LAN's pseudowire
    /// have `sites`.
    PathHop { path: Encapsulation, next: Next, sites: Option<SiteEnds> },
    /// The entry that polices an attachment's frames and sends them into a primary. For the second
    /// copy of a hitless line, it only adds that primary to the first copy's ingress.
    Ingress {
        path: Encapsulation,
        attachment: Arc<Attachment>,
        bandwidth: Bandwidth,
        burst: u64,
        next: Next,
        copy: Option<CopyId>,
        sites: Option<SiteEnds>,
    },
}

/// One of the two copies of a hitless line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CopyId {
    First,
    Second,
}

/// How the frames of one direction of a primary are marked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Encapsulation {
    pub label: Label,
    pub service_id: ServiceId,
    pub format: WireFormat,
    pub tagged: bool,
}

/// The link to send on, and the label of the tunnel that protects it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Forward {
    pub link: LinkKey,
    pub tunnel: Option<Label>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Forward(Forward),
    Deliver(Arc<Attachment>),
}

impl Entry {
    /// Returns an id that stays the same across restarts. An entry replaces the one with the same
    /// id. The id of an ingress therefore depends on its pseudowire and direction, and not on its
    /// label, so that one update moves traffic to a new label.
    pub(crate) fn id(&self) -> u64 {
        match self {
            Self::Link { link, .. } => Self::link_id(link),
            Self::TunnelHead { label, .. } | Self::TunnelHop { label, .. } => id(1, label.0.into()),
            Self::PathHead { path, .. } | Self::PathHop { path, .. } => id(2, path.label.0.into()),
            Self::Ingress { path, copy, .. } => {
                // Both copies of a hitless line have the same service id, which takes 40 bits.
                let is_second = u64::from(*copy == Some(CopyId::Second));
                id(3, is_second << 41 | path.service_id << 1 | path.label.end() as u64)
            }
        }
    }

    pub(crate) fn link_id(link: &str) -> u64 {
        id(0, fnv1a(link.as_bytes()))
    }

    /// Returns the links that a switch needs for this entry. Returns `None` for the entry of a link
    /// itself, and for one that depends on an attachment.
    pub(crate) fn needed_links(&self) -> Option<[LinkKey; 2]> {
        match self {
            Self::TunnelHead { protects, link, .. } => Some([*protects, *link]),
            Self::TunnelHop { link, .. }
            | Self::PathHead { forward: Forward { link, .. }, .. }
            | Self::PathHop { next: Next::Forward(Forward { link, .. }), .. } => Some([*link; 2]),
            Self::Link { .. } | Self::PathHop { .. } | Self::Ingress { .. } => None,
        }
    }

    /// Returns the sites at which the entry's frames start and end, if it is at an end of a LAN's
    /// pseudowire.
    pub(crate) fn lan_path(&self) -> Option<v1::LanPath> {
        let (Self::PathHead { path, sites, .. }
        | Self::PathHop { path, sites, .. }
        | Self::Ingress { path, sites, .. }) = self
        else {
            return None;
        };
        let (sites, start) = (sites.as_ref()?, path.label.end());
        Some(v1::LanPath { from: Some(sites[start]), to: Some(sites[1 - start]) })
    }

    /// Returns `None` for the entry of a link, which serves every format.
    pub(crate) fn format(&self) -> Option<WireFormat> {
        match self {
            Self::Link { .. } => None,
            Self::TunnelHead { format, .. } | Self::TunnelHop { format, .. } => Some(*format),
            Self::PathHead { path, .. }
            | Self::PathHop { path, .. }
            | Self::Ingress { path, .. } => Some(path.format),
        }
    }
}

/// Returns the number that a link's end puts in the hellos that it echoes. It is never 0.
pub(crate) fn stamp(switch: &str, port: &str) -> u32 {
    let hash = fnv1a(format!("{switch}\0{port}").as_bytes());
    ((hash >> 32 ^ hash) as u32).max(1)
}

/// Puts the kind of entry in the top two bits of an id.
fn id(kind: u64, number: u64) -> u64 {
    kind << 62 | number & (u64::MAX >> 2)
}
