//! What in a bridge's settings would stop protection from working, each with its cure.

use anyhow::Result;
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1::Finding;

use super::database::Database;
use super::front;
use super::inventory::{self, Bfd, InterfaceRow};
use super::openflow::{Query, Request};
use super::ports::Ports;
use crate::checkup::{self, OVS_BFD, SLOWEST_BFD_MS};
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
    found.extend(of_bfd(ports, &rows));
    found
}

fn of_bfd(ports: &Ports, links: &[&InterfaceRow]) -> Vec<Finding> {
    let names = |is_amiss: &dyn Fn(&InterfaceRow) -> bool| {
        let names: Vec<_> =
            links.iter().filter(|row| is_amiss(row)).map(|row| &*row.name).collect();
        (!names.is_empty()).then(|| names.join(", "))
    };
    let set_to = |is_amiss: fn(Bfd) -> bool| names(&|row| row.bfd.is_some_and(is_amiss));
    let cure = &format!(
        "at both ends, with the IP addresses swapped at one: ovs-vsctl set Interface PORT {OVS_BFD}"
    );
    let mut found = Vec::new();
    found.extend(names(&|row| row.bfd.is_none()).map(|names| {
        let mut finding = checkup::no_bfd(&names, cure);
        // Linux passes on one such event a second for the whole machine (net/core/link_watch.c).
        finding.problem += ", and a physical NIC's lost carrier can take a second";
        finding
    }));
    let slow = set_to(|bfd| bfd.interval_ms > SLOWEST_BFD_MS);
    found.extend(slow.map(|names| checkup::slow_bfd(&names, cure)));
    let failed = names(&|row| ports.fault(&row.number.to_string()) == Some(BFD_DOWN));
    found.extend(failed.map(|names| checkup::failed_bfd(&names, cure)));
    found.extend(set_to(|bfd| bfd.takes_any_mac).map(|names| {
        Finding::warning(
            format!(
                "BFD on {names} can take in other daemons' BFD packets, and then fails the link"
            ),
            "ovs-vsctl set Interface PORT bfd:bfd_remote_dst_mac=00:23:20:00:00:01",
        )
    }));
    found.extend(set_to(|bfd| bfd.takes_own_packets).map(|names| {
        Finding::warning(
            format!("BFD on {names} would come up with itself if the link were looped back"),
            "ovs-vsctl set Interface PORT bfd:bfd_src_ip=169.254.1.0 bfd:bfd_dst_ip=169.254.1.2, \
             and then the same with the addresses swapped if the far end is Open vSwitch too",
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
    let mut ports = Ports::of(&bridge).await;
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
