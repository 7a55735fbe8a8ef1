//! The totals of a plan.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value, json};
use sidestep_embedding::internal::{Bandwidth, Condition, Engine, LinkId, Request};
use sidestep_northbound::admission::Verdict;
use sidestep_northbound::convert;
use sidestep_proto::json::word;
use sidestep_proto::v1::rejection::Cause;

use crate::render::table;

const FULLEST_SHOWN: usize = 5;

/// Some networks, and their bandwidth.
#[derive(Clone, Copy, Default)]
struct Tally {
    networks: usize,
    bandwidth: Bandwidth,
}

impl Tally {
    fn add(&mut self, request: &Request) {
        self.networks += 1;
        self.bandwidth += request.bandwidth();
    }

    fn json(self) -> Value {
        json!({ "networks": self.networks, "bandwidth": self.bandwidth.0 })
    }
}

/// What is known of how good an optimised plan is.
pub(super) struct Optimality {
    pub bound: Option<Bandwidth>,
    pub is_cut_short: bool,
}

pub(super) struct LinkLoad {
    pub id: LinkId,
    pub name: String,
    pub booked: Bandwidth,
    pub pool: Bandwidth,
    /// The number of hops on the link that want a bypass and have none.
    pub unprotected_hops: usize,
}

impl LinkLoad {
    pub(super) const HEADER: [&str; 5] =
        ["LINK", "BOOKED", "PRIMARY POOL", "LOAD", "UNPROTECTED HOPS"];

    pub(super) fn share(&self) -> f64 {
        share(self.booked, self.pool)
    }

    pub(super) fn row(&self) -> [String; 5] {
        let Self { name, booked, pool, unprotected_hops, .. } = self;
        [
            name.clone(),
            booked.to_string(),
            pool.to_string(),
            percent(self.share()),
            unprotected_hops.to_string(),
        ]
    }
}

pub(super) struct Summary {
    requested: Tally,
    accepted: Tally,
    /// The networks that are protected on every hop.
    protected: Tally,
    /// The rejections of each cause with one network's name, the commonest cause first.
    rejections: Vec<(Cause, (Tally, String))>,
    /// Every link, the fullest first.
    pub links: Vec<LinkLoad>,
    optimality: Option<Optimality>,
}

fn share(part: Bandwidth, whole: Bandwidth) -> f64 {
    part.0 as f64 / whole.0.max(1) as f64
}

/// Rounds down, so that only the whole is shown as 100%.
fn percent(share: f64) -> String {
    format!("{:.1}%", (1000.0 * share + 1e-9).floor() / 10.0)
}

fn link_loads(engine: &Engine) -> Vec<LinkLoad> {
    let substrate = engine.substrate();
    let load = |id: LinkId| LinkLoad {
        id,
        name: substrate[id].name.clone(),
        booked: engine.primary_booked(id),
        pool: substrate[id].primary_pool,
        unprotected_hops: 0,
    };
    let mut links = Vec::from_iter(substrate.links().map(load));
    for (demand, route) in engine.networks().flat_map(|network| network.links()) {
        for hop in route.hops.iter().filter(|hop| demand.wants_bypasses() && !hop.is_protected()) {
            links[hop.link.index()].unprotected_hops += 1;
        }
    }
    links.sort_by(|a, b| b.share().total_cmp(&a.share()));
    links
}

impl Summary {
    pub(super) const TOTALS_HEADER: [&str; 4] = ["", "NETWORKS", "BANDWIDTH", "SHARE"];
    pub(super) const REJECTIONS_HEADER: [&str; 4] =
        ["REJECTED BECAUSE", "NETWORKS", "BANDWIDTH", "SUCH AS"];

    pub(super) fn new(
        engine: &Engine,
        results: &[(Arc<Request>, Verdict)],
        optimality: Option<Optimality>,
    ) -> Self {
        let [mut requested, mut accepted, mut protected] = [Tally::default(); 3];
        let mut by_cause = BTreeMap::<_, (Tally, String)>::new();
        for (request, verdict) in results {
            requested.add(request);
            if let Err(why) = verdict {
                let first = || (Tally::default(), request.name().to_owned());
                by_cause.entry(convert::cause(why)).or_insert_with(first).0.add(request);
            } else if let Some(network) = engine.network(request.name()) {
                accepted.add(request);
                if network.condition(engine.substrate(), engine.link_states())
                    == Condition::Protected
                {
                    protected.add(request);
                }
            }
        }
        let mut rejections = Vec::from_iter(by_cause);
        rejections.sort_by_key(|(_, (tally, _))| Reverse(tally.networks));
        Self { requested, accepted, protected, rejections, links: link_loads(engine), optimality }
    }

