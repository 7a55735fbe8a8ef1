//! The loop: a veth pair of the switch's own, with a job for each direction.
//!
//! ```text
//! segmenter --> clock    It has no offloads, so the kernel cuts up what the programs send this way.
//!                        The agent's probes come in by it too.
//! clock --> segmenter    A token bucket holds one frame for BFD's interval, as bpf/bfd.h describes.
//! ```

use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use rtnetlink::packet_core::{
    DefaultNla, NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE, NLM_F_REQUEST, NetlinkMessage,
    NetlinkPayload,
};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::packet_route::link::{AfSpecInet6, AfSpecUnspec, In6AddrGenMode, LinkAttribute};
use rtnetlink::packet_route::tc::{TcAttribute, TcHandle, TcMessage, TcOption};
use rtnetlink::{Handle, LinkUnspec, LinkVeth};
use tokio_stream::StreamExt;

use super::interfaces::{Interface, OWN_PREFIX, Ports};
use super::namespace::Namespace;
use super::sys::{self, Ethtool};

const LARGEST_MTU: u32 = 65_535;
/// What the bucket passes in one interval.
const TOKEN_BYTES: u32 = 1000;

pub(super) struct Loop {
    pub segmenter: Interface,
    pub clock: Interface,
}

/// The segmenter's name, and the clock's. A bridge's own may be too long to be part of them.
fn names(bridge: &str) -> [String; 2] {
    ["s", "c"].map(|end| format!("{OWN_PREFIX}{:08x}-{end}", crc32fast::hash(bridge.as_bytes())))
}

impl Loop {
    /// `None`: it is missing, or down.
    pub(super) fn find(bridge: &str, ports: &Ports) -> Option<Self> {
        let working = |name: String| ports.named(&name).filter(|it| it.fault.is_none()).cloned();
        let [segmenter, clock] = names(bridge).map(working);
        Some(Self { segmenter: segmenter?, clock: clock? })
    }

    /// Makes it, or puts it right. The caller reads the interfaces again.
    pub(super) async fn build(bridge: &str, namespace: &Namespace, socket: &OwnedFd) -> Result<()> {
        let ([segmenter, clock], netlink) = (names(bridge), &namespace.netlink);
        if namespace.visit(|| Ok(nix::net::if_::if_nametoindex(&*segmenter)?)).is_err() {
            let pair = netlink.link().add(LinkVeth::new(&segmenter, &clock).build());
            pair.execute().await.context("cannot make a veth pair")?;
        }
        sys::ethtool(socket, &segmenter, Ethtool::SetTransmitChecksums)?;
        for name in [segmenter, clock] {
            let no_address =
                AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]);
            let no_address = LinkAttribute::AfSpecUnspec(vec![no_address]);
            let end = || LinkUnspec::new_with_name(&name);
            // The machine may have no IPv6.
            _ = netlink
                .link()
                .set(end().append_extra_attribute(no_address).build())
                .execute()
                .await;
            netlink.link().set(end().mtu(LARGEST_MTU).arp(false).up().build()).execute().await?;
        }
        Ok(())
    }

    pub(super) async fn remove(bridge: &str, netlink: &Handle, ports: &Ports) -> Result<()> {
        if let Some(segmenter) = ports.named(&names(bridge)[0]) {
            netlink.link().del(segmenter.index).execute().await?;
        }
        Ok(())
    }

    /// Sets the bucket, and sends a new token round.
    pub(super) async fn wind(
        &self,
        interval_ms: u32,
        netlink: &Handle,
        socket: &OwnedFd,
    ) -> Result<()> {
        let bucket = bucket(self.clock.index, (TOKEN_BYTES * 1000).div_ceil(interval_ms));
        let mut request = NetlinkMessage::from(RouteNetlinkMessage::NewQueueDiscipline(bucket));
        request.header.flags = NLM_F_REQUEST | NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE;
        let mut answers = netlink.clone().request(request)?;
        while let Some(answer) = answers.next().await {
            if let NetlinkPayload::Error(error) = answer.payload {
                return Err(error.to_io()).context("BFD needs the tbf qdisc (the module sch_tbf)");
            }
        }
        // If it is lost, the next check finds the clock stopped.
        _ = sys::send(socket, self.clock.index, &[0; 66]);
        Ok(())
    }
}

/// A root `tbf` qdisc, whose options the crate has no types for.
fn bucket(index: u32, bytes_per_second: u32) -> TcMessage {
    const PARAMETERS: u16 = 1;
    const BURST: u16 = 6;
    const ETHERNET: u8 = 1;
    // `struct tc_tbf_qopt`: the rate, no peak rate, the queue's limit, and two fields that BURST replaces.
    let mut parameters = vec![0, ETHERNET, 0, 0, 0, 0, 0, 0];
    let words = [bytes_per_second, 0, 0, 0, 8 * TOKEN_BYTES, 0, 0];
    parameters.extend(words.into_iter().flat_map(u32::to_ne_bytes));
    let options = [(PARAMETERS, parameters), (BURST, TOKEN_BYTES.to_ne_bytes().to_vec())];
    let options = options.map(|(kind, value)| TcOption::Other(DefaultNla::new(kind, value)));
    let mut message = TcMessage::with_index(index as i32);
    message.header.parent = TcHandle::ROOT;
    message.attributes =
        vec![TcAttribute::Kind("tbf".into()), TcAttribute::Options(options.into())];
    message
}
