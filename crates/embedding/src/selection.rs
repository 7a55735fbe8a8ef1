//! The parts of a port that an attachment may take, other than one VLAN or the whole.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// Frames keep their tags, and leave only by an attachment that would have taken them in.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Selection {
    /// From the first to the last.
    Vlans(u32, u32),
    Untagged,
    /// Whatever no other attachment of the port takes.
    Rest,
}

/// The two ids that no VLAN has stand for these.
pub(crate) const UNTAGGED: u16 = 0;
pub(crate) const REST: u16 = 4095;

impl Selection {
    pub(crate) fn check(self) -> Result<Self, String> {
        match self {
            Self::Vlans(first, last) if !(1 <= first && first <= last && last <= 4094) => {
                Err(format!("must be a rising range within 1-4094, not {self}"))
            }
            _ => Ok(self),
        }
    }

    /// The ids that it claims on its port, once it is checked.
    pub(crate) fn ids(self) -> RangeInclusive<u16> {
        match self {
            Self::Vlans(first, last) => first as u16..=last as u16,
            Self::Untagged => UNTAGGED..=UNTAGGED,
            Self::Rest => REST..=REST,
        }
    }
}

impl fmt::Display for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Vlans(first, last) => write!(f, "{first}-{last}"),
            Self::Untagged => f.write_str("untagged"),
            Self::Rest => f.write_str("rest"),
        }
    }
}

impl FromStr for Selection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = |(first, last): (&str, &str)| {
            Some(Self::Vlans(first.trim().parse().ok()?, last.trim().parse().ok()?))
        };
        match &*text.to_ascii_lowercase() {
            "untagged" => Ok(Self::Untagged),
            "rest" => Ok(Self::Rest),
            _ => text.split_once('-').and_then(range).ok_or_else(|| {
                format!("must be a VLAN, a range such as 10-20, untagged or rest, not {text:?}")
            }),
        }
    }
}
