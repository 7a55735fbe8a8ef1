//! Real packets through real switches.

pub(crate) mod absent;
pub(crate) mod cabling;
pub(crate) mod changes;
mod demo;
pub(crate) mod discovery;
mod doctor;
mod edge;
pub(crate) mod elastic;
pub(crate) mod failover;
pub(crate) mod formats;
mod front;
pub(crate) mod identity;
pub(crate) mod maintenance;
pub(crate) mod operator;
mod os_ken;
mod ports;
pub(crate) mod probes;
pub(crate) mod repair;
pub(crate) mod restarts;
pub(crate) mod selections;
mod standby;
pub(crate) mod status;
mod store;
pub(crate) mod survival;
pub(crate) mod tenants;
pub(crate) mod truth;
