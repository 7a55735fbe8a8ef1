//! The bridge's ports, found by name or by number.

use std::collections::BTreeMap;

use crate::openflow::Port;

#[derive(Default)]
pub(crate) struct Ports(BTreeMap<u32, Port>);

impl Ports {
    pub(crate) fn find(&self, name_or_number: &str) -> Option<&Port> {
        match name_or_number.parse() {
            Ok(number) => self.0.get(&number),
            Err(_) => self.0.values().find(|port| port.name == name_or_number),
        }
    }

    /// Returns whether the port is new, so that rules may have to name it.
    pub(crate) fn put(&mut self, port: Port) -> bool {
        let name = port.name.clone();
        self.0.insert(port.number, port).is_none_or(|old| old.name != name)
    }

    pub(crate) fn remove(&mut self, number: u32) {
        self.0.remove(&number);
    }
}
