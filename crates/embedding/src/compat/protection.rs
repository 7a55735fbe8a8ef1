//! The released protection levels. Programs match on these, so the enum cannot gain `Hitless`.

use std::str::FromStr;

use crate::model;

/// The protection level of a network or a virtual link.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Protection {
    /// Every hop has a bypass from the backup pool, or the request is rejected.
    Required,
    /// Hops have a bypass where there is room for one.
    #[default]
    BestEffort,
    /// No backup bandwidth is booked.
    None,
}

impl Protection {
    pub(super) fn into_internal(self) -> model::Protection {
        match self {
            Self::Required => model::Protection::Required,
            Self::BestEffort => model::Protection::BestEffort,
            Self::None => model::Protection::None,
        }
    }

    pub(super) fn from_internal(level: model::Protection) -> Self {
        match level {
            model::Protection::Hitless | model::Protection::Required => Self::Required,
            model::Protection::BestEffort => Self::BestEffort,
            model::Protection::None => Self::None,
        }
    }
}

impl FromStr for Protection {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse() {
            Ok(model::Protection::Hitless) | Err(_) => {
                Err(format!("must be required, best-effort or none, not {text:?}"))
            }
            Ok(level) => Ok(Self::from_internal(level)),
        }
    }
}
