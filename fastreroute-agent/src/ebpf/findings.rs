//! What would stop the programs from loading, or protection from working, each with its cure.

use std::fs;
use std::os::fd::OwnedFd;
use std::path::Path;

use anyhow::Result;
use aya::programs::ProgramType;
use aya::sys::{BpfHelper, is_helper_supported};
use nix::sys::statfs::{BPF_FS_MAGIC, statfs};
use sidestep_proto::v1::Finding;

use super::bfd::{Session, Sessions, Standing};
use super::interfaces::{Interface, Ports};
use super::namespace::Namespace;
use super::pins::Pins;
use super::sys::{self, Ethtool};
use super::{maps, rule};
use crate::checkup::{self, OVS_BFD, SLOWEST_BFD_MS};
use crate::plane::Unfit;
use crate::settings::Settings;

/// The first that can wrap an offloaded Ethernet frame, and walk a map.
const OLDEST_KERNEL: [u32; 2] = [5, 13];
const KERNEL_TYPES: &str = "/sys/kernel/btf/vmlinux";
const LOCKDOWN: &str = "/sys/kernel/security/lockdown";
/// By number. `CAP_SYS_ADMIN` stands for the last two.
const CAPABILITIES: [(u32, &str); 4] =
    [(12, "CAP_NET_ADMIN"), (13, "CAP_NET_RAW"), (38, "CAP_PERFMON"), (39, "CAP_BPF")];
const SYS_ADMIN: u32 = 21;

/// The first thing that the machine lacks.
pub(super) fn check_machine(settings: &Settings) -> Result<(), Unfit> {
    let unfit = |problem: String, cure: &str| Err(Unfit { problem, cure: cure.to_owned() });
    let name = nix::sys::utsname::uname().ok();
    let release = name.map(|it| it.release().to_string_lossy().into_owned()).unwrap_or_default();
    let numbers: Vec<u32> = release.split(['.', '-']).map_while(|part| part.parse().ok()).collect();
    if numbers.len() >= 2 && numbers[..2] < OLDEST_KERNEL[..] {
        let [major, minor] = OLDEST_KERNEL;
        let problem =
            format!("the eBPF data plane needs Linux {major}.{minor}, and this is {release}");
        return unfit(problem, "boot a newer kernel, or use --data-plane ovs");
    }
    let missing = missing_capabilities();
    if !missing.is_empty() {
        let problem = format!("the eBPF data plane needs {}", missing.join(", "));
        return unfit(problem, "run the agent as root, or grant it those capabilities");
    }
    if !Path::new(KERNEL_TYPES).exists() {
        let problem = format!("the eBPF data plane needs {KERNEL_TYPES}");
        return unfit(problem, "mount /sys, or boot a kernel with CONFIG_DEBUG_INFO_BTF");
    }
    if is_locked_down() {
        return unfit(
            "the eBPF data plane needs bpf_probe_read_kernel, which kernel lockdown forbids".into(),
            "boot with lockdown=integrity in place of confidentiality, or use --data-plane ovs",
        );
    }
    let folder = &settings.ebpf.bpf_dir;
    if !statfs(folder).is_ok_and(|found| found.filesystem_type() == BPF_FS_MAGIC) {
        let problem = format!("{} is not a BPF file system", folder.display());
        return unfit(
            problem,
            &format!("run `mount -t bpf bpf {}`, or give --bpf-dir", folder.display()),
        );
    }
    Ok(())
}

/// The verifier is asked as well, because a container seldom has securityfs mounted.
fn is_locked_down() -> bool {
    let helper = BpfHelper::BPF_FUNC_probe_read_kernel;
    fs::read_to_string(LOCKDOWN).is_ok_and(|modes| modes.contains("[confidentiality]"))
        || matches!(is_helper_supported(ProgramType::SchedClassifier, helper), Ok(false))
}

fn missing_capabilities() -> Vec<&'static str> {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let held = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
    let held =
        held.and_then(|digits| u64::from_str_radix(digits.trim(), 16).ok()).unwrap_or(u64::MAX);
    let has = |number: u32| held >> number & 1 == 1;
    let lacks = |&(number, _): &(u32, &str)| !(has(number) || number > SYS_ADMIN && has(SYS_ADMIN));
    CAPABILITIES.into_iter().filter(lacks).map(|(_, name)| name).collect()
}

