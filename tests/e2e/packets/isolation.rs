//! Tenants stay apart in the middle of a change.
