//! Tests across the real programs. Those in `packets` run Open vSwitch, and need root.
//! `scripts/test` builds the programs first, and runs those in `kernel` in `scripts/guest`.
#![allow(clippy::unwrap_used)]

mod admission;
mod analysis;
mod api;
mod clients;
mod command_line;
mod durability;
mod ebpf;
mod harness;
mod kernel;
mod layers;
mod limits;
mod packets;
mod postgres;
mod research;
mod settings;
mod sync;
mod terms;
mod tls;
mod upgrade;
