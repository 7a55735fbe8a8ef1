//! Tests that send real packets through real switches. They run on Open vSwitch here, and `ebpf`
//! runs many of them again.

pub(crate) mod absent_agent;
pub(crate) mod cabling;
pub(crate) mod changes;
pub(crate) mod delivery;
mod demo;
pub(crate) mod discovery;
mod doctor;
mod edge;
pub(crate) mod elastic;
pub(crate) mod failover;
pub(crate) mod formats;
mod front;
pub(crate) mod identity;
pub(crate) mod isolation;
pub(crate) mod link_kinds;
pub(crate) mod liveness;
pub(crate) mod lossy_links;
pub(crate) mod maintenance;
pub(crate) mod mtu;
pub(crate) mod operator;
mod os_ken;
mod ports;
pub(crate) mod probes;
pub(crate) mod refusals;
pub(crate) mod repair;
pub(crate) mod restarts;
mod standby;
pub(crate) mod status;
pub(crate) mod status_accuracy;
mod store;
pub(crate) mod survival;
pub(crate) mod tags;
pub(crate) mod tenants;
pub(crate) mod unattended;
pub(crate) mod vlan_selectors;
pub(crate) mod warnings;
