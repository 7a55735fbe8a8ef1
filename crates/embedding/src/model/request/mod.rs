//! A virtual network as a user asks for it. A [`NetworkSpec`] is the input, and a [`Request`] is
//! its checked form, with a [`Demand`] for each virtual link.

mod attachment;
mod checked;
mod constraints;
mod demand;
mod hitless;
mod lan;
mod spec;
mod via;

pub use attachment::{Attachment, AttachmentSpec, VlanSelector};
pub(crate) use checked::Location;
pub use checked::Request;
pub use constraints::Constraints;
pub use demand::Demand;
pub use hitless::{HitlessCopy, max_delay_difference};
pub(crate) use lan::ADDRESSES_PER_SWITCH;
pub use lan::{MAX_SITES, Site, SitePair};
pub use spec::{NetworkKind, NetworkSpec, SiteSpec, VirtualLinkSpec, VirtualNodeSpec};
pub(crate) use via::{Via, Waypoint};
