//! The bridge's ports, which can be found by any of their names and numbers.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use sidestep_forwarding::{PortLookup, PortRole};
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1;

use super::bridge::Bridge;
use super::dormancy::Dormancy;
use super::front;
use super::inventory::{Datapath, InterfaceRow, Inventory};
use super::openflow::{CARRIER_LOST, NOT_LIVE, PortDesc, PortEvent};
use super::vtep::Vtep;
use crate::dataplane::findings::DORMANT;
use crate::dataplane::{KernelInterface, LivePort, SwitchChange};

/// OpenFlow 1.3 cuts a name at this many bytes.
const NAME_BYTES: usize = 15;

/// One interface, or a bond of several.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Port {
    /// OpenFlow port numbers, in order. There is at least one.
    pub members: Vec<u32>,
    /// Whether flows are spread over the members. Otherwise the first live member takes them all.
    pub balanced: bool,
}

impl Port {
    fn single(number: u32) -> Self {
        Self { members: vec![number], balanced: false }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.members.iter().any(|number| other.members.contains(number))
    }
}

#[derive(Default)]
pub(crate) struct Ports {
    interfaces: BTreeMap<u32, PortDesc>,
    pub inventory: Option<Inventory>,
    /// The rows of the inventory that agree with `interfaces`, by port number.
    rows: BTreeMap<u32, InterfaceRow>,
    by_name: BTreeMap<String, Port>,
    pub vtep: Option<Vtep>,
    /// This is `None` if the agent cannot enter the switch's namespace. A dormant port then seems
    /// to have lost its carrier.
    dormancy: Option<Dormancy>,
}

impl PortLookup for Ports {
    type Port = Port;

    fn lookup(&self, name: &str) -> Option<Port> {
        self.find(name).cloned()
    }

    fn names<'a>(&'a self, port: &'a Port) -> impl Iterator<Item = &'a str> {
        self.by_name.iter().filter(|(_, other)| other.overlaps(port)).map(|(name, _)| &**name)
    }

    fn overlaps(&self, name: &str, port: &Port) -> bool {
        self.find(name).is_some_and(|other| other.overlaps(port))
    }

    fn is_reserved(&self, port: &Port) -> bool {
        self.is_own(port.members[0])
    }

    fn missing_port_hint(&self, _: &str, role: PortRole) -> &str {
        let is_limited = role == PortRole::Attachment && self.handoffs().next().is_some();
        if is_limited { " among those of --take-ports" } else { "" }
    }
}

impl Ports {
    /// Takes in the ports of a bridge that has just been connected to.
    pub(crate) async fn read(bridge: &mut Bridge, inventory: Option<Inventory>) -> Self {
        let dormancy = Dormancy::follow(bridge.daemon()).await.ok();
        let mut ports = Self { inventory, dormancy, ..Self::default() };
        while ports.follow(bridge).is_some() {}
        ports
    }

    pub(crate) fn find(&self, name: &str) -> Option<&Port> {
        if let Some(number) = sidestep_port::number(name) {
            return self.by_name.get(&number.to_string());
        }
        // Without the database, a long name can be matched only by its first bytes.
        let guess = || self.by_name.get(&cut(name)).filter(|_| self.inventory.is_none());
        self.by_name.get(name).or_else(guess)
    }

