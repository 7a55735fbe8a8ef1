//! How much protection a virtual link asks for, and whether the bandwidth of a bypass can be
//! preempted.

use std::str::FromStr;

use crate::model::Failure;

/// The protection level of a network or a virtual link. The variants run from the strongest to the
/// weakest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// Every frame is sent on two disjoint paths, or the request is rejected. No hop has a bypass.
    Hitless,
    /// Every hop has a bypass from the backup pool, or the request is rejected.
    Required,
    /// Hops have a bypass where there is room for one.
    #[default]
    BestEffort,
    /// No backup bandwidth is booked.
    None,
}

impl FromStr for Protection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match &*keyword(text) {
            "hitless" => Ok(Self::Hitless),
            "required" => Ok(Self::Required),
            "best-effort" => Ok(Self::BestEffort),
            "none" => Ok(Self::None),
            _ => Err(format!("must be hitless, required, best-effort or none, not {text:?}")),
        }
    }
}

/// Where the bandwidth of a bypass comes from. The variants sort from the strongest to the weakest,
/// like the holding priorities of RSVP-TE.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backing {
    /// The bandwidth is in the backup pools, and no other request can preempt it.
    Firm,
    /// The bandwidth is in the backup pools. Under `elastic`, a firm bypass can preempt it.
    Pooled,
    /// Some of the bandwidth is idle primary capacity, which a new primary can take back.
    Borrowed,
}

/// The kinds of failure that bypasses are to cover, besides that of any one link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Survives {
    /// Node protection: a bypass goes around the next switch as well as the link (RFC 4090).
    pub switch: bool,
    /// SRLG protection: a bypass shares no risk group with the link that it protects.
    pub risk_group: bool,
}

impl Survives {
    /// Returns whether anything more than link protection is asked for.
    pub fn any(self) -> bool {
        self.switch || self.risk_group
    }

    pub(crate) fn includes(self, failure: Failure) -> bool {
        match failure {
            Failure::Link(_) => true,
            Failure::Switch(_) => self.switch,
            Failure::RiskGroup(_) => self.risk_group,
        }
    }

    /// Reads the words of a file or a command line.
    pub fn parse<'a>(words: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut survives = Self::default();
        for word in words {
            match &*keyword(word) {
                "switch" => survives.switch = true,
                "risk-group" => survives.risk_group = true,
                "link" => {}
                _ => return Err(format!("takes switch and risk-group, not {word:?}")),
            }
        }
        Ok(survives)
    }
}

/// Normalises the spelling of a keyword, so that `Best effort` becomes `best-effort`.
fn keyword(text: &str) -> String {
    text.trim().to_ascii_lowercase().replace(['_', ' '], "-")
}
