//! What a switch must do for one entry. `P` is the data plane's own type for a port.

use sidestep_proto::v1::{Path, WireFormat};

use crate::booking::{Booking, ShaperId};
use crate::entry::Refusal;
use crate::lan::{Peer, Site};
use crate::selector::VlanSelector;

/// An entry whose fields are checked and whose names are looked up, ready to be encoded. An ingress
/// has a `shaper` unless the switch has run out of them, and a data plane may ignore it.
#[derive(Clone, Debug, PartialEq)]
pub enum Resolved<P> {
    /// Accept labelled frames on a link's port, and echo hellos with `stamp`, the number that
    /// identifies this end of the link. A missing port is no reason to refuse the entry, because
    /// the agent reports that link as down.
    Link { port: Option<P>, stamp: u32 },
    /// Choose between a protected link and its bypass.
    TunnelHead(TunnelHead<P>),
    /// Forward the frames that are on a bypass.
    TunnelHop(TunnelHop<P>),
    /// Police a tenant's frames, encapsulate them in MPLS, and send them to the next hop.
    MplsIngress {
        path: Path,
        from: Attachment<P>,
        booking: Booking,
        shaper: Option<ShaperId>,
        next_hop: NextHop<P>,
    },
    /// Encapsulate a tenant's frames in VXLAN, and pass them to the head of their LSP. On a hitless
    /// line, number them too.
    VxlanIngress { path: Path, from: Attachment<P>, shaper: Option<ShaperId>, is_hitless: bool },
    /// Pass a copy of each frame that is numbered for the same owner to the head of this LSP, which is
    /// the second path of a hitless line.
    Replica { path: Path },
    /// Police the frames of a VXLAN LSP, and send them to the next hop. On a hitless line, also
    /// eliminate the duplicates among the frames that arrive with the same owner. In a LAN, hold all
    /// the LSPs of the `site` to its send limit.
    VxlanHead {
        path: Path,
        booking: Booking,
        next_hop: NextHop<P>,
        is_hitless: bool,
        site: Option<Site>,
    },
    /// Forward the frames of an LSP that passes through this switch, or deliver them if it ends
    /// here.
    LspHop { path: Path, format: WireFormat, next: Next<P> },
    /// Police and deliver the frames of a pseudowire that has both ends on this switch.
    CrossConnect {
        path: Path,
        format: WireFormat,
        from: Attachment<P>,
        to: Attachment<P>,
        booking: Booking,
        shaper: Option<ShaperId>,
    },
    /// Like `VxlanIngress`, for those of a site's frames that are flooded, or are for an address that
    /// was learnt from this pseudowire.
    SiteIngress { path: Path, from: SiteEnd<P>, shaper: Option<ShaperId>, is_hitless: bool },
    /// Learn the sources of the frames of an LSP that ends here, and deliver them to a site.
    SiteEgress { path: Path, format: WireFormat, to: SiteEnd<P> },
    /// Do both of those, for a pseudowire between two sites on this switch.
    SiteCrossConnect {
        path: Path,
        format: WireFormat,
        from: SiteEnd<P>,
        to: SiteEnd<P>,
        booking: Booking,
        shaper: Option<ShaperId>,
    },
}

/// One end of a LAN's pseudowire.
#[derive(Clone, Debug, PartialEq)]
pub struct SiteEnd<P> {
    pub attachment: Attachment<P>,
    pub site: Site,
    /// The pseudowire, as this site knows it.
    pub peer: Peer,
}

/// The choice that a PLR makes between a protected link and the tunnel around it. The head is
/// installed even if a port is missing, because the rules of the protected LSPs refer to it.
#[derive(Clone, Debug, PartialEq)]
pub struct TunnelHead<P> {
    pub label: u32,
    pub format: WireFormat,
    /// The port of the protected link.
    pub primary: Option<P>,
    /// The port of the tunnel's first link, or the reason why there is none.
    pub bypass: Result<P, Refusal>,
    /// Whether the first link reaches the merge point, so that no label is pushed.
    pub is_last: bool,
    /// Whether the protected link is drained, down, or waiting to be restored.
    pub prefers_bypass: bool,
}

/// A switch between a PLR and its merge point.
#[derive(Clone, Debug, PartialEq)]
pub struct TunnelHop<P> {
    pub label: u32,
    pub format: WireFormat,
    pub port: P,
    /// Whether `port` leads to the merge point, so that the label is popped here.
    pub is_last: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Next<P> {
    Forward(NextHop<P>),
    Deliver(Attachment<P>),
}

#[derive(Clone, Debug, PartialEq)]
pub enum NextHop<P> {
    /// The [`TunnelHead`] with this label chooses the port.
    Protected { tunnel: u32 },
    /// The hop has no bypass, so frames always leave by this port.
    Unprotected(P),
}

/// An attachment circuit: the frames of one port that belong to one pseudowire.
#[derive(Clone, Debug, PartialEq)]
pub struct Attachment<P> {
    pub port: P,
    pub selector: VlanSelector,
    /// The frames that other attachments claim, if the selector is [`VlanSelector::Rest`].
    pub excluded: Vec<VlanSelector>,
}
