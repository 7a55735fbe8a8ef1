//! `sidestep apply`, which embeds the networks of request files, and may release all others.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use sidestep_client::Client;
use sidestep_embedding::internal::NetworkSpec;
use sidestep_proto::json;
use sidestep_proto::v1::{self, outcome};
use tonic::Code;

use super::prune::{Prune, emptied};
use super::request_set::{RequestPaths, RequestSet};
use crate::note::Note;
use crate::optimise::Optimise;
use crate::output::Output;
use crate::render::text;
use crate::warnings;

/// How long to wait for the switches to confirm a network.
const WAIT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Apply {
    #[command(flatten)]
    requests: RequestPaths,
    /// Change existing networks in place
    #[arg(long, conflicts_with = "optimise")]
    update: bool,
    /// Change no network unless all of them fit once every change is made
    #[arg(long, conflicts_with = "optimise")]
    all_or_nothing: bool,
    #[command(flatten)]
    pruning: Prune,
    #[command(flatten)]
    optimise: Optimise,
    /// Show what would happen, but book nothing
    #[arg(long)]
    dry_run: bool,
    /// Wait until the switches confirm. Fail if they do not, or if a network is rejected
    #[arg(long, conflicts_with = "dry_run")]
    wait: bool,
    #[command(flatten)]
    note: Note,
}

impl Apply {
    pub(crate) fn run(self, client: &Client, output: Output) -> Result<()> {
        let (client, prune) = (&self.note.attach(client)?, self.pruning.prune);
        ensure!(
            !prune || self.optimise.seconds().is_none(),
            "--optimise is for new networks, so it cannot go with --prune"
        );
        let overview = client.topology()?;
        let files = self.requests.read(overview.topology.as_ref())?;
        self.check_support(&files.specs, &overview)?;
        let live = if prune || self.dry_run { client.networks()? } else { Vec::new() };
        let surplus = self.pruning.surplus(&files, &live)?;

        let mut outcomes = self.embed(client, &files, &surplus).map_err(|it| files.locate(it))?;
        warnings::of_unattached_networks(&outcomes);
        warnings::of_ownership(&overview);
        let rejected = count_rejected(&outcomes);
        let surplus = if rejected == 0 { &surplus[..] } else { &[] };
        let released: Vec<_> = surplus.iter().map(|network| network.name()).collect();
        if !self.dry_run {
            release(client, &released)?;
        }
        if self.wait {
            await_confirmation(client, &mut outcomes).map_err(|error| match released[..] {
                [] => error,
                _ => error.context(format!("after releasing {}", released.join(", "))),
            })?;
        }

        let report = Report {
            unchanged: if self.dry_run { unchanged(&outcomes, &live) } else { HashSet::new() },
            outcomes: &outcomes,
            released: prune.then_some(&released[..]),
            dry_run: self.dry_run,
        };
        output.result(|| report.json(), || report.text())?;
        if rejected > 0 && prune && !self.dry_run {
            bail!("a network was rejected, so nothing was changed or released");
        }
        let count = outcomes.len();
        ensure!(rejected == 0 || !self.wait, "{rejected} of {count} networks were rejected");
        Ok(())
    }

    /// Fails if the controller is so old that it would silently ignore a field or an option.
    fn check_support(&self, specs: &[NetworkSpec], known: &v1::GetTopologyResponse) -> Result<()> {
        let has_tenant = |spec: &NetworkSpec| spec.tenant.is_some() || spec.description.is_some();
        let has_version = !known.topology_version.is_empty();
        for (feature, is_used, is_supported) in [
            ("burst", specs.iter().any(NetworkSpec::has_burst), known.supports_shaping),
            ("tenant and description", specs.iter().any(has_tenant), known.supports_tenants),
            (
                "hitless and via",
                specs.iter().any(|it| it.has_hitless() || it.has_via()),
                known.supports_hitless,
            ),
            ("LANs", specs.iter().any(NetworkSpec::has_lan_fields), known.supports_lans),
            ("--optimise", self.optimise.seconds().is_some(), known.supports_optimising),
            ("--prune", self.pruning.prune, has_version),
            (
                "--all-or-nothing, survives, limits and selections of VLANs",
                self.all_or_nothing || !specs.iter().all(NetworkSpec::has_only_original_fields),
                has_version,
            ),
        ] {
            ensure!(
                is_supported || !is_used,
                "the controller is too old for {feature}: upgrade it first"
            );
        }
        Ok(())
    }

