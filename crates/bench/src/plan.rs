//! `sidestep plan --json` on large sparse graphs, from the files to the last byte of output.

use std::fmt::Write;
use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use sidestep_embedding::Bandwidth;

use crate::mesh::mesh;
use crate::report::{header, quantile, timed};

const ROUNDS: usize = 3;

fn grid(rows: usize, columns: usize) -> Result<String> {
    let mut sheet = "from,to,capacity\n".to_owned();
    for node in 0..rows * columns {
        let right = ((node + 1) % columns != 0).then_some(node + 1);
        for other in
            right.into_iter().chain((node + columns < rows * columns).then_some(node + columns))
        {
            writeln!(sheet, "{node},{other},10G")?;
        }
    }
    Ok(sheet)
}

/// Networks of one virtual link of 1 to 20 Mbit/s, between random switches.
fn pairs(count: usize, switches: usize) -> Result<String> {
    let (mut sheet, mut random) =
        ("network,from,to,bandwidth\n".to_owned(), fastrand::Rng::with_seed(1));
    for number in 0..count {
        let from = random.usize(..switches);
        let to = (from + random.usize(1..switches)) % switches;
        writeln!(sheet, "n{number},{from},{to},{}M", random.u32(1..=20))?;
    }
    Ok(sheet)
}

/// The median time, and the peak memory in MB, as GNU time gives it.
fn measure(program: &Path, folder: &Path, rounds: usize) -> Result<(Duration, f64)> {
    let (mut times, mut kilobytes) = (Vec::new(), 0.0);
    for _ in 0..rounds {
        let mut command = Command::new("time");
        command.args(["--format=%M"]).arg(program).current_dir(folder).stdout(Stdio::null());
        command.args(["plan", "--json", "--topology=topology", "--requests=requests"]);
        let (time, output) = timed(|| command.output());
        let output = output?;
        let said = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{said}");
        kilobytes = said.trim().parse()?;
        times.push(time);
    }
    Ok((quantile(&times, 0.5), kilobytes * 1024.0 / 1e6))
}

pub(crate) fn run(earlier: Option<&Path>) -> Result<()> {
    header(
        "Planning two-node networks",
        &["topology", "networks", "time", "memory", "the earlier release", "ratio"],
    );
    let large_mesh =
        sidestep_formats::write_substrate(&mesh(10_000, 20_000, Bandwidth(100_000_000_000))?);
    for (name, topology, switches, networks) in [
        ("a 20 by 25 grid", grid(20, 25)?, 500, 500),
        ("a 50 by 100 grid", grid(50, 100)?, 5000, 5000),
        ("a mesh of 10,000 switches", large_mesh, 10_000, 100_000),
    ] {
        let folder = tempfile::tempdir()?;
        fs::write(folder.path().join("topology"), topology)?;
        fs::write(folder.path().join("requests"), pairs(networks, switches)?)?;
        // The first release refuses so many networks.
        let is_huge = networks > switches;
        let (time, memory) = measure(
            &sidestep_lab::program("sidestep"),
            folder.path(),
            if is_huge { 1 } else { ROUNDS },
        )?;
        let before = earlier
            .filter(|_| !is_huge)
            .map(|programs| measure(&programs.join("sidestep"), folder.path(), ROUNDS));
        let before = before.transpose()?.map_or("- | -".to_owned(), |(then, memory)| {
            format!("{then:.2?}, {memory:.0} MB | {:.2}", time.div_duration_f64(then))
        });
        println!("| {name} | {networks} | {time:.2?} | {memory:.0} MB | {before} |");
    }
    Ok(())
}
