//! The addresses that the wire formats fix, and the frames of hellos and probes.
//!
//! A probe has the same headers as a tenant's encapsulated frame, so that the same rules forward
//! it. It differs in one outer address, called its mark, which no tenant can set. That is the IP
//! destination in VXLAN, and the Ethernet source in MPLS. No rule that delivers to a tenant matches
//! a mark.

mod report;

use std::net::Ipv4Addr;

use bytes::{Buf, BufMut};
use sidestep_proto::v1::{self, WireFormat};

pub(crate) use self::report::{Basis, Checkpoint, Counts, Grade, Report};

pub(crate) const IPV4: u16 = 0x0800;
pub(crate) const MPLS: u16 = 0x8847;
pub(crate) const UDP: u8 = 17;
/// This is not VXLAN's usual port, because a Linux VXLAN device could not share that.
pub(crate) const UDP_PORT: u16 = 21331;
/// A [`Report`] has a UDP source port from here up, which tells it from a hello.
const REPORT_PORTS: u16 = 0xc000;
/// The outer Ethernet destination in MPLS. In VXLAN it is the source, with a tunnel's label in its
/// low bits.
pub(crate) const FABRIC_ADDRESS: u64 = 0x0253_5300_0000;
const VNI_BITS: u32 = 24;

/// What VXLAN adds to a tenant's MTU, for a frame with one tag.
pub(crate) const VXLAN_OVERHEAD: u32 = 54;
/// What MPLS adds on a bypass, for a frame with no tag. A link with less to spare is not used.
pub(crate) const MPLS_OVERHEAD: u32 = 22;
const LABEL_BYTES: u32 = 4;
const ETHERNET_HEADER: usize = 14;

/// A mark is one of these two addresses, with some of the bits below. RFC 5737 reserves the first
/// for documentation.
pub(crate) const VXLAN_MARK: u32 = Ipv4Addr::new(192, 0, 2, 0).to_bits();
pub(crate) const MPLS_MARK: u64 = 0x0e53_5300_0000;
/// The far end has looped the frame back.
pub(crate) const RETURNING: u8 = 1;
/// Each switch on the way gives its agent a copy of the frame.
pub(crate) const TRACED: u8 = 2;
pub(crate) const HELLO: u8 = 4;
pub(crate) const DISCOVERY: u8 = 8;

/// Returns the low 24 bits of an LSP's owner, which VXLAN carries as the VNI.
pub(crate) fn vni(path: &v1::Path) -> u32 {
    path.owner as u32 & ((1 << VNI_BITS) - 1)
}

/// Returns the 16 bits of an LSP's owner that do not fit in the VNI.
pub(crate) fn owner_top(path: &v1::Path) -> u16 {
    (path.owner >> VNI_BITS) as u16
}

