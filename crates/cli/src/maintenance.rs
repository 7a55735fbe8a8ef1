//! `sidestep drain`, `sidestep reoptimise` and `sidestep rename`: planned changes that lose no
//! traffic.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use sidestep_client::Client;
use sidestep_embedding::internal::Bandwidth;
use sidestep_proto::json::link_state;
use sidestep_proto::v1;
use tonic::Code;

use crate::note::Note;
use crate::output::Output;
use crate::render::table;

#[derive(clap::Args)]
pub(crate) struct Drain {
    /// The link to drain
    #[arg(required_unless_present = "switch")]
    link: Option<String>,
    /// Drain all the links of this switch
    #[arg(long, conflicts_with = "link")]
    switch: Option<String>,
    /// Put the link or the switch back in service
    #[arg(long)]
    undo: bool,
    /// Drain even if a network has no room elsewhere, or has a node on the switch
    #[arg(long, conflicts_with = "undo")]
    force: bool,
    /// Show the moves, and fail if the drain would, but change nothing
    #[arg(long, conflicts_with = "undo")]
    dry_run: bool,
    #[command(flatten)]
    note: Note,
}

impl Drain {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { link, switch, undo, force, dry_run, note } = self;
        let client = &note.attach(client)?;
        let RemainingImpact { failure, networks } = match switch {
            _ if dry_run => {
                let [link, switch] = [link, switch].map(Option::unwrap_or_default);
                preview_drain(client, v1::PreviewDrainRequest { link, switch, force }, output)?
            }
            Some(switch) => {
                drain_switch(client, v1::DrainSwitchRequest { switch, undo, force }, output)?
            }
            None => {
                let link = link.unwrap_or_default();
                drain_link(client, v1::DrainLinkRequest { link, undo, force }, output)?
            }
        };
        if !networks.is_empty() {
            let danger = format!("{failure} would still take down {}", networks.join(", "));
            ensure!(force, danger);
            eprintln!("warning: {danger}");
        }
        Ok(())
    }
}

/// What the loss of a drained link or switch would still take down.
struct RemainingImpact {
    /// A description of the loss, such as "a cut of a-b".
    failure: String,
    networks: Vec<String>,
}

fn drain_link(
    client: &Client,
    request: v1::DrainLinkRequest,
    output: Output,
) -> Result<RemainingImpact> {
    let answer = client.call(async |grpc| grpc.drain_link(client.noted(request.clone())).await)?;
    let (link, state) = (&request.link, link_state(answer.state(), false, answer.degraded));
    output.result(
        || json!({ "link": link, "state": link_state(answer.state(), false, false), "still_carrying": answer.still_carrying }),
        || format!("{link} is {state}"),
    )?;
    Ok(RemainingImpact { failure: format!("a cut of {link}"), networks: answer.still_carrying })
}

fn drain_switch(
    client: &Client,
    request: v1::DrainSwitchRequest,
    output: Output,
) -> Result<RemainingImpact> {
    let v1::DrainSwitchResponse { links, still_carrying } =
        client.call(async |grpc| grpc.drain_switch(client.noted(request.clone())).await)?;
    let (switch, done) =
        (&request.switch, if request.undo { "back in service" } else { "drained" });
    output.result(
        || json!({ "switch": switch, "links": links, "still_carrying": still_carrying }),
        || format!("links of {switch} that are {done}: {}", links.join(", ")),
    )?;
    Ok(RemainingImpact { failure: format!("the loss of {switch}"), networks: still_carrying })
}

fn preview_drain(
    client: &Client,
    request: v1::PreviewDrainRequest,
    output: Output,
) -> Result<RemainingImpact> {
    let v1::PreviewDrainResponse { links, moves, still_carrying } =
        match client.call(async |grpc| grpc.preview_drain(request.clone()).await) {
            Err(error) if error.code == Code::Unimplemented => {
                bail!("the controller is too old for drain --dry-run: upgrade it first")
            }
            answer => answer?,
        };
    let json = || json!({ "links": links, "moves": moves_as_json(&moves), "still_carrying": still_carrying });
    let text = || {
        let moves =
            if moves.is_empty() { "no primary would move".into() } else { describe(&moves, true) };
        format!("would drain {}\n{moves}", links.join(", "))
    };
    output.result(json, text)?;
    let failure = match &*request.switch {
        "" => format!("a cut of {}", request.link),
        switch => format!("the loss of {switch}"),
    };
    Ok(RemainingImpact { failure, networks: still_carrying })
}

