//! `fastreroute-agent --check`, and the findings that the data planes have in common. The check opens
//! no stream, which would take the place of a running agent's.

use anyhow::{Result, ensure};
use sidestep_proto::{findings, v1};

use crate::plane::DataPlane;
use crate::settings::Settings;
use crate::wire::VXLAN_OVERHEAD;

/// Above this, BFD is little quicker than the hellos.
pub(crate) const SLOWEST_BFD_MS: u32 = 300;
/// The fault of a port that has a carrier, and is in the operational state DORMANT (RFC 2863).
pub(crate) const DORMANT: &str = "port dormant";
/// What a link's interface needs on Open vSwitch. Without the Ethernet address, its BFD takes the
/// packets of every other BFD daemon on the link. Without the IP addresses, it takes its own.
pub(crate) const OVS_BFD: &str = "bfd:enable=true bfd:min_rx=100 bfd:min_tx=100 bfd:bfd_remote_dst_mac=00:23:20:00:00:01 \
     bfd:bfd_src_ip=169.254.1.0 bfd:bfd_dst_ip=169.254.1.2";
const STANDARD_MTU: u32 = 1500;

pub(crate) async fn run<Plane: DataPlane>(settings: &Settings) -> Result<()> {
    let mut found = Plane::examine(settings).await;
    found.iter_mut().for_each(|finding| finding.subject = format!("bridge {}", settings.bridge));
    let endpoints = settings.servers.endpoints()?;
    let mut unreachable = Vec::new();
    for endpoint in &endpoints {
        if let Err(error) = endpoint.connect().await {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            let problem = format!("it cannot be reached: {cause}");
            let finding = v1::Finding::error(problem, "start it, or correct --server and --tls");
            unreachable.push(finding.about(format!("controller {}", endpoint.uri())));
        }
    }
    if unreachable.len() < endpoints.len() {
        unreachable.iter_mut().for_each(|it| it.set_severity(v1::finding::Severity::Warning));
    }
    found.extend(unreachable);
    findings::sort(&mut found);
    println!("{}", findings::text(&found));
    ensure!(!findings::has_error(&found), "protection is at risk");
    Ok(())
}

pub(crate) fn no_links() -> v1::Finding {
    v1::Finding::warning(
        "it has no rules for links, so its links were not checked",
        "start the agent, and put the switch and its links in the controller's topology",
    )
}

pub(crate) fn no_bfd(ports: &str, cure: &str) -> v1::Finding {
    let problem = "a cut that leaves the carrier up takes 3 s to notice";
    v1::Finding::warning(format!("there is no BFD on {ports}, so {problem}"), cure)
}

pub(crate) fn failed_bfd(ports: &str, cure: &str) -> v1::Finding {
    v1::Finding::error(
        format!("BFD on {ports} gets no answer"),
        format!("mend the link, or {cure}"),
    )
}

pub(crate) fn slow_bfd(ports: &str, cure: &str) -> v1::Finding {
    v1::Finding::warning(format!("BFD on {ports} takes a second or more to notice a cut"), cure)
}

/// `raise` gives the command that sets an MTU.
pub(crate) fn of_link_port(
    name: &str,
    mtu: Option<u32>,
    fault: Option<&str>,
    raise: impl FnOnce(u32) -> String,
) -> impl Iterator<Item = v1::Finding> {
    let needed = STANDARD_MTU + VXLAN_OVERHEAD;
    let small = mtu.filter(|&mtu| mtu < needed).map(|mtu| {
        let problem =
            format!("{name} has an MTU of {mtu}, and tenants at {STANDARD_MTU} need {needed}");
        v1::Finding::warning(problem, raise(needed))
    });
    let dead = fault.map(|fault| {
        v1::Finding::error(format!("{name} carries nothing: {fault}"), "mend the port or its cable")
    });
    small.into_iter().chain(dead)
}