/// Returns the outer Ethernet destination of an LSP in VXLAN.
pub(crate) fn path_address(path: &v1::Path) -> u64 {
    0x06 << 40 | u64::from(owner_top(path)) << 24 | u64::from(path.label)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Probe {
    pub label: u32,
    pub ping: u32,
    /// A random number, so that only a switch that has received the probe can answer it.
    pub nonce: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Hello {
    /// The stamp of the link end that sent the hello. A stamp is the number by which the controller
    /// identifies one end of a link.
    pub stamp: u32,
    pub mtu: u32,
    pub nonce: u64,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Frame {
    /// A synthetic frame from the far end of a link.
    Report(Report),
    /// A probe on its way out, or on its way back.
    Probe { probe: Probe, returning: bool },
    /// A hello from the far end of a link.
    Hello(Hello),
    /// A hello that has come back, with the stamp of the link end that looped it back.
    Echo(Hello, u32),
    /// A discovery hello, which is never looped back, with the number of the port that it came in
    /// by.
    Discovery { token: u64, port: u32 },
}

impl Probe {
    /// Builds a frame as large as a tenant's largest, so that it fits any link which is used in
    /// this format. A tunnel's probe has the tunnel's label in place of an LSP's.
    pub(crate) fn frame(self, owner: u64, format: WireFormat, traced: bool, mtu: u32) -> Vec<u8> {
        let mark = if traced { TRACED } else { 0 };
        let payload = payload(self.label, self.ping, self.nonce);
        if format == WireFormat::Vxlan {
            let path = v1::Path { label: self.label, owner, tagged: false };
            return in_vxlan(&path, mark, OAM_SOURCE, mtu + VXLAN_OVERHEAD, &payload);
        }
        let mut frame = ethernet(FABRIC_ADDRESS, MPLS_MARK | u64::from(mark), MPLS);
        frame.put_u32(self.label << 12 | 1 << 8 | 0xff);
        frame.extend(payload);
        frame.resize(ETHERNET_HEADER + (mtu + MPLS_OVERHEAD - LABEL_BYTES) as usize, 0);
        frame
    }
}

impl Hello {
    /// The smallest MTU that has room for a hello's headers and payload.
    pub(crate) const LEAST_MTU: u32 = 68;

    pub(crate) fn frame(self) -> Vec<u8> {
        let payload = payload(self.stamp, self.mtu, self.nonce);
        in_vxlan(&v1::Path::default(), HELLO, OAM_SOURCE, self.mtu, &payload)
    }
}

impl Report {
    /// Builds a frame that fills `mtu`, or that is as small as it can be. It looks like a hello that
    /// this end has looped back, so the far switch hands it to its agent and sends nothing in return.
    pub(crate) fn frame(self, mtu: u32) -> Vec<u8> {
        /// Either data plane hands the agent the first 128 bytes of a frame that has that many.
        const LEAST_MTU: u32 = 128 - ETHERNET_HEADER as u32;
        // Each batch has another port, so that the batches try every member of a bond.
        let port = REPORT_PORTS | self.sent_at_micros as u16;
        let (mark, source) = (HELLO | RETURNING, (self.stamp, port));
        in_vxlan(&v1::Path::default(), mark, source, mtu.max(LEAST_MTU), &self.payload())
    }
}

pub(crate) fn discovery_hello(token: u64) -> Vec<u8> {
    in_vxlan(&v1::Path::default(), DISCOVERY, OAM_SOURCE, Hello::LEAST_MTU, &payload(0, 0, token))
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

/// The source address and port of hellos and probes.
const OAM_SOURCE: (u32, u16) = (VXLAN_MARK, UDP_PORT);

/// Builds an OAM frame in VXLAN. The VXLAN header is all zeroes, so no switch would decapsulate it.
fn in_vxlan(
    path: &v1::Path,
    mark: u8,
    (source, port): (u32, u16),
    mtu: u32,
    payload: &[u8],
) -> Vec<u8> {
    let mut ip = [0x4500 << 16 | mtu, 0, 0xff00_0000 | u32::from(UDP) << 16, source, VXLAN_MARK];
    ip[4] |= u32::from(mark);
    let sum: u32 = ip.iter().map(|word| (word >> 16) + (word & 0xffff)).sum();
    ip[2] |= (0xffff - sum % 0xffff) % 0xffff;
    let mut frame = ethernet(path_address(path), FABRIC_ADDRESS, IPV4);
    ip.into_iter().for_each(|word| frame.put_u32(word));
    [port, UDP_PORT, mtu as u16 - 20, 0].into_iter().for_each(|word| frame.put_u16(word));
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
            if headers[19] == HELLO | RETURNING && (&headers[20..]).get_u16() >= REPORT_PORTS {
                return Report::parse(rest).map(Self::Report);
            }
            (headers[19], (&headers[12..]).get_u32())
        };
        let mut payload = rest.get(..16)?;
        let (first, second, nonce) = (payload.get_u32(), payload.get_u32(), payload.get_u64());
        let hello = Hello { stamp: first, mtu: second, nonce };
        Some(match (mark & HELLO != 0, mark & RETURNING != 0) {
            _ if mark & DISCOVERY != 0 => Self::Discovery { token: nonce, port: source },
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
