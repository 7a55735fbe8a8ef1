//! Which data plane each of a lab's switches has, and what the eBPF ones need.

use std::fmt;
use std::fs;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, Result};
use nix::mount::{MntFlags, MsFlags, mount, umount2};
use serde::{Deserialize, Serialize};
use sidestep_embedding::NodeId;

use crate::{Daemon, Lab};

/// In the lab's folder, so that the machine's own BPF file system is left alone.
const PINS: &str = "bpf";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub enum DataPlane {
    #[default]
    Ovs,
    Ebpf,
    /// eBPF on the first switch of the topology and on every second one after it.
    Mixed,
}

impl FromStr for DataPlane {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text {
            "ovs" => Ok(Self::Ovs),
            "ebpf" => Ok(Self::Ebpf),
            "mixed" => Ok(Self::Mixed),
            _ => Err("choose ovs, ebpf or mixed".into()),
        }
    }
}

impl fmt::Display for DataPlane {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Ovs => "ovs",
            Self::Ebpf => "ebpf",
            Self::Mixed => "mixed",
        })
    }
}

impl Lab {
    pub fn data_plane(&self) -> DataPlane {
        self.options.data_plane
    }

    pub(crate) fn has_ovs(&self) -> bool {
        self.data_plane() != DataPlane::Ebpf
    }

    pub(crate) fn is_ebpf(&self, node: NodeId) -> bool {
        match self.data_plane() {
            DataPlane::Ovs => false,
            DataPlane::Ebpf => true,
            DataPlane::Mixed => node.0.is_multiple_of(2),
        }
    }

    /// The settings file of an eBPF switch's agent. `None`: the switch is an Open vSwitch bridge.
    pub fn agent_settings(&self, switch: &str) -> Result<Option<PathBuf>> {
        let node = self.node(switch)?;
        Ok(self.is_ebpf(node).then(|| self.settings_file(node)))
    }

    fn settings_file(&self, node: NodeId) -> PathBuf {
        self.folder.join(format!("agent-{}.toml", node.0))
    }

    pub(crate) fn prepare_ebpf(&self) -> Result<()> {
        if self.data_plane() == DataPlane::Ovs {
            return Ok(());
        }
        let pins = self.folder.join(PINS);
        fs::create_dir(&pins)?;
        mount(Some("bpf"), &pins, Some("bpf"), MsFlags::empty(), None::<&str>)
            .context("cannot mount a BPF file system")?;
        for node in self.substrate.nodes().filter(|&node| self.is_ebpf(node)) {
            let ports = self.ports(node).map(|port| format!("{}={}", port.number, port.interface));
            let settings = format!(
                "data-plane = \"ebpf\"\nnetns = {:?}\nbpf-dir = {pins:?}\nbfd-ms = {}\nports = {:?}\n",
                self.namespace(),
                self.options.bfd_ms.unwrap_or(0),
                Vec::from_iter(ports),
            );
            fs::write(self.settings_file(node), settings)?;
        }
        Ok(())
    }

    /// Whether each eBPF agent has said that BFD is up on all its links.
    pub(crate) fn ebpf_bfd_has_come_up(&self) -> Result<bool> {
        let running = |node: &NodeId| self.is_ebpf(*node) && self.options.bfd_ms.is_some();
        for node in self.substrate.nodes().filter(running) {
            let log = self.log(Daemon::Agent(&self.substrate[node].name))?;
            let mut links = self.ports(node).filter(|port| port.link.is_some());
            if !links.all(|port| log.contains(&format!("BFD on {} is up", port.interface))) {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

/// Another namespace of mounts may have a copy of the mount, which would keep the programs loaded.
pub(crate) fn remove_pins(folder: &Path) {
    _ = fs::remove_dir_all(folder.join(PINS).join("sidestep"));
    _ = umount2(&folder.join(PINS), MntFlags::MNT_DETACH);
}
