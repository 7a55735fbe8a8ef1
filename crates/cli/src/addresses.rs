//! `sidestep addresses`, which lists what a LAN has learnt.

use anyhow::{Result, ensure};
use serde_json::json;
use sidestep_client::Client;
use sidestep_proto::v1;

use crate::output::Output;
use crate::render::table;

pub(crate) fn list(network: &str, client: &Client, output: Output) -> Result<()> {
    ensure!(
        client.topology()?.supports_lans,
        "the controller is too old for LANs: upgrade it first"
    );
    let sites = client.addresses(network)?;
    let as_json = || {
        let site = |v1::SiteAddresses { name, addresses, unknown }: &v1::SiteAddresses| {
            let is_known = unknown.is_empty();
            json!({
                "name": name,
                "addresses": is_known.then_some(addresses),
                "unknown": (!is_known).then_some(unknown),
            })
        };
        json!({ "network": network, "sites": Vec::from_iter(sites.iter().map(site)) })
    };
    let rows = sites.iter().flat_map(|site| {
        let cells = match &*site.unknown {
            "" if site.addresses.is_empty() => vec!["none".to_owned()],
            "" => site.addresses.clone(),
            reason => vec![format!("not known: {reason}")],
        };
        cells.into_iter().map(|cell| [site.name.clone(), cell])
    });
    output.result(as_json, || table(["SITE", "ADDRESS"], rows))
}
