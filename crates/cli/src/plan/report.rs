//! Writes a plan as one HTML page, which has no scripts and loads nothing.

use std::path::Path;

use anyhow::{Result, ensure};
use sidestep_formats::escape_markup;
use sidestep_northbound::Planner;
use sidestep_proto::v1;

use super::map;
use super::summary::{LinkLoad, Summary};
use crate::analysis::{RANKING_HEADER, ranking_row};

const OPENING: &str =
    "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n<title>Sidestep plan</title>\n";
const KEY: &str = "<p class=\"key\"><span class=\"idle\">idle</span><span class=\"low\">under 50% of the primary pool</span>\
    <span class=\"high\">under 90%</span><span class=\"full\">90% or more</span>A dashed link has hops with no bypass.</p>";
const FAILURES_SHOWN: usize = 10;
const LINKS_SHOWN: usize = 500;

/// Fails if writing to `file` would replace anything but an earlier report.
pub(super) fn check_destination(file: &Path) -> Result<()> {
    let earlier = if file.is_file() { std::fs::read(file)? } else { Vec::new() };
    ensure!(
        earlier.is_empty() || earlier.starts_with(OPENING.as_bytes()),
        "{} is there already, and is not a report: give --report another name",
        file.display()
    );
    Ok(())
}

fn table<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let row = |tag: &str, cells: [&str; N]| {
        format!(
            "<tr>{}</tr>\n",
            cells.map(|cell| format!("<{tag}>{}</{tag}>", escape_markup(cell))).concat()
        )
    };
    let rows = rows.into_iter().map(|cells| row("td", cells.each_ref().map(String::as_str)));
    format!("<table>\n{}{}</table>", row("th", header), String::from_iter(rows))
}

/// Tabulates the most harmful of some failures, which must be ranked.
fn worst<'a>(impacts: impl Iterator<Item = &'a v1::Impact>) -> String {
    let harmful = Vec::from_iter(impacts.filter(|it| !it.down.is_empty()).take(FAILURES_SHOWN));
    if harmful.is_empty() {
        return "<p>None takes a network down.</p>".to_owned();
    }
    table(RANKING_HEADER, harmful.into_iter().map(ranking_row))
}

pub(super) fn page(planner: &Planner, summary: &Summary) -> Result<String> {
    let impacts =
        planner.what_if(v1::WhatIfRequest { every_failure: true, ..Default::default() })?.impacts;
    let (links, rejections) = (&summary.links, summary.rejection_rows());
    let mut parts = vec![
        format!("{OPENING}<meta name=\"viewport\" content=\"width=device-width\">"),
        format!("<style>\n{}</style>", include_str!("report.css")),
        "<h1>Sidestep plan</h1>".to_owned(),
        table(Summary::TOTALS_HEADER, summary.total_rows()),
    ];
    parts.extend(summary.optimality_sentences().map(|sentences| format!("<p>{sentences}</p>")));
    parts.extend(["<h2>Map</h2>".into(), map::svg(planner.0.substrate(), links), KEY.into()]);
    if !rejections.is_empty() {
        parts.extend(["<h2>Rejections</h2>".into(), table(Summary::REJECTIONS_HEADER, rejections)]);
    }
    parts.extend([
        "<h2>The worst failures of one link</h2>".into(),
        worst(impacts.iter().filter(|it| !it.links.is_empty())),
        "<h2>The worst failures of one switch or risk group</h2>".into(),
        worst(impacts.iter().filter(|it| it.links.is_empty())),
        "<h2>Link loads</h2>".into(),
        table(LinkLoad::HEADER, links.iter().take(LINKS_SHOWN).map(LinkLoad::row)),
    ]);
    if links.len() > LINKS_SHOWN {
        parts.push(format!("<p>These are the fullest {LINKS_SHOWN} of {} links.</p>", links.len()));
    }
    Ok(parts.join("\n") + "\n</html>\n")
}
