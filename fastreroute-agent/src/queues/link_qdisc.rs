//! The qdiscs on one interface of a link, which send booked traffic ahead of the rest.
//!
//! ```text
//! tbf, at the line rate --> htb --+--> control   BFD, hellos, probes and other link protocols
//!                                 +--> booked    the frames of virtual links, on primaries and bypasses
//!                                 +--> other     all else that the machine sends
//! ```
//!
//! The filters read only the frames' headers, so the same qdiscs serve every data plane.

use std::io;

use rtnetlink::Handle;
use rtnetlink::packet_route::tc::TcHandle;

use crate::dataplane::tc::{Found, HtbClass, Match, Qdisc, Rate, Tc};
use crate::dataplane::wire_format::{FABRIC_ADDRESS, MPLS_MARK, UDP, UDP_PORT, VXLAN_MARK};

const ROOT: u16 = 0x5353;
const SCHEDULER: u16 = 0x5354;
const WHOLE_LINK: TcHandle = TcHandle { major: SCHEDULER, minor: 1 };
const CONTROL: TcHandle = TcHandle { major: SCHEDULER, minor: 2 };
const BOOKED: TcHandle = TcHandle { major: SCHEDULER, minor: 3 };
const OTHER: TcHandle = TcHandle { major: SCHEDULER, minor: 4 };

/// Every owner has this bit, which makes it larger than the limit of any real queue.
const OWNER_FLAG: u32 = 1 << 30;

/// The percentage of the line rate that each class is sure to get, in the order of priority. What a
/// class leaves unused goes to the others in that order.
const SHARES: [(TcHandle, u64); 3] = [(CONTROL, 5), (BOOKED, 93), (OTHER, 2)];
/// A rate in bytes a second that no port reaches.
const UNLIMITED: u64 = 1 << 40;
/// With no line rate, the shares are those of this rate, which is 1 Gbit/s.
const NOMINAL: u64 = 125_000_000;
/// On a cable, each frame also has a preamble, a checksum and a gap.
const ETHERNET_OVERHEAD: u16 = 24;

/// The queues that one interface is to have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct LinkQdisc {
    /// The line rate in bit/s, or 0 if the port sets the pace.
    pub line_rate_bps: u64,
    pub mtu: u32,
}

/// The frames that an interface's queues have dropped since they were set up.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct QueueDrops {
    pub booked: u32,
    pub other: u32,
}

impl LinkQdisc {
    /// Adds the queues, or changes them in place. `owner` identifies the agent. After an error the
    /// interface has its default qdisc, which is better than a part of these.
    pub(super) async fn install(self, tc: Tc<'_>, owner: u32) -> io::Result<()> {
        let outcome = self.write(tc, owner).await;
        if outcome.is_err() {
            _ = tc.delete_root(ROOT).await;
        }
        outcome
    }

    async fn write(self, tc: Tc<'_>, owner: u32) -> io::Result<()> {
        let line = Some(self.line_rate_bps.div_ceil(8)).filter(|&rate| rate > 0);
        let rate = |bytes_per_second| Rate { bytes_per_second, overhead: ETHERNET_OVERHEAD };
        let bytes_in = |ms: u64| (line.unwrap_or(UNLIMITED) * ms / 1000).min(64 << 20) as u32;
        // The bucket covers a late timer, and is small enough for a carrier's own queue. The `htb`
        // takes the place of the queue that `limit` describes, so that field can hold the owner.
        let burst = bytes_in(4).max(2 * self.mtu + 200);
        let root = Qdisc::Tbf { rate: rate(line.unwrap_or(UNLIMITED)), burst, limit: owner };
        tc.set_qdisc(TcHandle::ROOT, ROOT, root).await?;
        if !tc.classes().await?.iter().any(|class| class.handle == WHOLE_LINK) {
            let parent = TcHandle { major: ROOT, minor: 1 };
            tc.set_qdisc(parent, SCHEDULER, Qdisc::Htb { default: OTHER.minor }).await?;
        }
        let class = |bytes_per_second: u64, priority| HtbClass {
            rate: rate(bytes_per_second.max(1)),
            ceiling: rate(UNLIMITED),
            burst: burst.min(1 << 20).into(),
            priority,
        };
        tc.set_class(TcHandle::ROOT, WHOLE_LINK, class(UNLIMITED, 0)).await?;
        for (priority, (id, share)) in (0..).zip(SHARES) {
            let assured = line.unwrap_or(NOMINAL) * share / 100;
            tc.set_class(WHOLE_LINK, id, class(assured, priority)).await?;
            if id == OTHER && tc.set_qdisc(id, SCHEDULER + id.minor, Qdisc::FqCodel).await.is_ok() {
                continue;
            }
            // The queue for booked traffic holds the bursts of many tenants at once.
            let limit = match id {
                BOOKED => bytes_in(125).max(4 << 20),
                _ => bytes_in(20).clamp(256 << 10, 4 << 20),
            };
            tc.set_qdisc(id, SCHEDULER + id.minor, Qdisc::Bfifo { limit }).await?;
        }
        for (position, (matches, class)) in (1..).zip(filters()) {
            tc.set_filter(position, &matches, class).await?;
        }
        Ok(())
    }
}

