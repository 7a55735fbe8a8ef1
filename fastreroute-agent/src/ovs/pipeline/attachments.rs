//! The frames that an attachment takes in, and how it hands frames out.
//!
//! A selection keeps its frames' tags, so the far end could send any. They therefore leave by way of a
//! table that passes only those which the selection would have taken in. It also drops a tag under a
//! priority tag, because a receiver that strips the priority tag would take the frame for that VLAN's.

use std::collections::BTreeSet;

use sidestep_proto::v1;

use super::{Draft, LOWEST_PRIORITY, PRIORITY, Result};
use crate::ovs::openflow::{Action, Field, Flow, Rule, digest};
use crate::ovs::ports::Port;
use crate::parts::{self, Part, UNTAGGED};

pub(super) const FILTER_TABLE: u8 = 85;
/// Above the rest of a port, and below the other attachments, whose frames it keeps from the rest while
/// they have no flows of their own.
const KEPT_BACK: u16 = PRIORITY - 1;
/// Open vSwitch reads one tag by default, and takes the type of a second for the frame's.
const TAG_TYPES: [u16; 2] = [0x8100, 0x88a8];
const PRIORITY_TAG: Field = Field::Vlan(0);
/// The key in the filter table of frames that are about to get a VLAN's tag.
const TO_BE_TAGGED: u64 = 0x5353 << 48;

#[derive(Clone, Copy)]
pub(super) struct Attachment<'a> {
    port: &'a Port,
    part: Part,
}

impl Part {
    /// What matches its frames' tags, in as few ways as masks allow.
    fn tags(self) -> Vec<Option<Field>> {
        match self {
            Self::Whole | Self::Rest => vec![None],
            Self::Vlan(vlan) => vec![Some(Field::Vlan(vlan))],
            Self::Untagged => vec![Some(Field::NoVlan), Some(PRIORITY_TAG)],
            Self::Range(mut first, last) => {
                let mut tags = Vec::new();
                while first <= last {
                    let size = 1 << first.trailing_zeros().min((last - first + 1).ilog2());
                    tags.push(Some(Field::VlanBlock { first, size }));
                    first += size;
                }
                tags
            }
        }
    }
}

impl Attachment<'_> {
    /// What matches its frames, on each member of a bond.
    pub(super) fn matches(self) -> Vec<Vec<Field>> {
        let on = |&port| {
            self.part
                .tags()
                .into_iter()
                .map(move |tag| [Field::InPort(port)].into_iter().chain(tag).collect())
        };
        self.port.members.iter().flat_map(on).collect()
    }

    /// That of its flows in table 0. The next above is its own too.
    pub(super) fn priority(self) -> u16 {
        if self.part == Part::Rest { LOWEST_PRIORITY } else { PRIORITY }
    }

    pub(super) fn is_one_vlan(self) -> bool {
        matches!(self.part, Part::Vlan(_))
    }

    /// `tagged`: the frame is to keep its tag for the far end.
    pub(super) fn untag(self, tagged: bool) -> Option<Action> {
        (self.is_one_vlan() && !tagged).then_some(Action::PopVlan)
    }
}