    /// Embeds the files' networks, and returns an outcome for each.
    ///
    /// They may need the ports or the capacity of the `surplus` networks. Releasing those first
    /// would lose them if a rejection followed. So they are emptied in the same call instead, which
    /// makes all of its changes or none.
    fn embed(
        &self,
        client: &Client,
        files: &RequestSet,
        surplus: &[&v1::Network],
    ) -> sidestep_client::Result<Vec<v1::Outcome>> {
        let mut request = v1::EmbedRequest {
            networks: files.messages(),
            dry_run: self.dry_run,
            update: self.update || self.pruning.prune,
            all_or_nothing: self.all_or_nothing || self.pruning.prune,
            optimise_seconds: self.optimise.seconds().unwrap_or(0),
        };
        if surplus.is_empty() {
            return client.embed(request);
        }
        match client.embed(request.clone()) {
            Ok(outcomes) if count_rejected(&outcomes) == 0 => return Ok(outcomes),
            Err(error) if error.code != Code::AlreadyExists => return Err(error),
            _ => request.networks.extend(surplus.iter().copied().map(emptied)),
        }
        let mut outcomes = client.embed(request)?;
        outcomes.truncate(files.specs.len());
        Ok(outcomes)
    }
}

fn count_rejected(outcomes: &[v1::Outcome]) -> usize {
    outcomes.iter().filter(|it| !matches!(it.result, Some(outcome::Result::Network(_)))).count()
}

fn release(client: &Client, names: &[&str]) -> Result<()> {
    for (done, name) in names.iter().enumerate() {
        client.release(name).with_context(|| {
            let left = names.len() - done;
            format!(
                "the files are applied, but {left} networks are left to release: run this again"
            )
        })?;
    }
    Ok(())
}

fn await_confirmation(client: &Client, outcomes: &mut [v1::Outcome]) -> Result<()> {
    for outcome in outcomes {
        if let Some(outcome::Result::Network(network)) = &mut outcome.result {
            *network = client.confirmed(network.name(), WAIT_TIMEOUT)?;
        }
    }
    Ok(())
}

/// Returns the positions of the outcomes whose network the controller has already, just as it is
/// asked for.
fn unchanged(outcomes: &[v1::Outcome], live: &[v1::Network]) -> HashSet<usize> {
    let specs: HashMap<_, _> = live.iter().map(|network| (network.name(), &network.spec)).collect();
    let is_unchanged = |&position: &usize| match &outcomes[position].result {
        Some(outcome::Result::Network(it)) => specs.get(it.name()) == Some(&&it.spec),
        _ => false,
    };
    (0..outcomes.len()).filter(is_unchanged).collect()
}

/// What the command did, or would do.
struct Report<'a> {
    outcomes: &'a [v1::Outcome],
    /// The positions of the outcomes that a dry run found to change nothing.
    unchanged: HashSet<usize>,
    /// The networks that are pruned, or `None` without `--prune`.
    released: Option<&'a [&'a str]>,
    dry_run: bool,
}

impl Report<'_> {
    fn json(&self) -> Value {
        let mut value = json::outcomes(self.outcomes);
        for &position in &self.unchanged {
            value["networks"][position]["unchanged"] = true.into();
        }
        if let Some(released) = self.released {
            value["released"] = released.into();
        }
        value
    }

    fn text(&self) -> String {
        let mut lines = String::new();
        for (position, outcome) in self.outcomes.iter().enumerate() {
            lines += &match &outcome.result {
                Some(outcome::Result::Network(it)) if self.unchanged.contains(&position) => {
                    format!("{}: unchanged\n\n", it.name())
                }
                result => result.as_ref().map(text::outcome).unwrap_or_default(),
            };
        }
        let count = self.outcomes.len();
        lines += &format!("{} of {count} accepted", count - count_rejected(self.outcomes));
        if let Some(released) = self.released {
            let verb = if self.dry_run { "would release" } else { "released" };
            let names = if released.is_empty() { "nothing".into() } else { released.join(", ") };
            lines += &format!("\n{verb} {names}");
        }
        lines
    }
}
