//! The VXLAN tunnel endpoint (VTEP) of a bridge. Messages and the manual call it the VXLAN edge.
//!
//! ```text
//!    the operator's bridge                                     the VTEP's bridge
//!   sidestepN-out (VXLAN) ----> IP stack: route to the block ----> sidestepN (its own port)
//!   sidestepN-in  (VXLAN) <---- IP stack: own address <-----------     |
//!   sidestepN-up  (patch) <--------------------------------------> sidestepN-dn (patch)
//! ```
//!
//! The userspace datapath needs a tunnel's address to be on a bridge's own port. With a second
//! bridge for that, the operator's bridge keeps its addresses and its MTU. `rows` creates the
//! bridge and the ports, and `stack` the address and the route. `ovs::vtep_monitor` tests and
//! repairs the whole.
//!
//! No other traffic may get into a pseudowire through the VTEP. Only the agent's flows give a
//! packet the [`MARK`], and the VTEP's bridge passes no unmarked packet. The kernel decapsulates
//! whatever reaches its UDP port from any interface, so the mark is checked again after that. The
//! userspace datapath clears the mark as it decapsulates, but it accepts only frames for the VTEP's
//! Ethernet address, which is random and never leaves the machine.

pub(super) mod rows;
mod site;
pub(super) mod stack;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

pub(crate) use self::site::Site;
use super::inventory::Datapath;
use super::openflow::{Action, Field, PortDesc};

/// The packet mark for the VTEP. It avoids the bits that Kubernetes and its network plugins use.
pub(crate) const MARK: u32 = 0x53;

/// A VTEP, with the numbers of its ports on the operator's bridge.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Vtep {
    pub site: Site,
    datapath: Datapath,
    pub encap_port: u32,
    pub decap_port: u32,
    pub patch: u32,
}

impl Vtep {
    /// The VNI of the VTEP's own probe. No LSP has the owner 0.
    pub(crate) const PROBE_VNI: Field = Field::TunnelId(0);

    /// Finds the VTEP by the names of its ports, so that the flows do not depend on the database.
    pub(crate) fn among(interfaces: &BTreeMap<u32, PortDesc>) -> Option<Self> {
        let number = |name: String| Some(interfaces.values().find(|it| it.name == name)?.number);
        let mut sites = interfaces.values().filter_map(|it| Site::of_patch_port(&it.name));
        let on = |site: Site, datapath| {
            Some(Self {
                site,
                datapath,
                encap_port: number(site.encap_port())?,
                decap_port: number(site.decap_port(datapath))?,
                patch: number(site.patch_port())?,
            })
        };
        sites.find_map(|site| on(site, Datapath::Kernel).or_else(|| on(site, Datapath::Userspace)))
    }

    /// Returns the mark that a frame has once this VTEP has decapsulated it.
    pub(crate) fn mark_after_decap(self) -> Field {
        Field::Mark(if self.datapath == Datapath::Kernel { MARK } else { 0 })
    }

    /// Returns whether frames pass through the kernel on their way out of the VTEP, so that a qdisc
    /// on its bridge's own port can shape them.
    pub(crate) fn can_shape(self) -> bool {
        self.datapath == Datapath::Kernel
    }

    pub(crate) fn owns(self, port: u32) -> bool {
        [self.encap_port, self.decap_port, self.patch].contains(&port)
    }

    /// Returns the actions that encapsulate a frame for `address`. It comes back by the patch port.
    pub(crate) fn encap(self, vni: Field, address: Ipv4Addr) -> [Action; 4] {
        let (mark, to) = (Field::Mark(MARK), Field::TunnelDst(address));
        [Action::Set(mark), Action::Set(vni), Action::Set(to), Action::Output(self.encap_port)]
    }
}
