//! Attachment circuits: the port, and the VLANs of it, by which a virtual link's frames enter and
//! leave a switch (RFC 3985).
//!
//! A new kind of attachment starts as a variant of [`VlanSelector`]. CONTRIBUTING.md lists the
//! other files that it touches.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::model::{Invalid, NodeId, Substrate, names};

pub(super) const VLAN_FIELDS: [&str; 2] = ["from_vlan", "to_vlan"];

/// Which of a port's frames belong to an attachment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum VlanSelector {
    /// Every frame, with any tags that it has.
    #[default]
    WholePort,
    /// One VLAN. This is the only selector whose tag is removed at the ingress and added at the
    /// egress, so the two ends may have different ids.
    Vlan(u32),
    /// The VLANs from the first id to the last.
    Range(u32, u32),
    Untagged,
    /// The frames that no other attachment of the port takes.
    Rest,
}

impl VlanSelector {
    pub(crate) const VLAN_IDS: RangeInclusive<u32> = 1..=4094;

    /// Selects one VLAN if it is given, and otherwise the whole port.
    pub fn from_vlan(vlan: Option<u32>) -> Self {
        vlan.map_or(Self::WholePort, Self::Vlan)
    }

    /// Returns the id, if this selects exactly one VLAN.
    pub fn vlan(self) -> Option<u32> {
        if let Self::Vlan(id) = self { Some(id) } else { None }
    }

    /// Returns the VLAN ids that this takes on its port. The two ids that no VLAN has stand for the
    /// untagged frames (0) and for the rest of the port (4095).
    pub fn ids(self) -> RangeInclusive<u32> {
        match self {
            Self::WholePort => 0..=4095,
            Self::Vlan(id) => id..=id,
            Self::Range(first, last) => first..=last,
            Self::Untagged => 0..=0,
            Self::Rest => 4095..=4095,
        }
    }

    /// Returns whether this selects a part of a port, and leaves the frames' tags on. Such frames
    /// leave the network only by an attachment that would have taken them in.
    pub fn is_tag_preserving_part(self) -> bool {
        matches!(self, Self::Range(..) | Self::Untagged | Self::Rest)
    }
}

impl fmt::Display for VlanSelector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::WholePort => f.write_str("the whole port"),
            Self::Vlan(id) => write!(f, "{id}"),
            Self::Range(first, last) => write!(f, "{first}-{last}"),
            Self::Untagged => f.write_str("untagged"),
            Self::Rest => f.write_str("rest"),
        }
    }
}

/// Reads a range such as `10-20`, `untagged` or `rest`.
impl FromStr for VlanSelector {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let range = |(first, last): (&str, &str)| {
            Some(Self::Range(first.trim().parse().ok()?, last.trim().parse().ok()?))
        };
        match &*text.to_ascii_lowercase() {
            "untagged" => Ok(Self::Untagged),
            "rest" => Ok(Self::Rest),
            _ => text.split_once('-').and_then(range).ok_or_else(|| {
                format!("must be a VLAN, a range such as 10-20, untagged or rest, not {text:?}")
            }),
        }
    }
}

/// An attachment as a user states it. The default value asks the engine for a free VLAN of the
/// switch's access port, if the switch has one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct AttachmentSpec {
    /// The default is the switch's access port.
    pub port: Option<String>,
    pub vlans: VlanSelector,
}

/// A checked attachment on a known switch.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attachment {
    /// The port, in its canonical spelling.
    pub port: String,
    pub vlans: VlanSelector,
}

impl fmt::Display for Attachment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { port, vlans } = self;
        match vlans {
            VlanSelector::WholePort => write!(f, "port {port}"),
            VlanSelector::Vlan(_) | VlanSelector::Range(..) => {
                write!(f, "port {port} VLAN {vlans}")
            }
            VlanSelector::Untagged => write!(f, "the untagged part of port {port}"),
            VlanSelector::Rest => write!(f, "the rest of port {port}"),
        }
    }
}

impl AttachmentSpec {
    /// Checks the attachment of a node that may be `pinned` to a switch. An error names one of the
    /// two fields. Returns `None` if the engine is to choose the attachment.
    pub(super) fn resolve(
        &self,
        [port_field, vlan_field]: [&str; 2],
        pinned: Option<NodeId>,
        substrate: &Substrate,
    ) -> Result<Option<Attachment>, Invalid> {
        if *self == Self::default() {
            return Ok(None);
        }
        let fault = |problem: String| Invalid::new(port_field, problem);
        let Some(node) = pinned else {
            return Err(fault("a port or VLAN needs its node pinned with `at`".into()));
        };
        let switch = &substrate[node];
        let Some(port) = self.port.as_ref().or(switch.access_port.as_ref()) else {
            return Err(fault(format!("is needed, as {} has no access_port", switch.name)));
        };
        names::check_port(port_field, port)?;
        let port = sidestep_port::canonical(port);
        if let Some(link) = substrate.links_at(node).find(|&it| substrate.port(it, node) == port) {
            let link = &substrate[link].name;
            return Err(fault(format!("port {port} of {} carries the link {link}", switch.name)));
        }
        if let Some(id) = self.vlans.vlan().filter(|id| !VlanSelector::VLAN_IDS.contains(id)) {
            let problem = format!("must be from 1 to 4094, not {id}");
            return Err(Invalid::new(vlan_field, problem));
        }
        Ok(Some(Attachment { port, vlans: self.vlans }))
    }
}

/// Checks that the frames which enter by one end of a virtual link can leave by the other.
pub(super) fn check_pairing(ends: &[AttachmentSpec; 2]) -> Result<(), Invalid> {
    use VlanSelector::{Range, Rest, Untagged};
    for (end, &AttachmentSpec { vlans, .. }) in ends.iter().enumerate() {
        let fault = |problem: String| Err(Invalid::new(VLAN_FIELDS[end], problem));
        let is_valid = |id| VlanSelector::VLAN_IDS.contains(&id);
        if let Range(first, last) = vlans
            && !(is_valid(first) && is_valid(last) && first <= last)
        {
            return fault(format!("must be a rising range within 1-4094, not {vlans}"));
        }
        // A single VLAN's tag is removed at the ingress, so its frames would match no range.
        let far = &ends[1 - end];
        let far_is_one_vlan = far.vlans.vlan().is_some() || *far == AttachmentSpec::default();
        if matches!(vlans, Range(..) | Rest) && far_is_one_vlan {
            return fault(format!(
                "{vlans} needs a range, the rest or a whole port at the other end"
            ));
        }
    }
    match ends.each_ref().map(|end| end.vlans) {
        [from @ Range(..), to @ (Range(..) | Untagged)] | [from @ Untagged, to @ Range(..)]
            if from != to =>
        {
            let problem = format!("must be {from} as at the other end, as tags are not changed");
            Err(Invalid::new(VLAN_FIELDS[1], problem))
        }
        _ => Ok(()),
    }
}
