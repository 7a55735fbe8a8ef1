//! What the tests share. Most tests start from a [`Controller`], which has no switches and needs no
//! root, or from a [`Testbed`], which has real switches in network namespaces.

mod browser;
mod build;
mod ebpf_switch;
mod faults;
pub(crate) mod frames;
mod http;
mod mock_agent;
mod mock_rest;
mod needs;
mod networks;
mod postgres;
mod programs;
mod raw;
mod relay;
mod scratch;
mod secured;
pub(crate) mod sites;
mod southbound;
mod testbed;
mod waits;

pub(crate) use browser::{Browser, curl};
pub(crate) use build::{ensure_programs_are_current, program};
pub(crate) use faults::Fault;
pub(crate) use http::{Answer, Http};
pub(crate) use mock_agent::MockAgent;
pub(crate) use mock_rest::{MockRestApi, MockTopology};
pub(crate) use needs::{
    faucet_python, python, require, require_program, require_root, schemathesis,
};
pub(crate) use networks::{
    accepted, bypass, drain, embed, hard_to_solve, path, point_to_point, request, specs, topology,
    update,
};
pub(crate) use postgres::Postgres;
pub(crate) use programs::{Controller, KillOnDrop, Logged, Run, example, sidestep};
pub(crate) use raw::Raw;
pub(crate) use relay::{Relay, Withheld};
pub(crate) use scratch::{file, free_port};
pub(crate) use secured::{Secured, issue};
pub(crate) use southbound::serve_southbound;
pub(crate) use testbed::{
    MESH, RING, SQUARE, TRIANGLE, Testbed, ebpf, exclusive, guest_cables, hold_for, mpls_only,
    no_reroute, on_plane,
};
pub(crate) use waits::{TIMEOUT, await_fault, await_status, events_until, wait_until};
