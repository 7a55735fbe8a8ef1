//! Why a call, or one network of it, changed nothing.

use sidestep_embedding::internal::{Invalid, Rejection};
use tonic::Status;

/// A virtual link takes a pair of MPLS labels, and a second pair while it moves. This limit leaves
/// a fifth of the labels for bypass tunnels.
pub(crate) const MAX_VIRTUAL_LINKS: usize = 200_000;

/// The reason why a whole call is refused.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Invalid(Invalid),
    #[error(transparent)]
    Taken(Invalid),
    #[error(transparent)]
    InUse(Invalid),
    #[error("there is no {kind} named {name:?}")]
    NotFound { kind: &'static str, name: String },
    #[error("the topology has changed since it was read: read it, and make the edit again")]
    Overtaken,
    #[error("the change was not stored: {0}")]
    NotStored(String),
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let status = match refusal {
            Refusal::Invalid(_) => Self::invalid_argument,
            Refusal::Taken(_) => Self::already_exists,
            Refusal::InUse(_) => Self::failed_precondition,
            Refusal::NotFound { .. } => Self::not_found,
            Refusal::Overtaken => Self::aborted,
            Refusal::NotStored(_) => Self::resource_exhausted,
        };
        status(refusal.to_string())
    }
}

/// The reason why one network of a call is not embedded.
#[derive(Debug, thiserror::Error)]
pub enum Declined {
    #[error(transparent)]
    Rejected(Rejection),
    #[error(transparent)]
    Conflict(Invalid),
    #[error("the controller holds its limit of {MAX_VIRTUAL_LINKS} virtual links")]
    Limit,
    #[error(
        "switch {switch} is full, as it can hold {max_rules} rules and keeps half of them for repairs: raise {setting}"
    )]
    SwitchFull { switch: String, max_rules: u32, setting: String },
    #[error("it is as it was, as the network {0:?} of the same call was rejected")]
    Batch(String),
    #[error(
        "it has a path, but the optimised plan leaves it out, so as to protect more of the others"
    )]
    LeftOut,
}
