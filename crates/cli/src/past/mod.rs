//! The subcommands that look back: `history` and `availability`.

mod availability;
mod history;
mod period;

pub(crate) use availability::Availability;
pub(crate) use history::History;
