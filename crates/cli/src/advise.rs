//! `sidestep advise`, which finds the link upgrades that would protect more hops.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value, json};
use sidestep_embedding::internal::{Advice, Bandwidth, Engine, Upgrade};

use crate::output::Output;
use crate::render::table;
use crate::requests::Inputs;

#[derive(clap::Args)]
pub(crate) struct Advise {
    #[command(flatten)]
    inputs: Inputs,
    /// Add capacity only in multiples of this, such as 10G
    #[arg(long)]
    step: Option<Bandwidth>,
    /// Write the upgraded topology to this file, which must not exist yet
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
        let advice =
            sidestep_embedding::internal::advise(&planner.0, &requests, self.step, &|| bar.inc(1))?;
        bar.finish_and_clear();
        if let Some(file) = &self.out {
            let topology = sidestep_formats::write_substrate(advice.after.substrate());
            std::fs::write(file, topology)
                .with_context(|| format!("cannot write {}", file.display()))?;
        }
        output.result(|| as_json(&advice), || as_text(&advice, requests.len()))
    }
}

fn added(advice: &Advice) -> Bandwidth {
    advice.upgrades.iter().map(|upgrade| upgrade.added).sum()
}

fn as_json(advice: &Advice) -> Value {
    let substrate = advice.after.substrate();
    let upgrade = |&Upgrade { link, added, tau, risk_removed, networks_admitted, .. }| {
        json!({
            "link": substrate[link].name,
            "added": added.0,
            "capacity": substrate[link].capacity.0,
            "tau": tau,
            "risk_removed": risk_removed,
            "networks_admitted": networks_admitted,
        })
    };
    let bridges = advice.bridges.iter().map(|bridge| {
        json!({ "link": substrate[bridge.link].name, "bandwidth": bridge.bandwidth.0, "networks": bridge.networks })
    });
    json!({
        "upgrades": advice.upgrades.iter().map(upgrade).collect::<Vec<_>>(),
        "added": added(advice).0,
        "bridges": bridges.collect::<Vec<_>>(),
        "before": PlanTotals::of(&advice.before).json(),
        "after": PlanTotals::of(&advice.after).json(),
        "complete": advice.is_complete,
    })
}

fn as_text(advice: &Advice, requests: usize) -> String {
    let substrate = advice.after.substrate();
    let upgrades = advice.upgrades.iter().map(|upgrade| {
        let (link, dash) = (&substrate[upgrade.link], || "-".to_owned());
        [
            link.name.clone(),
            if upgrade.added == Bandwidth::ZERO { dash() } else { upgrade.added.to_string() },
            link.capacity.to_string(),
            upgrade.tau.map_or_else(dash, |tau| tau.to_string()),
            format_risk(upgrade.risk_removed),
            upgrade.networks_admitted.to_string(),
        ]
    });
    let mut parts = vec![if advice.upgrades.is_empty() {
        "No more capacity, and no change of tau, would protect another hop.\n".to_owned()
    } else {
        let header = ["LINK", "ADD", "CAPACITY", "NEW TAU", "RISK REMOVED", "NETWORKS ADMITTED"];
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
    let plans = [("today", &advice.before), ("with the advice", &advice.after)];
    let plans = plans.map(|(name, plan)| PlanTotals::of(plan).row(name, requests));
    parts.push(table(["PLANNED", "ACCEPTED", "BARE HOPS", "RISK"], plans));
    if !advice.is_complete {
        parts.push("No advice was found that protects all that it might.".to_owned());
    }
    parts.join("\n")
}
