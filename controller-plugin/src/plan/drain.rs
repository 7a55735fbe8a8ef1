//! Tries a drain on a copy of the engine, to find what it would move and whether it would do harm.

use std::collections::BTreeSet;

use sidestep_embedding::internal::{
    Condition, Engine, Improvement, Invalid, LinkId, LinkState, Network, NodeId, Route, Substrate,
};
use sidestep_northbound::Refusal;

use super::reoptimise::Move;

const NAMES_SHOWN: usize = 10;

/// The link or the switch that is to be emptied of traffic.
#[derive(Clone)]
pub(crate) enum Target {
    Link(String),
    Switch(String),
}

impl Target {
    fn name(&self) -> &str {
        let (Self::Link(name) | Self::Switch(name)) = self;
        name
    }

    pub(crate) fn switch(&self, substrate: &Substrate) -> Option<NodeId> {
        let Self::Switch(name) = self else { return None };
        substrate.node_named(name)
    }

    pub(crate) fn links(&self, substrate: &Substrate) -> Result<Vec<LinkId>, Refusal> {
        let unknown = |kind| Refusal::NotFound { kind, name: self.name().to_owned() };
        Ok(match self {
            Self::Link(name) => vec![substrate.link_named(name).ok_or_else(|| unknown("link"))?],
            Self::Switch(name) => {
                let node = substrate.node_named(name).ok_or_else(|| unknown("switch"))?;
                substrate.links_at(node).collect()
            }
        })
    }
}

/// Returns a copy of the engine in which `links` are drained, and their traffic has moved.
pub(crate) fn drained(before: &Engine, links: &[LinkId]) -> Engine {
    let mut after = before.clone();
    for &link in links.iter().filter(|link| before.link_states()[link.index()] == LinkState::Up) {
        after.begin_link_state(link, LinkState::Drained);
    }
    after.reroute(|link| links.contains(&link));
    after
}

/// Returns the virtual links whose primary differs between an engine and its drained copy.
pub(crate) fn moves(before: &Engine, after: &Engine) -> Vec<Move> {
    let mut moves = Vec::new();
    for (network, was) in after.networks().zip(before.networks()) {
        for (position, (new, old)) in network.routes.iter().zip(&was.routes).enumerate() {
            if !new.hops.iter().map(|hop| hop.link).eq(old.hops.iter().map(|hop| hop.link)) {
                moves.push(Move {
                    request: network.request.clone(),
                    improvement: Improvement {
                        position,
                        old: old.hops.clone(),
                        new: new.hops.clone(),
                    },
                    substrate: after.substrate().clone(),
                });
            }
        }
    }
    moves
}

/// Refuses a drain that would leave a network without a route, or without the protection or the
/// constraints that it has. It also refuses to drain a switch that hosts a virtual node, or a
/// target that traffic cannot leave. `unmoved` names the networks whose traffic still relies on the
/// target although their plan does not. Returns the [`drained`] copy.
pub(crate) fn check(
    before: &Engine,
    target: &Target,
    mut unmoved: BTreeSet<String>,
) -> Result<Engine, Refusal> {
    let links = target.links(before.substrate())?;
    let refusal = |problem: String| Err(Refusal::InUse(Invalid::new(target.name(), problem)));
    let switch = target.switch(before.substrate());
    let hosted = before.networks().filter(|it| switch.is_some_and(|at| it.hosts.contains(&at)));
    let hosted: BTreeSet<_> = hosted.map(|network| network.name().to_owned()).collect();
    if !hosted.is_empty() {
        let names = listed(hosted);
        return refusal(format!("it has a node of {names}: force the drain, or move the node"));
    }
    let after = drained(before, &links);

    let is_down = |engine: &Engine, network: &Network| {
        network.condition(engine.substrate(), engine.link_states()) == Condition::Down
    };
    let mut stranded: BTreeSet<_> =
        after.guarantees_broken_since(before).map(str::to_owned).collect();
    for (network, was) in after.networks().zip(before.networks()) {
        let stays = network.hops().any(|hop| links.contains(&hop.link));
        if stays || is_down(&after, network) && !is_down(before, was) {
            stranded.insert(network.name().to_owned());
        }
        let mut routes = network.routes.iter().zip(&was.routes);
        if routes.any(|(route, old)| {
            old.hops.iter().any(|hop| links.contains(&hop.link))
                && crosses_excluded_switch(&after, route)
        }) {
            unmoved.insert(network.name().to_owned());
        }
    }
    let has_via =
        |name: &String| before.network(name).is_some_and(|it| it.request.spec().has_via());
    if stranded.iter().any(has_via) {
        let problem =
            format!("no other route for {} has room and keeps to `via`", listed(stranded));
        return refusal(format!("{problem}: force the drain, change `via`, or make room"));
    }
    if !stranded.is_empty() {
        let names = listed(stranded);
        return refusal(format!(
            "there is no room elsewhere for {names}: force the drain, or make room"
        ));
    }
    if !unmoved.is_empty() {
        let problem =
            format!("the traffic of {} cannot be moved until a switch answers", listed(unmoved));
        return refusal(format!("{problem}: force the drain, or check that switch's agent"));
    }
    Ok(after)
}

fn crosses_excluded_switch(engine: &Engine, route: &Route) -> bool {
    let mut switches = route.hops.iter().flat_map(|hop| engine.substrate()[hop.link].ends);
    switches.any(|switch| engine.is_excluded(switch))
}

fn listed(names: BTreeSet<String>) -> String {
    let more = names.len().saturating_sub(NAMES_SHOWN);
    let shown = names.into_iter().take(NAMES_SHOWN).collect::<Vec<_>>().join(", ");
    if more == 0 { shown } else { format!("{shown} and {more} more") }
}
