//! The plain values that the rest of the fabric is built from.

mod degradation;
mod endpoints;
mod entry;
mod ids;
mod names;
mod path;
mod pending;
mod site;
mod wire_format;

pub(crate) use degradation::Degradation;
pub(crate) use endpoints::Endpoints;
pub(crate) use entry::{CopyId, Encapsulation, Entry, Forward, Next, stamp};
pub(crate) use ids::{Label, LabelPair, LabelPool, PseudowireId, ServiceId, ServiceIdPool};
pub(crate) use names::{LinkKey, Name, Names, SwitchKey, fnv1a};
pub(crate) use path::{HopProtection, LabelledPath, Path};
pub(crate) use pending::{PendingKind, PendingReason};
pub(crate) use site::{SiteEnds, fall_in_send_limit, site_ends};
pub(crate) use wire_format::{ETHERNET_HEADER, FormatPolicy, Framing, VLAN_TAG, WireFormat};
