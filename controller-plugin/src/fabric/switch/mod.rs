//! What each switch is to hold, what it has confirmed, and what its agent reports.

mod capabilities;
mod health;
mod link;
mod reports;
mod stream;
mod table;

pub(crate) use health::SwitchFault;
pub(crate) use link::{Link, LinkEnd};
pub(crate) use reports::{
    AGENT_TOO_OLD, Capabilities, Observations, ObservedLoss, PortMtu, SwitchInventory,
};
pub(crate) use stream::{Session, Update};
pub(crate) use table::{Switches, Version};
