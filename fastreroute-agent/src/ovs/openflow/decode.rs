//! Decodes messages from the switch. No input makes it panic.

use bytes::Buf;

use super::multipart::{
    MeterCounts, flow, flows_in_tables, learnt_address, list, meter_counts, numbered, rules,
    starts_with_learnt_flow,
};
use super::reading::{Malformed, PortDesc, Result, port, take, take_match, text};
use super::{FoundRule, RuleId};

const HEADER: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum PortEvent {
    Changed(PortDesc),
    Deleted(u32),
}

/// The last six kinds are replies to a query. A long reply comes in several messages.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Message {
    EchoRequest(Vec<u8>),
    Error(String),
    Features {
        datapath_id: u64,
    },
    Barrier,
    PacketIn {
        table: u8,
        frame: Vec<u8>,
    },
    Other,
    /// The switch's release.
    Software(String),
    /// The ports that were asked for, or a change that the switch reports by itself.
    Ports(Vec<PortEvent>),
    /// Sidestep's own rules. Others are left out.
    Rules(Vec<FoundRule>),
    /// The Ethernet addresses that some learnt flows match.
    Addresses(Vec<u64>),
    FlowCount(u64),
    /// The numbers of flows in all tables, whoever they belong to.
    Tables {
        written: u64,
        learnt: u64,
    },
    MeterCounts(Vec<MeterCounts>),
}

/// Returns the length of the first message in `buffer`, once all of it is there.
pub(crate) fn frame_length(buffer: &[u8]) -> Option<usize> {
    let &[_, _, high, low] = buffer.first_chunk()?;
    // A length below the header's still takes a header off the buffer, for `decode` to refuse.
    let length = HEADER.max(u16::from_be_bytes([high, low]).into());
    (length <= buffer.len()).then_some(length)
}

/// Returns the transaction id and the content of one message.
pub(crate) fn decode(mut frame: &[u8]) -> Result<(u32, Message)> {
    let (version, kind) = (frame.try_get_u8()?, frame.try_get_u8()?);
    let (length, xid) = (usize::from(frame.try_get_u16()?), frame.try_get_u32()?);
    if length != HEADER + frame.len() {
        return Err(Malformed::Short);
    }
    let message = match kind {
        0 if version >= 4 => Message::Other,
        1 => Message::Error(describe_error(frame.try_get_u16()?, frame.try_get_u16()?)),
        _ if version != 4 => return Err(Malformed::Version(version)),
        2 => Message::EchoRequest(frame.to_vec()),
        6 => Message::Features { datapath_id: frame.try_get_u64()? },
        10 => packet_in(frame)?,
        12 => match (take(&mut frame, 8)?[0], port(&mut frame)?) {
            (1, port) => Message::Ports(vec![PortEvent::Deleted(port.number)]),
            (_, port) => Message::Ports(vec![PortEvent::Changed(port)]),
        },
        19 => multipart_reply(frame)?,
        21 => Message::Barrier,
        _ => Message::Other,
    };
    Ok((xid, message))
}

fn multipart_reply(mut body: &[u8]) -> Result<Message> {
    Ok(match take(&mut body, 8)?.try_get_u16()? {
        // The maker and the hardware come before the software.
        0 => Message::Software(text(&mut body.get(512..).ok_or(Malformed::Short)?, 256)?),
        1 if starts_with_learnt_flow(body) => Message::Addresses(list(body, learnt_address)?),
        1 => Message::Rules(rules(body, flow)?),
        2 => Message::FlowCount((&take(&mut body, 20)?[16..]).try_get_u32()?.into()),
        3 => {
            let [written, learnt] = flows_in_tables(body)?;
            Message::Tables { written, learnt }
        }
        7 => Message::Rules(rules(body, |entry| numbered(entry, RuleId::Group))?),
        9 => Message::MeterCounts(list(body, meter_counts)?),
        10 => Message::Rules(rules(body, |entry| numbered(entry, RuleId::Meter))?),
        13 => Message::Ports(list(body, |body| port(body).map(PortEvent::Changed))?),
        _ => Message::Other,
    })
}

fn packet_in(mut body: &[u8]) -> Result<Message> {
    let table = take(&mut body, 16)?[7];
    take_match(&mut body)?;
    take(&mut body, 2)?;
    Ok(Message::PacketIn { table, frame: body.to_vec() })
}

fn describe_error(kind: u16, code: u16) -> String {
    let meaning = match (kind, code) {
        (0, _) => "no common version: add OpenFlow13 to the bridge's protocols",
        (2, 2 | 3) => "unknown action: Open vSwitch 2.17 or later is needed",
        (2, _) => "bad action",
        (3, _) => "bad instruction",
        (4, _) => "bad match",
        (5, 1) => "flow table full",
        (5, _) => "flow refused",
        (6, 3) => "out of groups",
        (6, _) => "group refused",
        (12, 10) => "out of meters",
        (12, _) => "meter refused",
        _ => "request refused",
    };
    format!("{meaning} (OpenFlow error {kind}.{code})")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `scripts/fuzz` tests the decoder more thoroughly.
    #[test]
    fn random_bodies_are_decoded_or_refused_with_no_panic() {
        let (mut random, mut outcomes) = (fastrand::Rng::with_seed(13), [0, 0]);
        for _ in 0..20_000 {
            let length = random.u8(8..200);
            let mut frame = vec![4, [1, 6, 10, 12, 19, 19][random.usize(..6)], 0, length];
            frame.resize_with(length.into(), || {
                [0, 0, 0, 1, 3, 7, 9, 10, 13, 32, 0xff][random.usize(..11)]
            });
            assert_eq!(frame_length(&frame), Some(frame.len()));
            outcomes[usize::from(decode(&frame).is_ok())] += 1;
        }
        assert!(outcomes.iter().all(|&count| count > 1000), "{outcomes:?}");
    }
}
