//! `sidestep inspect` and `sidestep convert`

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use sidestep_controller::FileSettings;
use sidestep_embedding::{Bandwidth, tunnels};
use sidestep_formats::Reader;

use crate::output::Output;
use crate::render::table;

/// Without --all, the text lists only this many links.
const LINKS_SHOWN: usize = 15;

#[derive(clap::Args)]
pub(crate) struct Inspect {
    /// A topology file, cost239 or germany50
    file: PathBuf,
    /// List every link, and not only the least protectable
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    files: FileSettings,
}

impl Inspect {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let mut reader = self.files.reader();
        let substrate = reader.warning(&self.file, Reader::topology)?;
        let links = substrate.links().zip(tunnels(&substrate)).map(|(link, tunnels)| {
            let protectable = tunnels
                .iter()
                .map(|tunnel| tunnel.room)
                .sum::<Bandwidth>()
                .min(substrate[link].primary_pool);
            (
                &substrate[link],
                substrate.is_bridge(link),
                protectable,
                protectable.0 as f64 / substrate[link].primary_pool.0.max(1) as f64,
            )
        });
        let mut links: Vec<_> = links.collect();
        links.sort_by(|a, b| a.3.total_cmp(&b.3));
        let pairs: HashSet<_> = links
            .iter()
            .map(|(link, ..)| (link.ends.iter().min(), link.ends.iter().max()))
            .collect();
        let (nodes, components, bridges) = (
            substrate.nodes().len(),
            substrate.components(),
            links.iter().filter(|link| link.1).count(),
        );
        let (count, parallel, whole) = (
            links.len(),
            links.len() - pairs.len(),
            links.iter().filter(|link| link.3 == 1.0).count(),
        );
        let protection = links.iter().map(|(link, bridge, protectable, _)| {
            json!({ "link": link.name, "capacity": link.capacity.0, "primary_pool": link.primary_pool.0, "protectable": protectable.0, "bridge": bridge })
        });
        let rows = links.iter().take(if self.all { count } else { LINKS_SHOWN }).map(
            |(link, bridge, protectable, share)| {
                let share = if *bridge {
                    "none: a bridge".into()
                } else {
                    format!("{protectable} ({:.0}%)", 100.0 * share)
                };
                [link.name.clone(), link.capacity.to_string(), link.primary_pool.to_string(), share]
            },
        );
        output.result(
            || {
                json!({
                    "nodes": nodes, "links": count, "components": components, "bridges": bridges, "parallel": parallel,
                    "self_loops": reader.self_loops, "protection": protection.collect::<Vec<_>>(),
                })
            },
            || {
                format!(
                    "nodes: {nodes}\nlinks: {count} ({parallel} parallel)\ncomponents: {components}\nbridges: {bridges}\n\
                     links that the backup pools can protect in full: {whole}\n\n{}{}",
                    table(["LINK", "CAPACITY", "PRIMARY POOL", "PROTECTABLE"], rows),
                    if self.all || count <= LINKS_SHOWN { "" } else { "These are the least protectable: --all lists the rest." },
                )
            },
        )
    }
}

#[derive(clap::Args)]
pub(crate) struct Convert {
    /// A topology file, cost239 or germany50
    file: PathBuf,
    #[command(flatten)]
    files: FileSettings,
}

impl Convert {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        let substrate = self.files.read(&self.file)?;
        output.result(
            || sidestep_formats::topology_as_json(substrate.topology()),
            || sidestep_formats::write_topology(substrate.topology()),
        )
    }
}