    /// A bond works while any of its members does.
    pub(crate) fn fault(&self, name: &str) -> Option<&'static str> {
        let Some(port) = self.find(name) else { return Some("port missing") };
        port.members.iter().map(|number| self.member_fault(number)).min().flatten()
    }

    /// OpenFlow says only that a port is down or not live. The kernel and the database tell why.
    fn member_fault(&self, number: &u32) -> Option<&'static str> {
        let PortDesc { name, fault, .. } = &self.interfaces[number];
        let is_dormant = || self.dormancy.as_ref().is_some_and(|dormant| dormant.includes(name));
        match ((*fault)?, self.rows.get(number)) {
            (CARRIER_LOST, _) if is_dormant() => Some(DORMANT),
            (NOT_LIVE, Some(row)) if row.lacp_expired => Some("LACP gets no answer"),
            (NOT_LIVE, Some(row)) if row.bfd.is_some() => Some(BFD_DOWN),
            (fault, _) => Some(fault),
        }
    }

    /// Returns the database's row for each member of a port.
    pub(crate) fn rows(&self, name: &str) -> impl Iterator<Item = &InterfaceRow> {
        let members = self.find(name).into_iter().flat_map(|port| &port.members);
        members.filter_map(|number| self.rows.get(number))
    }

    /// Returns the interface of each member of a port.
    pub(crate) fn kernel_interfaces(&self, name: &str) -> Vec<KernelInterface> {
        let interface = |number| {
            let PortDesc { name, mac, .. } = &self.interfaces[number];
            let name = self.rows.get(number).map_or(name, |row| &row.name).clone();
            KernelInterface { name, address: Some(*mac) }
        };
        self.find(name).into_iter().flat_map(|port| &port.members).map(interface).collect()
    }

    /// Returns the port with this number, or the bond that it is a member of.
    pub(crate) fn containing(&self, number: u32) -> Option<&Port> {
        let holders = self.by_name.values().filter(|port| port.members.contains(&number));
        holders.max_by_key(|port| port.members.len())
    }

    /// Returns the number of each hand-off port of a front bridge, with that of the port it serves.
    pub(crate) fn handoffs(&self) -> impl Iterator<Item = (u32, u32)> {
        self.interfaces.values().filter_map(|it| Some((it.number, front::served_by(it)?)))
    }

    fn is_own(&self, number: u32) -> bool {
        self.vtep.is_some_and(|vtep| vtep.owns(number))
            || self.interfaces.get(&number).and_then(front::served_by).is_some()
    }

    /// Returns whether the port with this number, or any member of its bond, works.
    pub(crate) fn is_alive(&self, number: u32) -> bool {
        let mut members = self.containing(number).into_iter().flat_map(|port| &port.members);
        members.any(|number| self.interfaces[number].fault.is_none())
    }

    /// Returns the live ports. A bond has the speed of its slowest member, which may be all that is
    /// left of it.
    pub(crate) fn live(&self) -> Vec<LivePort> {
        const FIRST_RESERVED: u32 = 0xff00;
        let numbers = self.interfaces.keys().filter(|&&n| n < FIRST_RESERVED && !self.is_own(n));
        let live = |&number: &u32| {
            let port = self.containing(number).filter(|port| port.members[0] == number)?;
            let mut names: Vec<_> = self.names(port).map(str::to_owned).collect();
            // The port's own full name comes first, because a name outlasts a number.
            names.sort_by_key(|name| {
                let is_number = sidestep_port::number(name).is_some();
                (self.find(name) != Some(port), is_number, Reverse(name.len()))
            });
            let speeds = port.members.iter().map(|number| self.interfaces[number].speed_kbps);
            let speed_bps = 1000 * u64::from(speeds.filter(|&speed| speed > 0).min().unwrap_or(0));
            Some(LivePort { names, number, speed_bps })
        };
        numbers.filter(|&&number| self.is_alive(number)).filter_map(live).collect()
    }

    pub(crate) fn is_kernel_datapath(&self) -> bool {
        self.inventory.as_ref().is_some_and(|known| known.datapath == Datapath::Kernel)
    }

    pub(crate) fn survey(&self) -> Vec<v1::Port> {
        let mut names: BTreeMap<&[u32], Vec<String>> = BTreeMap::new();
        for (name, port) in &self.by_name {
            names.entry(&port.members).or_default().push(name.clone());
        }
        let port = |(members, names): (&[u32], Vec<String>)| {
            let least = members.iter().map(|number| self.rows.get(number)?.mtu).min();
            v1::Port { names, mtu: least.flatten().unwrap_or(0) }
        };
        names.into_iter().map(port).collect()
    }

    /// Takes in the bridge's port events, up to the first that changes a port's state. A failure is
    /// thus seen, however soon the recovery follows it.
    pub(crate) fn follow(&mut self, bridge: &mut Bridge) -> Option<SwitchChange> {
        let mut seen = false;
        while let Some(event) = bridge.port_events.pop_front() {
            seen = true;
            let earlier = match event {
                PortEvent::Changed(port) => self.interfaces.insert(port.number, port),
                PortEvent::Deleted(number) => self.interfaces.remove(&number),
            };
            if earlier.is_some() {
                break;
            }
        }
        seen.then(|| self.index())
    }

    pub(crate) fn set_inventory(&mut self, inventory: Option<Inventory>) -> SwitchChange {
        self.inventory = inventory;
        self.index()
    }

    /// The database may lag behind the switch, so a row counts only if the switch agrees on its
    /// number.
    fn is_current(&self, row: &InterfaceRow) -> bool {
        self.interfaces.get(&row.number).is_some_and(|interface| interface.name == cut(&row.name))
    }

    /// Rebuilds `by_name`. If names collide, the order of precedence is: a port number, a port's
    /// name, an interface's name, and a name that OpenFlow has cut short.
    fn index(&mut self) -> SwitchChange {
        let ports = self.inventory.iter().flat_map(|inventory| &inventory.ports);
        let rows = ports.flat_map(|port| &port.members).filter(|row| self.is_current(row));
        self.rows = rows.map(|row| (row.number, row.clone())).collect();
        let mut by_cut_name: BTreeMap<&str, Vec<u32>> = BTreeMap::new();
        for interface in self.interfaces.values() {
            by_cut_name.entry(&interface.name).or_default().push(interface.number);
        }
        let mut index = BTreeMap::new();
        for (name, numbers) in by_cut_name {
            if let [number] = numbers[..] {
                index.insert(name.to_owned(), Port::single(number));
            }
        }
        index.extend(self.rows.values().map(|row| (row.name.clone(), Port::single(row.number))));
        for port in self.inventory.iter().flat_map(|inventory| &inventory.ports) {
            let current = port.members.iter().filter(|row| self.is_current(row));
            let mut members: Vec<_> = current.map(|row| row.number).collect();
            members.sort_unstable();
            if !members.is_empty() {
                index.insert(port.name.clone(), Port { members, balanced: port.balanced });
            }
        }
        index.extend(self.interfaces.keys().map(|&it| (it.to_string(), Port::single(it))));
        if index == self.by_name {
            return SwitchChange::Ports;
        }
        self.by_name = index;
        self.vtep = Vtep::among(&self.interfaces);
        SwitchChange::Everything
    }
}

fn cut(name: &str) -> String {
    String::from_utf8_lossy(&name.as_bytes()[..name.len().min(NAME_BYTES)]).into_owned()
}
