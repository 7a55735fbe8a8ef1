//! Inspects the maps and pins of an eBPF switch, and edits them behind its agent's back.

use std::fs;
use std::path::PathBuf;

use aya::maps::{HashMap, Map, MapData, PerCpuArray};
use sidestep_lab::{Daemon, DataPlane};

use super::faults::EDITED;
use super::{Fault, Run, Testbed, curl, wait_until};

const KINDS: [&str; 10] =
    ["", "link", "greeted", "gate", "head", "hop", "tunnel", "relay", "replica", "site meter"];

impl Testbed {
    pub(crate) fn is_ebpf(&self, switch: &str) -> bool {
        self.agent_settings(switch).unwrap().is_some()
    }

    pub(crate) fn pins(&self, switch: &str) -> PathBuf {
        self.folder().join("bpf/sidestep").join(self.bridge(switch).unwrap())
    }

    /// Returns the sorted names in one folder of a switch's pins.
    pub(crate) fn pinned(&self, switch: &str, folder: &str) -> Vec<String> {
        let entries = fs::read_dir(self.pins(switch).join(folder)).into_iter().flatten();
        let mut names: Vec<_> =
            entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn map(&self, switch: &str, name: &str) -> Option<MapData> {
        let pin = self.pinned(switch, "maps").into_iter().find(|pin| pin.starts_with(name))?;
        MapData::from_pin(self.pins(switch).join("maps").join(pin)).ok()
    }

    fn rule_map(&self, switch: &str) -> Option<HashMap<MapData, [u32; 3], [u32; 12]>> {
        Some(Map::HashMap(self.map(switch, "rules")?).try_into().unwrap())
    }

    /// Returns each rule of a kind as 32-bit words: the kind, an id and a part, and then its
    /// fields.
    pub(crate) fn rules_of_kind(&self, switch: &str, kind: &str) -> Vec<[u32; 12]> {
        let Some(map) = self.rule_map(switch) else { return Vec::new() };
        map.iter()
            .flatten()
            .map(|(_, words)| words)
            .filter(|it| KINDS[it[0] as usize] == kind)
            .collect()
    }

    pub(super) fn ebpf_rules(&self, switch: &str) -> Vec<String> {
        let lines = |kind| {
            let rules = self.rules_of_kind(switch, kind).into_iter();
            rules.map(move |words| format!("{switch}: {kind} {:?}", &words[1..]))
        };
        KINDS.into_iter().flat_map(lines).collect()
    }

    /// Overwrites one word in each rule of a kind with [`EDITED`].
    pub(crate) fn edit_rules(&self, switch: &str, kind: &str, word: usize) {
        const ONLY_IF_PRESENT: u64 = 2;
        let mut map = self.rule_map(switch).unwrap();
        for mut words in self.rules_of_kind(switch, kind) {
            words[word] = EDITED;
            _ = map.insert([words[0], words[1], words[2]], words, ONLY_IF_PRESENT);
        }
    }

    /// Reads from the switch's map how many frames it has dropped, for all reasons together.
    pub(crate) fn all_drops(&self, switch: &str) -> u64 {
        let map = Map::PerCpuArray(self.map(switch, "drops").unwrap());
        let drops = PerCpuArray::<_, u64>::try_from(map).unwrap();
        drops.iter().map(|counts| counts.unwrap().iter().sum::<u64>()).sum()
    }

    /// Reads from the agent's metrics how many frames the switch has dropped for one reason.
    fn drops(&self, switch: &str, reason: &str) -> usize {
        let log = self.log(Daemon::Agent(switch)).unwrap();
        let address = log.lines().find_map(|line| line.strip_prefix("metrics on ")).unwrap();
        let name = format!("fastreroute_dropped_frames_total{{reason=\"{reason}\"}} ");
        let metrics = curl(&[address]);
        metrics.lines().find_map(|line| line.strip_prefix(&name)?.parse().ok()).unwrap_or(0)
    }

    pub(crate) fn await_drops(&self, switch: &str, reason: &str, count: usize) {
        _ = sidestep_lab::wait_until("the drops are counted", || {
            Ok(self.drops(switch, reason) >= count)
        });
        assert_eq!(self.drops(switch, reason), count, "{reason} frames at {switch}");
    }

    /// Edits an agent's settings, and starts it again.
    pub(crate) fn reconfigure(&self, switch: &str, edit: impl FnOnce(String) -> String) {
        let file = self.agent_settings(switch).unwrap().unwrap();
        fs::write(&file, edit(fs::read_to_string(&file).unwrap())).unwrap();
        self.restart(Daemon::Agent(switch));
        wait_until("the agent is back", || {
            self.log(Daemon::Agent(switch)).unwrap().contains("connected to the controller")
        });
    }

    /// Makes an interface of the switches' namespace a port of a switch.
    pub(crate) fn add_port(&self, switch: &str, name: &str) {
        if self.is_ebpf(switch) {
            self.reconfigure(switch, |text| {
                text.replace("ports = [", &format!("ports = [\"{name}\", "))
            });
        } else {
            self.vsctl(&format!("add-port {} {name}", self.bridge(switch).unwrap())).unwrap();
        }
    }

    /// Injects or undoes a fault that takes another form on an eBPF switch. Returns `false` if the
    /// fault is not one of those.
    pub(super) fn apply_to_ebpf(&self, fault: Fault, is_undoing: bool) -> bool {
        let swap = |switch, [a, b]: [&str; 2]| {
            self.reconfigure(switch, |text| text.replace(a, "@").replace(b, a).replace('@', b));
        };
        match fault {
            Fault::Miscabled(switch) if self.is_ebpf(switch) => swap(switch, ["\"101=", "\"102="]),
            Fault::AccessPortRemoved(switch) if self.is_ebpf(switch) => {
                swap(switch, ["\"1=", "\"9="])
            }
            Fault::FlowsEdited(switch) if self.is_ebpf(switch) && !is_undoing => {
                self.edit_rules(switch, "hop", 8);
                self.edit_rules(switch, "relay", 4);
            }
            Fault::GroupsEdited(switch) if self.is_ebpf(switch) && !is_undoing => {
                self.edit_rules(switch, "tunnel", 4);
            }
            Fault::SwitchDead(switch) if self.is_ebpf(switch) && !is_undoing => {
                self.inject(Fault::AgentKilled(switch));
                Run(self.agent(switch).arg("--remove").output().unwrap()).text();
                self.links_at(switch).for_each(|link| self.inject(Fault::CarrierCut(link)));
            }
            _ => {
                return self.data_plane() != DataPlane::Ovs && self.filter_by_tc(fault, is_undoing);
            }
        }
        true
    }

    /// Adds the qdisc that tc filters need to both ends of a link. The kernel empties and stops a
    /// port while it adds one, so a test that must lose no frame calls this before its traffic
    /// starts.
    pub(crate) fn prepare_for_filters(&self, link: &str) {
        for end in self.interfaces(link).unwrap() {
            self.sh(&format!("tc qdisc replace dev {end} clsact"));
        }
    }

    /// Injects or undoes a link's fault with tc filters that run after Sidestep's, because
    /// netfilter does not see the frames that a tc program redirects. Returns `false` for other
    /// faults.
    fn filter_by_tc(&self, fault: Fault, is_undoing: bool) -> bool {
        use Check::*;
        let (link, ends, priority, filters) = match fault {
            Fault::SilentCut(link) => (link, 2, 10, vec![vec![]]),
            Fault::OneWayCut(link) => (link, 1, 11, vec![vec![]]),
            Fault::Narrowed(link, mtu) => (link, 2, 12, vec![vec![Longer(mtu + 14)]]),
            Fault::BfdDropped(link) => (link, 2, 13, vec![vec![Is(0, 0x0023), Is(2, 0x2000)]]),
            // The filters match the two labels in VXLAN's Ethernet header, or the EtherType of
            // MPLS.
            Fault::TunnelsDropped(link) => {
                (link, 1, 14, vec![vec![Is(6, 0x0253), Is(7, 0x5353), HasLabel(8)]])
            }
            Fault::PathsDropped(link) => {
                let in_vxlan = vec![Is(6, 0x0253), Is(8, 0x5300), Is(10, 0), HasLabel(2)];
                (link, 1, 15, vec![in_vxlan, vec![Is(12, 0x8847)]])
            }
            _ => return false,
        };
        if !is_undoing {
            self.prepare_for_filters(link);
        }
        for end in &self.interfaces(link).unwrap()[..ends] {
            let place = format!("dev {end} egress priority {priority}");
            if is_undoing {
                self.sh(&format!("tc filter del {place} || true"));
                continue;
            }
            for checks in &filters {
                let code = drop_if(checks);
                self.sh(&format!("tc filter add {place} bpf da bytecode '{code}'"));
            }
        }
        true
    }

    /// Detaches the programs from every port, as a careless cleanup would.
    pub(super) fn remove_hooks(&self, switch: &str) {
        for hook in self.pinned(switch, "hooks") {
            let pin = self.pins(switch).join("hooks").join(&hook);
            if pin.is_dir() {
                let index = hook.rsplit('-').next().unwrap();
                self.sh(&format!("tc qdisc del dev $(basename $(dirname $(grep -lx {index} /sys/class/net/*/ifindex))) clsact || true"));
            } else {
                _ = fs::remove_file(pin);
            }
        }
    }
}

enum Check {
    Longer(u32),
    /// The two bytes at this offset have this value.
    Is(u32, u32),
    HasLabel(u32),
}

/// Returns a classic BPF program, in tc's notation, that drops a frame which passes every check.
fn drop_if(checks: &[Check]) -> String {
    let [load_word, load_half, load_length, if_equal, if_greater, if_any_bit, end] =
        [32, 40, 128, 21, 37, 69, 6];
    let mut code = Vec::new();
    for (position, check) in checks.iter().enumerate() {
        let (load, offset, jump, value) = match *check {
            Check::Longer(length) => (load_length, 0, if_greater, length),
            Check::Is(offset, half) => (load_half, offset, if_equal, half),
            Check::HasLabel(offset) => (load_word, offset, if_any_bit, 0xff_ffff),
        };
        let to_the_pass = 2 * (checks.len() - position) - 1;
        code.extend([format!("{load} 0 0 {offset}"), format!("{jump} 0 {to_the_pass} {value}")]);
    }
    code.extend([format!("{end} 0 0 2"), format!("{end} 0 0 {}", u32::MAX)]);
    format!("{},{}", code.len(), code.join(","))
}
