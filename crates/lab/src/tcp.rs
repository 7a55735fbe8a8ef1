//! Measures TCP between two hosts' own network stacks, with their default offloads.

use std::io::{ErrorKind, Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::sys::socket::{setsockopt, sockopt};

use crate::Lab;
use crate::shell::within;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(20);
const CHUNK: usize = 128 << 10;

/// The encapsulation that the hosts put around their TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overlay {
    None,
    /// VLAN 100, which needs a kernel with 802.1Q devices.
    Vlan,
    /// A VXLAN of the tenant's own.
    Vxlan,
    /// No encapsulation, and IPv6 in place of IPv4.
    Ipv6,
}

/// The hosts of two switches, which talk over their `eth1` interfaces.
pub struct Hosts {
    namespaces: [String; 2],
    addresses: [IpAddr; 2],
}

impl Lab {
    /// Sets an overlay up between two switches' hosts. Call this only once for each overlay.
    pub fn hosts(&self, switches: [&str; 2], overlay: Overlay) -> Result<Hosts> {
        let [(first, here), (second, there)] = [self.host(switches[0])?, self.host(switches[1])?];
        let mut hosts =
            Hosts { namespaces: [first, second], addresses: [here, there].map(IpAddr::V4) };
        for (side, peer) in [there, here].into_iter().enumerate() {
            let (subnet, device, kind) = match overlay {
                Overlay::None => continue,
                Overlay::Ipv6 => {
                    // The address is from the range set aside for benchmarks (RFC 5180).
                    let address = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 1 + side as u16);
                    self.ip(
                        &hosts.namespaces[side],
                        &format!("address add {address}/64 dev eth1 nodad"),
                    )?;
                    hosts.addresses[side] = address.into();
                    continue;
                }
                Overlay::Vlan => (254, "tagged", "link eth1 type vlan id 100".to_owned()),
                Overlay::Vxlan => {
                    (255, "overlay", format!("type vxlan id 1 remote {peer} dstport 4789 dev eth1"))
                }
            };
            let address = Ipv4Addr::new(198, 19, subnet, 1 + side as u8);
            let script = format!(
                "link add {device} {kind}\naddress add {address}/24 dev {device}\nlink set {device} up"
            );
            self.ip(&hosts.namespaces[side], &script)?;
            hosts.addresses[side] = address.into();
        }
        Ok(hosts)
    }
}

impl Hosts {
    /// Returns how many frames have reached the second host.
    pub fn frames_received(&self) -> Result<u64> {
        Ok(crate::cut::frame_counts(&self.namespaces[1], "eth1")?[0])
    }

    /// Returns the bit/s that several connections deliver together.
    #[doc(hidden)]
    pub fn tcp_rate_of(&self, connections: usize, time: Duration) -> Result<f64> {
        std::thread::scope(|scope| {
            let all = Vec::from_iter((0..connections).map(|_| scope.spawn(|| self.tcp_rate(time))));
            all.into_iter().map(|it| it.join().map_err(|_| anyhow!("a connection panicked"))?).sum()
        })
    }

    /// Returns the bit/s that one connection delivers from the first host to the second over
    /// `time`. It uses CUBIC, whatever this machine's default is.
    pub fn tcp_rate(&self, time: Duration) -> Result<f64> {
        let address = SocketAddr::from((self.addresses[1], 0));
        let listener = within(&self.namespaces[1], || Ok(TcpListener::bind(address)?))?;
        let address = listener.local_addr()?;
        let connect =
            || TcpStream::connect_timeout(&address, CONNECT_TIMEOUT).context("no connection");
        let mut sender = within(&self.namespaces[0], connect)?;
        setsockopt(&sender, sockopt::TcpCongestion, &"cubic".into())?;
        sender.set_write_timeout(Some(CONNECT_TIMEOUT))?;
        let (mut receiver, _) = listener.accept()?;
        receiver.set_read_timeout(Some(time / 10))?;
        let start = Instant::now();
        let sending = move || {
            let chunk = vec![0; CHUNK];
            while start.elapsed() < time && sender.write_all(&chunk).is_ok() {}
        };
        std::thread::spawn(sending);
        let (mut buffer, mut bytes) = (vec![0; CHUNK], 0);
        while start.elapsed() < time {
            match receiver.read(&mut buffer) {
                Ok(count) => bytes += count,
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(bytes as f64 * 8.0 / start.elapsed().as_secs_f64())
    }
}