fn names(links: &[&Interface], is_amiss: impl Fn(&Interface) -> bool) -> Option<String> {
    let names: Vec<_> = links.iter().filter(|it| is_amiss(it)).map(|it| &*it.name).collect();
    (!names.is_empty()).then(|| names.join(", "))
}

pub(super) fn of_bfd(sessions: &Sessions, links: &[&Interface]) -> Vec<Finding> {
    of_sessions(|port| sessions.get(port), links)
}

fn of_sessions(session: impl Fn(u32) -> Session, links: &[&Interface]) -> Vec<Finding> {
    let cure = &format!("run BFD at both ends: --bfd-ms 10, or on Open vSwitch {OVS_BFD}");
    let stands =
        |it: &Interface, standing| it.fault.is_none() && session(it.index).standing == standing;
    let unanswered = names(links, |it| stands(it, Standing::Unanswered));
    let failed = names(links, |it| stands(it, Standing::Failed));
    let slow = names(links, |it| {
        stands(it, Standing::Answered) && session(it.index).interval_ms > SLOWEST_BFD_MS
    });
    let mut found = Vec::new();
    found.extend(unanswered.map(|names| checkup::no_bfd(&names, cure)));
    found.extend(failed.map(|names| checkup::failed_bfd(&names, cure)));
    found.extend(slow.map(|names| checkup::slow_bfd(&names, cure)));
    found
}

/// For the interfaces that the programs run on.
pub(super) fn of_interfaces(ports: &Ports, used: &[&Interface], socket: &OwnedFd) -> Vec<Finding> {
    const LRO: u32 = 1 << 15;
    let has_lro = |it: &Interface| {
        sys::ethtool(socket, &it.name, Ethtool::GetFlags).is_ok_and(|words| words[1] & LRO != 0)
    };
    let mut found = Vec::new();
    found.extend(names(used, has_lro).map(|names| {
        let problem = format!("LRO on {names} merges packets in a way that cannot be undone");
        Finding::error(problem, "ethtool -K PORT lro off")
    }));
    found.extend(names(used, |it| it.has_xdp).map(|names| {
        let problem = format!("an XDP program on {names} sees frames first, and may drop them");
        Finding::warning(problem, "see that it passes Sidestep's frames, and the tenants'")
    }));
    found.extend(ports.absent().map(|name| {
        let problem = format!("--ports has {name}, and the machine has no such Ethernet interface");
        Finding::warning(problem, "add the interface, or correct the name")
    }));
    found
}

/// For a check with no controller, which goes by the pinned rules for which ports are links.
pub(super) async fn of_machine(settings: &Settings) -> Result<Vec<Finding>> {
    let namespace = Namespace::open(settings)?;
    let ports = Ports::read(&namespace.netlink, &settings.ebpf.ports).await?;
    let pins = Pins::of(settings);
    let keys = maps::pinned_keys(&pins)?;
    let links = keys.into_iter().filter(|[kind, ..]| *kind == rule::LINK);
    let links: Vec<_> = links.filter_map(|[_, port, _]| ports.interface(port)).collect();
    let mut found = of_interfaces(&ports, &links, &namespace.socket()?);
    found.extend(links.is_empty().then(checkup::no_links));
    if settings.ebpf.bfd_ms == 0 {
        found.extend(
            names(&links, |_| true).map(|names| checkup::no_bfd(&names, "give --bfd-ms 10")),
        );
    } else if let Some(sessions) = maps::pinned_sessions(&pins) {
        let session = |port| sessions.get(&port, 0).map(Session::from).unwrap_or_default();
        found.extend(of_sessions(session, &links));
    }
    for Interface { name, mtu, fault, .. } in links {
        let raise = |needed| format!("ip link set {name} mtu {needed}");
        found.extend(checkup::of_link_port(name, Some(*mtu), *fault, raise));
    }
    Ok(found)
}
