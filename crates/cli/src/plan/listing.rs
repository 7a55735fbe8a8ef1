//! Prints a plan's networks, which may be too many to hold as text all at once.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;

use rayon::prelude::*;
use serde::Serialize;
use serde_json::Serializer;
use serde_json::ser::{Formatter, PrettyFormatter};
use sidestep_embedding::internal::Request;
use sidestep_formats::document::escape;
use sidestep_northbound::Planner;
use sidestep_northbound::admission::Verdict;
use sidestep_proto::{json, v1};

use super::summary::Summary;
use crate::render;

/// How many networks are formatted in parallel before they are written.
const BATCH_SIZE: usize = 256;
/// The JSON before the list of networks, which is written one item at a time.
const JSON_OPENING: &str = "{\n  \"networks\": [";

/// Prints the results, and then any summary. Formatting dominates a large plan, so each batch is formatted on all cores.
pub(super) fn print(
    planner: &Planner,
    results: Vec<(Arc<Request>, Verdict)>,
    summary: Option<&Summary>,
    as_json: bool,
) -> io::Result<()> {
    let count = results.len();
    let render = |(text, (position, result)): (&mut Vec<u8>, _)| {
        text.clear();
        match planner.describe(result).result {
            Some(result) if as_json => json_item(&result, position, text),
            Some(result) => text.write_all(render::text::outcome(&result).as_bytes()),
            None => Ok(()),
        }
    };
    let mut out = BufWriter::with_capacity(1 << 18, io::stdout().lock());
    let mut results = results.into_iter().enumerate();
    let mut texts = vec![Vec::new(); BATCH_SIZE];
    if as_json {
        out.write_all(JSON_OPENING.as_bytes())?;
    }
    for _ in 0..count.div_ceil(BATCH_SIZE) {
        let batch: Vec<_> = results.by_ref().take(BATCH_SIZE).collect();
        texts.truncate(batch.len());
        texts.par_iter_mut().zip(batch).try_for_each(render)?;
        texts.iter().try_for_each(|text| out.write_all(text))?;
    }
    match (summary, as_json) {
        (Some(summary), true) => {
            let summary = escape(format!("{:#}", summary.json())).replace('\n', "\n  ");
            writeln!(out, "\n  ],\n  \"summary\": {summary}\n}}")?;
        }
        (None, true) => writeln!(out, "\n  ]\n}}")?,
        (Some(summary), false) => writeln!(out, "{}", summary.text())?,
        (None, false) => {}
    }
    out.flush()
}

/// Writes one item of the JSON list of networks, indented as if the whole document were being
/// written.
fn json_item(result: &v1::outcome::Result, position: usize, text: &mut Vec<u8>) -> io::Result<()> {
    let mut indents = PrettyFormatter::new();
    indents.begin_object(&mut io::sink())?;
    indents.begin_array(&mut io::sink())?;
    indents.begin_array_value(text, position == 0)?;
    Ok(json::outcome(result).serialize(&mut Serializer::with_formatter(text, indents))?)
}
