//! Real packets through real switches.

mod demo;
mod elastic;
mod failover;
mod tenants;
