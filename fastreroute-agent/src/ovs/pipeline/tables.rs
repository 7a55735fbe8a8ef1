//! The flow tables and the priorities that Sidestep uses, besides table 0.

use crate::ovs::inventory::Inventory;
use crate::ovs::openflow::LEARNT_TABLES;

pub(super) const LABEL_TABLE: u8 = 83;
/// Delivers MPLS frames, because Open vSwitch cannot tag a frame in the flow that decapsulates it.
pub(super) const DELIVERY_TABLE: u8 = 84;
/// Checks the tags of frames that are about to leave by an attachment.
pub(super) const FILTER_TABLE: u8 = 85;
/// Switches the frames of LANs.
pub(super) const LAN_TABLE: u8 = 86;
/// Has a learnt flow for each address that a site knows.
pub(super) const ADDRESS_TABLE: u8 = LEARNT_TABLES[0];
/// Has learnt flows for the addresses that have lately moved.
pub(super) const MOVE_TABLE: u8 = LEARNT_TABLES[1];

pub(super) const PRIORITY: u16 = 50_000;
/// The priority of the flows for the rest of a port.
pub(crate) const LOWEST_PRIORITY: u16 = PRIORITY - 3;

/// Returns how many rules, as `Survey.max_rules` counts them, fit in the bridge's tables. Such a
/// rule takes about one flow in any table. Returns `None` if no table has a limit, or if one has no
/// room even for the agent's own flows, which shows as refusals.
pub(crate) fn max_rules(inventory: &Inventory) -> Option<u32> {
    /// The number of flows for the VTEP and for probes.
    const OWN_FLOWS: u64 = 6;
    let is_used = |table| table == 0 || (LABEL_TABLE.into()..=LAN_TABLE.into()).contains(&table);
    let limits = inventory.flow_limits.iter().filter(|&&(table, _)| is_used(table));
    let least = limits.map(|&(_, limit)| limit).min()?;
    least.checked_sub(OWN_FLOWS)?.try_into().ok()
}
