//! Turns the controller's southbound entries into the rules of a switch, whatever its data plane.
//!
//! This crate is internal to Sidestep, and its API may change in any release. It opens no socket
//! and reads no clock, so the controller's simulation runs the same code as the agent does.
//!
//! ```text
//! StateUpdate --> desired --> resolver --> Resolved --> RuleWriter::encode --> RuleWriter::write
//!                 (claims)       ^                                                  |
//!                                +------- reconciler <------- installed <-----------+
//! ```
//!
//! - `desired` holds the entries, and `claims` indexes which VLANs of each port they claim.
//! - `booking` has a pseudowire's rate and burst, and numbers the shapers.
//! - `hitless` sizes the window in which the end of a hitless line looks for duplicates.
//! - `lan` gathers each site of a LAN from the entries of its pseudowires.
//! - `resolver` checks one entry, and looks up its ports, its tunnel and its VLAN claims.
//! - `installed` records which rules the switch holds, and which entries use each.
//! - `reconciler` decides what to write next, what stays after a refusal, and what to delete.
//!
//! A data plane implements [`PortLookup`] and [`RuleWriter`]. There are three: Open vSwitch and
//! eBPF in the agent, and the model switch of the controller's simulation.
//!
//! # Adding a kind of attachment
//!
//! Add a variant to [`VlanSelector`] in `selector.rs`, and say in `claims.rs` how it shares a port.
//! The compiler then points to the two encoders, which are the agent's
//! `src/ovs/pipeline/attachments.rs` and `src/ebpf/rule.rs`. The eBPF programs act on a selector in
//! `bpf/endpoint.h`, and its number is in `bpf/maps.h` and `src/ebpf/layout.rs`.

mod booking;
mod claims;
mod desired;
mod entry;
mod hitless;
mod installed;
mod lan;
mod reconciler;
mod resolved;
mod resolver;
mod selector;

pub use booking::{Booking, SHAPERS, ShaperId};
pub use claims::{Claims, VLAN_IDS};
pub use desired::{Desired, DesiredLink, ShapedIngress};
pub use entry::{Origin, ProbeTarget, Refusal};
pub use hitless::{MAX_WINDOW_BLOCKS, WINDOW_BLOCK_FRAMES, window_blocks};
pub use installed::{Installed, Rule, RuleUser};
pub use lan::{
    ANNOUNCEMENT, LOOP_NOTICE, MAX_MOVES, MAX_PEERS, MOVE_SECONDS, Peer, PeerId, Site, SiteMeter,
    Sites,
};
pub use reconciler::{Reconciler, RuleSet, RuleWriter};
pub use resolved::{Attachment, Next, NextHop, Resolved, SiteEnd, TunnelHead, TunnelHop};
pub use resolver::{PortLookup, PortRole, Resolver};
pub use selector::VlanSelector;
