//! A virtual network as a user asks for it. A [`NetworkSpec`] is the input, and a [`Request`] is
//! its checked form, with a [`Demand`] for each virtual link.

mod attachment;
mod checked;
mod constraints;
mod demand;
mod hitless;
mod spec;
mod via;

pub use attachment::{Attachment, AttachmentSpec, VlanSelector};
pub use checked::Request;
pub(crate) use checked::Site;
pub use constraints::Constraints;
pub use demand::Demand;
pub use hitless::{HitlessCopy, max_delay_difference};
pub use spec::{NetworkSpec, VirtualLinkSpec, VirtualNodeSpec};
pub(crate) use via::{Via, Waypoint};
