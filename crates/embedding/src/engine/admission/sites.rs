//! Checks that the switches of a LAN can have its sites.

use std::collections::BTreeMap;

use crate::engine::state::State;
use crate::model::{ADDRESSES_PER_SWITCH, Network, NodeId, Rejection};

pub(super) fn check_switches(state: &State, network: &Network) -> Result<(), Rejection> {
    if !network.request.spec().is_lan() {
        return Ok(());
    }
    let others = state.networks.iter().filter(|other| other.name() != network.name());
    let mut addresses = BTreeMap::<NodeId, u64>::new();
    for lan in others.chain([network]) {
        for site in
            (0..lan.request.sites().len()).filter(|&it| network.hosts.contains(&lan.hosts[it]))
        {
            *addresses.entry(lan.hosts[site]).or_default() += lan.request.address_table_size(site);
        }
    }
    for (node, host) in network.request.spec().nodes.iter().zip(&network.hosts) {
        let reason = match state.unfit_for_sites.get(host) {
            Some(reason) => reason.to_string(),
            None if addresses[host] > ADDRESSES_PER_SWITCH => format!(
                "its sites could then learn {} addresses, and it has room for {ADDRESSES_PER_SWITCH}: lower max_addresses",
                addresses[host]
            ),
            None => continue,
        };
        let (site, switch) = (node.name.clone(), state.substrate()[*host].name.clone());
        return Err(Rejection::UnfitSite { site, switch, reason });
    }
    Ok(())
}
