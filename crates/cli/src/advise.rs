//! `sidestep advise`, which finds the link upgrades that would protect more hops, or admit more networks.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use sidestep_embedding::internal::{Advice, Aim, Bandwidth, Engine, Upgrade, Why, advise};

use crate::output::Output;
use crate::render::table;
use crate::requests::Inputs;

#[derive(clap::Args)]
pub(crate) struct Advise {
    #[command(flatten)]
    inputs: Inputs,
    /// Also make room for the networks that are rejected, and protect those too
    #[arg(long)]
    admit: bool,
    /// Add capacity only in multiples of this, such as 10G
    #[arg(long)]
    step: Option<Bandwidth>,
    /// Write the upgraded topology as YAML to this file, which must not exist yet
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
}

/// The totals of one plan, by which the plans before and after the upgrades are compared.
struct PlanTotals {
    accepted: usize,
    /// The hops that ask for a bypass and have none, including those on bridges.
    unprotected_hops: usize,
    /// The sum of the networks' failure probabilities.
    risk: f64,
}

impl PlanTotals {
    fn of(plan: &Engine) -> Self {
        let links = plan.networks().flat_map(|network| network.links());
        let to_protect = links.filter(|(demand, _)| demand.wants_bypasses());
        Self {
            accepted: plan.networks().count(),
            unprotected_hops: to_protect
                .flat_map(|(_, route)| &route.hops)
                .filter(|hop| !hop.is_protected())
                .count(),
            risk: plan
                .networks()
                .fold(0.0, |sum, network| sum + network.failure_probability(plan.substrate())),
        }
    }

    fn json(&self) -> Value {
        json!({ "accepted": self.accepted, "bare_hops": self.unprotected_hops, "risk": self.risk })
    }

    fn row(&self, name: &str, requests: usize) -> [String; 4] {
        [
            name.into(),
            format!("{} of {requests}", self.accepted),
            self.unprotected_hops.to_string(),
            format_risk(self.risk),
        ]
    }
}

fn format_risk(risk: f64) -> String {
    if risk == 0.0 { "0".into() } else { format!("{risk:.2e}") }
}