fn filters() -> [(Vec<Match>, TcHandle); 6] {
    const BFD_PORT: u32 = 3784;
    let at = |offset, mask, value| Match { offset, mask, value };
    let (destination, source) = (0, 6);
    let starts_with = |offset, address: u64| at(offset, u32::MAX, (address >> 16) as u32);
    let is_vxlan = at(source, 0xffff_fff0, (FABRIC_ADDRESS >> 16) as u32);
    // The frames that measure loss have a hello's mark and another source port. They wait with the
    // traffic that they measure.
    let (has_mark, from_port) = (at(30, !0xf, VXLAN_MARK), u32::from(UDP_PORT) << 16);
    let is_udp = [at(12, 0xffff_ff00, 0x0800_4500), at(20, 0xff, UDP.into())];
    [
        (vec![is_vxlan, has_mark, at(34, 0xffff_0000, from_port)], CONTROL),
        (vec![is_vxlan], BOOKED),
        (vec![starts_with(source, MPLS_MARK)], CONTROL),
        (vec![starts_with(destination, FABRIC_ADDRESS)], BOOKED),
        (vec![is_udp[0], is_udp[1], at(34, 0xffff, BFD_PORT)], CONTROL),
        // These are the addresses of LACP, LLDP and the spanning tree.
        (vec![starts_with(destination, 0x0180_c200_0000)], CONTROL),
    ]
}

/// Returns what the queues have dropped, or `None` if they are not in place.
pub(super) async fn drops(tc: Tc<'_>) -> io::Result<Option<QueueDrops>> {
    let classes = tc.classes().await?;
    let of = |id| classes.iter().find(|class| class.handle == id).map(|class| class.drops);
    let all = of(CONTROL).and(of(BOOKED)).zip(of(OTHER));
    Ok(all.map(|(booked, other)| QueueDrops { booked, other }))
}

/// Returns whether the queues are complete, as far as their classes show.
pub(super) fn are_complete(classes: &[Found]) -> bool {
    SHARES.iter().all(|(id, _)| classes.iter().any(|class| class.handle == *id))
}

/// Returns whether someone has put a qdisc of their own inside the queues that have these classes.
pub(super) fn have_foreign_child(classes: &[Found]) -> bool {
    let own = ROOT..=SCHEDULER + OTHER.minor;
    let mut children = classes.iter().filter(|class| class.kind != "fq_codel").map(|it| it.child);
    children.any(|major| major != 0 && !own.contains(&major))
}

/// Returns whether this is the root of an agent's queues. An operator who replaces it with another
/// `tbf` only changes its settings, and the kernel keeps the handle. But the limit then differs.
pub(super) fn is_own(qdisc: &Found) -> bool {
    let has_owner = qdisc.tbf_limit.is_some_and(|limit| limit & OWNER_FLAG != 0);
    qdisc.parent == TcHandle::ROOT && qdisc.handle.major == ROOT && has_owner
}

/// Returns the number that tells the queues of a bridge's agent from those of other agents.
pub(super) fn owner(bridge: &str) -> u32 {
    OWNER_FLAG | crc32fast::hash(bridge.as_bytes()) >> 2
}

/// Returns whether someone has installed this qdisc for outgoing frames. The kernel's defaults have
/// no handle, and a qdisc that takes in frames has the last one.
pub(super) fn is_installed_by_hand(qdisc: &Found) -> bool {
    ![0, 0xffff].contains(&qdisc.handle.major)
}

/// Removes the queues of `owner` from every interface for which `keep` does not hold.
pub(super) async fn remove_all(
    netlink: &Handle,
    owner: u32,
    keep: impl Fn(u32) -> bool,
) -> io::Result<()> {
    for qdisc in Tc::all_qdiscs(netlink).await? {
        if is_own(&qdisc) && qdisc.tbf_limit == Some(owner) && !keep(qdisc.index) {
            Tc { netlink, index: qdisc.index }.delete_root(ROOT).await?;
        }
    }
    Ok(())
}
