//! A carrier's equipment in the middle of a link, which can lose, limit and delay its frames.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;

use crate::Endpoint;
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
    /// The threads that delay frames run for as long as this exists.
    lifetime: Arc<()>,
}

impl Carrier {
    pub fn new() -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let id = format!("{:x}-{:x}", std::process::id(), COUNT.fetch_add(1, Ordering::SeqCst));
        let namespace = format!("sidestep-carrier-{id}");
        run(command("ip").args(["netns", "add", &namespace]), "")?;
        let nics = ["a", "b"].map(|end| format!("cr{id}{end}"));
        let carrier = Self { namespace, nics, lifetime: Arc::default() };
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
            let (from, to) = (SIDES[end], SIDES[1 - end]);
            let when = match (shares[end] * 1e6) as u32 {
                1_000_000.. => String::new(),
                millionths => format!("numgen random mod 1000000 < {millionths}"),
            };
            format!(
                "add chain netdev line {from} {{ type filter hook ingress device {from} priority 0; }}
                 flush chain netdev line {from}
                 add rule netdev line {from} {when} drop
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

    /// Delays both directions. On a kernel without `netem`, two threads relay the frames instead.
    /// They pass no offloaded packet, and the loss and the delay cannot be changed afterwards.
    pub fn set_delay(&self, milliseconds: u32) -> Result<()> {
        if self.set_qdiscs(&format!("netem delay {milliseconds}ms limit 100000")).is_ok() {
            return Ok(());
        }
        // A packet socket sees a frame before the filter drops it.
        self.set_loss([1.0; 2])?;
        let [first, second] = SIDES.map(|side| Endpoint::open(&self.namespace, side));
        let (first, second, delay) = (first?, second?, Duration::from_millis(milliseconds.into()));
        for (from, to) in [(first.clone(), second.clone()), (second, first)] {
            let lifetime = Arc::downgrade(&self.lifetime);
            std::thread::spawn(move || relay(&from, &to, delay, &lifetime));
        }
        Ok(())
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

/// Sends each frame on after `delay`, or up to a millisecond later.
fn relay(from: &Endpoint, to: &Endpoint, delay: Duration, lifetime: &Weak<()>) -> Result<()> {
    let mut held = VecDeque::new();
    while lifetime.strong_count() > 0 {
        if let Some(frame) = from.receive(Duration::from_micros(1500))? {
            held.push_back((Instant::now() + delay, frame));
        }
        while let Some((_, frame)) = held.pop_front_if(|(due, _)| *due <= Instant::now()) {
            to.send(&frame)?;
        }
    }
    Ok(())
}

impl Drop for Carrier {
    fn drop(&mut self) {
        _ = run(command("ip").args(["netns", "delete", &self.namespace]), "");
    }
}
