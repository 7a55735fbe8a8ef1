//! Real packets through real switches.

mod changes;
mod demo;
mod elastic;
mod failover;
mod repair;
mod restarts;
mod tenants;
