//! Tests across the real programs. Those in `packets` run Open vSwitch, and need root.
//! `scripts/test` builds the programs first.
#![allow(clippy::unwrap_used)]

mod analysis;
mod api;
mod clients;
mod command_line;
mod durability;
mod harness;
mod limits;
mod packets;
mod research;
mod settings;
mod tls;
