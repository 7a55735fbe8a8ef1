//! `sidestep plan`

use std::fs;
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};
use rayon::prelude::*;
use serde::Serialize;
use serde_json::Serializer;
use serde_json::ser::{Formatter, PrettyFormatter};
use sidestep_embedding::{Engine, LpFiles, Request};
use sidestep_northbound::Offline;
use sidestep_northbound::admission::Verdict;
use sidestep_proto::{json, v1};

use crate::output::Output;
use crate::render;
use crate::requests::Inputs;

const BATCH: usize = 256;
const OPENING: &str = "{\n  \"networks\": [";
const CLOSING: &str = "\n  ]\n}";

#[derive(clap::Args)]
pub(crate) struct Plan {
    #[command(flatten)]
    inputs: Inputs,
    /// Write each network's integer program, as it stands on its arrival, to this folder
    #[arg(long, value_name = "FOLDER")]
    export_lp: Option<PathBuf>,
}

impl Plan {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let (mut offline, networks, source) = self.inputs.read()?;
        let mut models = Vec::new();
        let bar = ProgressBar::new(networks.len() as u64);
        bar.set_style(ProgressStyle::with_template("{wide_bar} {pos}/{len} networks, {eta} left")?);
        let observe = |engine: &Engine, request: &Request| {
            bar.inc(1);
            models.extend(self.export_lp.as_ref().map(|_| engine.export_lp(request).ok()));
        };
        let outcomes =
            offline.embed_orders(networks, observe).map_err(|fault| source.blame(fault))?;
        bar.finish_and_clear();
        if let Some(folder) = &self.export_lp {
            save(folder, models)
                .with_context(|| format!("cannot write to {}", folder.display()))?;
        }
        Ok(print(&offline, outcomes, output.json)?)
    }
}

/// Describes the networks a batch at a time, on every core.
fn print(offline: &Offline, judged: Vec<(Arc<Request>, Verdict)>, as_json: bool) -> io::Result<()> {
    let (count, accepted) = (judged.len(), judged.iter().filter(|(_, it)| it.is_ok()).count());
    let render = |(text, (position, judged)): (&mut Vec<u8>, _)| {
        text.clear();
        match offline.describe(judged).result {
            Some(result) if as_json => json_item(&result, position, text),
            Some(result) => text.write_all(render::text::outcome(&result).as_bytes()),
            None => Ok(()),
        }
    };
    let (mut out, mut judged) =
        (BufWriter::with_capacity(1 << 18, io::stdout().lock()), judged.into_iter().enumerate());
    let mut texts = vec![Vec::new(); BATCH];
    out.write_all(if as_json { OPENING } else { "" }.as_bytes())?;
    for _ in 0..count.div_ceil(BATCH) {
        let batch: Vec<_> = judged.by_ref().take(BATCH).collect();
        texts.truncate(batch.len());
        texts.par_iter_mut().zip(batch).try_for_each(render)?;
        texts.iter().try_for_each(|text| out.write_all(text))?;
    }
    if as_json {
        writeln!(out, "{CLOSING}")
    } else {
        writeln!(out, "{accepted} of {count} accepted")
    }?;
    out.flush()
}

/// Writes a network as it stands in the list of them, with its indents.
fn json_item(result: &v1::outcome::Result, position: usize, text: &mut Vec<u8>) -> io::Result<()> {
    let mut indents = PrettyFormatter::new();
    indents.begin_object(&mut io::sink())?;
    indents.begin_array(&mut io::sink())?;
    indents.begin_array_value(text, position == 0)?;
    Ok(json::outcome(result).serialize(&mut Serializer::with_formatter(text, indents))?)
}

/// Files go by the network's position, as a name may be no good for a file. A network whose nodes
/// cannot be placed has no program.
fn save(folder: &Path, models: Vec<Option<LpFiles>>) -> std::io::Result<()> {
    fs::create_dir_all(folder)?;
    for (number, model) in (1..).zip(models).filter_map(|(number, model)| Some((number, model?))) {
        fs::write(folder.join(format!("{number}-risk.lp")), model.risk)?;
        fs::write(folder.join(format!("{number}-resources.lp")), model.resources)?;
    }
    Ok(())
}
