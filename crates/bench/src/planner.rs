//! Measures `plan --optimise` and `advise` on SNDlib's networks, with their own demands in Mbit/s.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::Value;
use sidestep_embedding::internal::Bandwidth;

use crate::compare::Build;
use crate::report::{header, timed};

/// Each network with the capacity of its links, which is too little to protect all its demands.
const OVERLOADED: [(&str, &str); 7] = [
    ("polska", "1G"),
    ("nobel-eu", "100M"),
    ("france", "5G"),
    ("janos-us", "4G"),
    ("cost266", "30G"),
    ("germany50", "100M"),
    ("zib54", "300M"),
];
const ADVISED: [(&str, &str); 2] = [("abilene", "10G"), ("germany50", "100M")];

fn sidestep(
    command: &[&str],
    folder: &Path,
    (network, capacity): (&str, &str),
) -> Result<(Duration, Value)> {
    let file = folder.join(format!("{network}.json"));
    let mut program = Command::new(Build::own()?.program("sidestep"));
    program.args(command).arg("--topology").arg(&file).arg("--requests").arg(&file);
    program.args([
        "--default-capacity",
        capacity,
        "--bandwidth-unit=1M",
        "--opposite-demands=parallel",
        "--json",
    ]);
    let (time, output) = timed(|| program.output());
    let output = output?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok((time, serde_json::from_slice(&output.stdout)?))
}

pub(crate) fn run(folder: &Path) -> Result<()> {
    header(
        "The share of the bandwidth that is protected",
        &[
            "network",
            "demands",
            "links of",
            "file order",
            "`--optimise`",
            "bound",
            "of the bound",
            "time",
        ],
    );
    for case @ (network, capacity) in OVERLOADED {
        let (_, plain) = sidestep(&["plan", "--summary"], folder, case)?;
        let (time, optimised) = sidestep(&["plan", "--summary", "--optimise"], folder, case)?;
        let (plain, optimised) = (&plain["summary"], &optimised["summary"]);
        let (requested, bound) = (&plain["requested"], &optimised["bound"]);
        let [plain, optimised] = [plain, optimised].map(|it| &it["protected"]["bandwidth"]);
        let percent = |part: &Value, whole: &Value| match part.as_f64().zip(whole.as_f64()) {
            Some((part, whole)) => format!("{:.1}%", 100.0 * part / whole),
            None => "none".to_owned(),
        };
        let shares =
            [plain, optimised, bound].map(|it| percent(it, &requested["bandwidth"])).join(" | ");
        let (demands, of_bound) = (&requested["networks"], percent(optimised, bound));
        println!("| {network} | {demands} | {capacity} | {shares} | {of_bound} | {time:.1?} |");
    }
    header("Advice", &["network", "links of", "question", "accepted", "capacity to add", "time"]);
    for case @ (network, capacity) in ADVISED {
        for (question, command) in
            [("protect", &["advise"][..]), ("`--admit`", &["advise", "--admit"])]
        {
            let (time, advice) = sidestep(command, folder, case)?;
            let (accepted, added) =
                (&advice["after"]["accepted"], advice["added"].as_u64().unwrap_or(0));
            println!(
                "| {network} | {capacity} | {question} | {accepted} | {} | {time:.1?} |",
                Bandwidth(added)
            );
        }
    }
    Ok(())
}
