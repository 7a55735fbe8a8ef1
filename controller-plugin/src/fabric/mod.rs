//! The fabric: what each switch should hold, what it has confirmed, and in what order to change it.
//!
//! Each virtual link is carried by a [`Pseudowire`], and a hitless one by two. A LAN has a
//! virtual link for each pair of its sites. Start at
//! `pseudowire/state.rs`, which has the states. A route from the engine reaches the switches like this:
//!
//! ```text
//! Route --set_target--> PlannedPath --labels--> Lsp --add_entries--> Entry --take_update--> Update
//! ```
//!
//! Each module imports only from those below it in this list:
//!
//! ```text
//! table       Fabric: all the pseudowires, and the state that they share
//! pseudowire  one virtual link: its states, make before break, its status and its stored form
//! framing     the choice between VXLAN and MPLS, and whether frames fit on the links
//! state       FabricState: what the pseudowires share, which is links, tunnels and labels
//! lsp         a primary with its bypass tunnels, and the entries that install them
//! oam         what probes have shown
//! switch      each switch's stream, confirmations, capabilities and health
//! model       plain values: keys, labels, paths, attachments and entries
//! ```
//!
//! The fabric refers to switches and links by keys that outlast a change of topology, so a new
//! topology disturbs only what it changes.

mod framing;
mod lsp;
mod model;
mod oam;
mod pseudowire;
mod state;
mod switch;
mod table;

pub(crate) use framing::{FormatChoice, MtuShortfall};
pub(crate) use lsp::{Lsp, PlannedPath};
pub(crate) use model::{
    CopyId, Degradation, Encapsulation, Endpoints, Entry, FormatPolicy, Forward, Label, LabelPair,
    LabelledPath, LinkKey, Name, Names, Next, PendingKind, PendingReason, PseudowireId, SwitchKey,
    WireFormat, fall_in_send_limit, fnv1a, site_ends, stamp,
};
pub(crate) use oam::FaultLocation;
pub(crate) use pseudowire::{
    Assessment, CopyLoss, Defect, PairAssessment, Progress, Pseudowire, PseudowireSnapshot,
    SiteFault, TargetChange, UnobservedSegment,
};
pub(crate) use switch::{
    AGENT_TOO_OLD, Capabilities, Observations, ObservedLoss, Session, SwitchFault, SwitchInventory,
    Update,
};
pub(crate) use table::Fabric;
