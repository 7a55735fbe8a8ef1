//! Records the agents' reports, and answers what each switch can do.

use super::reports::{
    AGENT_TOO_OLD, Capabilities, Observations, PortMtu, SwitchInventory, VxlanSupport,
};
use super::table::Switches;
use crate::fabric::model::{LinkKey, SwitchKey};

impl Switches {
    /// Records what an agent announces as it connects. Returns whether anything changed.
    pub(crate) fn set_capabilities(&mut self, switch: SwitchKey, offered: Capabilities) -> bool {
        let probes_changed = self[switch].offers_probes != Some(offered.probes);
        if probes_changed {
            self[switch].offers_probes = Some(offered.probes);
            self[switch].probes_since = self.next_version();
            self[switch].observations = Observations::default();
        }
        let vxlan_changed = offered.vxlan == self.is_mpls_only(switch);
        if vxlan_changed {
            let vxlan = if offered.vxlan { VxlanSupport::Unknown } else { VxlanSupport::MplsOnly };
            self.set_vxlan_support(switch, vxlan);
            self[switch].vxlan_since = self.next_version();
        }
        probes_changed || vxlan_changed
    }

    /// Returns whether the inventory changed.
    pub(crate) fn set_inventory(&mut self, switch: SwitchKey, inventory: SwitchInventory) -> bool {
        let changed = !self.is_mpls_only(switch) && self.inventory(switch) != Some(&inventory);
        if changed {
            self.set_vxlan_support(switch, VxlanSupport::Supported(inventory));
        }
        changed
    }

    fn set_vxlan_support(&mut self, switch: SwitchKey, vxlan: VxlanSupport) {
        self[switch].link_ports.values_mut().for_each(|(port, mtu)| *mtu = vxlan.port_mtu(port));
        self[switch].vxlan = vxlan;
    }

    /// Returns whether the observations changed.
    pub(crate) fn set_observations(&mut self, switch: SwitchKey, observed: Observations) -> bool {
        let changed = self[switch].observations != observed;
        self[switch].observations = observed;
        changed
    }

    /// Forgets that a switch has reported the link of this name as degraded.
    pub(crate) fn forget_loss(&mut self, switch: SwitchKey, link: &str) {
        self[switch].observations.degraded.remove(link);
    }

    pub(crate) fn is_mpls_only(&self, switch: SwitchKey) -> bool {
        self[switch].vxlan == VxlanSupport::MplsOnly
    }

    pub(crate) fn inventory(&self, switch: SwitchKey) -> Option<&SwitchInventory> {
        match &self[switch].vxlan {
            VxlanSupport::Supported(inventory) => Some(inventory),
            VxlanSupport::Unknown | VxlanSupport::MplsOnly => None,
        }
    }

    /// Returns why a hitless line cannot end on a switch, if it is known that it cannot.
    pub(crate) fn hitless_fault(&self, switch: SwitchKey) -> Option<&str> {
        self.feature_fault(switch, |inventory| &inventory.hitless_fault)
    }

    /// Returns why a switch cannot have a site of a LAN, if it is known that it cannot.
    pub(crate) fn lan_fault(&self, switch: SwitchKey) -> Option<&str> {
        self.feature_fault(switch, |inventory| &inventory.lan_fault)
    }

    fn feature_fault(
        &self,
        switch: SwitchKey,
        fault: fn(&SwitchInventory) -> &Option<String>,
    ) -> Option<&str> {
        match &self[switch].vxlan {
            VxlanSupport::Supported(inventory) => fault(inventory).as_deref(),
            VxlanSupport::MplsOnly => Some(AGENT_TOO_OLD),
            VxlanSupport::Unknown => None,
        }
    }

    pub(crate) fn observations(&self, switch: SwitchKey) -> &Observations {
        &self[switch].observations
    }

    /// Returns whether a switch sends hellos and probes back, which it does even without its agent.
    /// Returns `None` if that is not known yet.
    pub(crate) fn echoes_probes(&self, switch: SwitchKey) -> Option<bool> {
        match self[switch].offers_probes {
            Some(true) if !self.has_confirmed(switch, self[switch].probes_since) => None,
            offers_probes => offers_probes,
        }
    }

    /// Whether a switch's agent would report another switch's probe when it passes through.
    pub(crate) fn reports_probes(&self, switch: SwitchKey) -> bool {
        self.echoes_probes(switch) == Some(true) && self.has_responsive_agent(switch)
    }

    pub(crate) fn set_link_port(&mut self, switch: SwitchKey, link: LinkKey, port: &str) {
        let mtu = self[switch].vxlan.port_mtu(port);
        self[switch].link_ports.insert(link, (port.to_owned(), mtu));
    }

    /// Returns every link that a switch has had, including the removed ones.
    pub(crate) fn links(&self, switch: SwitchKey) -> impl Iterator<Item = LinkKey> {
        self[switch].link_ports.keys().copied()
    }

    pub(crate) fn port_mtu(&self, switch: SwitchKey, link: LinkKey) -> PortMtu {
        self[switch].link_ports.get(&link).map_or(PortMtu::Unlisted, |&(_, mtu)| mtu)
    }
}
