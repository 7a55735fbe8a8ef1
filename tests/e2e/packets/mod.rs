//! Real packets through real switches.

mod demo;
mod failover;
mod tenants;
