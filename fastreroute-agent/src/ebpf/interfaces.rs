//! The machine's Ethernet interfaces, as netlink tells of them, and which of them are ports.

use std::collections::BTreeMap;

use anyhow::Result;
use rtnetlink::Handle;
use rtnetlink::packet_route::AddressFamily;
use rtnetlink::packet_route::link::{
    InfoKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp, Prop, State,
    XdpAttached,
};
use sidestep_port::canonical;
use sidestep_proto::v1;
use tokio_stream::StreamExt;

use crate::checkup::DORMANT;
use crate::plane::Change;
use crate::settings::ListedPort;

/// The start of the names of every agent's own interfaces.
pub(super) const OWN_PREFIX: &str = "sstp";

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Interface {
    pub index: u32,
    pub name: String,
    other_names: Vec<String>,
    pub mtu: u32,
    pub fault: Option<&'static str>,
    pub is_veth: bool,
    pub is_promiscuous: bool,
    pub has_xdp: bool,
}

impl Interface {
    pub(super) fn of(message: LinkMessage) -> Option<Self> {
        let header = message.header;
        // A Linux bridge tells of its ports in messages of its own family.
        if header.link_layer_type != LinkLayerType::Ether
            || header.interface_family != AddressFamily::Unspec
        {
            return None;
        }
        // A daemon such as an 802.1X supplicant sets the operational state, and not the flag.
        let is_in = |state| message.attributes.contains(&LinkAttribute::OperState(state));
        let fault = if !header.flags.contains(LinkFlags::Up) {
            Some("port set down")
        } else if !header.flags.contains(LinkFlags::LowerUp) {
            Some("carrier lost")
        } else if header.flags.contains(LinkFlags::Dormant) || is_in(State::Dormant) {
            Some(DORMANT)
        } else if is_in(State::Testing) {
            Some("port under test")
        } else {
            None
        };
        let is_promiscuous = header.flags.contains(LinkFlags::Promisc);
        let mut interface = Self { index: header.index, fault, is_promiscuous, ..Self::default() };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => interface.name = name,
                LinkAttribute::Mtu(mtu) => interface.mtu = mtu,
                LinkAttribute::LinkInfo(info) => {
                    interface.is_veth = info.contains(&LinkInfo::Kind(InfoKind::Veth));
                }
                LinkAttribute::Xdp(xdp) => {
                    interface.has_xdp = !xdp.contains(&LinkXdp::Attached(XdpAttached::None));
                }
                LinkAttribute::PropList(properties) => {
                    for property in properties {
                        if let Prop::AltIfName(name) = property {
                            interface.other_names.push(name);
                        }
                    }
                }
                _ => {}
            }
        }
        Some(interface)
    }

    fn names(&self) -> impl Iterator<Item = &String> {
        [&self.name].into_iter().chain(&self.other_names)
    }
}

pub(super) struct Ports {
    /// Empty: every interface is a port.
    listed: Vec<ListedPort>,
    /// By ifindex, whether ports or not.
    interfaces: BTreeMap<u32, Interface>,
    by_spelling: BTreeMap<String, u32>,
}

impl Ports {
    pub(super) async fn read(netlink: &Handle, listed: &[ListedPort]) -> Result<Self> {
        let (interfaces, by_spelling) = Default::default();
        let mut ports = Self { listed: listed.to_vec(), interfaces, by_spelling };
        ports.read_again(netlink).await?;
        Ok(ports)
    }

    pub(super) async fn read_again(&mut self, netlink: &Handle) -> Result<Change> {
        let mut messages = netlink.link().get().execute();
        self.interfaces.clear();
        while let Some(message) = messages.try_next().await? {
            self.interfaces.extend(Interface::of(message).map(|it| (it.index, it)));
        }
        Ok(self.index())
    }

    pub(super) fn put(&mut self, interface: Interface) -> Change {
        self.interfaces.insert(interface.index, interface);
        self.index()
    }

    pub(super) fn delete(&mut self, index: u32) -> Change {
        self.interfaces.remove(&index);
        self.index()
    }

    /// A number beats a name that is spelt the same.
    fn index(&mut self) -> Change {
        let mut index = BTreeMap::new();
        let mut numbers = Vec::new();
        for interface in self.interfaces.values().filter(|it| !it.name.starts_with(OWN_PREFIX)) {
            let listed =
                self.listed.iter().find(|port| interface.names().any(|name| *name == port.name));
            if listed.is_some() || self.listed.is_empty() {
                index.extend(interface.names().map(|name| (canonical(name), interface.index)));
                numbers.extend(
                    listed.and_then(|port| Some((port.number?.to_string(), interface.index))),
                );
            }
        }
        index.extend(numbers);
        if std::mem::replace(&mut self.by_spelling, index) == self.by_spelling {
            Change::Ports
        } else {
            Change::Everything
        }
    }

    pub(super) fn find(&self, spelling: &str) -> Option<&Interface> {
        self.interface(*self.by_spelling.get(&canonical(spelling))?)
    }

    /// Whether only the interfaces in `--ports` may be used.
    pub(super) fn are_listed(&self) -> bool {
        !self.listed.is_empty()
    }

    /// Whether a port that [`Self::find`] does not know would have to be added to `--ports`. Only
    /// that option gives an interface a number.
    pub(super) fn is_unlisted(&self, spelling: &str) -> bool {
        let number = sidestep_port::number(spelling);
        let names_it =
            |port: &ListedPort| port.name == spelling || number.is_some() && port.number == number;
        (number.is_some() || self.are_listed()) && !self.listed.iter().any(names_it)
    }

    pub(super) fn interface(&self, index: u32) -> Option<&Interface> {
        self.interfaces.get(&index)
    }

    pub(super) fn named(&self, name: &str) -> Option<&Interface> {
        self.interfaces.values().find(|interface| interface.name == name)
    }

    pub(super) fn spellings(&self, index: u32) -> impl Iterator<Item = &str> {
        self.by_spelling.iter().filter(move |(_, port)| **port == index).map(|(name, _)| &**name)
    }

    /// Each port with its spellings, its own name first.
    pub(super) fn all(&self) -> impl Iterator<Item = (&Interface, Vec<String>)> {
        self.interfaces.values().filter_map(|interface| {
            let mut names: Vec<_> = self.spellings(interface.index).map(str::to_owned).collect();
            names.sort_by_key(|name| *name != interface.name);
            (!names.is_empty()).then_some((interface, names))
        })
    }

    pub(super) fn survey(&self) -> Vec<v1::Port> {
        self.all().map(|(interface, names)| v1::Port { names, mtu: interface.mtu }).collect()
    }

    /// The names in `--ports` that no interface has.
    pub(super) fn absent(&self) -> impl Iterator<Item = &str> {
        self.listed.iter().map(|port| &*port.name).filter(|name| self.find(name).is_none())
    }
}
