//! The bridge's ports, by every way to spell them.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1;

use super::bridge::{Bridge, PortEvent};
use super::dormancy::Dormancy;
use super::edge::Edge;
use super::front;
use super::inventory::{InterfaceRow, Inventory};
use super::openflow::{CARRIER_LOST, Interface, NOT_LIVE};
use crate::checkup::DORMANT;
use crate::plane::{Change, LivePort};

/// OpenFlow 1.3 cuts a name at this many bytes.
const NAME_BYTES: usize = 15;

/// One interface, or a bond of several.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Port {
    /// OpenFlow port numbers, in order. There is at least one.
    pub members: Vec<u32>,
    /// Flows are spread over the members. Otherwise the first that is alive takes them all.
    pub balanced: bool,
}

impl Port {
    fn single(number: u32) -> Self {
        Self { members: vec![number], balanced: false }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.members.iter().any(|number| other.members.contains(number))
    }
}

#[derive(Default)]
pub(crate) struct Ports {
    interfaces: BTreeMap<u32, Interface>,
    inventory: Option<Inventory>,
    /// Those of the inventory that are current, by number.
    rows: BTreeMap<u32, InterfaceRow>,
    by_spelling: BTreeMap<String, Port>,
    edge: Option<Edge>,
    /// `None`: the agent cannot enter the switch's namespace, and a dormant port has "no carrier".
    dormancy: Option<Dormancy>,
}

impl Ports {
    /// The result has no ports until it [follows](Self::follow) the bridge.
    pub(crate) async fn of(bridge: &Bridge) -> Self {
        Self { dormancy: Dormancy::follow(bridge.daemon()).await.ok(), ..Self::default() }
    }

    pub(crate) fn find(&self, spelling: &str) -> Option<&Port> {
        if let Some(number) = sidestep_port::number(spelling) {
            return self.by_spelling.get(&number.to_string());
        }
        // With no database, the start of a long name is all that there is to go by.
        let guess = || self.by_spelling.get(&cut(spelling)).filter(|_| self.inventory.is_none());
        self.by_spelling.get(spelling).or_else(guess)
    }

    /// Every spelling of the port, of its members, and of the bond that it is part of.
    pub(crate) fn spellings(&self, port: &Port) -> impl Iterator<Item = &str> {
        self.by_spelling.iter().filter(|(_, other)| other.overlaps(port)).map(|(name, _)| &**name)
    }

    /// A bond works while any of its members does.
    pub(crate) fn fault(&self, spelling: &str) -> Option<&'static str> {
        let Some(port) = self.find(spelling) else { return Some("port missing") };
        port.members.iter().map(|number| self.member_fault(number)).min().flatten()
    }

    /// OpenFlow gives only the effect. The kernel and the database tell the cause.
    fn member_fault(&self, number: &u32) -> Option<&'static str> {
        let Interface { name, fault, .. } = &self.interfaces[number];
        let is_dormant = || self.dormancy.as_ref().is_some_and(|dormant| dormant.includes(name));
        match ((*fault)?, self.rows.get(number)) {
            (CARRIER_LOST, _) if is_dormant() => Some(DORMANT),
            (NOT_LIVE, Some(row)) if row.lacp_expired => Some("LACP gets no answer"),
            (NOT_LIVE, Some(row)) if row.bfd.is_some() => Some(BFD_DOWN),
            (fault, _) => Some(fault),
        }
    }

    /// What the database says of each member of a port.
    pub(crate) fn rows(&self, spelling: &str) -> impl Iterator<Item = &InterfaceRow> {
        let members = self.find(spelling).into_iter().flat_map(|port| &port.members);
        members.filter_map(|number| self.rows.get(number))
    }

    pub(crate) fn edge(&self) -> Option<Edge> {
        self.edge
    }

    /// The port with this number, or the bond that it is a member of.
    pub(crate) fn holding(&self, number: u32) -> Option<&Port> {
        let holders = self.by_spelling.values().filter(|port| port.members.contains(&number));
        holders.max_by_key(|port| port.members.len())
    }

    /// On a front bridge: the number of each hand-off, and that of the port that it serves.
    pub(crate) fn handoffs(&self) -> impl Iterator<Item = (u32, u32)> {
        self.interfaces.values().filter_map(|it| Some((it.number, front::served_by(it)?)))
    }

    pub(crate) fn is_own(&self, number: u32) -> bool {
        self.edge.is_some_and(|edge| edge.owns(number))
            || self.interfaces.get(&number).and_then(front::served_by).is_some()
    }

    pub(crate) fn is_alive(&self, port: &Port) -> bool {
        port.members.iter().any(|number| self.interfaces[number].fault.is_none())
    }

    /// A bond has the speed of its slowest member, as it may be left with only that.
    pub(crate) fn live(&self) -> Vec<LivePort> {
        const FIRST_RESERVED: u32 = 0xff00;
        let numbers = self.interfaces.keys().filter(|&&n| n < FIRST_RESERVED && !self.is_own(n));
        let live = |&number: &u32| {
            let port =
                self.holding(number).filter(|it| it.members[0] == number && self.is_alive(it))?;
            let mut names: Vec<_> = self.spellings(port).map(str::to_owned).collect();
            // A whole name outlasts a number.
            names.sort_by_key(|name| {
                (
                    self.find(name) != Some(port),
                    sidestep_port::number(name).is_some(),
                    Reverse(name.len()),
                )
            });
            let speeds = port.members.iter().map(|number| self.interfaces[number].speed_kbps);
            let speed_bps = 1000 * u64::from(speeds.filter(|&speed| speed > 0).min().unwrap_or(0));
            Some(LivePort { names, number, speed_bps })
        };
        numbers.filter_map(live).collect()
    }

    pub(crate) fn inventory(&self) -> Option<&Inventory> {
        self.inventory.as_ref()
    }

    pub(crate) fn survey(&self) -> Vec<v1::Port> {
        let mut names: BTreeMap<&[u32], Vec<String>> = BTreeMap::new();
        for (name, port) in &self.by_spelling {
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
    pub(crate) fn follow(&mut self, bridge: &mut Bridge) -> Option<Change> {
        let mut seen = false;
        while let Some(event) = bridge.next_port_event() {
            seen = true;
            let earlier = match event {
                PortEvent::Changed(interface) => {
                    self.interfaces.insert(interface.number, interface)
                }
                PortEvent::Deleted(number) => self.interfaces.remove(&number),
            };
            if earlier.is_some() {
                break;
            }
        }
        seen.then(|| self.index())
    }

    pub(crate) fn set_inventory(&mut self, inventory: Option<Inventory>) -> Change {
        self.inventory = inventory;
        self.index()
    }

    /// The database may lag behind the switch, which has the last word on what a number names.
    fn is_current(&self, row: &InterfaceRow) -> bool {
        self.interfaces.get(&row.number).is_some_and(|interface| interface.name == cut(&row.name))
    }

    /// Where spellings collide, a number beats a port's name, that an interface's, and that a cut one.
    fn index(&mut self) -> Change {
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
        index.extend(
            self.interfaces.keys().map(|&number| (number.to_string(), Port::single(number))),
        );
        if index == self.by_spelling {
            return Change::Ports;
        }
        self.by_spelling = index;
        self.edge = Edge::among(&self.interfaces);
        Change::Everything
    }
}

fn cut(name: &str) -> String {
    String::from_utf8_lossy(&name.as_bytes()[..name.len().min(NAME_BYTES)]).into_owned()
}
