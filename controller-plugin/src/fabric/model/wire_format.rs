//! The two wire formats, and the bytes that each adds to a tenant's frame.

pub(crate) const ETHERNET_HEADER: u32 = 14;
pub(crate) const VLAN_TAG: u32 = 4;
const MPLS_LABEL: u32 = 4;
/// The IP, UDP and VXLAN headers.
const VXLAN_HEADERS: u32 = 20 + 8 + 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) enum WireFormat {
    #[default]
    Mpls,
    Vxlan,
}

impl WireFormat {
    /// Returns the size of the headers before the tenant's frame, for a stack of this many labels.
    pub(crate) fn headers(self, labels: u32) -> u32 {
        match self {
            Self::Mpls => labels * MPLS_LABEL,
            Self::Vxlan => VXLAN_HEADERS,
        }
    }

    /// Returns by how much a link's MTU must exceed the tenant's, on a bypass too. The figure for
    /// MPLS is for a frame with no VLAN tag.
    pub(crate) fn overhead(self) -> u32 {
        let tag = if self == Self::Vxlan { VLAN_TAG } else { 0 };
        self.headers(2) + ETHERNET_HEADER + tag
    }
}

/// The headers that an LSP's frames get. An LSP with other headers needs other labels.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Framing {
    pub format: WireFormat,
    /// Whether the frames have the sequence numbers of a hitless line.
    pub is_numbered: bool,
}

/// The operator's settings that bear on the choice of a wire format.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FormatPolicy {
    pub mpls_only: bool,
    /// The MTU that every link must offer to tenants.
    pub tenant_mtu: u32,
}

impl FormatPolicy {
    /// Returns the least MTU that a link needs for a format.
    pub(crate) fn link_mtu(self, format: WireFormat) -> u32 {
        self.tenant_mtu + format.overhead()
    }
}
