//! Prepares a cut: embeds a virtual link across the lab, and chooses a protected hop of it to cut.

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sidestep_client::Client;
use sidestep_embedding::Bandwidth;
use sidestep_proto::v1;

use crate::daemons::all_links_are_up;
use crate::{Circuit, Lab};

/// The bandwidth of the probe's virtual link. The probe sends 4.7 Mbit/s once encapsulated.
const PROBE: Bandwidth = Bandwidth(5_000_000);
const BYSTANDER: Bandwidth = Bandwidth(1_000);
const TIMEOUT: Duration = Duration::from_secs(60);
/// A path of this many hops has a first, a middle and a last, and more would show nothing new.
const HOPS: usize = 3;
const PAIRS_TRIED: usize = 500;
const ATTEMPTS: usize = 20;

#[non_exhaustive]
pub struct Scene {
    pub network: v1::Network,
    pub circuit: Circuit,
    /// The link to cut.
    pub link: String,
    /// The switch that the link leads to, if the network asks for node protection.
    pub switch: Option<String>,
    /// The other networks that cross the link to cut.
    pub bystanders: Vec<v1::Network>,
}

impl Scene {
    pub const NETWORK: &str = "demo";

    /// Embeds until `virtual_links` cross the link to cut, and waits for the switches.
    pub fn embed(lab: &Lab, virtual_links: u32) -> Result<Self> {
        Self::embed_for_cut(lab, virtual_links, false, false)
    }

    /// Works like [`Scene::embed`], with a network that survives the loss of the switch that the
    /// link leads to.
    pub fn embed_through_a_switch(lab: &Lab, virtual_links: u32) -> Result<Self> {
        Self::embed_for_cut(lab, virtual_links, true, false)
    }

    /// Embeds a network that survives the loss of a switch if it is to be cut `in_transit`. If it
    /// `is_hitless`, the link to cut is on its first copy's path.
    #[doc(hidden)]
    pub fn embed_for_cut(
        lab: &Lab,
        virtual_links: u32,
        in_transit: bool,
        is_hitless: bool,
    ) -> Result<Self> {
        let client = lab.client()?;
        let network = while_links_are_stable(lab, &client, || {
            client.release(Self::NETWORK)?;
            client.admit(vec![choose_network(lab, &client, in_transit, is_hitless)?], false)?;
            Ok(client.confirmed(Self::NETWORK, TIMEOUT)?)
        })?;
        let route = network.links.first().context("the network has no link")?;
        let protected = protected_hops(route);
        let middle = protected.len().saturating_sub(in_transit.into()) / 2;
        let hop = *protected.get(middle).context("no hop has a bypass")?;
        let bystanders = add_bystanders(lab, &client, hop, virtual_links as usize - 1)?;
        lab.await_links()?;
        Ok(Self {
            circuit: lab.circuit(&network, route)?,
            link: hop.link.clone(),
            switch: in_transit.then(|| hop.to.clone()),
            bystanders,
            network,
        })
    }
}

fn protected_hops(route: &v1::Route) -> Vec<&v1::Hop> {
    let is_hitless = !route.second_hops.is_empty();
    route.hops.iter().filter(|hop| is_hitless || !hop.bypass.is_empty()).collect()
}

/// Runs `plan` with every link up. If a link changes state meanwhile, as on a false BFD alarm, the
/// outcome does not reflect the topology, so `plan` runs again.
fn while_links_are_stable<T>(
    lab: &Lab,
    client: &Client,
    plan: impl Fn() -> Result<T>,
) -> Result<T> {
    for _ in 0..ATTEMPTS {
        lab.await_links()?;
        let mut events = client.events(None)?;
        if !all_links_are_up(client)? {
            continue;
        }
        let outcome = plan();
        let mut disturbed = false;
        while let Some(event) = events.next(Duration::from_millis(20))? {
            disturbed |= matches!(event.kind, Some(v1::event::Kind::Link(_)));
        }
        if !disturbed {
            return outcome;
        }
    }
    bail!("links keep failing with no cut: the machine is too busy for so short a BFD interval")
}

/// Returns a network of one virtual link between two switches.
fn pair(name: &str, ends: [&str; 2], bandwidth: Bandwidth) -> v1::NetworkSpec {
    let node = |name: &str, at: &str| v1::VirtualNode {
        name: name.into(),
        at: at.into(),
        ..Default::default()
    };
    v1::NetworkSpec {
        name: name.into(),
        nodes: vec![node("A", ends[0]), node("B", ends[1])],
        links: vec![v1::VirtualLink {
            from: "A".into(),
            to: "B".into(),
            bandwidth_bps: bandwidth.0,
            ..Default::default()
        }],
        ..Default::default()
    }
}

/// Uses dry runs to find the pair of switches whose path has the most protected hops, up to
/// [`HOPS`], and is otherwise the shortest.
fn choose_network(
    lab: &Lab,
    client: &Client,
    in_transit: bool,
    is_hitless: bool,
) -> Result<v1::NetworkSpec> {
    let nodes = &lab.substrate().topology().nodes;
    let pairs = nodes
        .iter()
        .enumerate()
        .flat_map(|(n, from)| nodes[n + 1..].iter().map(move |to| [&*from.name, &*to.name]));
    let mut candidates = Vec::new();
    for ends in pairs.take(PAIRS_TRIED) {
        let mut spec = v1::NetworkSpec { hitless: is_hitless, ..pair(Scene::NETWORK, ends, PROBE) };
        if in_transit {
            let survives = Some(v1::Survives { switch: true, risk_group: false });
            spec.terms = Some(v1::Terms { survives, ..Default::default() });
            spec.set_protection(v1::Protection::Required);
        }
        for route in
            client.admit(vec![spec.clone()], true)?.into_iter().flat_map(|network| network.links)
        {
            let protected = protected_hops(&route).len();
            candidates.extend(
                (protected > in_transit.into())
                    .then(|| ((Reverse(protected.min(HOPS)), route.hops.len()), spec.clone())),
            );
        }
    }
    let best = candidates.into_iter().min_by_key(|(rank, _)| *rank).map(|(_, spec)| spec);
    let part = if in_transit { "transit switch" } else { "link" };
    let protection = if is_hitless { "on a hitless line" } else { "with a bypass" };
    best.with_context(|| format!("no {part} of this topology can carry {PROBE} {protection}"))
}

/// Embeds networks until `count` more virtual links cross a hop's link. Some of the networks may
/// take a parallel link, and those do not count.
fn add_bystanders(
    lab: &Lab,
    client: &Client,
    hop: &v1::Hop,
    count: usize,
) -> Result<Vec<v1::Network>> {
    let (mut landed, mut numbers) = (Vec::new(), 1..=8 * count + 10_000);
    while landed.len() < count {
        let wanted = numbers.by_ref().take(count - landed.len());
        let specs = wanted
            .map(|number| pair(&format!("bystander-{number}"), [&hop.from, &hop.to], BYSTANDER));
        lab.await_links()?;
        let networks = client.admit(specs.collect(), false)?;
        if networks.is_empty() && (numbers.is_empty() || all_links_are_up(client)?) {
            bail!("only {} more virtual links would go on {}", landed.len(), hop.link);
        }
        landed.extend(
            networks
                .into_iter()
                .filter(|n| n.links.iter().flat_map(|r| &r.hops).any(|h| h.link == hop.link)),
        );
    }
    let names = landed.iter().flat_map(|network| &network.spec).map(|spec| &spec.name);
    names.map(|name| Ok(client.confirmed(name, TIMEOUT)?)).collect()
}
