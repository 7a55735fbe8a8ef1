//! Failover and status while the controller or the agents are dead.
