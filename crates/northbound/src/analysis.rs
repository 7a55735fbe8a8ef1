//! What-if and explain, for the service, the web page and the offline planner alike.

use sidestep_embedding::internal::{
    BareLink, Engine, Failure, Impact, LinkState, Network, PairObstacle, Shortfall, Substrate,
    WhatIf, Why,
};
use sidestep_proto::v1::{self, bare_link::Cause};

use crate::Refusal;
use crate::convert::link_names;

pub fn what_if<'a>(
    substrate: &'a Substrate,
    states: &'a [LinkState],
    networks: impl IntoIterator<Item = &'a Network>,
    request: v1::WhatIfRequest,
) -> Result<v1::WhatIfResponse, Refusal> {
    let mut named = Vec::new();
    let unknown = |kind, name: &String| Refusal::NotFound { kind, name: name.clone() };
    for name in &request.links {
        named.push(Failure::Link(substrate.link_named(name).ok_or(unknown("link", name))?));
    }
    for name in &request.switches {
        named.push(Failure::Switch(substrate.node_named(name).ok_or(unknown("switch", name))?));
    }
    for name in &request.risk_groups {
        let group = substrate.risk_group_named(name).ok_or(unknown("risk group", name))?;
        named.push(Failure::RiskGroup(group));
    }
    let what_if = WhatIf::new(substrate, states, networks);
    if !named.is_empty() {
        return Ok(v1::WhatIfResponse {
            impacts: vec![impact(&named, what_if.fail_together(&named), substrate)],
        });
    }
    let failures =
        substrate.failures().filter(|it| request.every_failure || matches!(it, Failure::Link(_)));
    let ranked = what_if.rank(failures).into_iter();
    Ok(v1::WhatIfResponse {
        impacts: ranked.map(|(failure, it)| impact(&[failure], it, substrate)).collect(),
    })
}

fn impact(failures: &[Failure], impact: Impact<&Network>, substrate: &Substrate) -> v1::Impact {
    let names = |networks: Vec<&Network>| {
        let mut names: Vec<_> =
            networks.into_iter().map(|network| network.name().to_owned()).collect();
        names.sort();
        names
    };
    let mut described = v1::Impact {
        on_bypass: names(impact.on_bypass),
        on_one_copy: names(impact.on_one_copy),
        down: names(impact.down),
        bandwidth_down_bps: impact.bandwidth_down.0,
        overloaded_links: link_names(impact.overloaded, substrate),
        ..Default::default()
    };
    for failure in failures {
        let list = match failure {
            Failure::Link(_) => &mut described.links,
            Failure::Switch(_) => &mut described.switches,
            Failure::RiskGroup(_) => &mut described.risk_groups,
        };
        list.push(failure.name(substrate).to_owned());
    }
    described
}

pub fn explain(engine: &Engine, network: String) -> Result<v1::ExplainResponse, Refusal> {
    let links =
        engine.explain(&network).ok_or(Refusal::NotFound { kind: "network", name: network })?;
    Ok(v1::ExplainResponse { links: links.into_iter().map(bare_link).collect() })
}

fn bare_link(bare: BareLink) -> v1::BareLink {
    let message = bare.message();
    let BareLink { link, virtual_links, why, out_of_service, .. } = bare;
    let cause = match why {
        Why::NotAskedFor => Cause::NotAskedFor,
        Why::Bridge => Cause::Bridge,
        Why::NoWayInService => Cause::NoWayInService,
        Why::NoWayProgrammable => Cause::NoWayProgrammable,
        Why::Bottleneck { .. } => Cause::Bottleneck,
        Why::RoomUnused => Cause::RoomUnused,
        Why::Limits => Cause::Limits,
        Why::Exposed { .. } => Cause::Exposed,
        Why::OneCopy(None) => Cause::RoomUnused,
        Why::OneCopy(_) if !out_of_service.is_empty() => Cause::NoWayInService,
        Why::OneCopy(Some(PairObstacle::Topology { .. })) => Cause::Bridge,
        Why::OneCopy(Some(PairObstacle::Bandwidth { .. })) => Cause::Bottleneck,
        Why::OneCopy(Some(_)) => Cause::Limits,
        _ => Cause::Unspecified,
    };
    let (bypass, shortfalls) = if let Why::Bottleneck { bypass, shortfalls } = why {
        (bypass, shortfalls)
    } else {
        Default::default()
    };
    let shortfall = |Shortfall { link, backup, capacity, .. }| v1::Shortfall {
        link,
        backup_bps: backup.0,
        capacity_bps: capacity.map(|c| c.0),
    };
    v1::BareLink {
        link,
        virtual_links,
        cause: cause.into(),
        message,
        bypass,
        shortfalls: shortfalls.into_iter().map(shortfall).collect(),
    }
}
