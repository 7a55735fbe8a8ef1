//! What no crate here offers safely. This is the workspace's only `unsafe` code.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use aya::maps::{MapData, RingBuf};
use nix::libc;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Lets a task wait for a ring buffer.
pub(super) fn watch(ring: RingBuf<MapData>) -> io::Result<AsyncFd<RingBuf<MapData>>> {
    // SAFETY: a ring buffer owns its descriptor, and neither changes nor closes it while it lives.
    Ok(unsafe { AsyncFd::register_with_interest(ring, Interest::READABLE) }?)
}

/// Sends a frame out of an interface, by a packet socket.
pub(super) fn send(socket: &OwnedFd, index: u32, frame: &[u8]) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: 0,
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: the frame and the address outlive the call, and each goes with its own length.
    let sent = unsafe {
        libc::sendto(
            socket.as_raw_fd(),
            frame.as_ptr().cast(),
            frame.len(),
            libc::MSG_DONTWAIT,
            (&raw const address).cast(),
            size_of_val(&address) as libc::socklen_t,
        )
    };
    if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The commands of linux/ethtool.h that are used here.
#[derive(Clone, Copy)]
pub(super) enum Ethtool {
    GetSettings = 0x01,
    SetTransmitChecksums = 0x17,
    GetFlags = 0x25,
}

/// Runs a command whose argument is 0, and returns the words of its answer.
pub(super) fn ethtool(
    socket: &OwnedFd,
    interface: &str,
    command: Ethtool,
) -> io::Result<[u32; 11]> {
    let mut words = [0; 11];
    words[0] = command as u32;
    let mut request = libc::ifreq {
        ifr_name: [0; libc::IFNAMSIZ],
        ifr_ifru: libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() },
    };
    for (place, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *place = byte as libc::c_char;
    }
    // SAFETY: the request and the words outlive the call. The largest answer to these commands is
    // `struct ethtool_cmd`, which has 11 words.
    let status =
        unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    if status < 0 { Err(io::Error::last_os_error()) } else { Ok(words) }
}

/// Reads the answer to [`Ethtool::GetSettings`], which has the two halves of the speed apart. 0: not known.
pub(super) fn speed_bps(words: [u32; 11]) -> u64 {
    let half = |word: u32| u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]);
    let megabits = u32::from(half(words[7])) << 16 | u32::from(half(words[3]));
    if megabits == u32::MAX { 0 } else { u64::from(megabits) * 1_000_000 }
}
