//! What in a bridge's settings would stop protection from working, each with its cure.

use anyhow::Result;
use sidestep_proto::v1::Finding;

use super::database::Database;
use super::front;
use super::inventory::{self, InterfaceRow};
use super::openflow::{Query, Request};
use super::ports::Ports;
use crate::checkup::{self, SLOWEST_BFD_MS};
use crate::settings::Settings;

const OLDEST_RELEASE: [u32; 2] = [2, 17];

pub(super) fn of_settings(
    bridge: &str,
    software: &str,
    ports: &Ports,
    links: &[&str],
) -> Vec<Finding> {
    let mut found = Vec::new();
    let release: Vec<_> = software.split('.').map_while(|part| part.parse::<u32>().ok()).collect();
    if release.len() >= 2 && release[..2] < OLDEST_RELEASE[..] {
        let problem = format!("Open vSwitch {software} cannot wrap frames as Sidestep does");
        found.push(Finding::error(problem, "install Open vSwitch 2.17 or later"));
    }
    let Some(inventory) = ports.inventory() else {
        found.push(Finding::warning(
            "the agent cannot read Open vSwitch's database, so it knows no bonds, MTUs or BFD",
            "start ovsdb-server, and let the agent open db.sock in --ovs-rundir",
        ));
        return found;
    };
    if !inventory.fails_secure {
        found.push(Finding::error(
            "its fail mode is standalone, so it floods, and drops its rules when it loses a controller",
            format!("ovs-vsctl set-fail-mode {bridge} secure"),
        ));
    }
    let rows: Vec<_> = links.iter().flat_map(|port| ports.rows(port)).collect();
    let names = |is_amiss: &dyn Fn(&InterfaceRow) -> bool| {
        let names: Vec<_> = rows.iter().filter(|row| is_amiss(row)).map(|row| &*row.name).collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let cure =
        "at both ends: ovs-vsctl set Interface PORT bfd:enable=true bfd:min_rx=100 bfd:min_tx=100";
    found.extend(names(&|row| row.bfd_ms.is_none()).map(|names| checkup::no_bfd(&names, cure)));
    let slow = names(&|row| row.bfd_ms > Some(SLOWEST_BFD_MS));
    found.extend(slow.map(|names| checkup::slow_bfd(&names, cure)));
    let is_unanswered = |row: &InterfaceRow| {
        row.bfd_ms.is_some() && ports.fault(&row.number.to_string()) == Some("port not live")
    };
    found.extend(names(&is_unanswered).map(|names| {
        Finding::error(
            format!("BFD on {names} gets no answer"),
            format!("mend the link, or {cure}"),
        )
    }));
    found
}

/// For a check with no controller, which goes by the rules for which ports are links.
pub(super) async fn of_machine(settings: &Settings) -> Result<Vec<Finding>> {
    let rundir = &settings.ovs_rundir;
    let (mut bridge, name) = front::connect(rundir, &settings.bridge).await?;
    let name = &name;
    let answers = bridge.ask(&[Query::Description, Query::ALL_FLOWS].map(Request::Query)).await?;
    let mut ports = Ports::default();
    let read = async { inventory::read(&mut Database::connect(rundir).await?, name).await };
    ports.set_inventory(read.await.ok().map(|(inventory, _)| inventory));
    while ports.follow(&mut bridge).is_some() {}
    let numbers: std::collections::BTreeSet<_> =
        answers.rules.iter().filter_map(|rule| rule.link_port).collect();
    let numbers: Vec<_> = numbers.iter().map(u32::to_string).collect();
    let links: Vec<_> = numbers.iter().map(String::as_str).collect();

    let mut found = of_settings(name, &answers.software, &ports, &links);
    if links.is_empty() {
        found.push(checkup::no_links());
    } else if ports.edge().is_none() {
        found.push(Finding::warning(
            "it has no VXLAN edge, so its virtual links are in MPLS",
            "give the agent CAP_NET_ADMIN and db.sock",
        ));
    }
    for InterfaceRow { name, number, mtu, .. } in links.iter().flat_map(|port| ports.rows(port)) {
        let raise = |needed| format!("ovs-vsctl set Interface {name} mtu_request={needed}");
        found.extend(checkup::of_link_port(name, *mtu, ports.fault(&number.to_string()), raise));
    }
    Ok(found)
}
