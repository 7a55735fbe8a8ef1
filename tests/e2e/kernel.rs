//! Tests of tenants' traffic on the kernel datapath, over emulated NICs, with every offload at its
//! default. tests/guest runs them.

use std::process::Command;
use std::time::Duration;

use sidestep_lab::{Circuit, Cut, Daemon, DataPlane, Datapath, Hosts, Overlay};
use sidestep_proto::v1::{Cabling, Status, WireFormat};

use crate::ebpf::{hitless, share_the_cable};
use crate::harness::frames::*;
use crate::harness::*;
use crate::packets::{delivery, link_kinds};

const BOOKING: f64 = 4e6;

fn require_guest() {
    require("the virtual machine of scripts/guest", !guest_cables().is_empty());
}

fn triangle() -> Testbed {
    require_guest();
    let bed = Testbed::up(TRIANGLE, |options| {
        no_reroute(options);
        options.nics = guest_cables();
    });
    assert_eq!(bed.datapath(), Datapath::Kernel);
    bed
}

/// Kills the controller and the agents, and then cuts a-b.
fn cut_unattended(bed: &Testbed) {
    bed.agents().chain([Daemon::Controller]).for_each(|daemon| bed.kill(daemon).unwrap());
    bed.cut("a-b", Cut::Carrier).unwrap();
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn every_kind_of_frame_arrives_on_the_primary_and_with_no_controller_or_agent_on_the_bypass() {
    let bed = triangle();
    let [third, fourth] = [("a", "third"), ("b", "fourth")].map(|(switch, port)| {
        let host = bed.plug(switch, port);
        bed.add_port(switch, port);
        host
    });
    embed(
        &bed.client,
        point_to_point("ports", "a", "b", "bandwidth: 10M, from_port: third, to_port: fourth"),
    );
    bed.await_format("ports", WireFormat::Vxlan);
    let whole = Circuit { ends: [third, fourth] };
    let (_, vlans) = bed.install(point_to_point(
        "vlans",
        "a",
        "b",
        "bandwidth: 10M, from_vlan: 10, to_vlan: 20",
    ));
    let (_, mixed) =
        bed.install(point_to_point("mixed", "a", "b", "bandwidth: 10M, from_vlan: 11, to_port: 2"));
    let assert_all_arrive = |link: &str| {
        for (name, circuit) in [("ports", &whole), ("VLANs", &vlans), ("a VLAN and a port", &mixed)]
        {
            assert_carries_everything(circuit, &format!("between {name}, over {link}"));
            assert!(bed.uses_link(circuit, link));
        }
        for circuit in [&whole, &vlans] {
            let largest = frame(&format!("{ADDRESSES} 88a8 0005 8100 0064 {IPV4}"), 1522);
            assert!(
                circuit.carries(&largest, TIMEOUT).unwrap(),
                "1500 bytes under two tags, over {link}"
            );
        }
    };
    assert_all_arrive("a-b");
    cut_unattended(&bed);
    assert_all_arrive("b-c");
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn policed_tcp_gets_most_of_its_booking_and_no_more_under_any_overlay() {
    let bed = triangle();
    let (_, circuit) =
        bed.install(point_to_point("n", "a", "b", "bandwidth: 4M, from_port: 2, to_port: 2"));
    let hosts = [Overlay::None, Overlay::Vlan, Overlay::Vxlan]
        .map(|overlay| (overlay, bed.hosts(["a", "b"], overlay).unwrap()));
    let assert_rates = |link: &str| {
        await_traffic(&circuit);
        for (overlay, hosts) in &hosts {
            let before = bed.frames_across(link).unwrap();
            let share = share_of_booking(hosts);
            println!("{overlay:?} over {link}: {share:.2} of the booking");
            assert!(
                (0.7..1.1).contains(&share),
                "{overlay:?} over {link} got {share:.2} of its booking"
            );
            assert!(bed.frames_across(link).unwrap() > before + 1000);
        }
    };
    assert_rates("a-b");
    cut_unattended(&bed);
    assert_rates("b-c");
}

fn share_of_booking(hosts: &Hosts) -> f64 {
    hosts.tcp_rate(Duration::from_secs(6)).unwrap() / BOOKING
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn a_firewall_that_stops_the_edge_is_named_and_traffic_falls_back_until_it_is_opened() {
    let bed = triangle();
    // Strict reverse-path filtering does not stop the edge.
    bed.sh("echo 1 >/proc/sys/net/ipv4/conf/all/rp_filter");
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.await_format("n", WireFormat::Vxlan);
    bed.sh("nft 'table inet wall { chain input { type filter hook input priority 0; policy drop; }; }'");
    let reason = bed.await_format("n", WireFormat::Mpls);
    assert!(reason.contains("does a firewall drop UDP port 21331 on sidestep"), "{reason}");
    assert!(reason.ends_with("MPLS loses tagged frames and most of TCP"), "{reason}");
    await_traffic(&circuit);
    bed.sh("nft 'add rule inet wall input iifname \"sidestep*\" udp dport 21331 accept'");
    bed.await_format("n", WireFormat::Vxlan);
    assert_carries_everything(&circuit, "through the firewall");
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn hellos_and_probes_cross_in_both_formats_and_a_bypass_that_drops_them_is_found() {
    for format in [WireFormat::Vxlan, WireFormat::Mpls] {
        let bed = triangle();
        let mtu = if format == WireFormat::Vxlan { 1562 } else { 1530 };
        bed.set_link_mtu("a-c", mtu);
        wait_until("the MTU is measured", || {
            bed.await_cabling("a-c", Cabling::Verified).mtu == mtu
        });
        let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
        bed.await_format("n", format);
        let ping = bed.client.ping("n", 3).unwrap().links.remove(0);
        for echoes in [&ping.path, &ping.bypasses[0].echoes] {
            assert_eq!(echoes.as_ref().unwrap().answered, 3, "{format:?}");
        }
        circuit.ends.iter().for_each(|host| assert_eq!(arrivals(host), [[0; 0]; 0]));
        assert!(circuit.ping(TIMEOUT).unwrap().is_some());
        wait_until("the frame is counted", || {
            bed.client.telemetry("n").unwrap().links.remove(0).forward.unwrap().frames == 1
        });
        bed.inject(Fault::TunnelsDropped("a-c"));
        bed.ofctl("add-flow", "c", &["priority=60000,in_port=101,mpls,actions=drop"]).unwrap();
        await_fault(&bed.client, "n", Status::Unprotected, "stop between a and c");
        bed.inject(Fault::AccessPortFiltered("b"));
        await_fault(&bed.client, "n", Status::Down, "a foreign rule takes its frames");
    }
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn the_mininet_example_pings_through_a_cut() {
    require_guest();
    let _turn = exclusive();
    let programs = program("sidestep").with_file_name("");
    let script = r#"
        ovs=/usr/share/openvswitch/scripts/ovs-ctl
        $ovs start --system-id=random >&2
        trap '$ovs stop >&2' EXIT
        PATH=$1:$PATH /usr/bin/python3 "$0""#;
    let mut shell = Command::new("bash");
    shell.args(["-euc", script, &example("mininet/ring.py")]).arg(programs);
    let said = Run(shell.output().unwrap()).text();
    for expected in
        ["hosts: protected", "before the cut: 5 of 5", "hosts: on-bypass", "after the cut: 5 of 5"]
    {
        assert!(said.contains(expected), "no `{expected}` in:\n{said}");
    }
}

/// Open vSwitch deletes the qdisc of a port that it is given. Before Linux 6.6, that removes the tc
/// hooks too.
#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn a_bridge_keeps_its_own_traffic_on_ports_that_an_ebpf_switch_uses() {
    require_guest();
    let bed = Testbed::up(TRIANGLE, ebpf);
    bed.sh(&format!("OVS_DBDIR={} ovsdb-tool create", bed.folder().display()));
    bed.start(Daemon::Database).unwrap();
    let mut switchd = bed.beside_switches("ovs-vswitchd");
    let _daemon = Logged::spawn(switchd.env("OVS_RUNDIR", bed.folder()));
    share_the_cable(&bed, |name, [host, link]| {
        bed.vsctl(&format!("add-br {name} -- add-port {name} {host} -- add-port {name} {link}"))
            .unwrap();
        wait_until("the hooks are back", || {
            [host, link].iter().all(|port| {
                bed.sh(&format!("tc filter show dev {port} ingress")).contains("port_in")
            })
        });
    });
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn in_a_mixed_fabric_every_frame_and_tcp_arrive_through_a_cut() {
    on_plane(DataPlane::Mixed, || {
        let bed = triangle();
        let (_, circuit) =
            bed.install(point_to_point("n", "a", "b", "bandwidth: 4M, from_port: 2, to_port: 2"));
        let both_ways =
            [["a", "b"], ["b", "a"]].map(|ends| bed.hosts(ends, Overlay::None).unwrap());
        for link in ["a-b", "b-c"] {
            assert_carries_everything(&circuit, link);
            assert!(bed.uses_link(&circuit, link));
            for hosts in &both_ways {
                wait_until("TCP gets half its booking", || share_of_booking(hosts) > 0.5);
            }
            cut_unattended(&bed);
        }
    });
}

const PLANES: [DataPlane; 2] = [DataPlane::Ovs, DataPlane::Ebpf];

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn tcp_gets_its_booking_over_a_round_trip_of_20_ms() {
    require_guest();
    for plane in PLANES {
        let (carrier, bed) = Testbed::with_carrier(TRIANGLE, |options| options.data_plane = plane);
        carrier.set_delay(10).unwrap();
        delivery::one_connection_or_four_get_most_of_the_booking(&bed);
        wait_until("the delay is measured", || {
            let delay_ms = bed.link_json("a-b")["forward"]["delay_ms"].as_f64();
            delay_ms.is_some_and(|it| (10.0..30.0).contains(&it))
        });
    }
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn a_booking_holds_against_the_machine_a_bursty_neighbour_and_diverted_traffic() {
    require_guest();
    delivery::a_booking_holds_on_a_full_link();
}

/// The emulated processor is too slow for a million frames. The switches on the way are Open vSwitch.
#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn a_hitless_line_delivers_each_frame_once_through_every_fault() {
    require_guest();
    hitless::check_each_frame_arrives_once(DataPlane::Mixed, 20_000, 300);
}

#[test]
#[ignore = "needs the virtual machine of scripts/guest"]
fn a_link_may_be_a_vlan_device_or_a_linux_bond() {
    require_guest();
    on_plane(DataPlane::Mixed, || {
        [link_kinds::VLAN, link_kinds::BOND].into_iter().for_each(link_kinds::check_link_made_by);
    });
}
