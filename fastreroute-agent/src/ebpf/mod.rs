//! The eBPF data plane: the tc programs of bpf/switch.c, on plain Linux interfaces.
//!
//! ```text
//! resolved entries --> rule --> tables --> maps <--> programs <-- hooks, on ports and veth pairs
//!        ^                                  |
//!   interfaces <-- netlink                  +--> events: probes that came back, and changes of BFD
//! ```
//!
//! `plane` holds the loaded programs, `writer` writes and audits their rules, and `maintenance`
//! keeps them attached. `layout` has the structs that are shared with the C. Everything that the
//! programs need is in `pins`, so they forward, fail over and run BFD with no agent.

mod bfd;
mod events;
mod findings;
mod hitless;
mod hooks;
mod interfaces;
mod layout;
mod link_counters;
mod maintenance;
mod maps;
mod pins;
mod plane;
mod rule;
mod sites;
mod sys;
mod tables;
mod veth_pairs;
mod writer;

pub(crate) use self::plane::EbpfPlane;
