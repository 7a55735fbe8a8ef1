//! The pseudowire that carries one virtual link.
//!
//! ```text
//! state         the states, and their diagram
//! target        starts a change: a new route, a new format, or removal
//! advance       takes the steps of make before break, as the switches confirm
//! confirmation  what an LSP still waits for, and whether to stop waiting
//! entries       turns each change of state into changes to the switches' entries
//! active_paths  every hop that may carry traffic now
//! defects       what is wrong beyond the states of the links
//! copies        the two pseudowires of a hitless line, taken together
//! persistence   the stored form
//! ```

mod active_paths;
mod advance;
mod confirmation;
mod copies;
mod defects;
mod entries;
mod persistence;
mod state;
mod target;

pub(crate) use confirmation::Progress;
pub(crate) use copies::PairAssessment;
pub(crate) use defects::{Assessment, CopyLoss, Defect, SiteFault, UnobservedSegment};
pub(crate) use persistence::PseudowireSnapshot;
pub(crate) use state::Pseudowire;
pub(crate) use target::TargetChange;