impl Advise {
    pub(crate) fn run(self, output: Output) -> Result<()> {
        if let Some(file) = &self.out {
            ensure!(!file.exists(), "{} is there already: give --out a new name", file.display());
        }
        let (planner, orders, source) = self.inputs.read()?;
        let requests = planner.check(orders).map_err(|fault| source.locate(fault))?;
        let bar = ProgressBar::no_length()
            .with_style(ProgressStyle::with_template("{pos} plans tried in {elapsed}")?);
        let aim = if self.admit { Aim::Admit } else { Aim::Protect };
        let advice = advise(&planner.0, &requests, aim, self.step, &|| bar.inc(1))?;
        bar.finish_and_clear();
        if let Some(file) = &self.out {
            let topology = sidestep_formats::write_substrate(advice.after.substrate());
            std::fs::write(file, topology)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        output.result(|| as_json(&advice), || as_text(&advice, aim, requests.len()))
    }
}

fn added(advice: &Advice) -> Bandwidth {
    advice.upgrades.iter().map(|upgrade| upgrade.added).sum()
}

/// Returns the networks that a plan leaves less protected than they ask, by link and reason. Bridges
/// are left out, as they have a list of their own.
fn left_unprotected(plan: &Engine) -> BTreeMap<(String, String), Vec<&str>> {
    let mut all = BTreeMap::<_, Vec<_>>::new();
    for name in plan.networks().map(|network| network.name()) {
        let links = plan.explain(name).into_iter().flatten();
        for link in links.filter(|it| !matches!(it.why, Why::NotAskedFor | Why::Bridge)) {
            all.entry((link.link.clone(), link.message())).or_default().push(name);
        }
    }
    all
}

fn as_json(advice: &Advice) -> Value {
    let substrate = advice.after.substrate();
    let upgrade = |&Upgrade {
                       link,
                       added,
                       tau,
                       risk_removed,
                       hops_protected,
                       networks_admitted,
                       networks_kept,
                       ..
                   }| {
        json!({
            "link": substrate[link].name,
            "added": added.0,
            "capacity": substrate[link].capacity.0,
            "tau": tau,
            "risk_removed": risk_removed,
            "hops_protected": hops_protected,
            "networks_admitted": networks_admitted,
            "networks_kept": networks_kept,
        })
    };
    let bridges = advice.bridges.iter().map(|bridge| {
        json!({ "link": substrate[bridge.link].name, "bandwidth": bridge.bandwidth.0, "networks": bridge.networks })
    });
    json!({
        "upgrades": advice.upgrades.iter().map(upgrade).collect::<Vec<_>>(),
        "added": added(advice).0,
        "bridges": bridges.collect::<Vec<_>>(),
        "unprotected": Vec::from_iter(left_unprotected(&advice.after).into_iter().map(|((link, reason), networks)| {
            json!({ "link": link, "networks": networks, "reason": reason })
        })),
        "before": PlanTotals::of(&advice.before).json(),
        "after": PlanTotals::of(&advice.after).json(),
        "complete": advice.is_complete,
        "holds_for_whole_file": advice.holds_for_whole_file,
    })
}

/// Says what would be lost if this one change were not made.
fn effect(upgrade: &Upgrade) -> String {
    let effects = [
        (upgrade.hops_protected, "hop is unprotected", "hops are unprotected"),
        (upgrade.networks_admitted, "network stays rejected", "networks stay rejected"),
        (
            upgrade.networks_kept,
            "accepted network no longer fits",
            "accepted networks no longer fit",
        ),
    ];
    let said = effects.into_iter().filter(|&(count, ..)| count > 0);
    Vec::from_iter(
        said.map(|(count, one, many)| format!("{count} {}", if count == 1 { one } else { many })),
    )
    .join(", ")
}

fn as_text(advice: &Advice, aim: Aim, requests: usize) -> String {
    let substrate = advice.after.substrate();
    let upgrades = advice.upgrades.iter().map(|upgrade| {
        let (link, dash) = (&substrate[upgrade.link], || "-".to_owned());
        [
            link.name.clone(),
            if upgrade.added == Bandwidth::ZERO { dash() } else { upgrade.added.to_string() },
            link.capacity.to_string(),
            upgrade.tau.map_or_else(dash, |tau| tau.to_string()),
            format_risk(upgrade.risk_removed),
            effect(upgrade),
        ]
    });
    let mut parts = vec![if advice.upgrades.is_empty() {
        let gain = if aim == Aim::Admit { "admit another network or protect" } else { "protect" };
        format!("No more capacity, and no change of tau, would {gain} another hop.\n")
    } else {
        let header = ["LINK", "ADD", "CAPACITY", "NEW TAU", "RISK REMOVED", "WITHOUT IT"];
        format!("{}Capacity to add in all: {}\n", table(header, upgrades), added(advice))
    }];
    if !advice.bridges.is_empty() {
        let bridges = advice.bridges.iter().map(|bridge| {
            [
                substrate[bridge.link].name.clone(),
                bridge.bandwidth.to_string(),
                bridge.networks.to_string(),
            ]
        });
        parts.push(format!(
            "Only a new link can protect these:\n{}",
            table(["BRIDGE", "BANDWIDTH", "NETWORKS"], bridges)
        ));
    }
    let unprotected = left_unprotected(&advice.after);
    if !unprotected.is_empty() {
        let rows = unprotected
            .into_iter()
            .map(|((link, reason), networks)| [link, networks.join(", "), reason]);
        parts.push(format!(
            "These stay unprotected:\n{}",
            table(["LINK", "NETWORKS", "REASON"], rows)
        ));
    }
    let plans = [("today", &advice.before), ("with the advice", &advice.after)];
    let plans = plans.map(|(name, plan)| PlanTotals::of(plan).row(name, requests));
    parts.push(table(["PLANNED", "ACCEPTED", "UNPROTECTED HOPS", "RISK"], plans));
    match (requests - advice.after.networks().count(), aim) {
        (0, _) => {}
        (rejected, Aim::Protect) => parts.push(format!(
            "This advice leaves out the networks that stay rejected ({rejected}). Give --admit to make room for those that capacity can help.\n"
        )),
        (rejected, Aim::Admit) => parts.push(format!(
            "No capacity would admit the other networks ({rejected}). `sidestep explain` gives the reason for each.\n"
        )),
    }
    if !advice.holds_for_whole_file {
        parts.push("Take the rejected networks out of the file before you plan it again. Some of them would now fit, and take capacity that the others need.\n".to_owned());
    }
    if !advice.is_complete {
        parts.push("No advice was found that protects all that it might.".to_owned());
    }
    parts.join("\n")
}
