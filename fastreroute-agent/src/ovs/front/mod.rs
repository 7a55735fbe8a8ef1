//! The front bridge, which keeps ports and rules from a controller that deletes what it does not know.
//!
//! ```text
//!               the front bridge                       the operator's bridge
//! cable --- eth1 (7) --+-- Sidestep's rules
//!                      +-- ss-to-eth1 (32775) <-patch-> via-eth1 (7) --- its controller's rules
//!                          the hand-off                 the stand-in
//! ```
//!
//! The stand-in has the port's number, and the front bridge has the datapath id of the operator's, so
//! neither controller's topology changes. A patch port cannot lose its carrier, so the stand-in is
//! taken away while the port is dead.
//!
//! Whenever a port number is freed on the operator's bridge, it stays free for [`REUSE_DELAY`].

mod rows;
mod stand_ins;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

pub(super) use self::rows::{add_stand_ins, give_back, take};
pub(super) use self::stand_ins::{Liveness, follow};
use super::bridge::Bridge;
use super::openflow::{Interface, digest};

/// A hand-off's number is its port's plus this. Open vSwitch hands out none that is so high.
const HANDOFF_OFFSET: u32 = 32_768;
/// The edge's ports come after the last hand-off.
const LAST_PORT: u32 = 32_000;
const HANDOFF_PREFIX: &str = "ss-to-";
/// The least time between deleting a port of the operator's bridge and adding one with its number.
/// Kytos handles the two events on separate threads, and marks the new port dead if the deletion
/// comes last. Open vSwitch may also hold a deleted patch port's number until after the change that
/// deleted it, and then gives the new port another number.
const REUSE_DELAY: Duration = Duration::from_secs(1);

/// The name of a bridge's front. Linux allows 15 bytes.
pub(super) fn name(served: &str) -> String {
    match served.len() {
        ..=12 => format!("{served}-ss"),
        _ => format!("{:012x}-ss", digest(served.as_bytes()) >> 16),
    }
}

/// The name of the bridge that holds Sidestep's rules. This needs no database.
pub(super) fn in_use(rundir: &Path, served: &str) -> String {
    let front = name(served);
    if rundir.join(format!("{front}.mgmt")).exists() { front } else { served.to_owned() }
}

/// Connects to the bridge that holds Sidestep's rules, and returns its name too.
pub(super) async fn connect(rundir: &Path, served: &str) -> Result<(Bridge, String)> {
    let first = in_use(rundir, served);
    let bridge = Bridge::connect(rundir, &first).await?;
    // A daemon that is starting has made all its sockets by the time it answers on one.
    match in_use(rundir, served) {
        second if second == first => Ok((bridge, first)),
        second => Ok((Bridge::connect(rundir, &second).await?, second)),
    }
}

/// For a hand-off: the number of its port.
pub(super) fn served_by(interface: &Interface) -> Option<u32> {
    let number = interface.number.checked_sub(HANDOFF_OFFSET)?;
    (number <= LAST_PORT && interface.name.starts_with(HANDOFF_PREFIX)).then_some(number)
}
