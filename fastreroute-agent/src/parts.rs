//! The parts of a port that attachments claim, as numbers: a VLAN's is its id.

use std::ops::RangeInclusive;

use sidestep_proto::v1::{self, selection::Kind};

use crate::entry::{INCOMPLETE, Result};

pub(crate) const WHOLE: u32 = 0;
pub(crate) const UNTAGGED: u32 = 4096;
pub(crate) const REST: u32 = 4097;

/// Whether or not the attachment is sound.
pub(crate) fn of(attachment: &v1::Attachment) -> RangeInclusive<u32> {
    match attachment.selection.and_then(|selection| selection.kind) {
        Some(Kind::Range(range)) => range.first.clamp(1, 4094)..=range.last.min(4094),
        Some(Kind::Untagged(_)) => UNTAGGED..=UNTAGGED,
        Some(Kind::Rest(_)) => REST..=REST,
        None => attachment.vlan()..=attachment.vlan(),
    }
}

/// What a sound attachment has of its port.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Part {
    Whole,
    Vlan(u16),
    Range(u16, u16),
    Untagged,
    Rest,
}

impl Part {
    pub(crate) fn of(attachment: &v1::Attachment) -> Result<Self> {
        let id = |vlan: u32| {
            (1..=4094).contains(&vlan).then_some(vlan as u16).ok_or(format!("{vlan} is not a VLAN"))
        };
        let Some(selection) = attachment.selection else {
            return attachment.vlan.map_or(Ok(Self::Whole), |vlan| id(vlan).map(Self::Vlan));
        };
        Ok(match selection.kind.ok_or(INCOMPLETE)? {
            Kind::Range(range) => Self::Range(id(range.first)?, id(range.last)?),
            Kind::Untagged(_) => Self::Untagged,
            Kind::Rest(_) => Self::Rest,
        })
    }
}
