//! Tests LANs with real frames: what they carry, and how they survive cuts and changes.

use std::process::{Command, Stdio};
use std::time::Duration;

use sidestep_lab::{Cut, Daemon, Overlay};
use sidestep_proto::v1::Status;

use crate::harness::sites::{BROADCAST, Sites, frame_of, host, lan};
use crate::harness::*;

/// A ring of five switches, with one chord.
pub(crate) const PENTAGON: &str = "
tau: 0.5
nodes: [{name: a}, {name: b}, {name: c}, {name: d}, {name: e}]
links:
  - {from: a, to: b, capacity: 10G}
  - {from: b, to: c, capacity: 10G}
  - {from: c, to: d, capacity: 10G}
  - {from: d, to: e, capacity: 10G}
  - {from: e, to: a, capacity: 10G}
  - {from: b, to: d, capacity: 10G}
";

/// Five sites, each on the interface of a host that has an IP address.
pub(crate) const OFFICES: [(&str, &str, &str); 5] = [
    ("A", "a", "port: 2"),
    ("B", "b", "port: 2"),
    ("C", "c", "port: 2"),
    ("D", "d", "port: 2"),
    ("E", "e", "port: 2"),
];

#[test]
#[ignore = "needs root, Open vSwitch and BusyBox"]
pub(crate) fn five_sites_are_one_ethernet_that_no_other_lan_can_see() {
    let bed = Testbed::up(PENTAGON, |_| {});
    let offices = Sites::install(&bed, lan("name: offices", &OFFICES));
    assert_eq!(offices.network.status(), Status::Protected);
    // This LAN has VLANs, two sites on each of two switches, and two leaves.
    let shops = [
        ("P", "a", "port: 1, vlan: 10"),
        ("Q", "a", "port: 1, vlan: 20, leaf: true"),
        ("R", "b", "port: 1, vlan: 10"),
        ("S", "b", "port: 1, vlan: 20"),
        ("T", "d", "port: 1, vlan: 30, leaf: true"),
    ];
    let shops = Sites::install(&bed, lan("name: shops", &shops));

    // The hosts' own stacks use ARP and neighbour discovery before TCP.
    for (switches, overlay) in [(["a", "c"], Overlay::None), (["d", "b"], Overlay::Ipv6)] {
        let rate = bed.hosts(switches, overlay).unwrap().tcp_rate(Duration::from_millis(500));
        assert!(rate.unwrap() > 0.0, "{overlay:?}");
    }
    assert_leases_addresses(&bed, "a", &["b", "e"]);

    let [first, second, third] = [1, 2, 3].map(host);
    offices.assert_reaches("A", first, BROADCAST, "B C D E");
    offices.assert_reaches("B", second, 0x0100_5e00_0005, "A C D E");
    offices.assert_reaches("C", third, host(99), "A B D E");
    offices.assert_reaches("D", host(4), first, "A");
    offices.assert_reaches("A", first, second, "B");
    offices.assert_reaches("A", host(5), first, "");

    // The same addresses are at other places in the second LAN.
    shops.assert_reaches("R", first, BROADCAST, "P Q S T");
    shops.assert_reaches("Q", second, BROADCAST, "P R S");
    shops.assert_reaches("S", third, first, "R");
    shops.assert_reaches("P", host(4), second, "Q");
    shops.assert_reaches("T", host(5), second, "P R S");
    for (sender, site, other) in [(&offices, "A", &shops), (&shops, "R", &offices)] {
        for to in [BROADCAST, second] {
            let frame = frame_of(first, to, 60);
            sender.at(site).send(&frame).unwrap();
            assert_eq!(other.arrivals(&frame, 0), [""; 0], "the LANs mix");
        }
    }

    // A busy host moves, and sends one frame to one site. The others must find it too.
    offices.stream(["B", "A"], second, first, 1000).finish().unwrap();
    offices.stream(["B", "D"], second, BROADCAST, 200).finish().unwrap();
    offices.assert_reaches("E", second, third, "C");
    for (site, address) in [("A", first), ("B", host(6)), ("D", host(4))] {
        offices.assert_reaches(site, address, second, "E");
    }
    shops.assert_reaches("P", host(4), second, "Q");
    assert_eq!(shops.addresses("Q"), ["02:00:00:01:00:02"]);
    let listed = bed.sidestep(&["addresses", "offices"]).text();
    let places = listed.lines().filter(|line| line.ends_with("02:00:00:01:00:02"));
    assert_eq!(Vec::from_iter(places), ["E     02:00:00:01:00:02"], "{listed}");

    assert_eq!(
        bed.sidestep(&["ping", "offices", "--json"]).json()["links"].as_array().unwrap().len(),
        10
    );
    wait_until("the sites' frames are counted", || shops.counters("T").flooded_frames == 1);
    assert!(
        bed.sidestep(&["show", "shops"]).text().contains("leaf T at d, port 1 VLAN 30: protected")
    );
    for switch in bed.switches() {
        let log = bed.log(Daemon::Agent(switch)).unwrap();
        assert!(!log.contains("edited") && !log.contains("number of flows"), "{log}");
    }
    // A new LAN of the same name starts with nothing of the old one's.
    bed.client.release("shops").unwrap();
    let again = Sites::install(&bed, shops.network.spec.clone().unwrap());
    assert_eq!((again.counters("T").flooded_frames, again.addresses("Q").len()), (0, 0));
    ["offices", "shops"].into_iter().for_each(|name| _ = bed.client.release(name).unwrap());
    bed.idle_rules();
}

