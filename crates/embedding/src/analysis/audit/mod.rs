//! Checks embeddings from first principles. Nothing here reads the ledger or shares its code, so
//! the audit does not repeat a bug in the ledger.

mod copies;
mod link_failures;
mod walk;

use std::collections::BTreeSet;

use crate::model::{
    Attachment, LinkState, Network, Substrate, Violation, VlanSelector, check_paths, require,
};

/// Checks that paths are continuous, that each bypass avoids its link and rejoins its path, and
/// that no link is overloaded, either with the links in `states` or after any one more link fails.
/// Where a network has asked to survive a switch or a risk group, it checks those failures too. No
/// such failure may cut both copies of a hitless link, unless the network admits to that.
pub fn audit<'a>(
    substrate: &Substrate,
    states: &[LinkState],
    networks: impl IntoIterator<Item = &'a Network>,
) -> Result<(), Violation> {
    let networks: Vec<_> = networks.into_iter().collect();
    let primary = check_paths(substrate, networks.iter().copied())?;
    check_attachments(substrate, &networks)?;
    networks.iter().try_for_each(|network| copies::check(substrate, network))?;
    link_failures::check(substrate, states, &networks, &primary)?;
    let mut demands = networks.iter().flat_map(|network| network.request.demands());
    if demands.any(|demand| demand.survives().any()) {
        walk::check(substrate, states, &networks, &primary)?;
    }
    Ok(())
}

/// Checks that no frame at any port belongs to two attachments.
fn check_attachments(substrate: &Substrate, networks: &[&Network]) -> Result<(), Violation> {
    let (mut taken, mut ports_in_use) = (BTreeSet::new(), BTreeSet::new());
    for (node, Attachment { port, vlans }) in networks.iter().flat_map(|it| it.attachments()) {
        let is_port_in_use = !ports_in_use.insert((node, port));
        let parts = match *vlans {
            VlanSelector::Range(first, last) => (first..=last).map(VlanSelector::Vlan).collect(),
            other => vec![other],
        };
        for vlans in parts {
            let overlaps = match vlans {
                VlanSelector::WholePort => is_port_in_use,
                _ => taken.contains(&(node, port, VlanSelector::WholePort)),
            };
            require!(
                taken.insert((node, port, vlans)) && !overlaps,
                "{} of {} is attached twice",
                Attachment { port: port.clone(), vlans },
                substrate[node].name
            );
        }
    }
    Ok(())
}
