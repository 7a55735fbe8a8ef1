//! The network namespace of `ovs-vswitchd`, which need not be the agent's.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, anyhow};
use nix::sched::{CloneFlags, setns};

/// Opens a socket in the namespace of the process `daemon`. A daemon that cannot be looked at is
/// taken to share this process's namespace.
pub(super) fn open_socket<Socket: Send + 'static>(
    daemon: Option<i32>,
    open: impl FnOnce() -> io::Result<Socket> + Send + 'static,
) -> Result<Socket> {
    let own = fs::metadata("/proc/self/ns/net")?.ino();
    let theirs = daemon.and_then(|pid| File::open(format!("/proc/{pid}/ns/net")).ok());
    let other = theirs.filter(|file| file.metadata().is_ok_and(|theirs| theirs.ino() != own));
    let runtime = tokio::runtime::Handle::current();
    // A socket stays in the namespace where it was made, so one thread goes there to make it.
    let visit = move || {
        if let Some(namespace) = other {
            setns(namespace, CloneFlags::CLONE_NEWNET)
                .context("cannot enter the switch's namespace")?;
        }
        let _runtime = runtime.enter();
        Ok(open()?)
    };
    std::thread::spawn(visit).join().map_err(|_| anyhow!("opening a socket panicked"))?
}
