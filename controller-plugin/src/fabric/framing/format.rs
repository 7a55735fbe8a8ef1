//! Chooses an LSP's wire format: VXLAN, unless a switch or link of its primary or bypasses rules
//! that out.

use std::sync::Arc;

use super::mtu::{FrameSizes, MtuShortfall};
use crate::fabric::model::WireFormat::{self, Mpls, Vxlan};
use crate::fabric::model::{Endpoints, LinkKey, Path, SwitchKey};
use crate::fabric::state::FabricState;
use crate::fabric::switch::PortMtu;

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct FormatChoice {
    pub format: WireFormat,
    /// Why the format is MPLS, if that is known.
    pub reason: Option<Arc<str>>,
}

/// The inputs to the choice of a wire format.
pub(crate) struct FormatQuery<'a> {
    pub fabric: &'a FabricState,
    pub endpoints: &'a Endpoints,
    pub primary: &'a Path,
    pub bypasses: Vec<&'a Path>,
}

impl FormatQuery<'_> {
    /// Chooses the format. While too little is known it keeps the `current` one, so that a restart
    /// of the controller or of an agent moves no traffic.
    pub(crate) fn choose(&self, current: WireFormat) -> FormatChoice {
        let fabric = self.fabric;
        if self.primary.links.is_empty() {
            return FormatChoice::default();
        }
        // Switches can learn and flood only in VXLAN. What stands in its way shows as a defect.
        if self.endpoints.is_lan {
            return FormatChoice { format: Vxlan, reason: None };
        }
        if let Some(reason) = self.why_not_vxlan() {
            return self.mpls_with_warnings(reason);
        }
        if self.switches().any(|switch| fabric.switches.inventory(switch).is_none()) {
            return FormatChoice { format: current, reason: None };
        }
        let is_unknown = |&(link, switch): &_| fabric.link_mtu(link, switch) == PortMtu::Unknown;
        if let (Mpls, Some((link, switch))) = (current, self.link_ends().find(is_unknown)) {
            let (link, switch) = (&fabric.names[link], &fabric.names[switch]);
            let reason = format!("switch {switch} cannot tell the MTU of the link {link}");
            return self.mpls_with_warnings(reason);
        }
        FormatChoice { format: Vxlan, reason: None }
    }

    fn why_not_vxlan(&self) -> Option<String> {
        let FabricState { names, switches, format_policy, .. } = self.fabric;
        if format_policy.mpls_only {
            return Some("the controller runs with --mpls-only".to_owned());
        }
        if let Some(switch) = self.switches().find(|&switch| switches.is_mpls_only(switch)) {
            return Some(format!("the agent of {} does not offer VXLAN", names[switch]));
        }
        for switch in self.primary.ends() {
            if let Some(fault) = switches.inventory(switch).and_then(|it| it.vtep_fault.as_ref()) {
                return Some(format!("switch {}: {fault}", names[switch]));
            }
        }
        self.link_too_small_for_vxlan()
    }

    fn link_too_small_for_vxlan(&self) -> Option<String> {
        let FabricState { names, format_policy, .. } = self.fabric;
        let (mtu, link, switch) = self
            .link_ends()
            .filter_map(|(link, at)| Some((self.fabric.link_mtu(link, at).known()?, link, at)))
            .min()?;
        let mut tenant_mtu = self.attachment_mtu()?.max(format_policy.tenant_mtu);
        // If links and attachments allow the same jumbo frames, neither format carries the largest.
        // VXLAN is then the better one on the kernel datapath, where MPLS loses standard frames
        // too.
        let fits_neither = mtu < tenant_mtu.saturating_add(Mpls.overhead());
        if fits_neither && self.kernel_switch().is_some() {
            tenant_mtu = format_policy.tenant_mtu;
        }
        let needed = tenant_mtu.saturating_add(Vxlan.overhead());
        (mtu < needed).then(|| {
            let (link, switch) = (&names[link], &names[switch]);
            format!("the link {link} has an MTU of {mtu} at {switch}, and VXLAN needs {needed}")
        })
    }

    /// Chooses MPLS, and adds to `reason` which of the tenant's frames MPLS would lose.
    fn mpls_with_warnings(&self, mut reason: String) -> FormatChoice {
        let sizes = FrameSizes::new(self.endpoints, self.primary, Mpls, self.fabric);
        let shortfall = sizes.and_then(|sizes| sizes.tenant_mpls_shortfall(&self.bypasses));
        if let Some(MtuShortfall { link, needed, .. }) = shortfall {
            let link = &self.fabric.names[link];
            reason += &format!(
                ". The tenant's own largest MPLS frames need an MTU of {needed} on the link {link}"
            );
        }
        if let Some(switch) = self.kernel_switch() {
            let switch = &self.fabric.names[switch];
            reason += &format!(
                ". On the kernel datapath of {switch}, MPLS loses tagged frames and most of TCP"
            );
        }
        FormatChoice { format: Mpls, reason: Some(reason.into()) }
    }

    /// Returns the lesser MTU of the attachments' ports, or `None` if no inventory lists either.
    fn attachment_mtu(&self) -> Option<u32> {
        let FabricState { switches, format_policy, .. } = self.fabric;
        let ends = self.primary.ends().into_iter().zip(&self.endpoints.attachments);
        let mtus = ends.filter_map(|(switch, attachment)| {
            let mtu = switches.inventory(switch)?.mtus.get(&*attachment.as_ref()?.port)?;
            Some(mtu.unwrap_or(format_policy.tenant_mtu))
        });
        mtus.min()
    }

    fn kernel_switch(&self) -> Option<SwitchKey> {
        let inventory = |at| self.fabric.switches.inventory(at);
        self.switches().find(|&at| inventory(at).is_some_and(|it| it.kernel_datapath))
    }

    fn switches(&self) -> impl Iterator<Item = SwitchKey> {
        [&self.primary].into_iter().chain(&self.bypasses).flat_map(|path| &path.switches).copied()
    }

    fn link_ends(&self) -> impl Iterator<Item = (LinkKey, SwitchKey)> {
        [&self.primary].into_iter().chain(&self.bypasses).flat_map(|path| path.link_ends())
    }
}

