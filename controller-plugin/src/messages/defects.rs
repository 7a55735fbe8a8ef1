//! Describes the defects of virtual links for an operator.

use sidestep_proto::v1;

use crate::fabric::{CopyId, CopyLoss, Defect, FaultLocation, MtuShortfall, Names, SiteFault};

const FAULTS_LISTED: usize = 20;

/// Describes the first few defects, without repeats.
pub(crate) fn faults<'a>(defects: impl Iterator<Item = &'a Defect>, names: &Names) -> Vec<String> {
    let mut seen = std::collections::HashSet::new();
    let faults = defects.map(|each| defect(each, names));
    faults.filter(|fault| seen.insert(fault.clone())).take(FAULTS_LISTED).collect()
}

pub(crate) fn defect(defect: &Defect, names: &Names) -> String {
    match defect {
        Defect::DeadSwitch(switch) => format!("switch {} is dead", names[*switch]),
        Defect::DeadPort { switch, access, fault } => {
            format!("port {} of switch {}: {fault}", access.port, names[*switch])
        }
        Defect::Shadowed { switch, rule } => {
            format!("switch {}: a foreign rule takes its frames: {rule}", names[*switch])
        }
        Defect::VtepFault { switch, fault } => format!("switch {}: {fault}", names[*switch]),
        Defect::AvoidanceUnconfirmed { switch, link } => {
            format!("switch {} has not heard that {} is down", names[*switch], names[*link])
        }
        Defect::FailingPath(at) => {
            format!("a path fails its probes, which stop {}", stop(at, names))
        }
        Defect::LossyLink { link, degradation } => {
            format!("the link {} {}", names[*link], degradation.describe(names))
        }
        Defect::FailingBypass { protects, location: at } => {
            let link = &names[*protects];
            format!("the bypass of {link} fails its probes, which stop {}", stop(at, names))
        }
        Defect::PathMtuTooSmall(short) => {
            format!("a path is too small: {}", shortfall(short, names))
        }
        Defect::BypassMtuTooSmall { protects, shortfall: short } => {
            format!("the bypass of {} is too small: {}", names[*protects], shortfall(short, names))
        }
        Defect::CopyLost(copy, loss) => {
            let copy = if *copy == CopyId::First { "first" } else { "second" };
            format!("the {copy} copy of a hitless line carries nothing: {}", copy_loss(loss, names))
        }
        Defect::Site { switch, access, fault } => {
            let problem = match fault {
                SiteFault::Loop => {
                    "addresses keep moving to it from other sites, so there may be a loop"
                        .to_owned()
                }
                SiteFault::OverAddressLimit { limit } => {
                    format!("it sends from more than its {limit} addresses")
                }
            };
            format!("the site on {access} of switch {}: {problem}", names[*switch])
        }
    }
}

fn copy_loss(loss: &CopyLoss, names: &Names) -> String {
    match loss {
        CopyLoss::LinkDown(link) => format!("the link {} is down", names[*link]),
        CopyLoss::Defect(cause) => defect(cause, names),
        CopyLoss::UnfitEnd { switch, reason } => {
            format!("such a line cannot end on switch {}, as {reason}", names[*switch])
        }
        CopyLoss::InMpls(reason) => format!("frames can be numbered only in VXLAN, but {reason}"),
        CopyLoss::Unconfirmed => "the switches have yet to confirm it".to_owned(),
    }
}

fn shortfall(&MtuShortfall { link, mtu, needed }: &MtuShortfall, names: &Names) -> String {
    let link = &names[link];
    format!(
        "the link {link} has an MTU of {mtu}, and needs {needed} for the attachments' largest frames"
    )
}

pub(crate) fn stop(FaultLocation { from, to, links }: &FaultLocation, names: &Names) -> v1::Stop {
    let links = links.iter().map(|&link| names[link].to_string()).collect();
    v1::Stop { from: names[*from].to_string(), to: names[*to].to_string(), links }
}

/// Returns what the operator can do about a defect.
pub(crate) fn remedy(defect: &Defect) -> &'static str {
    match defect {
        Defect::DeadPort { .. } => "add the port to the bridge, or repair its cable",
        Defect::Shadowed { .. } => "remove that rule, or give it a priority under 49997",
        Defect::FailingPath(_) | Defect::FailingBypass { .. } => {
            "look for a foreign rule on those two switches: `sidestep ping` shows when it works"
        }
        Defect::LossyLink { .. } => "repair that link, or make room on another way",
        Defect::PathMtuTooSmall(_) | Defect::BypassMtuTooSmall { .. } => {
            "raise that link's MTU on both its ports and all between, or lower the MTU of the attachments' ports"
        }
        Defect::Site { fault: SiteFault::Loop, .. } => {
            "look for a cable or a bridge of the tenant's that joins two sites, or two hosts with one address"
        }
        Defect::Site { .. } => {
            "look for a host that makes addresses up, or raise the site's max_addresses, which may be up to 16,384"
        }
        Defect::CopyLost(_, CopyLoss::Defect(cause)) => remedy(cause),
        Defect::CopyLost(_, CopyLoss::LinkDown(_)) => {
            "repair that link, or make room for another path: `sidestep explain` says what it lacks"
        }
        Defect::CopyLost(_, CopyLoss::UnfitEnd { .. } | CopyLoss::InMpls(_)) => {
            "fix that cause, or update the network to `protection: required`"
        }
        Defect::CopyLost(_, CopyLoss::Unconfirmed) => {
            "check the agents of the switches on its path"
        }
        Defect::DeadSwitch(_) | Defect::VtepFault { .. } | Defect::AvoidanceUnconfirmed { .. } => {
            "check that switch and its agent, whose log says more"
        }
    }
}
