//! One thing for one switch to do. `southbound.proto` describes each kind.

use std::sync::Arc;

use sidestep_embedding::{Attachment, Bandwidth};

use super::Name;
use super::labels::Label;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Entry {
    Link {
        link: Name,
        port: Name,
        avoid: bool,
    },
    TunnelHead {
        label: Label,
        protects: Name,
        link: Name,
        last: bool,
    },
    TunnelHop {
        label: Label,
        link: Name,
        last: bool,
    },
    PathHop {
        label: Label,
        owner: u64,
        next: Next,
    },
    Ingress {
        label: Label,
        owner: u64,
        attachment: Arc<Attachment>,
        bandwidth: Bandwidth,
        next: Next,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Next {
    Forward { link: Name, tunnel: Option<Label> },
    Deliver(Arc<Attachment>),
}

impl Entry {
    /// The same after a restart, and for an entry that takes this one's place.
    pub(crate) fn id(&self) -> u64 {
        let (kind, number) = match self {
            Self::Link { link, .. } => (0, fnv(link)),
            Self::TunnelHead { label, .. } | Self::TunnelHop { label, .. } => (1, label.0.into()),
            Self::PathHop { label, .. } => (2, label.0.into()),
            Self::Ingress { label, owner, .. } => (3, owner << 1 | u64::from(label.0 & 1)),
        };
        kind << 62 | number & (u64::MAX >> 2)
    }
}

fn fnv(text: &str) -> u64 {
    text.bytes().fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3)
    })
}
