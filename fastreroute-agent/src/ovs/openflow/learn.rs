//! Open vSwitch's `learn` action, with which a frame adds a flow (see ovs-actions(7)).

use bytes::BufMut;

use super::id::LearntCookie;
use super::subfield::Subfield;

/// The learnt flows go when the last flow that could learn them does.
const DELETE_LEARNED: u16 = 2;
const WRITE_RESULT: u16 = 4;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Learn {
    pub table: u8,
    pub priority: u16,
    pub cookie: LearntCookie,
    /// The flow goes this many seconds after it was last learnt.
    pub timeout: u16,
    /// No flow is added while the table has this many with the same cookie.
    pub limit: u32,
    /// A bit that is set if the flow is in place afterwards, and cleared if the limit prevented that.
    pub result: Option<Subfield>,
    pub parts: &'static [FlowPart],
}

/// A part of a learnt flow. Each takes its value from the frame that the flow is learnt from.
#[derive(Clone, Copy, Debug)]
pub(crate) enum FlowPart {
    Match {
        field: Subfield,
        value_of: Subfield,
    },
    Load {
        field: Subfield,
        value_of: Subfield,
    },
    /// An action that sets a bit.
    SetBit(Subfield),
}

impl Learn {
    /// Returns the body of NXAST_LEARN2.
    pub(super) fn body(self) -> Vec<u8> {
        let mut out = Vec::new();
        [0, self.timeout, self.priority].into_iter().for_each(|word| out.put_u16(word));
        out.put_u64(self.cookie.0);
        out.put_u16(DELETE_LEARNED | self.result.map_or(0, |_| WRITE_RESULT));
        out.put_u8(self.table);
        out.put_bytes(0, 5); // the timeouts after a TCP FIN
        out.put_u32(self.limit);
        out.put_u16(self.result.map_or(0, |bit| bit.offset));
        out.put_u16(0);
        self.result.iter().for_each(|bit| out.put_u32(bit.header));
        self.parts.iter().for_each(|part| part.put(&mut out));
        out
    }
}

impl FlowPart {
    fn put(self, out: &mut Vec<u8>) {
        const LOAD: u16 = 1 << 11;
        const IMMEDIATE: u16 = 1 << 13;
        let (kind, field, source) = match self {
            Self::Match { field, value_of } => (0, field, Some(value_of)),
            Self::Load { field, value_of } => (LOAD, field, Some(value_of)),
            Self::SetBit(bit) => (LOAD | IMMEDIATE, bit, None),
        };
        out.put_u16(kind | field.bits);
        match source {
            Some(source) => source.put(out),
            None => out.put_u16(1),
        }
        field.put(out);
    }
}
