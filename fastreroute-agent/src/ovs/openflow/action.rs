//! Fields and actions, and how they are written on the wire.

use std::net::Ipv4Addr;

use bytes::BufMut;

use super::id::GroupId;
use super::learn::Learn;
use super::subfield::Subfield;

pub(super) const NICIRA: u32 = 0x2320;
const TAG_PRIORITY: Subfield = Subfield::VLAN_TCI.part(13, 3);
const SAVED_PRIORITY: Subfield = Subfield::register(0).part(0, 3);

/// The controller id with which a connection receives the frames of [`Action::ToAgent`], so that no
/// other controller does.
#[derive(Clone, Copy, Debug)]
pub(crate) enum ControllerId {
    Vtep = 0x5353,
    Probes = 0x5354,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Field {
    InPort(u32),
    Metadata(u64),
    /// Matches a value in a register, or in a part of one.
    Register(Subfield, u32),
    /// The kernel's mark on a packet, which no frame from outside can set.
    Mark(u32),
    TunnelId(u64),
    TunnelSrc(Ipv4Addr),
    TunnelDst(Ipv4Addr),
    EthDst(u64),
    EthSrc(u64),
    /// Matches the source address under a mask.
    EthSrcMasked(u64, u64),
    EthDstMasked(u64, u64),
    EthType(u16),
    Vlan(u16),
    /// Matches a tag with any id.
    AnyVlan,
    /// Matches a frame with no tag.
    NoVlan,
    /// Matches `size` VLAN ids from `first` on. `size` is a power of two, and `first` is a multiple
    /// of it.
    VlanBlock {
        first: u16,
        size: u16,
    },
    IpProto(u8),
    IpSrc(Ipv4Addr),
    IpDst(Ipv4Addr),
    /// Matches the destination address under a mask.
    IpDstMasked(Ipv4Addr, u32),
    UdpDst(u16),
    ArpOp(u16),
    ArpSenderIp(Ipv4Addr),
    ArpTargetIp(Ipv4Addr),
    ArpSenderMac(u64),
    ArpTargetMac(u64),
    MplsLabel(u32),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PacketType {
    Ethernet = 0,
    Mpls = 0x1_8847,
    Nsh = 0x1_894f,
    /// Tells `Decap` to take the inner type from the header that it removes.
    Inner = 0xfffe,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    Output(u32),
    ToAgent(ControllerId),
    Group(GroupId),
    /// Gives the frame the priority of the class 1:N+1, by which an `htb` qdisc picks its queue.
    SetQueue(u32),
    /// Looks the frame up in this table.
    Resubmit(u8),
    /// Looks a copy of the frame up in this table, so that the actions after this one see no change.
    ResubmitCopy(u8),
    Set(Field),
    Load(Subfield, u32),
    /// Copies the first subfield to the second.
    Move(Subfield, Subfield),
    Learn(Learn),
    PushVlan,
    PopVlan,
    /// Copies the outer tag's priority to register 0, which starts at 0 for each frame.
    SavePriority,
    /// Copies register 0 to the outer tag's priority.
    RestorePriority,
    PushMpls,
    PopMpls,
    SetMplsTtl(u8),
    DecMplsTtl,
    DecIpTtl,
    Encap(PacketType),
    Decap(PacketType),
    /// Lets a frame leave by the port that it came in on.
    ForgetInPort,
    /// Sets the lowest bit of the Ethernet source address.
    SetEthSrcBit,
    /// Sets the lowest bit of the IP destination address.
    SetIpDstBit,
}

/// Writes a type, a length and a value, padded to eight bytes.
pub(super) fn put_tlv(out: &mut Vec<u8>, kind: u16, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u16(kind);
    out.put_u16(0);
    value(out);
    let length = (out.len() - start).next_multiple_of(8);
    out.resize(start + length, 0);
    out[start + 2..start + 4].copy_from_slice(&(length as u16).to_be_bytes());
}

/// Writes a match. Unlike other lengths, that of a match leaves its padding out.
pub(super) fn put_match(out: &mut Vec<u8>, fields: &[Field]) {
    let mut encoded = Vec::new();
    fields.iter().for_each(|field| field.put(&mut encoded));
    let length = 4 + encoded.len();
    out.put_u16(1);
    out.put_u16(length as u16);
    out.extend(encoded);
    out.put_bytes(0, length.next_multiple_of(8) - length);
}

impl Field {
    fn put(self, out: &mut Vec<u8>) {
        const VLAN_PRESENT: u64 = 0x1000;
        // The class and the number, as they stand in a field's header.
        let standard = |number: u32| 0x8000 << 16 | number << 9;
        let nicira = |number: u32| 1 << 16 | number << 9;
        let bits = |address: Ipv4Addr| u64::from(address.to_bits());
        let (field, bytes, value) = match self {
            Self::InPort(port) => (standard(0), 4, port.into()),
            Self::Metadata(value) => (standard(2), 8, value),
            Self::Register(it, value) => (it.header & !0xff, 4, u64::from(value) << it.offset),
            Self::Mark(mark) => (nicira(33), 4, mark.into()),
            Self::TunnelId(id) => (standard(38), 8, id),
            Self::TunnelSrc(address) => (nicira(31), 4, bits(address)),
            Self::TunnelDst(address) => (nicira(32), 4, bits(address)),
            Self::EthDst(address) | Self::EthDstMasked(address, _) => (standard(3), 6, address),
            Self::EthSrc(address) | Self::EthSrcMasked(address, _) => (standard(4), 6, address),
            Self::EthType(kind) => (standard(5), 2, kind.into()),
            Self::Vlan(vlan) | Self::VlanBlock { first: vlan, .. } => {
                (standard(6), 2, VLAN_PRESENT | u64::from(vlan))
            }
            Self::AnyVlan => (standard(6), 2, VLAN_PRESENT),
            Self::NoVlan => (standard(6), 2, 0),
            Self::IpProto(protocol) => (standard(10), 1, protocol.into()),
            Self::IpSrc(address) => (standard(11), 4, bits(address)),
            Self::IpDst(address) | Self::IpDstMasked(address, _) => {
                (standard(12), 4, bits(address))
            }
            Self::UdpDst(port) => (standard(16), 2, port.into()),
            Self::ArpOp(operation) => (standard(21), 2, operation.into()),
            Self::ArpSenderIp(address) => (standard(22), 4, bits(address)),
            Self::ArpTargetIp(address) => (standard(23), 4, bits(address)),
            Self::ArpSenderMac(address) => (standard(24), 6, address),
            Self::ArpTargetMac(address) => (standard(25), 6, address),
            Self::MplsLabel(label) => (standard(34), 4, label.into()),
        };
        let mask = match self {
            Self::EthSrcMasked(_, mask) | Self::EthDstMasked(_, mask) => Some(mask),
            Self::IpDstMasked(_, mask) => Some(mask.into()),
            Self::Register(it, _) if it.bits < 32 => Some(((1 << it.bits) - 1) << it.offset),
            Self::AnyVlan => Some(VLAN_PRESENT),
            Self::VlanBlock { size, .. } => Some(2 * VLAN_PRESENT - u64::from(size)),
            _ => None,
        };
        out.put_u32(if mask.is_some() { field | 1 << 8 | (2 * bytes) } else { field | bytes });
        for word in [value].into_iter().chain(mask) {
            out.put_uint(word, bytes as usize);
        }
    }
}

pub(super) fn encode_actions(actions: &[Action]) -> Vec<u8> {
    let mut encoded = Vec::new();
    actions.iter().for_each(|action| action.put(&mut encoded));
    encoded
}

impl Action {
    fn put(self, out: &mut Vec<u8>) {
        match self {
            Self::Output(port) => put_tlv(out, 0, |out| {
                out.put_u32(port);
                out.put_u16(0); // max_len
            }),
            Self::SetMplsTtl(ttl) => put_tlv(out, 15, |out| out.put_u8(ttl)),
            Self::DecMplsTtl => put_tlv(out, 16, |_| ()),
            Self::PushVlan => put_tlv(out, 17, |out| out.put_u16(0x8100)),
            Self::PopVlan => put_tlv(out, 18, |_| ()),
            Self::SavePriority => put_move(out, TAG_PRIORITY, SAVED_PRIORITY),
            Self::RestorePriority => put_move(out, SAVED_PRIORITY, TAG_PRIORITY),
            Self::PushMpls => put_tlv(out, 19, |out| out.put_u16(0x8847)),
            Self::PopMpls => put_tlv(out, 20, |out| out.put_u16(0x8847)),
            Self::SetQueue(queue) => put_tlv(out, 21, |out| out.put_u32(queue)),
            Self::Group(group) => put_tlv(out, 22, |out| out.put_u32(group.0)),
            Self::DecIpTtl => put_tlv(out, 24, |_| ()),
            Self::Set(field) => put_tlv(out, 25, |out| field.put(out)),
            // NXAST_CONTROLLER, with the frame's first 128 bytes, and "action" as the reason.
            Self::ToAgent(controller_id) => {
                let [high, low] = (controller_id as u16).to_be_bytes();
                put_extension(out, 20, &[0, 128, high, low, 1])
            }
            // NXAST_RESUBMIT_TABLE, with the arrival port as it is.
            Self::Resubmit(table) => put_extension(out, 14, &[0xff, 0xf8, table]),
            // NXAST_CLONE, whose actions follow six bytes of padding.
            Self::ResubmitCopy(table) => put_extension(
                out,
                42,
                &[vec![0; 6], encode_actions(&[Self::Resubmit(table)])].concat(),
            ),
            Self::Load(field, value) => put_load(out, field, value.into()),
            Self::Move(from, to) => put_move(out, from, to),
            Self::Learn(learn) => put_extension(out, 45, &learn.body()),
            Self::ForgetInPort => put_load(out, Subfield::IN_PORT, 0),
            Self::SetEthSrcBit => put_load(out, Subfield::ETH_SRC.part(0, 1), 1),
            Self::SetIpDstBit => put_load(out, Subfield::IP_DST.part(0, 1), 1),
            // NXAST_ENCAP, with the property that picks NSH's 8-byte form (metadata type 2).
            Self::Encap(PacketType::Nsh) => {
                put_extension(out, 46, &[0, 0, 0, 1, 0x89, 0x4f, 0, 4, 1, 5, 2])
            }
            Self::Encap(header) => put_extension(out, 46, &(header as u64).to_be_bytes()[2..]),
            Self::Decap(inner) => put_extension(out, 47, &(inner as u64).to_be_bytes()[2..]),
        }
    }
}

/// NXAST_REG_LOAD.
fn put_load(out: &mut Vec<u8>, Subfield { header, offset, bits }: Subfield, value: u64) {
    let place = offset << 6 | (bits - 1);
    let load = [&place.to_be_bytes()[..], &header.to_be_bytes(), &value.to_be_bytes()];
    put_extension(out, 7, &load.concat());
}

/// NXAST_REG_MOVE.
fn put_move(out: &mut Vec<u8>, from: Subfield, to: Subfield) {
    let mut value = Vec::new();
    [from.bits, from.offset, to.offset].into_iter().for_each(|word| value.put_u16(word));
    [from.header, to.header].into_iter().for_each(|field| value.put_u32(field));
    put_extension(out, 6, &value);
}

fn put_extension(out: &mut Vec<u8>, subtype: u16, value: &[u8]) {
    put_tlv(out, 0xffff, |out| {
        out.put_u32(NICIRA);
        out.put_u16(subtype);
        out.put_slice(value);
    });
}