#[cfg(test)]
mod tests {
    use sidestep_embedding::internal::{
        Attachment, Bandwidth, LinkId, LinkSpec, LinkState, NodeId, NodeSpec, Substrate, Topology,
    };

    use super::*;
    use crate::fabric::model::FormatPolicy;
    use crate::fabric::switch::SwitchInventory;

    /// Chooses the format for one link between two switches that have the same inventory.
    fn choose(link: Option<u32>, port: u32, kernel: bool, current: WireFormat) -> FormatChoice {
        let mtus = [("1".to_owned(), Some(port)), ("2".to_owned(), link)];
        let node = |name: &str| NodeSpec { name: name.into(), ..Default::default() };
        let (from, to, ports) = ("a".into(), "b".into(), [Some("2".into()), Some("2".into())]);
        let link = LinkSpec { from, to, capacity: Bandwidth(1), ports, ..Default::default() };
        let topology = Topology { tau: None, nodes: vec![node("a"), node("b")], links: vec![link] };
        let policy = FormatPolicy { mpls_only: false, tenant_mtu: port.min(1500) };
        let mut fabric = FabricState::new(Arc::new(Substrate::new(topology).unwrap()), policy);
        let link = fabric.names.link(LinkId(0));
        fabric.set_link_state(link, LinkState::Up);
        let switches = [0, 1].map(|node| fabric.names.switch(NodeId(node)));
        for switch in switches {
            fabric.switches.connect(switch);

            let mtus = mtus.clone().into();
            let inventory = SwitchInventory { mtus, kernel_datapath: kernel, ..Default::default() };
            fabric.switches.set_inventory(switch, inventory);
        }
        let primary = &Path { switches: switches.into(), links: [link].into() };
        let attachment = Attachment { port: "1".into(), vlans: Default::default() };
        let attachment = Some(Arc::new(attachment));
        let endpoints =
            &Endpoints { switches, attachments: [attachment.clone(), attachment], is_lan: false };
        FormatQuery { fabric: &fabric, endpoints, primary, bypasses: Vec::new() }.choose(current)
    }

    #[test]
    fn vxlan_is_chosen_only_where_it_loses_no_frame_that_mpls_would_carry() {
        for (link, port, kernel, expected) in [
            (1554, 1500, false, Vxlan),
            (1553, 1500, true, Mpls),
            (1500, 1500, true, Mpls),
            (1500, 1446, false, Vxlan),
            (9030, 9000, true, Mpls),
            (9000, 9000, false, Mpls),
            (9000, 9000, true, Vxlan),
        ] {
            for current in [Mpls, Vxlan] {
                let chosen = choose(Some(link), port, kernel, current);
                assert_eq!(chosen.format, expected, "link {link}, port {port}, kernel {kernel}");
                assert_eq!(chosen.reason.is_some(), expected == Mpls);
            }
        }
    }

    #[test]
    fn a_link_of_unknown_mtu_keeps_the_current_format() {
        assert_eq!(choose(None, 1500, false, Vxlan).format, Vxlan);
        let reason = choose(None, 1500, false, Mpls).reason.unwrap();
        assert_eq!(&*reason, "switch a cannot tell the MTU of the link a-b");
    }
}
