//! Flows, groups and meters, and how they are written on the wire.

use bytes::BufMut;

use super::action::{Action, Field, encode_actions, put_match, put_tlv};
use super::id::{COOKIE, COOKIE_MASK, GroupId, RuleId, meter_id};

pub(super) const ANY: u32 = u32::MAX;
/// The table and the priority of [`Rule::store_marker`], which no other flow of Sidestep's has.
pub(super) const STORE_MARKER_PLACE: (u8, u16) = (83, 1);
const SELECT: u8 = 1;
const INDIRECT: u8 = 2;
const FAST_FAILOVER: u8 = 3;

/// A rule in its wire form.
#[derive(Clone, Debug)]
pub(crate) struct Rule {
    pub id: RuleId,
    /// A flow's table and priority.
    pub(super) place: (u8, u16),
    pub(super) group_type: u8,
    /// A flow's match and instructions, a group's buckets, or a meter's bands.
    pub(super) body: Vec<u8>,
    /// A digest of all that can be edited in place: instructions, buckets or bands.
    pub version: u64,
}

/// A rule as it is read back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FoundRule {
    pub id: RuleId,
    pub version: u64,
    /// The id of the controller's store, if this is the flow that records it.
    pub store_id: Option<u64>,
    /// The label of the LSP whose meter the flow uses.
    pub meter: Option<u32>,
    /// The input port, if this flow accepts labelled frames from a link.
    pub link_port: Option<u32>,
}

pub(crate) struct Flow {
    pub table: u8,
    pub priority: u16,
    pub matches: Vec<Field>,
    /// The number of the meter that polices the flow. An LSP's meter has its label for a number.
    pub meter: Option<u32>,
    pub actions: Vec<Action>,
    pub goto: Option<u8>,
}

impl Flow {
    pub(crate) fn new(table: u8, priority: u16, matches: Vec<Field>, actions: Vec<Action>) -> Self {
        Self { table, priority, matches, meter: None, actions, goto: None }
    }
}

#[derive(Clone)]
pub(crate) struct Bucket {
    pub watch: Watch,
    pub actions: Vec<Action>,
}

/// What must be alive for a bucket to be used.
#[derive(Clone, Copy)]
pub(crate) enum Watch {
    Port(u32),
    Group(GroupId),
}

impl Rule {
    /// Encodes a flow. `salt` goes into the cookie, and keeps equal flows of different entries
    /// apart.
    pub(crate) fn flow(flow: &Flow, salt: u64) -> Self {
        let mut body = Vec::with_capacity(256);
        put_match(&mut body, &flow.matches);
        let instructions = body.len();
        if let Some(label) = flow.meter {
            put_tlv(&mut body, 6, |out| out.put_u32(meter_id(label)));
        }
        if !flow.actions.is_empty() {
            put_tlv(&mut body, 4, |out| {
                out.extend([vec![0; 4], encode_actions(&flow.actions)].concat())
            });
        }
        if let Some(table) = flow.goto {
            put_tlv(&mut body, 1, |out| out.put_u8(table));
        }
        let place =
            [u64::from(flow.table) << 16 | u64::from(flow.priority), salt].map(u64::to_be_bytes);
        let hash = digest(place.as_flattened().iter().chain(&body));
        Self {
            id: RuleId::Flow(COOKIE | (hash ^ hash >> 48) & !COOKIE_MASK),
            place: (flow.table, flow.priority),
            group_type: 0,
            version: digest(&body[instructions..]),
            body,
        }
    }

    /// Returns a flow that matches no frame. Its cookie records the id of the controller's store
    /// that the other rules came from, so that the record lasts exactly as long as they do.
    pub(crate) fn store_marker(store: u64) -> Self {
        let (table, priority) = STORE_MARKER_PLACE;
        let flow = Flow::new(table, priority, vec![Field::Metadata(u64::MAX)], Vec::new());
        Self { id: RuleId::Flow(COOKIE | store & !COOKIE_MASK), ..Self::flow(&flow, 0) }
    }

    /// Returns a group in which the first live bucket takes the frame.
    pub(crate) fn failover_group(id: GroupId, buckets: &[Bucket]) -> Self {
        Self::group(id, FAST_FAILOVER, buckets)
    }

    /// Returns a group that spreads flows over its live buckets.
    pub(crate) fn balancing_group(id: GroupId, buckets: &[Bucket]) -> Self {
        Self::group(id, SELECT, buckets)
    }

    /// Returns a group that is always live, for a fast-failover bucket to watch, since each must
    /// watch something.
    pub(crate) fn always_alive() -> Self {
        let bucket = Bucket { watch: Watch::Port(ANY), actions: Vec::new() };
        Self::group(GroupId::ALWAYS_ALIVE, INDIRECT, &[bucket])
    }

    fn group(id: GroupId, group_type: u8, buckets: &[Bucket]) -> Self {
        let mut body = Vec::new();
        for bucket in buckets {
            let actions = encode_actions(&bucket.actions);
            let (port, group) = match bucket.watch {
                Watch::Port(port) => (port, ANY),
                Watch::Group(group) => (ANY, group.0),
            };
            body.put_u16(16 + actions.len() as u16);
            body.put_u16((group_type == SELECT).into()); // weight
            [port, group, 0].into_iter().for_each(|word| body.put_u32(word));
            body.extend(actions);
        }
        Self::numbered(RuleId::Group(id.0), group_type, body)
    }

    /// Returns a meter that drops the traffic above its rate.
    pub(crate) fn meter(label: u32, kbit_per_second: u32, burst_kbit: u32) -> Self {
        let mut body = Vec::new();
        put_tlv(&mut body, 1, |out| {
            out.put_u32(kbit_per_second);
            out.put_u32(burst_kbit);
        });
        Self::numbered(RuleId::Meter(meter_id(label)), 0, body)
    }

    fn numbered(id: RuleId, group_type: u8, body: Vec<u8>) -> Self {
        Self { id, place: (0, 0), group_type, version: digest(&body), body }
    }
}

/// Computes FNV-1a, which unlike the standard library's hasher is the same in every release.
pub(crate) fn digest<'a>(bytes: impl IntoIterator<Item = &'a u8>) -> u64 {
    let step = |hash: u64, &byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.into_iter().fold(0xcbf2_9ce4_8422_2325, step)
}
