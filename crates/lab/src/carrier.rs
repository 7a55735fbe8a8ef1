//! A carrier's equipment in the middle of a link, which can lose, limit and delay its frames.

use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::Result;

use crate::shell::{command, in_namespace, run};

/// The MTU of the carrier's interfaces, which is enough for any link of a lab.
const MTU: u32 = 9000;
/// The carrier's two interfaces. The first faces the link's first switch.
const SIDES: [&str; 2] = ["first", "second"];

/// A namespace that passes frames between two veth pairs. It is deleted when this is dropped.
pub struct Carrier {
    namespace: String,
    /// The free ends of the pairs, for [`Options::nics`](crate::Options::nics).
    pub nics: [String; 2],
}

impl Carrier {
    pub fn new() -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let id = format!("{:x}-{:x}", std::process::id(), COUNT.fetch_add(1, Ordering::SeqCst));
        let namespace = format!("sidestep-carrier-{id}");
        run(command("ip").args(["netns", "add", &namespace]), "")?;
        let carrier = Self { namespace, nics: ["a", "b"].map(|end| format!("cr{id}{end}")) };
        // The carrier must send nothing of its own.
        carrier.sh("echo 1 >/proc/sys/net/ipv6/conf/default/disable_ipv6 || true")?;
        for (nic, side) in carrier.nics.iter().zip(SIDES) {
            let pair = format!("link add {nic} type veth peer {side} netns {}", carrier.namespace);
            run(command("ip").args(["-batch", "-"]), &pair)?;
            carrier.sh(&format!("ip link set {side} mtu {MTU} up"))?;
        }
        carrier.set_loss([0.0; 2])?;
        Ok(carrier)
    }

    /// Loses, at random, these shares of the frames from the first switch and from the second.
    pub fn set_loss(&self, shares: [f64; 2]) -> Result<()> {
        let chain = |end: usize| {
            let (from, to, millionths) = (SIDES[end], SIDES[1 - end], (shares[end] * 1e6) as u32);
            format!(
                "add chain netdev line {from} {{ type filter hook ingress device {from} priority 0; }}
                 flush chain netdev line {from}
                 add rule netdev line {from} numgen random mod 1000000 < {millionths} drop
                 add rule netdev line {from} fwd to {to}\n"
            )
        };
        let script = format!("add table netdev line\n{}{}", chain(0), chain(1));
        run(in_namespace(&self.namespace, "nft").args(["-f", "-"]), &script).map(drop)
    }

    /// Limits both directions to a rate, with a queue of 20 ms.
    pub fn set_rate(&self, bits_per_second: u64) -> Result<()> {
        let burst = (bits_per_second / 8 / 250).max(3200);
        self.set_qdiscs(&format!("tbf rate {bits_per_second}bit burst {burst} latency 20ms"))
    }

    /// Delays both directions. This needs a kernel with `netem`.
    pub fn set_delay(&self, milliseconds: u32) -> Result<()> {
        self.set_qdiscs(&format!("netem delay {milliseconds}ms limit 100000"))
    }

    /// Describes the carrier's queues, with what they have dropped.
    pub fn queues(&self) -> Result<String> {
        run(in_namespace(&self.namespace, "tc").args(["-s", "qdisc", "show"]), "")
    }

    fn set_qdiscs(&self, qdisc: &str) -> Result<()> {
        SIDES
            .iter()
            .try_for_each(|side| self.sh(&format!("tc qdisc replace dev {side} root {qdisc}")))
    }

    fn sh(&self, script: &str) -> Result<()> {
        run(in_namespace(&self.namespace, "sh").args(["-c", script]), "").map(drop)
    }
}

impl Drop for Carrier {
    fn drop(&mut self) {
        _ = run(command("ip").args(["netns", "delete", &self.namespace]), "");
    }
}
