//! The addresses that the wire formats fix, and the frames of hellos and probes.
//!
//! A probe has the headers of a tenant's wrapped frame, so that the same rules take it. It differs
//! in one outer address, its mark, which no tenant can set: in VXLAN the IP destination, and in MPLS
//! the Ethernet source. No rule that delivers to a tenant matches a mark.

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use sidestep_proto::v1::{self, WireFormat};

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const MPLS: u16 = 0x8847;
pub(crate) const UDP: u8 = 17;
/// Not VXLAN's usual port, which a Linux VXLAN device could not share.
pub(crate) const UDP_PORT: u16 = 21331;
/// In MPLS the destination. In VXLAN the source, with the tunnel's label in its low bits.
pub(crate) const FABRIC_ADDRESS: u64 = 0x0253_5300_0000;
pub(crate) const VNI_BITS: u32 = 24;

/// What VXLAN adds to a tenant's MTU, for a frame with one tag.
pub(crate) const VXLAN_OVERHEAD: u32 = 54;
/// What MPLS adds on a bypass, for a frame with no tag. A link with less to spare is not used.
pub(crate) const MPLS_OVERHEAD: u32 = 22;
const LABEL_BYTES: u32 = 4;
const ETHERNET_HEADER: usize = 14;

/// Marks are these addresses, with some of the bits below. RFC 5737 keeps the first from any use.
pub(crate) const VXLAN_MARK: u32 = Ipv4Addr::new(192, 0, 2, 0).to_bits();
pub(crate) const MPLS_MARK: u64 = 0x0e53_5300_0000;
/// The far end has turned it round.
pub(crate) const RETURNING: u8 = 1;
/// Each switch on the way gives its agent a copy.
pub(crate) const TRACED: u8 = 2;
pub(crate) const HELLO: u8 = 4;
pub(crate) const GREETING: u8 = 8;

/// The Ethernet destination of a path in VXLAN.
pub(crate) fn path_address(path: &v1::Path) -> u64 {
    0x06 << 40 | (path.owner >> VNI_BITS & 0xffff) << 24 | u64::from(path.label)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Probe {
    pub label: u32,
    pub ping: u32,
    /// Random, so that only a switch that has had the probe can answer it.
    pub nonce: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    /// Of the link end that sent it.
    pub stamp: u32,
    pub mtu: u32,
    pub nonce: u64,
}

/// A hello for discovery. It is not sent back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Greeting {
    pub token: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Frame {
    Probe {
        probe: Probe,
        returning: bool,
    },
    Hello(Hello),
    /// A hello that has come back, with the stamp of the link end that turned it round.
    Echo(Hello, u32),
    /// With the number of the port that it came in by.
    Greeting(Greeting, u32),
}

impl Probe {
    /// As large as the format's overhead allows, so it fits on any link that is used in that format.
    /// A tunnel's probe has its label in place of a path's.
    pub(crate) fn frame(
        self,
        owner: u64,
        format: WireFormat,
        traced: bool,
        tenant_mtu: u32,
    ) -> Vec<u8> {
        let mark = if traced { TRACED } else { 0 };
        let payload = payload(self.label, self.ping, self.nonce);
        if format == WireFormat::Vxlan {
            let path = v1::Path { label: self.label, owner, tagged: false };
            return in_vxlan(path_address(&path), mark, tenant_mtu + VXLAN_OVERHEAD, payload);
        }
        let mut frame = ethernet(FABRIC_ADDRESS, MPLS_MARK | u64::from(mark), MPLS);
        frame.put_u32(self.label << 12 | 1 << 8 | 0xff);
        frame.extend(payload);
        frame.resize(ETHERNET_HEADER + (tenant_mtu + MPLS_OVERHEAD - LABEL_BYTES) as usize, 0);
        frame
    }
}

impl Hello {
    /// The least that has room for its headers and its payload.
    pub(crate) const LEAST_MTU: u32 = 68;

    pub(crate) fn frame(self) -> Vec<u8> {
        let payload = payload(self.stamp, self.mtu, self.nonce);
        in_vxlan(path_address(&v1::Path::default()), HELLO, self.mtu, payload)
    }
}

impl Greeting {
    pub(crate) fn frame(self) -> Vec<u8> {
        let destination = path_address(&v1::Path::default());
        in_vxlan(destination, GREETING, Hello::LEAST_MTU, payload(0, 0, self.token))
    }
}

fn payload(first: u32, second: u32, nonce: u64) -> [u8; 16] {
    (u128::from(first) << 96 | u128::from(second) << 64 | u128::from(nonce)).to_be_bytes()
}

fn ethernet(destination: u64, source: u64, ethertype: u16) -> Vec<u8> {
    let mut frame = Vec::new();
    frame.put_uint(destination, 6);
    frame.put_uint(source, 6);
    frame.put_u16(ethertype);
    frame
}

/// Its VXLAN header is all zeroes, which no switch would unwrap.
fn in_vxlan(destination: u64, mark: u8, mtu: u32, payload: [u8; 16]) -> Vec<u8> {
    let mut ip =
        [0x4500 << 16 | mtu, 0, 0xff00_0000 | u32::from(UDP) << 16, VXLAN_MARK, VXLAN_MARK];
    ip[4] |= u32::from(mark);
    let sum: u32 = ip.iter().map(|word| (word >> 16) + (word & 0xffff)).sum();
    ip[2] |= (0xffff - sum % 0xffff) % 0xffff;
    let mut frame = ethernet(destination, FABRIC_ADDRESS, IPV4);
    ip.into_iter().for_each(|word| frame.put_u32(word));
    [UDP_PORT, UDP_PORT, mtu as u16 - 20, 0].into_iter().for_each(|word| frame.put_u16(word));
    frame.put_u64(0);
    frame.extend(payload);
    frame.resize(ETHERNET_HEADER + mtu as usize, 0);
    frame
}

impl Frame {
    /// Reads a frame that a rule has matched by its mark.
    pub(crate) fn parse(frame: &[u8]) -> Option<Self> {
        let mut rest = frame.get(ETHERNET_HEADER - 2..)?;
        let (mark, source) = if rest.try_get_u16().ok()? == MPLS {
            while rest.try_get_u32().ok()? & 1 << 8 == 0 {}
            (frame[11], 0)
        } else {
            let headers = rest.split_off(..36)?;
            (headers[19], (&headers[12..]).get_u32())
        };
        let mut payload = rest.get(..16)?;
        let (first, second, nonce) = (payload.get_u32(), payload.get_u32(), payload.get_u64());
        let hello = Hello { stamp: first, mtu: second, nonce };
        Some(match (mark & HELLO != 0, mark & RETURNING != 0) {
            _ if mark & GREETING != 0 => Self::Greeting(Greeting { token: nonce }, source),
            (true, false) => Self::Hello(hello),
            (true, true) => Self::Echo(hello, source),
            (false, returning) => {
                Self::Probe { probe: Probe { label: first, ping: second, nonce }, returning }
            }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_is_full_size_and_no_piece_of_one_is_misread() {
        let probe = Probe { label: 77, ping: 3, nonce: u64::MAX - 5 };
        for (format, size, head) in [(WireFormat::Vxlan, 1568, 66), (WireFormat::Mpls, 1532, 34)] {
            let frame = probe.frame(9, format, true, 1500);
            assert_eq!(frame.len(), size);
            for length in 0..=size {
                let expected = (length >= head).then_some(Frame::Probe { probe, returning: false });
                assert_eq!(Frame::parse(&frame[..length]), expected);
            }
        }
    }
}
