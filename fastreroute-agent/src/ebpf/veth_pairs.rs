//! The two veth pairs that belong to the switch. A program sends a frame into one end of a pair, and
//! another program takes it at the other end.
//!
//! ```text
//! segmenter --> clock    This direction has no offloads, so the kernel segments the packets that the
//!                        programs send into it. The agent's probes enter the programs this way too.
//!                        Flooded copies are sent to this end, and taken back before they cross.
//! clock --> segmenter    A token bucket delays one frame by BFD's interval, as bpf/bfd.h describes.
//! shaper --> shaped      The tenants' shapers delay the frames that are ahead of their rate.
//! ```
//!
//! The first pair is called the loop.

use anyhow::{Context, Result};
use rtnetlink::packet_route::tc::TcHandle;
use rtnetlink::{Handle, LinkUnspec, LinkVeth};

use super::interfaces::{Interface, OWN_PREFIX, Ports};
use super::layout::TOKEN_BYTES;
use super::sys::{Ethtool, PacketSocket};
use crate::dataplane::tc::{Qdisc, Rate, Tc};

const LARGEST_MTU: u32 = 65_535;

pub(super) struct VethPairs {
    pub segmenter: Interface,
    pub clock: Interface,
    pub shaper: Interface,
    pub shaped: Interface,
}

/// Returns the names of the ends of each pair. They hold a hash, as the bridge's name may be too
/// long.
fn names(bridge: &str) -> [[String; 2]; 2] {
    let name = |end| format!("{OWN_PREFIX}{:08x}-{end}", crc32fast::hash(bridge.as_bytes()));
    [["s", "c"], ["q", "r"]].map(|pair| pair.map(name))
}

impl VethPairs {
    /// Returns `None` if any end is missing or down.
    pub(super) fn find(bridge: &str, ports: &Ports) -> Option<Self> {
        let working = |name: String| ports.named(&name).filter(|it| it.fault.is_none()).cloned();
        let [[segmenter, clock], [shaper, shaped]] = names(bridge).map(|pair| pair.map(working));
        Some(Self { segmenter: segmenter?, clock: clock?, shaper: shaper?, shaped: shaped? })
    }

    /// Creates the pairs that are missing, sets them up, and reads the interfaces again.
    pub(super) async fn build(
        bridge: &str,
        ports: &mut Ports,
        socket: &PacketSocket,
    ) -> Result<Self> {
        let (names, namespace) = (names(bridge), &ports.namespace);
        for [first, second] in &names {
            if namespace.enter(|| Ok(nix::net::if_::if_nametoindex(&**first)?)).is_err() {
                let pair = namespace.netlink.link().add(LinkVeth::new(first, second).build());
                pair.execute().await.context("cannot make a veth pair")?;
            }
        }
        let [[segmenter, _], _] = &names;
        socket.ethtool(segmenter, Ethtool::SetTransmitChecksums)?;
        for name in names.as_flattened() {
            namespace.disable_ipv6(name).await;
            let up = LinkUnspec::new_with_name(name).mtu(LARGEST_MTU).arp(false).up();
            namespace.netlink.link().set(up.build()).execute().await?;
        }
        ports.read_again().await?;
        Self::find(bridge, ports).context("the agent's veth pairs do not come up")
    }

    pub(super) async fn remove(bridge: &str, ports: &Ports) -> Result<()> {
        for end in names(bridge).iter().filter_map(|[first, _]| ports.named(first)) {
            ports.namespace.netlink.link().del(end.index).execute().await?;
        }
        Ok(())
    }

    /// Sets the token bucket for BFD's interval, and sends a new token into the loop.
    pub(super) async fn start_timer(
        &self,
        interval_ms: u32,
        netlink: &Handle,
        socket: &PacketSocket,
    ) -> Result<()> {
        let bytes_per_second = (TOKEN_BYTES * 1000).div_ceil(interval_ms).into();
        let rate = Rate { bytes_per_second, overhead: 0 };
        let bucket = Qdisc::Tbf { rate, burst: TOKEN_BYTES, limit: 8 * TOKEN_BYTES };
        // With no handle given, the kernel changes the bucket that is there.
        let set = Tc { netlink, index: self.clock.index }.set_qdisc(TcHandle::ROOT, 0, bucket);
        set.await.context("BFD needs the tbf qdisc (the module sch_tbf)")?;
        // If this frame is lost, the next check finds that the timer has stopped.
        socket.send(self.clock.index, &[0; 66]);
        Ok(())
    }
}
