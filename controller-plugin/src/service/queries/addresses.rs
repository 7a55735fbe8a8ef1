//! The ListAddresses call, which asks the switches of a LAN what they have learnt.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use sidestep_proto::v1;
use tokio::time::timeout;
use tonic::{Result, Status};

use crate::control::View;
use crate::fabric::SwitchKey;
use crate::runtime::{Published, Reply};

/// The longest wait for the next reply.
const REPLY_TIMEOUT: Duration = Duration::from_secs(4);

pub(crate) async fn list(published: &Published, view: &View) -> Result<v1::ListAddressesResponse> {
    let spec = view.network.request.spec();
    if !spec.is_lan() {
        let problem = format!("{} is not a LAN, so it learns no addresses", spec.name);
        return Err(Status::failed_precondition(problem));
    }
    let overview = published.overview();
    let key = |site: usize| {
        let switch = view.names.switch(view.network.hosts[site]);
        let id = view.site_id(site).filter(|_| view.network.site_attachment(site).is_some());
        match id {
            None => Err("its switch has not installed it yet".to_owned()),
            Some(id) if overview.can_probe(switch) => Ok((switch, id)),
            Some(_) => Err(format!("switch {} has no agent", view.names[switch])),
        }
    };
    let keys = Vec::from_iter((0..spec.nodes.len()).map(key));
    let mut lists = gather(published, keys.iter().flatten().copied()).await;
    let sites = spec.nodes.iter().zip(keys).map(|(node, key)| {
        let silent = || "its agent did not answer".to_owned();
        let (addresses, unknown) = match key.and_then(|key| lists.remove(&key).ok_or_else(silent)) {
            Ok(addresses) => (format_addresses(addresses), String::new()),
            Err(reason) => (Vec::new(), reason),
        };
        v1::SiteAddresses { name: node.name.clone(), addresses, unknown }
    });
    Ok(v1::ListAddressesResponse { sites: sites.collect() })
}

/// Returns the addresses of each site whose agent answers, by its switch and its id.
async fn gather(
    published: &Published,
    sites: impl Iterator<Item = (SwitchKey, u64)>,
) -> HashMap<(SwitchKey, u64), Vec<u64>> {
    let (mut call, mut by_switch) = (published.orders.begin(), BTreeMap::<_, Vec<_>>::new());
    sites.for_each(|(switch, id)| by_switch.entry(switch).or_default().push(id));
    by_switch.iter().for_each(|(&switch, sites)| call.order_addresses(switch, sites));
    let (awaited, mut lists) = (by_switch.values().flatten().count(), HashMap::new());
    while lists.len() < awaited
        && let Ok(Some((switch, reply))) = timeout(REPLY_TIMEOUT, call.reports.recv()).await
    {
        if let Reply::Addresses(list) = reply {
            lists.insert((switch, list.site), list.addresses);
        }
    }
    lists
}

fn format_addresses(mut addresses: Vec<u64>) -> Vec<String> {
    addresses.sort_unstable();
    let spell = |address: u64| {
        let [_, _, bytes @ ..] = address.to_be_bytes();
        bytes.map(|byte| format!("{byte:02x}")).join(":")
    };
    addresses.into_iter().map(spell).collect()
}
