//! End-to-end tests, which run the real programs. This crate is internal: nothing depends on it.
//!
//! `cargo test` runs the tests that need only Rust and a C compiler. Every other test has an
//! `#[ignore]` attribute that says what it needs, and `scripts/test` provides that and runs them all.
//! The tests in `packets` and `ebpf` send traffic through real switches, and those in `kernel` do so
//! in the virtual machine of `scripts/guest`.
#![allow(clippy::unwrap_used)]

mod admission;
mod analysis;
mod api;
mod clients;
mod command_line;
mod console;
mod constraints;
mod degradation;
mod durability;
mod ebpf;
mod harness;
mod history;
mod http;
mod kernel;
mod layers;
mod limits;
mod manual;
mod packets;
mod planner;
mod postgres;
mod research;
mod roles;
mod settings;
mod state_as_files;
mod sync;
mod tenants;
mod tls;
mod upgrade;
