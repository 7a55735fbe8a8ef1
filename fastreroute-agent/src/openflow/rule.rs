//! Flows, groups and meters, and how they are written on the wire.

use bytes::BufMut;

/// Flows carry these bits in their cookie, and groups and meters in their id. All else on the
/// switch is somebody else's.
pub(super) const COOKIE: u64 = 0x5353 << 48;
pub(super) const COOKIE_MASK: u64 = 0xffff << 48;
const ID: u32 = 0x533 << 20;
const ID_MASK: u32 = 0xfff << 20;

/// The id of a group that is no tunnel's, as label 0 is reserved.
pub(super) const ALWAYS_ALIVE: u32 = ID;
pub(super) const ANY: u32 = u32::MAX;
const NICIRA: u32 = 0x2320;

/// In the order in which rules can be deleted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum RuleId {
    /// A digest of the flow, so that reading cookies back tells which flows are in place.
    Flow(u64),
    Group(u32),
    Meter(u32),
}

impl RuleId {
    pub(super) fn is_ours(self) -> bool {
        match self {
            Self::Flow(cookie) => cookie & COOKIE_MASK == COOKIE,
            Self::Group(id) | Self::Meter(id) => id & ID_MASK == ID,
        }
    }
}

/// A rule in its wire form.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub id: RuleId,
    /// A flow's table and priority.
    pub(super) place: (u8, u16),
    /// Match and instructions, buckets, or bands.
    pub(super) body: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Field {
    InPort(u32),
    Metadata(u64),
    EthDst(u64),
    EthSrc(u64),
    EthType(u16),
    Vlan(u16),
    MplsLabel(u32),
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PacketType {
    Ethernet = 0,
    Mpls = 0x1_8847,
    Nsh = 0x1_894f,
    /// For `Decap`: whatever the header says is inside.
    Inner = 0xfffe,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Action {
    Output(u32),
    /// The group of the tunnel with this label.
    Group(u32),
    Set(Field),
    PushVlan,
    PopVlan,
    PushMpls,
    PopMpls,
    SetMplsTtl(u8),
    DecMplsTtl,
    Encap(PacketType),
    Decap(PacketType),
    /// Lets a frame leave by the port that it came in on.
    ForgetInPort,
}

#[derive(Default)]
pub(crate) struct Flow {
    pub table: u8,
    pub priority: u16,
    pub matches: Vec<Field>,
    /// The meter of the path with this label.
    pub meter: Option<u32>,
    pub actions: Vec<Action>,
    pub goto: Option<u8>,
}

#[derive(Clone)]
pub(crate) struct Bucket {
    /// `None`: the bucket is always alive, which needs [`Rule::always_alive`].
    pub watch_port: Option<u32>,
    pub actions: Vec<Action>,
}

impl Rule {
    /// `salt` keeps equal flows of different entries apart.
    pub(crate) fn flow(flow: &Flow, salt: u64) -> Self {
        let mut body = Vec::with_capacity(256);
        put_match(&mut body, &flow.matches);
        if let Some(label) = flow.meter {
            put_tlv(&mut body, 6, |out| out.put_u32(ID | label));
        }
        put_tlv(&mut body, 4, |out| {
            out.put_u32(0);
            flow.actions.iter().for_each(|action| action.put(out));
        });
        if let Some(table) = flow.goto {
            put_tlv(&mut body, 1, |out| out.put_u8(table));
        }
        let place =
            [u64::from(flow.table) << 16 | u64::from(flow.priority), salt].map(u64::to_be_bytes);
        let hash = digest(place.as_flattened().iter().chain(&body));
        Self {
            id: RuleId::Flow(COOKIE | (hash ^ hash >> 48) & !COOKIE_MASK),
            place: (flow.table, flow.priority),
            body,
        }
    }

    /// A fast-failover group: the first bucket whose port is alive takes the frame.
    pub(crate) fn failover_group(label: u32, buckets: &[Bucket]) -> Self {
        let mut body = Vec::new();
        for bucket in buckets {
            let mut actions = Vec::new();
            bucket.actions.iter().for_each(|action| action.put(&mut actions));
            body.put_u16(16 + actions.len() as u16);
            body.put_u16(0); // weight
            body.put_u32(bucket.watch_port.unwrap_or(ANY));
            body.put_u32(if bucket.watch_port.is_some() { ANY } else { ALWAYS_ALIVE });
            body.put_u32(0);
            body.extend(actions);
        }
        Self { id: RuleId::Group(ID | label), place: (0, 0), body }
    }

    /// A fast-failover bucket must watch something. This group, with one empty bucket that watches
    /// nothing, never dies.
    pub(crate) fn always_alive() -> Self {
        let body = [16 << 16, ANY, ANY, 0].map(u32::to_be_bytes).concat();
        Self { id: RuleId::Group(ALWAYS_ALIVE), place: (0, 0), body }
    }

    /// A meter that drops what is over its rate.
    pub(crate) fn meter(label: u32, kbit_per_second: u32, burst_kbit: u32) -> Self {
        let mut body = Vec::new();
        put_tlv(&mut body, 1, |out| {
            out.put_u32(kbit_per_second);
            out.put_u32(burst_kbit);
        });
        Self { id: RuleId::Meter(ID | label), place: (0, 0), body }
    }

    /// Tells two versions of one rule apart.
    pub(crate) fn version(&self) -> u64 {
        version(self.id, &self.body)
    }
}

pub(super) fn version(id: RuleId, body: &[u8]) -> u64 {
    if let RuleId::Flow(cookie) = id { cookie } else { digest(body) }
}

/// FNV-1a, which unlike the standard hasher is the same in every release.
fn digest<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> u64 {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, step)
}

/// A type, a length and a value, padded to eight bytes.
fn put_tlv(out: &mut Vec<u8>, kind: u16, value: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    out.put_u16(kind);
    out.put_u16(0);
    value(out);
    let length = (out.len() - start).next_multiple_of(8);
    out.resize(start + length, 0);
    out[start + 2..start + 4].copy_from_slice(&(length as u16).to_be_bytes());
}

/// Unlike other lengths, that of a match leaves its padding out.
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
        let (field, bytes, value) = match self {
            Self::InPort(port) => (0, 4, port.into()),
            Self::Metadata(value) => (2, 8, value),
            Self::EthDst(address) => (3, 6, address),
            Self::EthSrc(address) => (4, 6, address),
            Self::EthType(kind) => (5, 2, kind.into()),
            Self::Vlan(vlan) => (6, 2, VLAN_PRESENT | u64::from(vlan)),
            Self::MplsLabel(label) => (34, 4, label.into()),
        };
        out.put_u32(0x8000_0000 | field << 9 | bytes);
        out.put_uint(value, bytes as usize);
    }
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
            Self::PushMpls => put_tlv(out, 19, |out| out.put_u16(0x8847)),
            Self::PopMpls => put_tlv(out, 20, |out| out.put_u16(0x8847)),
            Self::Group(label) => put_tlv(out, 22, |out| out.put_u32(ID | label)),
            Self::Set(field) => put_tlv(out, 25, |out| field.put(out)),
            // NXAST_REG_LOAD of 0 into all 16 bits of NXM_OF_IN_PORT.
            Self::ForgetInPort => {
                put_extension(out, 7, &[0, 15, 0, 0, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0])
            }
            // NXAST_ENCAP, with the property that picks NSH's 8-byte form (metadata type 2).
            Self::Encap(PacketType::Nsh) => {
                put_extension(out, 46, &[0, 0, 0, 1, 0x89, 0x4f, 0, 4, 1, 5, 2])
            }
            Self::Encap(header) => put_extension(out, 46, &(header as u64).to_be_bytes()[2..]),
            Self::Decap(inner) => put_extension(out, 47, &(inner as u64).to_be_bytes()[2..]),
        }
    }
}

fn put_extension(out: &mut Vec<u8>, subtype: u16, value: &[u8]) {
    put_tlv(out, 0xffff, |out| {
        out.put_u32(NICIRA);
        out.put_u16(subtype);
        out.put_slice(value);
    });
}
