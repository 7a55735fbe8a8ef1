//! Gathers the rules of one entry.

use sidestep_forwarding::{Booking, NextHop, Refusal};
use sidestep_proto::v1;

use super::outlet::Outlet;
use crate::ovs::openflow::{Action, Field, Flow, GroupId, Rule};
use crate::ovs::ports::Port;
use crate::ovs::vtep::Vtep;

/// The default burst of a meter that has no shaper before it. TCP then uses up the burst and waits
/// for a timeout of 200 ms or more, and must find what it has saved meanwhile still in the meter.
pub(super) const UNSHAPED_BURST_MS: u64 = 300;

pub(crate) type Result<T> = std::result::Result<T, Refusal>;

#[derive(Default)]
pub(crate) struct RuleBuilder {
    pub entry: u64,
    pub vtep: Option<Vtep>,
    /// The rules, each after those that it refers to.
    pub rules: Vec<Rule>,
    /// The actions that send a probe down the link, the tunnel or the LSP that starts with the
    /// entry.
    pub onward: Vec<Action>,
    /// The matches of the entry's flows in table 0, where the operator's own flows may outrank
    /// them.
    pub first_matches: Vec<Vec<Field>>,
}

impl RuleBuilder {
    pub(super) fn vtep(&self) -> Result<Vtep> {
        Ok(self.vtep.ok_or("its VXLAN edge is not set up")?)
    }

    pub(super) fn flow(&mut self, flow: Flow) {
        self.shared_flow(flow, self.entry);
    }

    /// Adds a flow that is shared by all the entries which give the same `salt`.
    pub(super) fn shared_flow(&mut self, flow: Flow, salt: u64) {
        self.rules.push(Rule::flow(&flow, salt));
        if flow.table == 0 {
            self.first_matches.push(flow.matches);
        }
    }

    /// Adds the LSP's meter, and returns the value for [`Flow::meter`].
    pub(super) fn meter(
        &mut self,
        path: &v1::Path,
        booking: Booking,
        is_shaped: bool,
    ) -> Option<u32> {
        let is_userspace = self.vtep.is_some_and(|vtep| !vtep.can_shape());
        let burst = match booking.requested_burst {
            0 if is_shaped => booking.default_burst(),
            0 => booking.default_burst().max(booking.bytes_in(UNSHAPED_BURST_MS)),
            _ if is_userspace => booking.burst(),
            // The kernel datapath passes or drops an offloaded packet whole.
            _ => booking.default_burst().max(booking.burst()),
        };
        self.numbered_meter(path.label, booking.kbps(), burst)
    }

    /// Adds a meter whose burst is in bytes, and returns the value for [`Flow::meter`].
    pub(super) fn numbered_meter(&mut self, number: u32, kbps: u32, burst: u64) -> Option<u32> {
        let burst_kbit = u32::try_from(burst / 125).unwrap_or(u32::MAX);
        self.rules.push(Rule::meter(number, kbps, burst_kbit));
        Some(number)
    }

    /// Returns the way out by a port, and adds the group that a bond needs.
    pub(super) fn outlet(&mut self, port: &Port) -> Outlet {
        let (outlet, group) = Outlet::of(port);
        self.rules.extend(group);
        outlet
    }

    pub(super) fn forward(&mut self, next_hop: &NextHop<Port>) -> Action {
        match next_hop {
            NextHop::Protected { tunnel } => Action::Group(GroupId::of_tunnel(*tunnel)),
            NextHop::Unprotected(port) => self.outlet(port).action,
        }
    }
}
