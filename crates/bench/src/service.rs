//! The controller as a process, with its state on disk and no agents.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use sidestep_client::Client;
use sidestep_embedding::{Bandwidth, Substrate};
use sidestep_proto::v1::{self, controller_client::ControllerClient};

use crate::load::networks;
use crate::mesh::mesh;
use crate::report::{header, peak_memory, quantile, timed};

const CALLERS: usize = 64;
const EMBEDS: usize = 19_200;

struct Controller {
    process: Child,
    server: String,
}

impl Controller {
    fn start(substrate: &Substrate, folder: &Path) -> Result<Self> {
        std::fs::write(
            folder.join("topology"),
            sidestep_formats::write_topology(substrate.topology()),
        )?;
        let mut command = Command::new(sidestep_lab::program("sidestep-controller"));
        command.current_dir(folder).env("RUST_LOG", "warn").args([
            "--topology=topology",
            "--state=state",
            "--listen=127.0.0.1:0",
        ]);
        let mut controller =
            Self { process: command.stdout(Stdio::piped()).spawn()?, server: String::new() };
        let mut lines = BufReader::new(controller.process.stdout.as_mut().context("no pipe")?)
            .lines()
            .map_while(Result::ok);
        let server = lines.find_map(|line| Some(line.strip_prefix("listening on ")?.to_owned()));
        controller.server = server.context("the controller did not start")?;
        Ok(controller)
    }
}

impl Drop for Controller {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// Beside the program, as the usual temporary folder may be in memory.
fn folder_on_disk() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(std::env::current_exe()?.with_file_name(""))?)
}

/// Embeds one network to a call, and releases its oldest beyond `keep`. Returns how many were
/// accepted.
async fn caller(server: String, specs: Vec<v1::NetworkSpec>, keep: usize) -> Result<usize> {
    let (mut grpc, mut live, mut accepted) =
        (ControllerClient::connect(server).await?, VecDeque::new(), 0);
    for spec in specs {
        let name = spec.name.clone();
        let outcomes = grpc
            .embed(v1::EmbedRequest { networks: vec![spec], ..Default::default() })
            .await?
            .into_inner()
            .outcomes;
        if let Some(v1::outcome::Result::Network(_)) = outcomes[0].result {
            accepted += 1;
            live.push_back(name);
        }
        if live.len() > keep {
            grpc.release(v1::ReleaseRequest { name: live.pop_front().unwrap_or_default() }).await?;
        }
    }
    Ok(accepted)
}

fn throughput() -> Result<()> {
    let substrate = sidestep_formats::read_topology("germany50")?;
    header(
        &format!("Durable embeds on germany50, from {CALLERS} callers"),
        &["load", "accepted", "accepted each second"],
    );
    for (load, max_bandwidth, keep) in [
        ("light: up to 1M a link, none released", 1_000_000, EMBEDS),
        ("the paper's: up to 192 live, one released for each", 160_000_000, 2),
    ] {
        let (folder, runtime) = (
            folder_on_disk()?,
            tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        );
        let controller = Controller::start(&substrate, folder.path())?;
        let specs: Vec<_> = networks(&substrate, Bandwidth(max_bandwidth))?.take(EMBEDS).collect();
        let callers = specs
            .chunks(EMBEDS / CALLERS)
            .map(|specs| caller(controller.server.clone(), specs.to_vec(), keep));
        let callers: Vec<_> = callers.collect();
        let (time, counts) = timed(|| {
            runtime.block_on(async { tokio::task::JoinSet::from_iter(callers).join_all().await })
        });
        let accepted = counts.into_iter().sum::<Result<usize>>()?;
        println!(
            "| {load} | {accepted} of {EMBEDS} | {:.0} |",
            accepted as f64 / time.as_secs_f64()
        );
    }
    Ok(())
}

fn scale(nodes: usize, links: usize, virtual_links: usize, capacity: Bandwidth) -> Result<()> {
    let (substrate, folder) = (mesh(nodes, links, capacity)?, folder_on_disk()?);
    let mut specs = networks(&substrate, Bandwidth(20_000_000))?;
    let controller = Controller::start(&substrate, folder.path())?;
    let (client, mut live) = (Client::new(&controller.server)?, Vec::new());
    let mut count = 0;
    while count < virtual_links {
        let accepted = client.admit(specs.by_ref().take(50).collect(), false)?;
        ensure!(!accepted.is_empty(), "the substrate is full at {count} virtual links");
        count += accepted.iter().map(|network| network.links.len()).sum::<usize>();
        live.extend(accepted.into_iter().filter_map(|network| Some(network.spec?.name)));
    }
    let mut times = Vec::new();
    for (spec, oldest) in specs.zip(live).take(1000) {
        let (time, accepted) = timed(|| client.admit(vec![spec], false));
        times.push(time);
        if !accepted?.is_empty() {
            client.release(&oldest)?;
        }
    }
    let pools = client.topology()?.links;
    let full = pools
        .iter()
        .filter(|link| link.primary_booked_bps > link.primary_pool_bps / 10 * 9)
        .count();
    let memory = peak_memory(controller.process.id() as i32)?;
    drop(controller);
    let (ready, controller): (Duration, _) = timed(|| Controller::start(&substrate, folder.path()));
    let memory = memory.max(peak_memory(controller?.process.id() as i32)?);
    let [median, high] = [0.5, 0.99].map(|share| quantile(&times, share));
    println!(
        "| {nodes} | {links} | {count} | {full} | {ready:.2?} | {median:.1?} | {high:.1?} | {memory:.0} MB |"
    );
    Ok(())
}

pub(crate) fn run() -> Result<()> {
    throughput()?;
    let columns = [
        "nodes",
        "links",
        "virtual links",
        "pools over 90% full",
        "ready after a restart",
        "median embed",
        "99th percentile",
        "peak memory",
    ];
    header("The controller at two sizes, with one caller", &columns);
    scale(100, 300, 10_000, Bandwidth(6_000_000_000))?;
    scale(1000, 3000, 100_000, Bandwidth(10_000_000_000))
}
