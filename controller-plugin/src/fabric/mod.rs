//! The fabric: what each switch should hold, what it has confirmed, and the order in which to change it.
//!
//! ```text
//! wire      one virtual link, and its state machine
//! circuit   a path with labels, and a tunnel for each protected hop
//! entry     one switch's part in a circuit, worked out when it is sent
//! switches  streams, versions and acknowledgements
//! proofs    what probes have shown, which `defects` joins with all else that agents see
//! ```
//!
//! Everything here goes by name, so a new topology disturbs nothing that it does not change.

mod carriage;
mod circuit;
mod confirmation;
mod defects;
mod ends;
mod entry;
mod format;
mod labels;
mod mtu;
mod names;
mod observation;
mod orders;
mod proofs;
mod saved;
mod standing;
mod survey;
mod switches;
mod tracks;
mod tunnels;
mod ways;
mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use circuit::Layout;
pub(crate) use confirmation::{Blocker, Snag};
pub(crate) use defects::Defect;
pub(crate) use entry::{Access, Entry, Forward, Next, Path, stamp};
pub(crate) use format::{Choice, Formats};
pub(crate) use labels::{Label, LabelPair};
pub(crate) use mtu::Shortfall;
pub(crate) use names::{LinkKey, Name, Names, SwitchKey};
pub(crate) use observation::Unobserved;
pub(crate) use saved::WireSnapshot;
use sidestep_embedding::{LinkState, Substrate};
pub(crate) use standing::Fault;
pub(crate) use survey::{Observations, Offer, Survey, WireFormat};
pub(crate) use switches::{Session, Switches, Update, WireId};
pub(crate) use tracks::{Track, Tracks};
pub(crate) use tunnels::Stop;
pub(crate) use wire::{Aim, Progress, Terminals, Wire};

pub(crate) struct Fabric {
    pub shared: Shared,
    /// By id.
    wires: Vec<Option<Wire>>,
    vacant: Vec<WireId>,
}

/// All that the wires have in common.
pub(crate) struct Shared {
    pub names: Arc<Names>,
    pub switches: Switches,
    /// By link. One that the topology no longer has is down.
    states: Vec<LinkState>,
    ends: ends::Ends,
    /// The switches that are taken for dead, each with the reason.
    pub dead: BTreeMap<SwitchKey, &'static str>,
    pub formats: Formats,
    proofs: proofs::Proofs,
    labels: labels::Labels,
    owners: labels::Owners,
    tunnels: tunnels::Tunnels,
}

impl Fabric {
    pub(crate) fn new(substrate: Arc<Substrate>, formats: Formats) -> Self {
        let (switches, states, ends, dead, proofs, labels, owners, tunnels) = Default::default();
        let names = Arc::new(Names::new(substrate));
        let mut shared = Shared {
            names,
            switches,
            states,
            ends,
            dead,
            formats,
            proofs,
            labels,
            owners,
            tunnels,
        };
        shared.make_room();
        Self { shared, wires: Vec::new(), vacant: Vec::new() }
    }

    pub(crate) fn names(&self) -> &Arc<Names> {
        &self.shared.names
    }

    /// Takes the links that are gone or renamed off the switches. The caller puts the rest.
    pub(crate) fn set_substrate(&mut self, substrate: Arc<Substrate>) {
        let old = self.shared.names.clone();
        Arc::make_mut(&mut self.shared.names).set_substrate(substrate);
        self.shared.make_room();
        let Shared { names, switches, states, .. } = &mut self.shared;
        for link in old.links() {
            let ends = names.ends(link);
            for switch in old.ends(link).into_iter().flatten() {
                let is_renamed = old[link] != names[link];
                if is_renamed || ends.is_none_or(|ends| !ends.contains(&switch)) {
                    switches.remove_shared(switch, Entry::link_id(&old[link]));
                }
                if is_renamed {
                    switches.send_whole(switch);
                }
            }
            if ends.is_none() {
                states[link.index()] = LinkState::Down;
            }
        }
    }

    /// A wire that no switch hears of until it is aimed.
    pub(crate) fn open(&mut self, terminals: Terminals) -> WireId {
        let id = self.vacant.pop().unwrap_or_else(|| {
            self.wires.push(None);
            WireId(self.wires.len() as u32 - 1)
        });
        self.wires[id.index()] = Some(Wire::new(id, self.shared.owners.take(), terminals));
        id
    }

    pub(crate) fn close(&mut self, id: WireId) {
        if let Some(wire) = self.wires[id.index()].take() {
            wire.close(&mut self.shared);
            self.vacant.push(id);
        }
    }

    pub(crate) fn wire_mut(&mut self, id: WireId) -> (&mut Wire, &mut Shared) {
        (self.wires[id.index()].as_mut().expect("the wire is open"), &mut self.shared)
    }

    /// Switches at which every wire is found that has a path or a bypass over `switch`.
    pub(crate) fn surroundings(&self, switch: SwitchKey) -> BTreeSet<SwitchKey> {
        self.shared.switches.tunnel_heads(switch).chain([switch]).collect()
    }

    /// The next update that is due. One is in flight at a time, so a slow agent costs no queue.
    pub(crate) fn take_update(&mut self, now: Duration) -> Option<(Session, Update)> {
        let entries_at = |wire: WireId, switch: SwitchKey| {
            let entries = self.wires[wire.index()].iter().flat_map(Wire::entries);
            entries.filter(move |(at, _)| *at == switch).map(|(_, entry)| entry)
        };
        let Shared { switches, names, formats, .. } = &mut self.shared;
        switches.take_update(names, formats.tenant_mtu, entries_at, now)
    }
}

impl Index<WireId> for Fabric {
    type Output = Wire;
    fn index(&self, id: WireId) -> &Wire {
        self.wires[id.index()].as_ref().expect("the wire is open")
    }
}

impl Shared {
    fn make_room(&mut self) {
        self.switches.resize(self.names.switch_count());
        self.states.resize(self.names.links().len(), LinkState::Down);
        self.ends.resize(self.states.len());
    }

    fn state(&self, link: LinkKey) -> LinkState {
        self.states[link.index()]
    }
}
