//! Encodes messages to the switch.

use bytes::BufMut;

use super::action::{Action, ControllerId, NICIRA, encode_actions, put_match};
use super::id::{COOKIE, COOKIE_MASK, LEARNT, LearntCookie, RuleId, meter_id};
use super::rule::{ANY, Rule};

const ALL_TABLES: u8 = 0xff;
const CONTROLLER_PORT: u32 = 0xffff_fffd;
const FLOW_ADD: u8 = 0;
const FLOW_DELETE: u8 = 3;
const METER_IN_KBIT_WITH_BURST: u16 = 0b101;

#[derive(Clone, Debug)]
pub(crate) enum Request {
    Hello,
    EchoReply(Vec<u8>),
    Features,
    /// Keeps other controllers' packets from this connection, and the agent's from theirs.
    Identify(ControllerId),
    /// Asks for port status and for packets, and for nothing else that is unprompted.
    Subscribe,
    Send {
        actions: Vec<Action>,
        frame: Vec<u8>,
    },
    Barrier,
    Query(Query),
    Add(Rule),
    Modify(Rule),
    Delete(RuleId),
    /// Deletes all the flows that the sites of LANs have learnt.
    DeleteLearnt,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Query {
    Description,
    /// Asks for those of Sidestep's flows whose cookie has the given bits under the given mask.
    Flows(u64, u64),
    FlowCount,
    /// Asks for the addresses of the learnt flows that have this cookie.
    Addresses(LearntCookie),
    /// Asks how many flows there are, including those that are not Sidestep's.
    Tables,
    Groups,
    Meters,
    /// Asks for the meter of the LSP with this label.
    Meter(u32),
    /// Asks what the meter of the LSP with this label has counted.
    MeterCounts(u32),
    Ports,
}

impl Request {
    pub(crate) fn encode(&self, xid: u32, out: &mut Vec<u8>) {
        let start = out.len();
        out.put_slice(&[4, 0, 0, 0]);
        out.put_u32(xid);
        out[start + 1] = self.put_body(out);
        let length = (out.len() - start) as u16;
        out[start + 2..start + 4].copy_from_slice(&length.to_be_bytes());
    }

    /// Returns the message's type.
    fn put_body(&self, out: &mut Vec<u8>) -> u8 {
        match self {
            Self::Hello => 0,
            Self::EchoReply(data) => {
                out.put_slice(data);
                3
            }
            Self::Features => 5,
            // NXT_SET_CONTROLLER_ID
            Self::Identify(controller_id) => {
                out.put_u32(NICIRA);
                out.put_u32(20);
                out.put_u64(*controller_id as u64);
                4
            }
            Self::Subscribe => {
                [0b10, 0, 0b111, 0b111, 0, 0].into_iter().for_each(|mask| out.put_u32(mask));
                28
            }
            Self::Send { actions, frame } => {
                let encoded = encode_actions(actions);
                out.put_u32(ANY); // buffer
                out.put_u32(CONTROLLER_PORT);
                out.put_u16(encoded.len() as u16);
                out.put_bytes(0, 6);
                out.extend(encoded);
                out.put_slice(frame);
                13
            }
            Self::Barrier => 20,
            Self::Query(query) => {
                query.put(out);
                18
            }
            Self::Add(rule) => put_mod(out, rule.id, Command::Add, Some(rule)),
            Self::Modify(rule) => put_mod(out, rule.id, Command::Modify, Some(rule)),
            Self::Delete(id) => put_mod(out, *id, Command::Delete, None),
            Self::DeleteLearnt => put_flow_deletion(out, LEARNT, COOKIE_MASK),
        }
    }
}

impl Query {
    pub(crate) const ALL_FLOWS: Self = Self::Flows(0, 0);

    fn put(self, out: &mut Vec<u8>) {
        out.put_u16(match self {
            Self::Description => 0,
            Self::Flows(..) | Self::Addresses(_) => 1,
            Self::FlowCount => 2,
            Self::Tables => 3,
            Self::Groups => 7,
            Self::MeterCounts(_) => 9,
            Self::Meters | Self::Meter(_) => 10,
            Self::Ports => 13,
        });
        out.put_bytes(0, 6);
        match self {
            Self::Flows(bits, mask) => put_flow_filter(out, COOKIE | bits, COOKIE_MASK | mask),
            Self::Addresses(cookie) => put_flow_filter(out, cookie.0, u64::MAX),
            Self::FlowCount => put_flow_filter(out, COOKIE, COOKIE_MASK),
            Self::Meters => out.put_u64(u64::from(ANY) << 32),
            Self::Meter(label) | Self::MeterCounts(label) => {
                out.put_u64(u64::from(meter_id(label)) << 32)
            }
            Self::Description | Self::Tables | Self::Groups | Self::Ports => {}
        }
    }
}

fn put_flow_filter(out: &mut Vec<u8>, cookie: u64, mask: u64) {
    out.put_slice(&[ALL_TABLES, 0, 0, 0]);
    [ANY, ANY, 0].into_iter().for_each(|word| out.put_u32(word)); // out_port, out_group
    out.put_u64(cookie);
    out.put_u64(mask);
    put_match(out, &[]);
}

/// The commands have the numbers that groups and meters use. Flows use others.
#[derive(Clone, Copy)]
enum Command {
    Add,
    Modify,
    Delete,
}

/// Writes the fixed part of a flow's message, and returns the message's type.
fn put_flow_mod(out: &mut Vec<u8>, cookie_and_mask: [u64; 2], place: (u8, u16), command: u8) -> u8 {
    let (table, priority) = place;
    cookie_and_mask.into_iter().for_each(|word| out.put_u64(word));
    out.put_slice(&[table, command]);
    out.put_u32(0); // timeouts
    out.put_u16(priority);
    [ANY, ANY, ANY, 0].into_iter().for_each(|word| out.put_u32(word)); // buffer, port, group
    14
}

fn put_flow_deletion(out: &mut Vec<u8>, cookie: u64, mask: u64) -> u8 {
    let kind = put_flow_mod(out, [cookie, mask], (ALL_TABLES, 0), FLOW_DELETE);
    put_match(out, &[]);
    kind
}

fn put_mod(out: &mut Vec<u8>, id: RuleId, command: Command, rule: Option<&Rule>) -> u8 {
    let kind = match id {
        RuleId::Flow(cookie) => match rule {
            // Adding a flow replaces the one with its match, so flows are never modified.
            Some(rule) => put_flow_mod(out, [cookie, 0], rule.place, FLOW_ADD),
            None => put_flow_deletion(out, cookie, u64::MAX),
        },
        RuleId::Group(id) => {
            out.put_u16(command as u16);
            out.put_slice(&[rule.map_or(0, |rule| rule.group_type), 0]);
            out.put_u32(id);
            15
        }
        RuleId::Meter(id) => {
            out.put_u16(command as u16);
            out.put_u16(METER_IN_KBIT_WITH_BURST);
            out.put_u32(id);
            29
        }
    };
    out.put_slice(rule.map_or(&[], |rule| &rule.body));
    kind
}
