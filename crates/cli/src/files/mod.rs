//! The commands that treat files as the controller's state.
//!
//! `get` prints the state as a file, `diff` compares files with the state, and `apply` makes the
//! state follow the files. The last two read their files into one `request_set`, and ask `prune`
//! which networks those files lack.

mod apply;
mod diff;
mod get;
mod prune;
mod request_set;

pub(crate) use apply::Apply;
pub(crate) use diff::Diff;
pub(crate) use get::Get;
