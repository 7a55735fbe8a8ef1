//! Cuts and heals links.

use std::str::FromStr;

use anyhow::{Context, Result, ensure};

use crate::names::cable;
use crate::shell::{in_namespace, run, within};
use crate::{DataPlane, Lab};

/// The priority of the tc filter that makes a silent cut. It runs after an eBPF switch's programs.
const CUT_FILTER: u32 = 53;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cut {
    /// Both ends lose their carrier.
    Carrier,
    /// Frames are dropped while the carrier stays up, so only BFD can detect the cut.
    Silent,
}

impl FromStr for Cut {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "carrier" => Ok(Self::Carrier),
            "silent" => Ok(Self::Silent),
            _ => Err("choose carrier or silent".into()),
        }
    }
}

impl Lab {
    pub fn cut(&self, link: &str, cut: Cut) -> Result<()> {
        let [a, b] = self.interfaces(link)?;
        if cut == Cut::Carrier {
            return self.take_carrier(link);
        }
        ensure!(
            self.options.bfd_ms.is_some(),
            "this lab runs no BFD, so nothing would notice a silent cut"
        );
        if self.data_plane() != DataPlane::Ovs {
            // Netfilter does not see the frames that a tc program redirects. A filter sends them to
            // the loopback interface instead, where the stack drops them.
            self.prepare_silent_cut(link)?;
            return self.tc_at_each_end(link, |end| {
                format!(
                    "filter add dev {end} egress priority {CUT_FILTER} protocol all \
                     u32 match u32 0 0 action mirred ingress redirect dev lo"
                )
            });
        }
        let drop = |end| {
            format!(
                "chain {end} {{ type filter hook egress device {end} priority 0; policy drop; }}\n"
            )
        };
        self.nft(&format!("table netdev {a} {{\n{}{}}}", drop(&a), drop(&b)))
    }

    /// Gives a link the qdisc for filters ahead of a silent cut, because adding it drops frames for a
    /// moment.
    pub(crate) fn prepare_silent_cut(&self, link: &str) -> Result<()> {
        if self.data_plane() == DataPlane::Ovs {
            return Ok(());
        }
        self.tc_at_each_end(link, |end| format!("qdisc replace dev {end} clsact"))
    }

    fn tc_at_each_end(&self, link: &str, line: impl Fn(String) -> String) -> Result<()> {
        let script = self.interfaces(link)?.map(line).join("\n");
        run(in_namespace(&self.namespace(), "tc").args(["-force", "-batch", "-"]), &script)
            .map(drop)
    }

    /// Takes the carrier away by setting the link's port on this switch down.
    pub fn cut_at(&self, link: &str, switch: &str) -> Result<()> {
        let (link, node) = (self.link(link)?, self.node(switch)?);
        let end = self.substrate[link].ends.iter().position(|&end| end == node);
        let end = end.with_context(|| format!("the link does not end at {switch}"))?;
        self.ip(&self.namespace(), &format!("link set {} down", cable(link)[end]))
    }

    /// Undoes any kind of cut.
    pub fn heal(&self, link: &str) -> Result<()> {
        let [a, b] = self.interfaces(link)?;
        self.nft(&format!("add table netdev {a}\ndelete table netdev {a}"))?;
        // This fails unless the link has a silent cut.
        _ = self.tc_at_each_end(link, |end| {
            format!("filter delete dev {end} egress priority {CUT_FILTER}")
        });
        self.ip(&self.namespace(), &format!("link set {a} up\nlink set {b} up"))
    }

    /// Returns the names of a switch's links.
    pub fn links_at(&self, switch: &str) -> Result<Vec<&str>> {
        let substrate = self.substrate();
        let node =
            substrate.node_named(switch).with_context(|| format!("there is no switch {switch}"))?;
        Ok(substrate.links_at(node).map(|link| &*substrate[link].name).collect())
    }

    /// Takes the carrier of several links in one call to the kernel, as a dead switch or a cut duct does.
    pub fn cut_together(&self, links: &[&str]) -> Result<()> {
        const CUT_GROUP: u32 = 83;
        let mut interfaces = Vec::new();
        for link in links {
            interfaces.extend(self.carrier_ends(link)?);
        }
        let regroup = |group| -> String {
            interfaces.iter().map(|end| format!("link set {end} group {group}\n")).collect()
        };
        let script =
            format!("{}link set group {CUT_GROUP} down\n{}", regroup(CUT_GROUP), regroup(0));
        self.ip(&self.namespace(), &script)
    }

    /// Returns the interfaces to set down so that both ends of a link lose their carrier. One end
    /// is enough for a veth, but may not be for a NIC.
    fn carrier_ends(&self, link: &str) -> Result<Vec<String>> {
        let link = self.link(link)?;
        let ends = if self.nics(link).is_some() { 2 } else { 1 };
        Ok(cable(link).into_iter().take(ends).collect())
    }

    fn take_carrier(&self, link: &str) -> Result<()> {
        let ends = self.carrier_ends(link)?;
        let script: String = ends.iter().map(|end| format!("link set {end} down\n")).collect();
        self.ip(&self.namespace(), &script)
    }

    /// Returns whether every BFD session of Open vSwitch is up and runs at its configured interval.
    /// A session that is down sends once a second, and for up to a second after it comes up it
    /// would take seconds to detect a cut.
    pub(crate) fn bfd_has_settled(&self) -> Result<bool> {
        let Some(interval) = self.options.bfd_ms.filter(|_| self.has_ovs()) else {
            return Ok(true);
        };
        let is_settled = |(key, value): (&str, &str)| match key {
            "Local Session State" | "Remote Session State" => value == "up",
            "Detect Time" | "Next TX Time" => {
                let milliseconds =
                    value.trim_start_matches("now ").trim_end_matches("ms").parse::<i64>();
                milliseconds.is_ok_and(|ahead| ahead <= 3 * i64::from(interval))
            }
            _ => true,
        };
        Ok(self
            .appctl(&["bfd/show"])?
            .lines()
            .filter_map(|line| line.trim().split_once(": "))
            .all(is_settled))
    }

    fn nft(&self, script: &str) -> Result<()> {
        run(in_namespace(&self.namespace(), "nft").args(["-f", "-"]), &format!("{script}\n"))
            .map(drop)
    }

    /// Returns how many frames have crossed a link, in both directions together.
    pub fn frames_across(&self, link: &str) -> Result<u64> {
        let [interface, _] = self.interfaces(link)?;
        Ok(frame_counts(&self.namespace(), &interface)?.iter().sum())
    }
}

/// Returns how many frames an interface has received, and how many it has sent.
pub(crate) fn frame_counts(namespace: &str, interface: &str) -> Result<[u64; 2]> {
    let table = within(namespace, || Ok(std::fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let row =
        table.lines().find_map(|row| row.trim_start().strip_prefix(interface)?.strip_prefix(':'));
    let counters: Vec<_> = row.unwrap_or_default().split_whitespace().collect();
    let counter = |column: usize| counters.get(column).and_then(|count| count.parse().ok());
    counter(1)
        .zip(counter(9))
        .map(<[_; 2]>::from)
        .with_context(|| format!("there is no {interface}"))
}
