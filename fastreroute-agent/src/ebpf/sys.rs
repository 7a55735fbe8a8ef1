//! The system calls and casts that no dependency offers safely. This is the workspace's only
//! `unsafe` code.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use aya::Pod;
use aya::maps::{MapData, RingBuf};
use nix::libc;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, setsockopt, socket, sockopt};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::layout;

macro_rules! plain_data {
    ($($name:ident),*) => {
        // SAFETY: each is `repr(C)` and made of integers, and layout.rs asserts that it has no
        // padding.
        $(unsafe impl Pod for layout::$name {})*
    };
}
plain_data!(Key, RuleValue, LinkRule, ClassifierRule, LspRule, TunnelRule, TunnelHopRule);
plain_data!(Trunk, Meter, LinkCounts, BfdSession, ProgramSettings, Clock, RingEvent);
plain_data!(ReplicaRule, HitlessLine, BlockKey, Block);
plain_data!(SiteRule, Peers, AddressKey, Address, QuotaKey, Quota, SlotKey);

pub(super) fn bytes_of<T: Pod>(value: &T) -> &[u8] {
    // SAFETY: a `Pod` has no padding, so all its bytes are initialised, and they are borrowed with
    // it.
    unsafe { std::slice::from_raw_parts(std::ptr::from_ref(value).cast(), size_of::<T>()) }
}

/// Reads a struct from the start of `bytes`, or returns `None` if there are too few.
pub(super) fn read<T: Pod>(bytes: &[u8]) -> Option<T> {
    // SAFETY: the length is checked, the read needs no alignment, and any bytes make a valid `Pod`.
    (bytes.len() >= size_of::<T>()).then(|| unsafe { bytes.as_ptr().cast::<T>().read_unaligned() })
}

/// Lets a task wait for a ring buffer.
pub(super) fn watch(ring: RingBuf<MapData>) -> io::Result<AsyncFd<RingBuf<MapData>>> {
    // SAFETY: a ring buffer owns its descriptor, and neither changes nor closes it while it lives.
    Ok(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?)
}

/// The commands of linux/ethtool.h that are used here.
#[derive(Clone, Copy)]
pub(super) enum Ethtool {
    GetSettings = 0x01,
    SetTransmitChecksums = 0x17,
    GetFlags = 0x25,
}

/// A packet socket that receives nothing. It sends the agent's own frames, and runs ethtool
/// commands.
pub(super) struct PacketSocket(OwnedFd);

impl PacketSocket {
    pub(super) fn open() -> anyhow::Result<Self> {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        // This is `MARK(SEND, 0)` of bpf/frame.h. The programs take a frame without it for a
        // forgery.
        setsockopt(&socket, sockopt::Mark, &(layout::SEND << 20))?;
        Ok(Self(socket))
    }

    /// Sends a frame out of an interface. A frame that the kernel refuses is lost like any other.
    pub(super) fn send(&self, index: u32, frame: &[u8]) {
        let address = libc::sockaddr_ll {
            sll_family: libc::AF_PACKET as u16,
            sll_protocol: 0,
            sll_ifindex: index as i32,
            sll_hatype: 0,
            sll_pkttype: 0,
            sll_halen: 0,
            sll_addr: [0; 8],
        };
        let (fd, to) = (self.0.as_raw_fd(), (&raw const address).cast());
        let size = size_of_val(&address) as libc::socklen_t;
        // SAFETY: the frame and the address outlive the call, and each goes with its own length.
        unsafe {
            libc::sendto(fd, frame.as_ptr().cast(), frame.len(), libc::MSG_DONTWAIT, to, size)
        };
    }

    /// Runs a command whose argument is 0, and returns the words of its answer.
    pub(super) fn ethtool(&self, name: &str, command: Ethtool) -> io::Result<[u32; 11]> {
        let mut words = [0; 11];
        words[0] = command as u32;
        let mut request = libc::ifreq {
            ifr_name: [0; libc::IFNAMSIZ],
            ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
        };
        for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        // SAFETY: the request and the words outlive the call. The largest answer to these commands
        // is `struct ethtool_cmd`, which has 11 words.
        let status =
            unsafe { libc::ioctl(self.0.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
        if status < 0 { Err(io::Error::last_os_error()) } else { Ok(words) }
    }

    /// Returns an interface's speed if it is known. `struct ethtool_cmd` has the two halves apart.
    pub(super) fn speed_bps(&self, name: &str) -> Option<u64> {
        let words = self.ethtool(name, Ethtool::GetSettings).ok()?;
        let half = |word: u32| u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]);
        let megabits = u32::from(half(words[7])) << 16 | u32::from(half(words[3]));
        (megabits != u32::MAX).then(|| u64::from(megabits) * 1_000_000)
    }
}
