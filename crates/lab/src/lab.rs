//! A lab's life: up, opened again by a later command, and down.

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal;
use serde::{Deserialize, Serialize};
use sidestep_client::Client;
use sidestep_embedding::{LinkId, NodeId, Substrate};

use crate::process::Process;
use crate::shell::{command, run};
use crate::{Daemon, DataPlane, Datapath, nics, plane, wiring};

const ROOT: &str = "/run/sidestep";

#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Options {
    /// Letters, digits and underscores.
    pub name: String,
    /// The controller's address. Port 0 takes a free one.
    pub listen: String,
    /// The BFD interval on every link. `None`: only the carrier tells of a failure.
    pub bfd_ms: Option<u32>,
    pub wait_to_restore_ms: u32,
    pub controller_args: Vec<String>,
    /// Start only the switches and the hosts.
    pub bare: bool,
    /// Give the controller no topology, and the agents no names, for a host controller to discover.
    pub discover: bool,
    /// More controllers for the agents to try.
    pub standbys: Vec<String>,
    /// `None`: the kernel's, if the machine has it.
    #[serde(default)]
    pub datapath: Option<Datapath>,
    /// By link: two of the machine's interfaces that are cabled together, to use in place of a veth.
    #[serde(default)]
    pub nics: BTreeMap<String, [String; 2]>,
    #[serde(default)]
    pub data_plane: DataPlane,
}

impl Options {
    pub fn named(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            listen: "127.0.0.1:0".into(),
            bfd_ms: None,
            wait_to_restore_ms: 200,
            controller_args: Vec::new(),
            bare: false,
            discover: false,
            standbys: Vec::new(),
            datapath: None,
            nics: BTreeMap::new(),
            data_plane: DataPlane::Ovs,
        }
    }
}

/// A running lab. One made by [`Lab::up`] is taken down when dropped, unless it is kept.
pub struct Lab {
    pub(crate) options: Options,
    pub(crate) folder: PathBuf,
    pub(crate) substrate: Substrate,
    owned: bool,
}

impl Lab {
    /// Builds the lab, and returns once every agent is connected and every link is up.
    pub fn up(substrate: &Substrate, options: Options) -> Result<Self> {
        let (name, folder) = (options.name.clone(), folder(&options.name)?);
        check_tools(options.data_plane)?;
        let substrate = substrate.edited(wiring::with_ports(substrate))?;
        fs::create_dir_all(ROOT)?;
        match fs::DirBuilder::new().mode(0o700).create(&folder) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "a lab named {name:?} is already up: `sidestep lab down --name {name}` removes it"
                )
            }
            made => made?,
        }
        let mut lab = Self { options, folder, substrate, owned: true };
        fs::write(lab.topology_file(), sidestep_formats::write_substrate(&lab.substrate))?;
        lab.wire()?;
        if !lab.options.bare {
            lab.start(Daemon::Controller)?;
            lab.options.listen = lab.announced("listening on http://")?;
            lab.start_agents()?;
        }
        fs::write(lab.folder.join("options.json"), serde_json::to_vec(&lab.options)?)?;
        Ok(lab)
    }

    pub fn open(name: &str) -> Result<Self> {
        let folder = folder(name)?;
        let options = fs::read(folder.join("options.json")).with_context(|| {
            format!("no lab named {name:?} is up: `sidestep lab up` starts one")
        })?;
        let substrate = sidestep_formats::read_topology(folder.join("topology.yaml"))?;
        Ok(Self { options: serde_json::from_slice(&options)?, folder, substrate, owned: false })
    }

    /// Leaves the lab running when this handle is dropped.
    pub fn keep(&mut self) {
        self.owned = false;
    }

    /// Removes whatever there is of a lab. Returns whether there was anything.
    pub fn down(name: &str) -> Result<bool> {
        let folder = folder(name)?;
        if !folder.exists() {
            return Ok(false);
        }
        let processes = Process::all_in(&folder);
        processes.iter().for_each(|process| process.signal(Signal::SIGKILL));
        processes.iter().for_each(Process::await_exit);
        plane::remove_pins(&folder);
        nics::give_back(&folder, &wiring::namespace(name));
        let made = fs::read_to_string(folder.join("namespaces")).unwrap_or_default();
        let present =
            made.lines().filter(|namespace| Path::new("/run/netns").join(namespace).exists());
        let script: String =
            present.map(|namespace| format!("netns delete {namespace}\n")).collect();
        run(command("ip").args(["-force", "-batch", "-"]), &script)?;
        fs::remove_dir_all(&folder)?;
        Ok(true)
    }

    pub fn name(&self) -> &str {
        &self.options.name
    }

    /// The topology, with the lab's ports.
    pub fn substrate(&self) -> &Substrate {
        &self.substrate
    }

    /// Holds the logs, and Open vSwitch's sockets.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    pub fn server(&self) -> String {
        format!("http://{}", self.options.listen)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(&self.server())?)
    }

    pub(crate) fn topology_file(&self) -> PathBuf {
        self.folder.join("topology.yaml")
    }

    pub(crate) fn node(&self, name: &str) -> Result<NodeId> {
        self.substrate
            .node_named(name)
            .with_context(|| format!("the lab has no switch named {name:?}"))
    }

    pub(crate) fn link(&self, name: &str) -> Result<LinkId> {
        self.substrate
            .link_named(name)
            .with_context(|| format!("the lab has no link named {name:?}"))
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if self.owned
            && let Err(error) = Self::down(self.name())
        {
            eprintln!("warning: the lab {} is not fully removed: {error:#}", self.name());
        }
    }
}

fn folder(name: &str) -> Result<PathBuf> {
    let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    ensure!(
        plain && (1..=40).contains(&name.len()),
        "a lab's name is 1 to 40 letters, digits or _"
    );
    ensure!(nix::unistd::geteuid().is_root(), "a lab needs root, for its namespaces: use sudo");
    Ok(Path::new(ROOT).join(name))
}

fn check_tools(data_plane: DataPlane) -> Result<()> {
    let tools = [
        ("ovs-vswitchd", "--version", "openvswitch-switch"),
        ("ip", "-V", "iproute2"),
        ("nft", "--version", "nftables"),
        ("ethtool", "--version", "ethtool"),
    ];
    let needed = tools.into_iter().skip(usize::from(data_plane == DataPlane::Ebpf));
    let missing = needed.filter(|(tool, flag, _)| run(command(tool).arg(flag), "").is_err());
    let packages: Vec<_> = missing.map(|(.., package)| package).collect();
    ensure!(
        packages.is_empty(),
        "a lab needs more packages: apt-get install {}",
        packages.join(" ")
    );
    Ok(())
}
