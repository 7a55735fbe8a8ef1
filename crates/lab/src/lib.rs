//! Any topology as real switches, on Open vSwitch or eBPF, with agents, a controller and hosts.
//!
//! ```text
//! namespace sidestep-NAME      ovsdb-server, ovs-vswitchd, a bridge for each switch, veth links
//! namespace sidestep-NAME-N    the host of the Nth switch: eth0 on port 1, eth1 on port 2
//! this namespace               the controller on loopback, and the agents, which reach into that one
//! /run/sidestep/NAME           sockets, logs, process ids, pins
//! ```
//!
//! Nothing is added to the machine's own network, and no system Open vSwitch is touched.

mod carrier;
mod cut;
mod daemons;
mod datapath;
mod drill;
mod ebpf;
mod flood;
mod lab;
mod lifecycle;
mod names;
mod network;
mod nics;
mod options;
mod probe;
mod process;
mod scene;
mod shell;
mod socket;
mod tcp;

#[doc(hidden)]
pub use carrier::Carrier;
pub use cut::Cut;
pub use daemons::Daemon;
pub use drill::Drill;
#[doc(hidden)]
pub use flood::Flood;
pub use lab::Lab;
pub use options::{DataPlane, Datapath, Options};
pub use probe::{Circuit, Stream, Tally};
pub use process::program;
pub use scene::Scene;
pub use shell::{interrupt, pause, wait_until};
pub use socket::Endpoint;
pub use tcp::{Hosts, Overlay};
