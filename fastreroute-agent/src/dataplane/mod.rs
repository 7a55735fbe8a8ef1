//! What the agent asks of a data plane, with one trait for each job, and what the two planes share.
//!
//! The trait for writing rules is [`RuleWriter`], which belongs with the reconciler.

pub(crate) mod findings;
pub(crate) mod netlink;
pub(crate) mod tc;
pub(crate) mod wire_format;

use std::time::Duration;

use anyhow::Result;
use sidestep_forwarding::{Booking, Desired, RuleWriter, ShapedIngress};
use sidestep_proto::v1;
use tokio::time::Instant;

use self::netlink::Namespace;
use self::wire_format::Counts;
use crate::settings::Settings;

/// One connection to a switch. After any error but [`Unsupported`], the agent connects again.
pub(crate) trait DataPlane:
    Setup + PortStatus + RuleWriter + RuleAudit + PacketIo + KernelDevices
{
}

impl<T: Setup + PortStatus + RuleWriter + RuleAudit + PacketIo + KernelDevices> DataPlane for T {}

/// Opens a connection and identifies its switch. The commands that run and exit are here too.
pub(crate) trait Setup: Sized {
    /// Connects to the switch, and adopts the rules that an earlier agent left there.
    async fn connect(settings: &Settings) -> Result<Self>;

    /// Moves the ports of `--take-ports` out of the reach of the switch's own controller.
    async fn take_ports(settings: &Settings) -> Result<()>;

    /// Removes everything that Sidestep has put on the switch.
    async fn remove(settings: &Settings) -> Result<()>;

    /// Opens the network namespace of the switch's ports, without connecting to the switch for good.
    async fn find_namespace(settings: &Settings) -> Result<Namespace>;

    /// Returns what would stop protection from working, and changes nothing.
    async fn preflight(settings: &Settings) -> Vec<v1::Finding>;

    /// Returns `None` if the switch is known only by `--switch`.
    fn datapath_id(&self) -> Option<u64>;

    /// Returns the id of the controller's store that the tenants' rules came from, or else 0.
    fn store_id(&self) -> u64;

    /// Records the store's id on the switch, where it lasts exactly as long as the rules.
    async fn set_store_id(&mut self, store_id: u64) -> Result<()>;
}

/// The state of the switch's ports, and changes to it.
pub(crate) trait PortStatus {
    /// Returns why a port carries nothing, or `None` if it works.
    fn fault(&self, port: &str) -> Option<&'static str>;

    fn mtu(&self, port: &str) -> Option<u32>;

    /// Returns what is wrong with the settings of the switch and of these ports.
    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding>;

    /// Returns the ports and the limits of the switch, or `None` while they are not yet known.
    fn survey(&self) -> Option<v1::Survey>;

    fn live_ports(&self) -> Vec<LivePort>;

    /// Waits until there may be a change, or a frame for [`PacketIo::take_arrivals`]. It is safe to
    /// cancel.
    async fn activity(&mut self) -> Result<()>;

    /// Takes one change at a time, so that a failure is seen however soon the recovery follows.
    fn take_change(&mut self) -> Option<SwitchChange>;
}

/// Checks that the rules on the switch are still those that were written.
pub(crate) trait RuleAudit {
    /// Looks for rules that have gone, once a second. `has_refusals` asks for a closer look,
    /// because an entry may have been refused for want of such a rule.
    async fn check(&mut self, has_refusals: bool) -> Result<()>;

    /// Reads some of the rules back with their policers, to find edits. The agent calls this on
    /// each OAM tick, which is at most about four times a second unless a link is being verified.
    async fn audit(&mut self) -> Result<()>;

    fn take_readings(&mut self) -> Vec<PolicerReading>;

    /// Returns the addresses that a site has learnt on its attachment.
    async fn learnt_addresses(&mut self, site: u64) -> Result<Vec<u64>>;

    /// Widens the window of a hitless line that ends here, if it does not cover this difference in
    /// delay between the line's paths, and returns the line's counters.
    fn review_hitless_line(
        &mut self,
        _owner: u64,
        _booking: Booking,
        _delay_difference: Duration,
    ) -> Option<v1::EliminationReading> {
        None
    }

    /// Returns whether the switch has rules that are not Sidestep's, and that could outrank them.
    fn has_foreign_rules(&self) -> bool {
        false
    }

    /// Describes a foreign rule that takes the frames which are meant for an entry, if there is
    /// one.
    async fn shadowing_rule(&mut self, _entry: u64, _desired: &Desired) -> Option<String> {
        None
    }
}

/// Sends and receives the agent's own frames.
pub(crate) trait PacketIo {
    /// Sends each frame down the link, the tunnel or the LSP that starts with the given entry.
    /// Returns once the switch has dealt with them all, and has handed over the frames that it had
    /// for the agent.
    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()>;

    /// Sends each frame out of the port with the given number. From then on, the switch hands over
    /// the discovery hellos that arrive on these ports, and on no others.
    async fn send_discovery(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()>;

    fn take_arrivals(&mut self) -> Vec<Arrival>;
}

/// The kernel's interfaces behind the switch, which hold its queues and count its frames.
pub(crate) trait KernelDevices {
    /// Returns their network namespace, or `None` if the agent cannot enter it.
    fn namespace(&self) -> Option<Namespace>;

    /// Returns a port's interface, or each member if the switch bonds several.
    fn interfaces(&self, port: &str) -> Vec<KernelInterface>;

    /// Returns the interface whose qdisc holds the shapers, if the data plane uses any.
    fn shaper_device(&self) -> Option<String>;

    /// Returns by how many bytes an ingress's frames grow between their shaper and their policer, or
    /// `None` if they pass no shaper.
    fn shaper_overhead(&self, ingress: &ShapedIngress) -> Option<u16>;

    /// Returns the counts of Sidestep's frames on a link's port, if the data plane has exact ones.
    fn frame_counts(&self, port: &str) -> Option<Counts>;
}

pub(crate) struct KernelInterface {
    pub name: String,
    /// The Ethernet address, if the data plane has not seen the interface in the namespace itself.
    pub address: Option<u64>,
}

/// How much of the switch may have changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SwitchChange {
    /// The state of a port, so the agent reviews its links and its survey.
    Ports,
    /// The names or numbers of ports, or the rules, so the agent also writes every entry again.
    Everything,
}

/// A hello or a probe that the switch has handed to the agent.
pub(crate) struct Arrival {
    /// The frame, which may be cut short after its payload.
    pub frame: Vec<u8>,
    /// Whether this is a copy that was taken on a link, and not a frame that ends at this switch.
    pub is_copy: bool,
    pub at: Instant,
}

/// What the policer of the LSP with this label has let through, and has dropped. For a site's
/// policer, `label` is the number that `Site::meter` gives.
pub(crate) struct PolicerReading {
    pub label: u32,
    pub frames: u64,
    pub bytes: u64,
    pub policed_frames: u64,
    /// Whether the policer has been deleted.
    pub is_last: bool,
}

/// A port that has a carrier, and that the data plane did not make for its own use.
pub(crate) struct LivePort {
    /// Every name of the port, with the most durable first.
    pub names: Vec<String>,
    pub number: u32,
    /// The speed, or 0 if it is not known.
    pub speed_bps: u64,
}

/// The machine or the settings lack something, and trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{problem}: {remedy}")]
pub(crate) struct Unsupported {
    pub problem: String,
    pub remedy: String,
}
