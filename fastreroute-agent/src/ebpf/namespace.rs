//! The network namespace of the ports, which need not be the one that reaches the controller.

use std::fs::File;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result};
use nix::sched::{CloneFlags, setns};
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};
use rtnetlink::Handle;
use tokio::task::JoinSet;

use crate::settings::Settings;

/// Clones share one netlink connection, which ends with the last of them.
#[derive(Clone)]
pub(super) struct Namespace {
    /// The ports' and the agent's own, if they differ.
    files: Option<Rc<[File; 2]>>,
    pub netlink: Handle,
    _connection: Rc<JoinSet<()>>,
}

impl Namespace {
    pub(super) fn open(settings: &Settings) -> Result<Self> {
        let files = |name: &String| {
            let theirs = File::open(Path::new("/run/netns").join(name));
            let theirs = theirs.with_context(|| format!("there is no network namespace {name}"))?;
            anyhow::Ok(Rc::new([theirs, File::open("/proc/self/ns/net")?]))
        };
        let files = settings.ebpf.netns.as_ref().map(files).transpose()?;
        let (connection, netlink, _) = visit(&files, || Ok(rtnetlink::new_connection()?))?;
        let mut task = JoinSet::new();
        task.spawn(connection);
        Ok(Self { files, netlink, _connection: Rc::new(task) })
    }

    /// For work that opens a socket, or finds an interface by its name.
    pub(super) fn visit<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        visit(&self.files, work)
    }

    /// A packet socket that receives nothing.
    pub(super) fn socket(&self) -> Result<std::os::fd::OwnedFd> {
        self.visit(|| {
            Ok(socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?)
        })
    }
}

fn visit<T>(files: &Option<Rc<[File; 2]>>, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let Some([theirs, own]) = files.as_deref() else { return work() };
    setns(theirs, CloneFlags::CLONE_NEWNET).context("entering --netns needs CAP_SYS_ADMIN")?;
    let outcome = work();
    setns(own, CloneFlags::CLONE_NEWNET).context("cannot return from --netns")?;
    outcome
}