/// Runs a DHCP server on one switch's host, and checks that the others' hosts get leases from it.
fn assert_leases_addresses(bed: &Testbed, server: &str, clients: &[&str]) {
    let on_host = |switch: &str| {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &bed.host(switch).unwrap().0, "busybox"]);
        command
    };
    let leases = file("");
    let settings = file(&format!(
        "interface eth1\nstart 198.18.200.1\nend 198.18.200.9\nlease_file {}\n",
        leases.path().display()
    ));
    let mut daemon = on_host(server);
    daemon.args(["udhcpd", "-f", "-a", "1"]).arg(settings.path()).stderr(Stdio::null());
    let _server = KillOnDrop(daemon.spawn().unwrap());
    for client in clients {
        let arguments =
            ["udhcpc", "-i", "eth1", "-f", "-q", "-n", "-T", "1", "-t", "20", "-s", "/bin/true"];
        let output = on_host(client).args(arguments).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(said.contains("lease of 198.18.200."), "{said}");
    }
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn with_no_controller_or_agent_every_cut_is_survived_with_no_duplicate_and_no_loop() {
    let bed = Testbed::up(PENTAGON, |_| {});
    let offices = Sites::install(&bed, lan("name: offices, protection: required", &OFFICES));
    [Daemon::Controller].into_iter().chain(bed.agents()).for_each(|it| bed.kill(it).unwrap());
    let names = OFFICES.map(|(name, ..)| name);
    for (round, link) in ["a-b", "b-c", "c-d", "d-e", "e-a", "b-d"].into_iter().enumerate() {
        // The hosts are new in each round, so the switches must learn them by themselves.
        let address = |site: usize| host((10 * round + site) as u64);
        let floods = [(["A", "C"], 0), (["D", "E"], 3)]
            .map(|(sites, from)| offices.stream(sites, address(from), BROADCAST, 200));
        bed.cut(link, Cut::Carrier).unwrap();
        floods.iter().for_each(|flood| flood.run_for(20).unwrap());
        assert_eq!(floods.map(|it| it.finish().unwrap().duplicated), [0, 0], "{link}");

        for (position, site) in names.into_iter().enumerate() {
            let others = Vec::from_iter(names.into_iter().filter(|&other| other != site));
            offices.assert_reaches(site, address(position), BROADCAST, &others.join(" "));
        }
        offices.assert_reaches("B", address(1), address(4), "E");
        bed.heal(link).unwrap();
    }
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn sites_come_go_and_fail_with_no_loss_and_no_outage_at_the_others() {
    let bed = Testbed::up(PENTAGON, |_| {});
    let install = |sites: &[_]| Sites::install(&bed, lan("name: offices", sites));
    let [a, b, c, d, _] = OFFICES;
    let offices = install(&[a, b, c]);
    offices.assert_reaches("B", host(2), BROADCAST, "A C");
    let streams = [
        offices.stream(["A", "B"], host(1), host(2), 500),
        offices.stream(["B", "A"], host(2), BROADCAST, 200),
    ];

    let beside = ("A2", "a", "port: 1, vlan: 7");
    install(&[d, beside, c, b, a]).assert_reaches("D", host(4), BROADCAST, "A A2 B C");
    install(&[
        ("A", "a", "port: 2, bandwidth: 300M"),
        ("B", "b", "port: 2, bandwidth: 20M"),
        c,
        d,
        beside,
    ]);
    let offices = install(&[a, b, d]);
    offices.assert_reaches("D", host(4), BROADCAST, "A B");
    [Daemon::Agent("a"), Daemon::Agent("b"), Daemon::Controller]
        .into_iter()
        .for_each(|it| bed.restart(it));
    await_status(&bed.client, "offices", Status::Protected);
    assert!(offices.addresses("D").contains(&"02:00:00:01:00:04".to_owned()));

    bed.ip(&bed.host("d").unwrap().0, "link set eth1 down").unwrap();
    let network =
        await_fault(&bed.client, "offices", Status::PartlyProtected, "the site D is down");
    let statuses = Vec::from_iter(network.sites.iter().map(|site| site.status()));
    assert_eq!(statuses, [Status::Protected, Status::Protected, Status::Down]);
    assert!(network.sites[2].reason.starts_with("port 2 of switch d"), "{network:#?}");
    // A site that is added meanwhile must not make the unplugged one seem connected.
    let network = install(&[a, b, d, c]).network;
    assert_eq!(network.sites[2].status(), Status::Down);
    streams[0].run_for(50).unwrap();
    let tallies = streams.map(|stream| stream.finish().unwrap());
    assert_eq!(tallies.map(|it| (it.lost, it.duplicated)), [(0, 0); 2], "(lost, duplicated)");

    let report = &bed.sidestep(&["availability", "offices", "--json"]).json()["networks"][0];
    let outages = |report: &serde_json::Value| {
        (report["name"].to_string(), report["outage_count"].as_u64().unwrap())
    };
    let sites = report["sites"].as_array().unwrap().iter().map(outages);
    let down = Vec::from_iter(sites.chain([outages(report)]).filter(|&(_, count)| count > 0));
    assert_eq!(down, [("\"D\"".to_owned(), 1)], "{report:#}");
}
