//! What the controller keeps for each network besides its routes, which the engine has.

use std::collections::HashMap;
use std::ops::{Index, IndexMut};
use std::sync::Arc;

use sidestep_embedding::internal::Network;

use crate::fabric::PseudowireId;
use crate::intent::Author;

/// A network's number, which rises in the order of admission and stays the same through updates.
pub(crate) type Serial = u64;

pub(crate) struct NetworkState {
    pub name: Arc<str>,
    /// The pseudowire of each route of the engine's version of the network.
    pub pseudowires: Vec<PseudowireId>,
    pub uncommitted: Option<Uncommitted>,
    /// The author of the uncommitted change.
    pub author: Option<Arc<Author>>,
    /// One past the last position whose virtual link has ever had an amendment record in the store.
    pub amended: usize,
}

impl NetworkState {
    /// Returns whether the store has the same version of the network as the engine.
    pub(crate) fn is_stored(&self) -> bool {
        matches!(self.uncommitted, None | Some(Uncommitted::Release))
    }
}

/// A client's change to a network that is not stored yet. A network has at most one.
pub(crate) enum Uncommitted {
    /// The engine has the network, but the switches and readers do not.
    Admission,
    /// The engine has the new version, while the switches and readers keep this old one.
    Update(NetworkVersion),
    /// The network stays as it is, and is still repaired, until its release is stored.
    Release,
}

/// One version of a network, with the pseudowire of each of its virtual links.
pub(crate) struct NetworkVersion {
    pub network: Arc<Network>,
    pub pseudowires: Vec<PseudowireId>,
}

#[derive(Default)]
pub(crate) struct NetworkTable {
    by_serial: HashMap<Serial, NetworkState>,
    serials: HashMap<Arc<str>, Serial>,
    pub last_serial: Serial,
}

impl NetworkTable {
    pub(crate) fn serial(&self, name: &str) -> Option<Serial> {
        self.serials.get(name).copied()
    }

    pub(crate) fn get(&self, serial: Serial) -> Option<&NetworkState> {
        self.by_serial.get(&serial)
    }

    pub(crate) fn has_uncommitted_change(&self, name: &str) -> bool {
        self.serial(name).is_some_and(|serial| self[serial].uncommitted.is_some())
    }

    pub(crate) fn serials(&self) -> impl Iterator<Item = Serial> {
        self.by_serial.keys().copied()
    }

    pub(crate) fn insert(&mut self, serial: Serial, name: &str) {
        let name = Arc::<str>::from(name);
        self.last_serial = self.last_serial.max(serial);
        self.serials.insert(name.clone(), serial);
        let state = NetworkState {
            name,
            pseudowires: Vec::new(),
            uncommitted: None,
            author: None,
            amended: 0,
        };
        self.by_serial.insert(serial, state);
    }

    pub(crate) fn remove(&mut self, serial: Serial) -> Option<NetworkState> {
        let state = self.by_serial.remove(&serial)?;
        self.serials.remove(&state.name);
        Some(state)
    }
}

impl Index<Serial> for NetworkTable {
    type Output = NetworkState;
    fn index(&self, serial: Serial) -> &NetworkState {
        &self.by_serial[&serial]
    }
}

impl IndexMut<Serial> for NetworkTable {
    fn index_mut(&mut self, serial: Serial) -> &mut NetworkState {
        self.by_serial.get_mut(&serial).expect("the network is in the table")
    }
}
