//! Tests of links that are not plain cables. This machine's kernel may have only the tunnel, so
//! `kernel` runs them all in the virtual machine.

use sidestep_lab::{Cut, Overlay};
use sidestep_proto::v1::{Cabling, Status};

use crate::harness::frames::*;
use crate::harness::*;

/// Each script makes the interfaces l0a and l0b from the cables u1a-u1b and u2a-u2b.
pub(crate) const VLAN: &str =
    "for end in a b; do ip link add l0$end link u1$end type vlan id 7; done";
pub(crate) const BOND: &str = "for end in a b; do
    ip link add l0$end type bond mode balance-xor xmit_hash_policy layer3+4 miimon 100
    for member in u1$end u2$end; do ip link set $member down; ip link set $member master l0$end; done
  done";
/// The far end of the tunnel has its IP stack in the namespace $far.
pub(crate) const TUNNEL: &str = "
  ip link set u1b netns $far; ip -netns $far link set u1b up
  ip address add 192.0.2.101/24 dev u1a; ip -netns $far address add 192.0.2.102/24 dev u1b
  ip link add l0a type vxlan id 7 remote 192.0.2.102 dstport 4789 dev u1a
  ip -netns $far link add l0b type vxlan id 7 remote 192.0.2.101 dstport 4789 dev u1b
  ip -netns $far link set l0b netns $near";

/// Replaces the link a-b, and checks that it carries, is measured, has queues and fails over.
pub(crate) fn check_link_made_by(script: &str) {
    let bed = Testbed::up(TRIANGLE, no_reroute);
    let ends = [("a", "l0a"), ("b", "l0b")];
    let on_bridges = || ends.into_iter().filter(|(switch, _)| !bed.is_ebpf(switch));
    on_bridges().for_each(|(_, port)| _ = bed.vsctl(&format!("del-port {port}")).unwrap());
    bed.sh(&format!(
        "near={} far={}; ip link delete l0a
         for n in 1 2; do
           ip link add u${{n}}a mtu 1700 up type veth peer u${{n}}b mtu 1700; ip link set u${{n}}b up
         done
         {script}
         ip link set l0a mtu 1562 up; ip link set l0b mtu 1562 up",
        bed.namespace(),
        bed.host("c").unwrap().0,
    ));
    for (switch, port) in on_bridges() {
        let bridge = bed.bridge(switch).unwrap();
        bed.vsctl(&format!("add-port {bridge} {port} -- set Interface {port} ofport_request=101"))
            .unwrap();
    }
    wait_until("links asks for a line rate", || {
        bed.sidestep(&["links"]).text().contains("so the link needs a line_rate")
    });
    let mut topology = bed.client.topology().unwrap().topology.unwrap();
    topology.links[0].line_rate_bps = Some(topology.links[0].capacity_bps);
    bed.client.set_topology(topology).unwrap();
    bed.await_cabling("a-b", Cabling::Verified);
    wait_until("the line rate applies", || {
        bed.sh("tc qdisc show dev l0b root").contains("rate 10Gbit")
    });

    let link = "bandwidth: 4M, from_port: 2, to_port: 2";
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", link));
    assert_carries_everything(&circuit, script);
    assert!(bed.uses_link(&circuit, "a-b"));
    let hosts = bed.hosts(["a", "b"], Overlay::None).unwrap();
    assert!(hosts.tcp_rate(std::time::Duration::from_secs(2)).unwrap() > 1e6);
    wait_until("the link is measured", || bed.link_json("a-b")["forward"]["loss"] == 0.0);
    let booked = bed.sh("tc -s class show dev l0a classid 5354:3");
    let sent: u64 =
        booked.split("Sent ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(sent > 250_000, "the tenant's frames miss their queue: {booked}");

    bed.cut("a-b", Cut::Carrier).unwrap();
    await_status(&bed.client, "n", Status::OnBypass);
    await_traffic(&circuit);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_link_may_be_a_tunnel_over_an_ip_network() {
    check_link_made_by(TUNNEL);
}
