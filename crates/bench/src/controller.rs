//! Runs a controller as a process, with its state on disk.

use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidestep_client::Client;
use sidestep_embedding::internal::Substrate;
use sidestep_proto::v1;

use crate::compare::Build;

/// The names that the thread of the event loop has in this build and in the releases.
const EVENT_LOOP_NAMES: [&str; 2] = ["event-loop", "owner"];

pub(crate) struct Controller {
    process: Child,
    pub server: String,
}

/// The processor time that a controller has used.
#[derive(Clone, Copy)]
pub(crate) struct Cpu {
    /// The time of the thread that owns the state and reads failure reports.
    pub event_loop: Duration,
    /// The time of all threads.
    pub process: Duration,
}

impl Controller {
    pub(crate) fn start(
        build: &Build,
        substrate: &Substrate,
        folder: &Path,
        args: &[&str],
    ) -> Result<Self> {
        std::fs::write(
            folder.join("topology"),
            sidestep_formats::write_topology(substrate.topology()),
        )?;
        let mut command = Command::new(build.program("sidestep-controller"));
        command.current_dir(folder).env("RUST_LOG", "warn").args(args);
        command.args(["--topology=topology", "--listen=127.0.0.1:0"]);
        command.env("SIDESTEP_CONTROLLER_STATE", "state");
        let mut controller =
            Self { process: command.stdout(Stdio::piped()).spawn()?, server: String::new() };
        let mut lines = BufReader::new(controller.process.stdout.as_mut().context("no pipe")?)
            .lines()
            .map_while(Result::ok);
        let server = lines.find_map(|line| Some(line.strip_prefix("listening on ")?.to_owned()));
        controller.server = server.context("the controller did not start")?;
        Ok(controller)
    }

    /// Returns the most memory that the controller has held, in MB.
    pub(crate) fn peak_memory(&self) -> Result<f64> {
        crate::report::peak_memory(self.process.id() as i32)
    }

    pub(crate) fn cpu(&self) -> Result<Cpu> {
        let process = PathBuf::from(format!("/proc/{}", self.process.id()));
        let read = |folder: &Path, file| std::fs::read_to_string(folder.join(file));
        let threads =
            std::fs::read_dir(process.join("task"))?.flatten().map(|thread| thread.path());
        let mut event_loops = threads.filter(|thread| {
            read(thread, "comm").is_ok_and(|name| EVENT_LOOP_NAMES.contains(&name.trim()))
        });
        let times = read(
            &event_loops
                .next()
                .context("the controller has no thread that is named as its event loop")?,
            "schedstat",
        )?;
        let nanoseconds = times.split(' ').next().unwrap_or_default().parse()?;
        Ok(Cpu {
            event_loop: Duration::from_nanos(nanoseconds),
            process: crate::report::cpu_time(self.process.id() as i32)?,
        })
    }
}

/// Embeds `specs` until there are this many virtual links. Returns the networks' names.
pub(crate) fn fill(
    client: &Client,
    specs: &mut impl Iterator<Item = v1::NetworkSpec>,
    virtual_links: usize,
) -> Result<Vec<String>> {
    let (mut names, mut count) = (Vec::new(), 0);
    while count < virtual_links {
        let accepted = client.admit(specs.take(50).collect(), false)?;
        ensure!(!accepted.is_empty(), "the substrate is full at {count} virtual links");
        count += accepted.iter().map(|network| network.links.len()).sum::<usize>();
        names.extend(accepted.into_iter().filter_map(|network| Some(network.spec?.name)));
    }
    Ok(names)
}

impl Drop for Controller {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// Returns a temporary folder beside this program, as the usual place for one may be in memory.
pub(crate) fn folder_on_disk() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?)
}
