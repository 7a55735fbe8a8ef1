//! Keys for switches and links. Unlike the engine's ids, a key stays valid when the topology
//! changes, and when its switch or link is renamed or removed.

use std::collections::HashMap;
use std::ops::Index;
use std::sync::Arc;

use sidestep_embedding::internal::{LinkId, NodeId, Substrate};

/// The name of a switch or of a link.
pub(crate) type Name = Arc<str>;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct SwitchKey(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LinkKey(u32);

impl SwitchKey {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl LinkKey {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// The keys of all the switches, or all the links, that the controller has known since it started.
#[derive(Clone, Debug, Default)]
struct KeyTable {
    /// The latest name of each key.
    names: Vec<Name>,
    by_name: HashMap<Name, u32>,
    /// The engine's id for each key, if the current topology has it.
    ids: Vec<Option<u32>>,
    by_id: Vec<u32>,
}

impl KeyTable {
    fn intern(&mut self, name: &str) -> u32 {
        if let Some(&key) = self.by_name.get(name) {
            return key;
        }
        let (name, key) = (Name::from(name), self.names.len() as u32);
        self.by_name.insert(name.clone(), key);
        self.names.push(name);
        self.ids.push(None);
        key
    }

    /// Returns the key of a switch or link that has had all of `names`, the current one last. If
    /// the previous topology had it under any of them, it keeps its key.
    fn intern_renamed<'a>(&mut self, names: impl Iterator<Item = &'a String> + Clone) -> u32 {
        let mut known = names.clone().filter_map(|name| self.by_name.get(name.as_str()).copied());
        let mut key = known.find(|&key| self.ids[key as usize].is_some());
        for name in names {
            let key = *key.get_or_insert_with(|| self.intern(name));
            if *self.names[key as usize] != **name {
                self.names[key as usize] = name.as_str().into();
            }
            self.by_name.insert(self.names[key as usize].clone(), key);
        }
        key.expect("every switch and link has a name")
    }

    /// Takes the names of each switch or link of a new topology, in the order of the engine's ids.
    fn set_topology<'a>(
        &mut self,
        members: impl Iterator<Item = impl Iterator<Item = &'a String> + Clone>,
    ) {
        self.by_id = members.map(|names| self.intern_renamed(names)).collect();
        self.ids.fill(None);
        for (id, &key) in (0..).zip(&self.by_id) {
            self.ids[key as usize] = Some(id);
        }
    }
}

/// Converts between keys, names and the engine's ids. Indexing by a key gives its name.
#[derive(Clone, Debug)]
pub(crate) struct Names {
    switches: KeyTable,
    links: KeyTable,
    substrate: Arc<Substrate>,
}

impl Names {
    pub(crate) fn new(substrate: Arc<Substrate>) -> Self {
        let (switches, links) = (KeyTable::default(), KeyTable::default());
        let mut names = Self { switches, links, substrate: substrate.clone() };
        names.set_substrate(substrate);
        names
    }

    pub(crate) fn set_substrate(&mut self, substrate: Arc<Substrate>) {
        self.switches.set_topology(substrate.nodes().map(|node| substrate.names_of_switch(node)));
        self.links.set_topology(substrate.links().map(|link| substrate.names_of_link(link)));
        self.substrate = substrate;
    }

    pub(crate) fn substrate(&self) -> &Arc<Substrate> {
        &self.substrate
    }

    pub(crate) fn switch(&self, node: NodeId) -> SwitchKey {
        SwitchKey(self.switches.by_id[node])
    }

    pub(crate) fn link(&self, link: LinkId) -> LinkKey {
        LinkKey(self.links.by_id[link])
    }

    /// Returns `None` if the topology no longer has the switch.
    pub(crate) fn node_id(&self, switch: SwitchKey) -> Option<NodeId> {
        self.switches.ids[switch.index()].map(NodeId)
    }

    /// Returns `None` if the topology no longer has the link.
    pub(crate) fn link_id(&self, link: LinkKey) -> Option<LinkId> {
        self.links.ids[link.index()].map(LinkId)
    }

    /// Returns a switch's name before any renaming. Hellos are stamped with it.
    pub(crate) fn first_name(&self, switch: SwitchKey) -> &str {
        self.node_id(switch).map_or(&self[switch], |node| self.substrate.first_name(node))
    }

    pub(crate) fn switch_count(&self) -> usize {
        self.switches.names.len()
    }

    /// Returns the key of every link, including the removed ones.
    pub(crate) fn links(&self) -> impl ExactSizeIterator<Item = LinkKey> + use<> {
        (0..self.links.names.len() as u32).map(LinkKey)
    }

    pub(crate) fn ends(&self, link: LinkKey) -> Option<[SwitchKey; 2]> {
        Some(self.substrate[self.link_id(link)?].ends.map(|end| self.switch(end)))
    }

    /// Returns the switch and the port at each end of a link, or nothing for a removed link.
    pub(crate) fn ports(&self, link: LinkKey) -> impl Iterator<Item = (SwitchKey, &str)> {
        let ports = self.link_id(link).into_iter().flat_map(|link| &self.substrate[link].ports);
        self.ends(link).into_iter().flatten().zip(ports.map(String::as_str))
    }

    /// Returns the key for a switch's name from the store, which the topology may no longer have.
    pub(crate) fn intern_switch(&mut self, name: &str) -> SwitchKey {
        SwitchKey(self.switches.intern(name))
    }

    pub(crate) fn intern_link(&mut self, name: &str) -> LinkKey {
        LinkKey(self.links.intern(name))
    }
}

impl Index<SwitchKey> for Names {
    type Output = Name;
    fn index(&self, switch: SwitchKey) -> &Name {
        &self.switches.names[switch.index()]
    }
}

impl Index<LinkKey> for Names {
    type Output = Name;
    fn index(&self, link: LinkKey) -> &Name {
        &self.links.names[link.index()]
    }
}

/// Hashes a name in a way that is the same in every release.
pub(crate) fn fnv1a(bytes: &[u8]) -> u64 {
    let step = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    bytes.iter().fold(0xcbf2_9ce4_8422_2325, step)
}
