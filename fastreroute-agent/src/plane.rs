//! What the core asks of a switch.

use anyhow::Result;
use sidestep_proto::v1;
use tokio::time::Instant;

use crate::desired::Desired;
use crate::settings::Settings;

/// What the core must do about something that happened on the switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Change {
    /// Look at the links and the survey again.
    Ports,
    /// Install every entry again as well: ports were renamed or renumbered, or rules were lost.
    Everything,
}

/// A hello or a probe that the switch has handed to the agent.
pub(crate) struct Arrival {
    /// Its start, at least.
    pub frame: Vec<u8>,
    /// It was taken as the frame came in by a link. Otherwise the frame ends here.
    pub is_copy: bool,
    pub at: Instant,
}

/// What the policer of the path with this label has let through, and dropped.
pub(crate) struct Reading {
    pub label: u32,
    pub frames: u64,
    pub bytes: u64,
    pub policed_frames: u64,
    /// The policer is gone.
    pub is_last: bool,
}

/// A port that has a carrier, and is not the data plane's own.
pub(crate) struct LivePort {
    /// Every way to spell it, the best first.
    pub names: Vec<String>,
    pub number: u32,
    /// 0: not known.
    pub speed_bps: u64,
}

/// The machine or the settings lack something, and trying again will not help.
#[derive(Debug, thiserror::Error)]
#[error("{problem}: {cure}")]
pub(crate) struct Unfit {
    pub problem: String,
    pub cure: String,
}

/// One connection to a switch. After any error but [`Unfit`], the core drops it and connects again.
pub(crate) trait DataPlane: Sized {
    const WIRE_FORMATS: &[v1::WireFormat];

    /// Reaches the switch, and adopts the rules that an earlier agent left there.
    async fn connect(settings: &Settings) -> Result<Self>;

    /// Puts `--take-ports` out of the reach of the switch's own controller.
    async fn take_ports(settings: &Settings) -> Result<()>;

    /// Takes everything of Sidestep's off the switch.
    async fn remove(settings: &Settings) -> Result<()>;

    /// What would stop protection from working, from a look that changes nothing.
    async fn examine(settings: &Settings) -> Vec<v1::Finding>;

    /// `None`: the switch is known only by `--switch`.
    fn datapath_id(&self) -> Option<u64>;

    /// The controller's store that the tenants' rules came from, as the switch records it. 0: none.
    fn store(&self) -> u64;

    /// Records that on the switch, to be lost only with the rules.
    async fn set_store(&mut self, store: u64) -> Result<()>;

    /// Why a port carries nothing, if so.
    fn fault(&self, port: &str) -> Option<&'static str>;

    fn mtu(&self, port: &str) -> Option<u32>;

    /// What is amiss in the switch's settings.
    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding>;

    /// `None` while the data plane is still finding out what it can do.
    fn survey(&self) -> Option<v1::Survey>;

    /// Puts these entries in place, in order. Returns for each why it is not, if so.
    async fn install(&mut self, entries: &[u64], desired: &Desired) -> Result<Vec<Option<String>>>;

    /// Leaves an entry's rules for [`Self::collect`].
    fn forget(&mut self, entry: u64);

    /// Deletes some of the rules that no entry wants. Returns whether there were any.
    async fn collect(&mut self) -> Result<bool>;

    /// Looks for rules that have gone. `thorough`: refused entries are about to be tried again.
    async fn check(&mut self, thorough: bool) -> Result<()>;

    /// Reads some of the rules back, to find those that were edited, and their policers' counts.
    /// It is called four times a second.
    async fn audit(&mut self) -> Result<()>;

    fn take_readings(&mut self) -> Vec<Reading>;

    fn has_foreign_rules(&self) -> bool;

    /// The foreign rule that takes frames which are meant for an entry, if one is found.
    async fn obstruction(&mut self, entry: u64, desired: &Desired) -> Option<String>;

    /// Sends each frame down the link, the tunnel or the path that starts with its entry. Returns
    /// once the switch has dealt with them, and has handed over what it had for the agent.
    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()>;

    fn live_ports(&self) -> Vec<LivePort>;

    /// Sends each frame out of the port with its number. Greetings that come in by these ports, and
    /// by no others, are arrivals from now on.
    async fn greet(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()>;

    fn take_arrivals(&mut self) -> Vec<Arrival>;

    /// Waits until there may be a change or an arrival to take. It is safe to cancel.
    async fn activity(&mut self) -> Result<()>;

    fn take_change(&mut self) -> Option<Change>;
}