    fn fullest(&self) -> impl Iterator<Item = &LinkLoad> {
        self.links.iter().take(FULLEST_SHOWN).filter(|link| link.booked > Bandwidth::ZERO)
    }

    /// Returns the share of the bound that the plan does not protect.
    fn gap(&self, bound: Bandwidth) -> f64 {
        share(bound.less(self.protected.bandwidth), bound)
    }

    pub(super) fn total_rows(&self) -> [[String; 4]; 3] {
        let totals = [
            ("requested", self.requested),
            ("accepted", self.accepted),
            ("protected", self.protected),
        ];
        totals.map(|(name, Tally { networks, bandwidth })| {
            let share = percent(share(bandwidth, self.requested.bandwidth));
            [name.into(), networks.to_string(), bandwidth.to_string(), share]
        })
    }

    pub(super) fn rejection_rows(&self) -> Vec<[String; 4]> {
        let row = |(cause, (tally, example)): &(Cause, (Tally, String))| {
            [
                in_words(*cause).into(),
                tally.networks.to_string(),
                tally.bandwidth.to_string(),
                example.clone(),
            ]
        };
        self.rejections.iter().map(row).collect()
    }

    /// Says how far an optimised plan may be from the best.
    pub(super) fn optimality_sentences(&self) -> Option<String> {
        let Optimality { bound, is_cut_short } = self.optimality.as_ref()?;
        let of_bound = bound.map_or("The solver gave no bound.".to_owned(), |bound| {
            let (of_all, gap) = (percent(share(bound, self.requested.bandwidth)), self.gap(bound));
            format!("No plan protects more than {of_all} of the bandwidth. The gap to that bound is {:.1}%.", 100.0 * gap)
        });
        let stopped = " The time limit ended the search, so a longer --time-limit may do better.";
        Some(of_bound + if *is_cut_short { stopped } else { "" })
    }

    pub(super) fn text(&self) -> String {
        let mut parts = vec![table(Self::TOTALS_HEADER, self.total_rows())];
        parts.extend(self.optimality_sentences().map(|sentences| sentences + "\n"));
        if self.fullest().next().is_some() {
            let mut header = LinkLoad::HEADER;
            header[0] = "FULLEST LINKS";
            parts.push(table(header, self.fullest().map(LinkLoad::row)));
        }
        if !self.rejections.is_empty() {
            parts.push(table(Self::REJECTIONS_HEADER, self.rejection_rows()));
        }
        parts.push(format!("{} of {} accepted", self.accepted.networks, self.requested.networks));
        parts.join("\n")
    }

    pub(super) fn json(&self) -> Value {
        let link = |it: &LinkLoad| json!({ "link": it.name, "booked": it.booked.0, "primary_pool": it.pool.0 });
        let rejection = |(cause, (tally, _)): &(Cause, (Tally, String))| json!({ "cause": word(cause), "networks": tally.networks, "bandwidth": tally.bandwidth.0 });
        let mut summary = json!({
            "requested": self.requested.json(),
            "accepted": self.accepted.json(),
            "protected": self.protected.json(),
            "fullest_links": Vec::from_iter(self.fullest().map(link)),
            "rejections": Vec::from_iter(self.rejections.iter().map(rejection)),
        });
        if let Some(Optimality { bound, is_cut_short }) = self.optimality {
            summary["bound"] = json!(bound.map(|bound| bound.0));
            summary["gap"] = json!(bound.map(|bound| self.gap(bound)));
            summary["cut_short"] = is_cut_short.into();
        }
        summary
    }
}

fn in_words(cause: Cause) -> &'static str {
    match cause {
        Cause::Placement => "no switch is left for a node",
        Cause::Disconnected => "no links join the ends",
        Cause::Bandwidth => "no path has the bandwidth",
        Cause::Protection => "no path has the protection",
        Cause::Attachment => "no VLAN is free",
        Cause::Conflict => "a name or a port is taken",
        Cause::Limit => "a limit on size is reached",
        Cause::Unproved => "the solver ran out of time",
        Cause::FailureProbability => "the risk is too high",
        Cause::Terms => "no path meets the constraints",
        Cause::Unsupported => "the strategy cannot do it",
        Cause::Batch => "others would lose protection",
        Cause::Unspecified => "of another cause",
    }
}