impl<'a> Draft<'a> {
    /// The controller may not have known that two names are one port.
    pub(super) fn attachment(
        &self,
        attachment: &v1::Attachment,
        path: &v1::Path,
    ) -> Result<Attachment<'a>> {
        let asked = &attachment.port;
        let missing = || match self.ports.handoffs().next() {
            Some(_) => format!("it has no port {asked} among those of --take-ports"),
            None => format!("it has no port {asked}"),
        };
        let port = self.ports.find(asked).ok_or_else(missing)?;
        if self.ports.is_own(port.members[0]) {
            return Err(format!("port {asked} is the agent's own"));
        }
        let is_port = |name: &str| self.ports.find(name).is_some_and(|other| other.overlaps(port));
        self.desired.check_claim(attachment, path.owner, self.ports.spellings(port), is_port)?;
        Ok(Attachment { port, part: Part::of(attachment)? })
    }

    /// For the rest of a port: drops the frames of its other attachments that reach so far.
    pub(super) fn keep_back(&mut self, from: Attachment) {
        for part in self.taken_from(from) {
            for matches in (Attachment { part, ..from }).matches() {
                let flow = Flow { priority: KEPT_BACK, matches, ..Flow::default() };
                self.compiled.rules.push(Rule::flow(&flow, self.id));
            }
        }
    }

    fn taken_from(&self, attachment: Attachment) -> Vec<Part> {
        let spellings =
            self.ports.spellings(attachment.port).filter(|_| attachment.part == Part::Rest);
        let taken = Vec::from_iter(BTreeSet::from_iter(
            spellings.flat_map(|it| self.desired.taken_parts(it)),
        ));
        let part = |run: &[u32]| match run[0] {
            UNTAGGED => Part::Untagged,
            first => Part::Range(first as u16, run[run.len() - 1] as u16),
        };
        taken.chunk_by(|a, b| a + 1 == *b).map(part).collect()
    }

    /// `tagged`: the frame still has the tag that it came in with, of which only the id is to change.
    pub(super) fn deliver(
        &mut self,
        to: &v1::Attachment,
        path: &v1::Path,
        tagged: bool,
    ) -> Result<Vec<Action>> {
        let attachment = self.attachment(to, path)?;
        let output = self.outlet(attachment.port).action;
        Ok(match attachment.part {
            Part::Whole => vec![output],
            Part::Vlan(vlan) => {
                let push = if tagged { Vec::new() } else { self.push_tag() };
                [push, vec![Action::Set(Field::Vlan(vlan)), output]].concat()
            }
            Part::Range(..) | Part::Untagged | Part::Rest => {
                let identity = [
                    path.owner,
                    attachment.port.members[0].into(),
                    (*parts::of(to).start()).into(),
                ];
                let key = digest(identity.map(u64::to_be_bytes).as_flattened());
                self.filter(attachment, key, output, path.owner);
                look_up(key).to_vec()
            }
        })
    }

    /// The actions that push a tag. As on a bridge, it replaces a priority tag and keeps its priority.
    /// All entries share the flow that pops the priority tag, which other frames miss.
    fn push_tag(&mut self) -> Vec<Action> {
        let flow = Flow {
            table: FILTER_TABLE,
            priority: PRIORITY,
            matches: vec![Field::Metadata(TO_BE_TAGGED), PRIORITY_TAG],
            actions: vec![Action::SavePriority, Action::PopVlan],
            ..Flow::default()
        };
        self.shared_flow(flow, 0);
        [look_up(TO_BE_TAGGED), [Action::PushVlan, Action::RestorePriority]].concat()
    }

    /// An owner's old and new paths share these flows.
    fn filter(&mut self, attachment: Attachment, key: u64, output: Action, owner: u64) {
        let taken = self.taken_from(attachment).into_iter().flat_map(Part::tags);
        let mut add = |key, priority, fields: Vec<Field>, actions| {
            let matches = [vec![Field::Metadata(key)], fields].concat();
            let flow = Flow { table: FILTER_TABLE, priority, matches, actions, ..Flow::default() };
            self.shared_flow(flow, owner);
        };
        for tag in taken {
            add(key, PRIORITY + 1, Vec::from_iter(tag), Vec::new());
        }
        // As on a bridge, an `untagged` attachment hands frames out with no priority tag.
        let without_priority_tag = match attachment.part {
            Part::Untagged => {
                add(key, PRIORITY, vec![Field::NoVlan], vec![output]);
                vec![output]
            }
            Part::Rest => {
                add(key, PRIORITY - 1, Vec::new(), vec![output]);
                vec![Action::PushVlan, Action::RestorePriority, output]
            }
            part => {
                for tag in part.tags() {
                    add(key, PRIORITY, Vec::from_iter(tag), vec![output]);
                }
                return;
            }
        };
        // A tag under a priority tag shows as the frame's type or, with a `vlan-limit` above 1, only
        // once the priority tag is off. So such a frame is looked up again under a second key.
        let second_key = !key;
        let pop = [[Action::SavePriority, Action::PopVlan], look_up(second_key)].concat();
        add(key, PRIORITY, vec![PRIORITY_TAG], pop);
        add(second_key, PRIORITY, vec![Field::NoVlan], without_priority_tag);
        for inner_tag in TAG_TYPES.map(Field::EthType) {
            let outer_tag = (attachment.part == Part::Rest).then_some(PRIORITY_TAG);
            add(key, PRIORITY + 1, outer_tag.into_iter().chain([inner_tag]).collect(), Vec::new());
        }
    }
}

/// The actions that look a frame up in the filter table.
fn look_up(key: u64) -> [Action; 2] {
    [Action::Set(Field::Metadata(key)), Action::Resubmit(FILTER_TABLE)]
}