#[derive(clap::Args)]
pub(crate) struct Reoptimise {
    /// The networks to reoptimise [default: all]
    networks: Vec<String>,
    /// Show the moves and what they would gain, but move nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    note: Note,
}

impl Reoptimise {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let client = &self.note.attach(client)?;
        let request = v1::ReoptimiseRequest { networks: self.networks, dry_run: self.dry_run };
        let moves =
            client.call(async |grpc| grpc.reoptimise(client.noted(request.clone())).await)?.moves;
        output
            .result(|| json!({ "moves": moves_as_json(&moves) }), || describe(&moves, self.dry_run))
    }
}

fn moves_as_json(moves: &[v1::Move]) -> Value {
    let each = moves.iter().map(|it| {
        json!({
            "network": it.network,
            "virtual_link": it.virtual_link,
            "bandwidth": it.bandwidth_bps,
            "old_path": it.old_path,
            "new_path": it.new_path,
            "old_bare_hops": it.old_bare_hops,
            "new_bare_hops": it.new_bare_hops,
            "second_copy": it.second_copy,
        })
    });
    each.collect()
}

fn describe(moves: &[v1::Move], dry_run: bool) -> String {
    if moves.is_empty() {
        return "no virtual link has a better path".to_owned();
    }
    let rows = moves.iter().map(|it| {
        let link = it.virtual_link.clone() + if it.second_copy { " (second copy)" } else { "" };
        [it.network.clone(), link, it.old_path.join(" "), it.new_path.join(" ")]
    });
    let total = |of: fn(&v1::Move) -> u64| moves.iter().map(of).fold(0, u64::saturating_add);
    format!(
        "{}virtual links that {}: {}\ntheir unprotected hops: from {} to {}\ntheir booked bandwidth, summed over all links: from {} to {}",
        table(["NETWORK", "LINK", "OLD PATH", "NEW PATH"], rows),
        if dry_run { "would move" } else { "are moving" },
        moves.len(),
        total(|it| it.old_bare_hops.into()),
        total(|it| it.new_bare_hops.into()),
        Bandwidth(total(|it| it.bandwidth_bps.saturating_mul(it.old_path.len() as u64))),
        Bandwidth(total(|it| it.bandwidth_bps.saturating_mul(it.new_path.len() as u64))),
    )
}

#[derive(clap::Args)]
pub(crate) struct Rename {
    /// What to rename
    #[arg(value_parser = ["link", "switch"])]
    kind: String,
    /// Its current name
    name: String,
    /// Its new name
    new_name: String,
    #[command(flatten)]
    note: Note,
}

impl Rename {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let Self { kind, name, new_name, note } = self;
        let client = &note.attach(client)?;
        let overview = client.topology()?;
        ensure!(
            !overview.topology_version.is_empty(),
            "the controller is too old to rename: upgrade it first"
        );
        let mut topology = overview.topology.unwrap_or_default();
        // Every link gets its name explicitly, because a default name would change with the names
        // of the link's switches.
        for (link, status) in topology.links.iter_mut().zip(overview.links) {
            link.name = status.name;
        }
        let found = if kind == "link" {
            topology
                .links
                .iter_mut()
                .find(|it| it.name == name)
                .map(|it| (&mut it.name, &mut it.former_names))
        } else {
            let ends = topology.links.iter_mut().flat_map(|link| [&mut link.from, &mut link.to]);
            ends.filter(|end| **end == name).for_each(|end| end.clone_from(&new_name));
            topology
                .nodes
                .iter_mut()
                .find(|it| it.name == name)
                .map(|it| (&mut it.name, &mut it.former_names))
        };
        let (current, former) =
            found.with_context(|| format!("there is no {kind} named {name:?}"))?;
        former.push(std::mem::replace(current, new_name.clone()));
        client.compare_and_set_topology(topology, &overview.topology_version)?;
        output.result(
            || json!({ "kind": kind, "former_name": name, "name": new_name }),
            || format!("the {kind} {name} is now {new_name}"),
        )
    }
}
