//! Real packets through real switches.

mod changes;
mod demo;
mod elastic;
mod failover;
mod operator;
mod os_ken;
mod repair;
mod restarts;
mod standby;
mod tenants;
