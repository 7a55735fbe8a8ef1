//! Constrained routing (CSPF): routes for virtual links with path constraints or a limit on their
//! risk.
//!
//! `primary` tries the least loaded paths first, and falls back on the complete search in
//! `candidates`. `detours` finds each hop's bypass, and `detour_search` the detour of one
//! direction.

mod budget;
mod candidates;
mod detour_search;
mod detours;
mod legs;
mod primary;

pub(crate) use budget::SearchBudget;
pub(super) use candidates::Candidates;
pub(crate) use primary::CandidateRoutes;
