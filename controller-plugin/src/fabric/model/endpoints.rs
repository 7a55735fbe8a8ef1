//! The two ends of a pseudowire, where a tenant's frames enter and leave it.

use std::sync::Arc;

use sidestep_embedding::internal::{Attachment, Network};

use super::names::{Names, SwitchKey};
use super::wire_format::WireFormat;

/// The two ends of a pseudowire. An end without an attachment takes in and delivers no frames.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Endpoints {
    pub switches: [SwitchKey; 2],
    pub attachments: [Option<Arc<Attachment>>; 2],
    /// Whether the attachments are sites of a LAN, and so belong to its other pseudowires too.
    pub is_lan: bool,
}

impl Endpoints {
    /// Returns the ends of the pseudowire for the route at `position`. The second copy of a hitless
    /// line has those of the first.
    pub(crate) fn new(network: &Network, position: usize, names: &Names) -> Self {
        let route = &network.routes[network.request.link_of(position)];
        let attachments = route.attachments.clone().map(|end| end.map(Arc::new));
        let is_lan = network.request.spec().is_lan();
        Self { switches: route.ends.map(|end| names.switch(end)), attachments, is_lan }
    }

    /// Returns each attachment with its switch.
    pub(crate) fn attached(&self) -> impl Iterator<Item = (SwitchKey, &Attachment)> {
        let ends = self.switches.into_iter().zip(&self.attachments);
        ends.filter_map(|(switch, attachment)| Some((switch, attachment.as_deref()?)))
    }

    /// Whether frames keep the attachment's VLAN tag inside the pseudowire (tagged mode, RFC 4448).
    /// A LAN's frames never do, as one frame may be copied to sites with and without a VLAN.
    pub(crate) fn is_tagged(&self, format: WireFormat) -> bool {
        let has_one_vlan = |end: &Arc<Attachment>| end.vlans.vlan().is_some();
        format == WireFormat::Vxlan
            && !self.is_lan
            && self.attachments.iter().all(|end| end.as_ref().is_some_and(has_one_vlan))
    }
}
