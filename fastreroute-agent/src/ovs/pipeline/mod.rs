//! Encodes resolved entries as OpenFlow rules. It does no I/O.
//!
//! ```text
//! table 0    attachment: encapsulate and police ---------+
//!            link port, Sidestep's address -> table 83   +--> port, or a tunnel's group
//! table 83   LSP label: forward -------------------------+      [link | tunnel label, bypass]
//!                       or check the owner, decapsulate and deliver
//!            tunnel label: forward, and pop it before the last link
//! ```
//!
//! Only link ports lead to the label table, so a label that a tenant writes is never read.
//!
//! Start at `entries`, which picks the rules for each kind of entry. `mpls` and `vxlan` have those
//! that depend on the wire format, `attachments` those that depend on the VLAN selector, `lan`
//! those for sites, and `probes` those for OAM.
//!
//! A flow's cookie is a digest of its bytes, and an upgraded agent keeps only the flows whose
//! cookies it would compute itself. So even the order of a flow's fields must not change.

mod attachments;
mod builder;
mod entries;
mod handoff;
mod lan;
mod mpls;
mod outlet;
mod probes;
mod tables;
mod vxlan;

pub(crate) use self::builder::RuleBuilder;
pub(crate) use self::entries::{NO_HITLESS_LINES, encode};
pub(crate) use self::handoff::handoff_rules;
pub(crate) use self::lan::own_addresses;
pub(crate) use self::probes::discovery_rules;
pub(crate) use self::tables::{LOWEST_PRIORITY, max_rules};
pub(crate) use self::vxlan::vtep_rules;
