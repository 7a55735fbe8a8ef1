//! Intent: what clients ask for, and what is said of each link. A client's change is stored before
//! it is answered, and before any switch hears of it.

mod change;
mod witnesses;

pub(crate) use change::{
    Answer, Change, Embedding, Move, PendingReoptimisation, Proposal, Rebuilt, Ticket,
    TopologyChange,
};
pub(crate) use witnesses::{Report, Witnesses};
