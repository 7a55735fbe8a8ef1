//! Rules, as bpf/maps.h lays them out.

use sidestep_proto::v1::{self, WireFormat};

use crate::parts::Part;
use crate::wire::VNI_BITS;

/// A kind, an ifindex or a label, and for a gate a part.
pub(super) type Key = [u32; 3];
/// The key again, and then the fields.
pub(super) type Value = [u32; 12];

pub(super) const LINK: u32 = 1;
pub(super) const GREETED: u32 = 2;
const GATE: u32 = 3;
pub(super) const HEAD: u32 = 4;
const HOP: u32 = 5;
pub(super) const TUNNEL: u32 = 6;
const RELAY: u32 = 7;

#[derive(Clone, Copy)]
pub(super) enum Next {
    Link { port: u32, tunnel: Option<u32> },
    Tenant { port: u32, part: Part, is_veth: bool },
}

/// One direction of a path, at this switch.
#[derive(Clone, Copy)]
pub(super) struct Step {
    pub path: v1::Path,
    pub format: WireFormat,
    pub next: Next,
}

/// Ports are given by ifindex.
#[derive(Clone, Copy)]
pub(super) enum Rule {
    Link { port: u32, stamp: u32 },
    Greeted { port: u32 },
    Gate { port: u32, part: Part, path: v1::Path },
    Head { step: Step, rate_kbps: u32 },
    Hop(Step),
    Tunnel { label: u32, primary: Option<u32>, bypass: Option<u32>, last: bool, held: bool },
    Relay { label: u32, format: WireFormat, port: u32, last: bool },
}

impl Rule {
    pub(super) fn key(&self) -> Key {
        match *self {
            Self::Link { port, .. } => [LINK, port, 0],
            Self::Greeted { port } => [GREETED, port, 0],
            Self::Gate { port, part, .. } => [GATE, port, part_word(part)],
            Self::Head { step, .. } => [HEAD, step.path.label, 0],
            Self::Hop(step) => [HOP, step.path.label, 0],
            Self::Tunnel { label, .. } => [TUNNEL, label, 0],
            Self::Relay { label, .. } => [RELAY, label, 0],
        }
    }

    pub(super) fn value(&self) -> Value {
        let fields: &[u32] = match *self {
            Self::Link { stamp, .. } => &[stamp],
            Self::Greeted { .. } => &[],
            Self::Gate { part, path, .. } => {
                let [top, low] = owner_words(path.owner);
                let untag = matches!(part, Part::Vlan(_)) && !path.tagged;
                &[path.label, top, low, untag.into()]
            }
            Self::Head { step, rate_kbps } => &step.words(rate_kbps),
            Self::Hop(step) => &step.words(0),
            Self::Tunnel { primary, bypass, last, held, .. } => {
                &[primary.unwrap_or(0), bypass.unwrap_or(0), last.into(), held.into()]
            }
            Self::Relay { format, port, last, .. } => &[format_word(format), port, last.into()],
        };
        let mut value = Value::default();
        value.iter_mut().zip(self.key().iter().chain(fields)).for_each(|(to, from)| *to = *from);
        value
    }

    /// The tunnel that it sends into.
    pub(super) fn tunnel(&self) -> Option<u32> {
        match *self {
            Self::Head { step, .. } | Self::Hop(step) => match step.next {
                Next::Link { tunnel, .. } => tunnel,
                Next::Tenant { .. } => None,
            },
            _ => None,
        }
    }
}

impl Step {
    fn words(self, rate_kbps: u32) -> [u32; 9] {
        let [top, low] = owner_words(self.path.owner);
        let (port, tunnel, part, is_veth) = match self.next {
            Next::Link { port, tunnel } => (port, tunnel.unwrap_or(0), 0, false),
            Next::Tenant { port, part, is_veth } => (port, 0, part_word(part), is_veth),
        };
        let (format, tagged) = (format_word(self.format), self.path.tagged.into());
        [format, top, low, tagged, rate_kbps, port, tunnel, part, is_veth.into()]
    }
}

fn owner_words(owner: u64) -> [u32; 2] {
    [(owner >> VNI_BITS) as u16 as u32, owner as u32 & ((1 << VNI_BITS) - 1)]
}

fn format_word(format: WireFormat) -> u32 {
    if format == WireFormat::Vxlan { 1 } else { 2 }
}

pub(super) fn part_word(part: Part) -> u32 {
    let (kind, first, last) = match part {
        Part::Whole => (1, 0, 0),
        Part::Vlan(vlan) => (2, vlan, vlan),
        Part::Range(first, last) => (3, first, last),
        Part::Untagged => (4, 0, 0),
        Part::Rest => (5, 0, 0),
    };
    kind << 24 | u32::from(first) << 12 | u32::from(last)
}
