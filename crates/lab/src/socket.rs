//! Sends and receives raw frames on a host's interface.

use std::io::IoSliceMut;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, MsgFlags, SockFlag, SockProtocol, SockType, bind, recvmsg,
    send, setsockopt, socket, sockopt,
};
use nix::{libc, setsockopt_impl, sockopt_impl};

use crate::Lab;
use crate::network::HOST_PORTS;
use crate::shell::within;

const ADDRESSES: usize = 12;
const RECEIVE_BUFFER: usize = 16 << 20;

sockopt_impl!(AuxData, SetOnly, libc::SOL_PACKET, libc::PACKET_AUXDATA, bool);
sockopt_impl!(IgnoreOutgoing, SetOnly, libc::SOL_PACKET, libc::PACKET_IGNORE_OUTGOING, bool);

/// A host's side of an attachment. Clones share one queue of received frames.
#[derive(Clone)]
pub struct Endpoint {
    socket: Arc<OwnedFd>,
    vlan: Option<u16>,
}

impl Lab {
    /// Opens the host's interface on a port of a switch.
    pub fn endpoint(&self, switch: &str, port: &str) -> Result<Endpoint> {
        let number = port.parse().ok().filter(|number| (1..=HOST_PORTS).contains(number));
        let number: u32 =
            number.with_context(|| format!("the lab's hosts are on ports 1 and 2, not {port}"))?;
        self.endpoint_on(switch, &format!("eth{}", number - 1))
    }

    /// Opens any interface in the namespace of a switch's host.
    pub fn endpoint_on(&self, switch: &str, interface: &str) -> Result<Endpoint> {
        Endpoint::open(&self.host_namespace(self.node(switch)?), interface)
    }

    /// Listens to what arrives at a link's second end, as it was on the wire.
    pub fn tap(&self, link: &str) -> Result<Endpoint> {
        let [_, far_end] = self.interfaces(link)?;
        self.endpoint_beside_switches(&far_end)
    }

    /// Opens any interface in the namespace of the switches.
    pub fn endpoint_beside_switches(&self, interface: &str) -> Result<Endpoint> {
        Endpoint::open(&self.namespace(), interface)
    }
}

fn open_raw(interface: &str) -> Result<OwnedFd> {
    let named = nix::ifaddrs::getifaddrs()?.filter(|address| address.interface_name == interface);
    let address = named.filter_map(|address| address.address?.as_link_addr().copied()).next();
    let socket =
        socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, SockProtocol::EthAll)?;
    bind(socket.as_raw_fd(), &address.with_context(|| format!("the host has no {interface}"))?)?;
    setsockopt(&socket, AuxData, &true)?;
    setsockopt(&socket, IgnoreOutgoing, &true)?;
    setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
    Ok(socket)
}

impl Endpoint {
    pub(crate) fn open(namespace: &str, interface: &str) -> Result<Self> {
        Ok(Self { socket: Arc::new(within(namespace, || open_raw(interface))?), vlan: None })
    }

    /// Returns the same interface, sending and receiving only frames of this VLAN.
    pub fn on_vlan(&self, vlan: Option<u16>) -> Self {
        Self { socket: self.socket.clone(), vlan }
    }

    fn tag(&self) -> Vec<u8> {
        self.vlan.iter().flat_map(|&vlan| [0x8100, vlan]).flat_map(u16::to_be_bytes).collect()
    }

    pub fn send(&self, frame: &[u8]) -> Result<()> {
        let (addresses, rest) =
            frame.split_at_checked(ADDRESSES).context("a frame starts with two addresses")?;
        match send(
            self.socket.as_raw_fd(),
            &[addresses, &self.tag(), rest].concat(),
            MsgFlags::empty(),
        ) {
            // The frame is lost, as it would be on a wire.
            Ok(_) | Err(Errno::ENOBUFS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// Returns the next frame, if one arrives within `timeout`.
    pub fn receive(&self, timeout: Duration) -> Result<Option<Vec<u8>>> {
        let (deadline, tag) = (Instant::now() + timeout, self.tag());
        loop {
            let left = PollTimeout::try_from(deadline.saturating_duration_since(Instant::now()))?;
            match poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], left) {
                Ok(0) => return Ok(None),
                Err(Errno::EINTR) => continue,
                polled => polled?,
            };
            let mut frame = self.read()?;
            if frame.get(ADDRESSES..).is_some_and(|rest| rest.starts_with(&tag)) {
                frame.drain(ADDRESSES..ADDRESSES + tag.len());
                return Ok(Some(frame));
            }
        }
    }

    /// Reads a frame, and puts back the outer VLAN tag, which the kernel moves into
    /// `tpacket_auxdata`.
    fn read(&self) -> Result<Vec<u8>> {
        let (mut buffer, mut control) = ([0; 2048], nix::cmsg_space!(libc::tpacket_auxdata));
        let mut slices = [IoSliceMut::new(&mut buffer)];
        let message = recvmsg::<()>(
            self.socket.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let mut tag = Vec::new();
        for control in message.cmsgs()? {
            if let ControlMessageOwned::Unknown(auxiliary) = control
                && let [s0, s1, s2, s3, .., c0, c1, p0, p1] = auxiliary.data_bytes[..]
                && u32::from_ne_bytes([s0, s1, s2, s3]) & libc::TP_STATUS_VLAN_VALID != 0
            {
                tag.extend(
                    [[p0, p1], [c0, c1]]
                        .map(|field| u16::from_ne_bytes(field).to_be_bytes())
                        .concat(),
                );
            }
        }
        let length = message.bytes;
        Ok([&buffer[..ADDRESSES], &tag, &buffer[ADDRESSES..length.max(ADDRESSES)]].concat())
    }
}
