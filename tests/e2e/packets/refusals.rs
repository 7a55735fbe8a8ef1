//! Changes that a switch cannot take.
