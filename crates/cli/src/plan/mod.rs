//! `sidestep plan`, which embeds a request file offline and prints the final state.

mod listing;
mod map;
mod report;
mod summary;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use sidestep_embedding::internal::{Engine, LpFiles, NetworkSpec, Request};
use sidestep_northbound::admission::Verdict;
use sidestep_northbound::rules::RuleBudget;
use sidestep_northbound::{Planner, optimised};

use self::summary::{Optimality, Summary};
use crate::optimise::Optimise;
use crate::output::Output;
use crate::requests::{Inputs, Source};

/// Without --all, the text of a plan with more networks than this is only its summary.
const NETWORKS_SHOWN: usize = 50;

type Results = Vec<(Arc<Request>, Verdict)>;

#[derive(clap::Args)]
pub(crate) struct Plan {
    #[command(flatten)]
    inputs: Inputs,
    #[command(flatten)]
    optimise: Optimise,
    /// Print every network, even if there are more than 50
    #[arg(long)]
    all: bool,
    /// Print only the summary, as text or as JSON
    #[arg(long, conflicts_with = "all")]
    summary: bool,
    /// Write an HTML page with the map, the links' loads and the worst failures
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// Write each network's integer program to this folder, as it stands when the network arrives
    #[arg(long, value_name = "FOLDER", conflicts_with = "optimise")]
    export_lp: Option<PathBuf>,
}

impl Plan {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        if let Some(file) = &self.report {
            report::check_destination(file)?;
        }
        let (mut planner, networks, source) = self.inputs.read()?;
        let (results, optimality) = match self.optimise.seconds() {
            Some(seconds) => together(&mut planner, networks, &source, seconds)?,
            None => (self.in_order(&mut planner, networks, &source)?, None),
        };
        let summary = Summary::new(&planner.0, &results, optimality);
        if let Some(file) = &self.report {
            fs::write(file, report::page(&planner, &summary)?)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        if !output.json && !self.all && !self.summary && results.len() > NETWORKS_SHOWN {
            output
                .progress("This is only the summary. Give --all or --json for every network.\n")?;
        } else if !self.summary {
            // Without --optimise, the JSON is the same as that of `apply`, so that the two can be compared.
            let has_summary = !output.json || self.optimise.seconds().is_some();
            return Ok(listing::print(
                &planner,
                results,
                has_summary.then_some(&summary),
                output.json,
            )?);
        }
        output.result(|| serde_json::json!({ "summary": summary.json() }), || summary.text())
    }

    fn in_order(
        &self,
        planner: &mut Planner,
        networks: Vec<NetworkSpec>,
        source: &Source,
    ) -> Result<Results> {
        let mut models = Vec::new();
        let bar = ProgressBar::new(networks.len() as u64);
        bar.set_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} networks, {eta} left")?);
        let observe = |engine: &Engine, request: &Request| {
            bar.inc(1);
            if self.export_lp.is_some() {
                models.push(engine.export_lp(request).ok());
            }
        };
        let results = planner.embed(networks, observe).map_err(|fault| source.locate(fault))?;
        bar.finish_and_clear();
        if let Some(folder) = &self.export_lp {
            save(folder, models)
                .with_context(|| format!("cannot write to {}", folder.display()))?;
        }
        Ok(results)
    }
}

fn together(
    planner: &mut Planner,
    networks: Vec<NetworkSpec>,
    source: &Source,
    seconds: u32,
) -> Result<(Results, Option<Optimality>)> {
    let requests = planner.check(networks).map_err(|fault| source.locate(fault))?;
    let template = format!("optimising: {{elapsed}} of at most {seconds}s{{msg}}");
    let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(&template)?);
    bar.enable_steady_tick(Duration::from_millis(250));
    let progress = |protected| bar.set_message(format!(", {protected} protected"));
    let (rules, time_limit) = (&mut RuleBudget::default(), Duration::from_secs(seconds.into()));
    let batch = optimised::admit(&mut planner.0, rules, &requests, time_limit, &progress);
    bar.finish_and_clear();
    let optimality = Optimality { bound: batch.bound, is_cut_short: batch.is_cut_short };
    Ok((requests.into_iter().zip(batch.verdicts).collect(), Some(optimality)))
}

/// Writes the integer programs. The files are numbered by the network's position, because its name
/// may not be a valid file name. A network whose nodes cannot be placed has no program.
fn save(folder: &Path, models: Vec<Option<LpFiles>>) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    for (number, model) in (1..).zip(models).filter_map(|(number, model)| Some((number, model?))) {
        fs::write(folder.join(format!("{number}-risk.lp")), model.risk)?;
        fs::write(folder.join(format!("{number}-resources.lp")), model.resources)?;
    }
    Ok(())
}
