//! Tests of planned changes under traffic.

use sidestep_proto::v1::{self, LinkState, Status};
use tonic::Code;

use crate::harness::frames::*;
use crate::harness::*;

fn update(bed: &Testbed, spec: v1::NetworkSpec) -> v1::Network {
    let updated = accepted(
        bed.client.embed(v1::EmbedRequest { update: true, ..request([spec]) }).unwrap().remove(0),
    );
    bed.client.confirmed(updated.name(), TIMEOUT).unwrap()
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn resizing_and_adding_or_removing_links_loses_no_packet() {
    let narrow_direct = SQUARE.replace("to: b, capacity: 1G", "to: b, capacity: 800M");
    let bed = Testbed::up(&narrow_direct, |_| ());
    let (network, _) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.lossless(&network, || {
        assert_eq!(path(&update(&bed, point_to_point("n", "a", "b", "bandwidth: 300M"))), ["a-b"]);
        let rate = if bed.is_ebpf("a") { " 300000," } else { "rate=300000" };
        assert!(bed.rules().iter().any(|rule| rule.contains(rate)));
        let mut wider = point_to_point("n", "a", "b", "bandwidth: 450M");
        assert_eq!(path(&update(&bed, wider.clone())), ["a-c", "b-c"]);

        wider.links.push(v1::VirtualLink { bandwidth_bps: 1_000_000, ..wider.links[0].clone() });
        let grown = update(&bed, wider);
        let added = bed.circuit(&grown, &grown.links[1]).unwrap();
        assert_carries_everything(&added, "the added link");
        update(&bed, point_to_point("n", "a", "b", "bandwidth: 5M"));
        wait_until("the removed link is silent", || added.ping(SILENCE).unwrap().is_none());
    });
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn a_new_tenant_changes_no_rule_and_a_prune_hands_a_port_to_a_network_that_works() {
    let bed = Testbed::up(SQUARE, |_| ());
    let spec = point_to_point("n", "a", "b", "bandwidth: 10M, from_vlan: 5, to_vlan: 5");
    let (network, _) = bed.install(spec.clone());
    let rules = bed.rules();
    bed.lossless(&network, || {
        update(&bed, v1::NetworkSpec { tenant: "acme".into(), description: "text".into(), ..spec });
    });
    assert_eq!(bed.rules(), rules);

    let heir = file("network,from,to,bandwidth,from_vlan,to_vlan\nheir,a,c,10M,5,5");
    bed.sidestep(&["apply", "--prune", "--wait", heir.path().to_str().unwrap()]).text();
    let [heir] = &bed.client.networks().unwrap()[..] else { panic!("n is not released") };
    assert_carries_everything(&bed.circuit(heir, &heir.links[0]).unwrap(), "the heir");
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_drain_moves_primaries_and_bypasses_off_the_link_with_no_loss() {
    let bed = Testbed::up(SQUARE, |_| ());
    let (rider, circuit) = bed.install(point_to_point("rider", "a", "c", "bandwidth: 10M"));
    let (neighbour, _) = bed.install(point_to_point("neighbour", "a", "b", "bandwidth: 10M"));
    assert!(path(&rider) == ["a-c"] && bypass(&neighbour) == ["a-c", "b-c"]);
    bed.lossless(&rider, || {
        assert_eq!(drain(&bed.client, "a-c").unwrap(), LinkState::Drained);
        for name in ["rider", "neighbour"] {
            let network = await_status(&bed.client, name, Status::Protected);
            assert!(
                network.links[0]
                    .hops
                    .iter()
                    .all(|hop| hop.link != "a-c" && !hop.bypass.contains(&"a-c".into()))
            );
        }
        bed.await_cleanup();
    });
    assert!(!bed.uses_link(&circuit, "a-c"));

    drain(&bed.client, "a-b").unwrap();
    let refusal = drain(&bed.client, "b-c").unwrap_err();
    assert_eq!(
        (refusal.code, &*refusal.message),
        (
            Code::FailedPrecondition,
            "b-c: there is no room elsewhere for neighbour: force the drain, or make room"
        )
    );
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn when_a_switch_refuses_a_rule_the_old_path_works_on_and_the_status_says_why() {
    let narrow_direct = SQUARE.replace("to: b, capacity: 1G", "to: b, capacity: 800M");
    let bed = Testbed::up(&narrow_direct, |_| ());
    let (network, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    let bridge = bed.bridge("c").unwrap();
    bed.vsctl(&format!("--id=@t create Flow_Table flow_limit=2 overflow_policy=refuse -- set Bridge {bridge} flow_tables:83=@t")).unwrap();
    bed.lossless(&network, || {
        bed.client
            .embed(v1::EmbedRequest {
                update: true,
                ..request([point_to_point("n", "a", "b", "bandwidth: 450M")])
            })
            .unwrap();
        wait_until("the refusal is reported", || {
            bed.client.network("n").unwrap().reason.starts_with("switch c: flow table full")
        });
        assert_eq!(bed.client.network("n").unwrap().status(), Status::Planned);
    });
    assert!(bed.uses_link(&circuit, "a-b"));
    bed.vsctl(&format!("clear Bridge {bridge} flow_tables")).unwrap();
    bed.client.confirmed("n", TIMEOUT).unwrap();
    wait_until("traffic takes the new path", || !bed.uses_link(&circuit, "a-b"));
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_bypass_that_is_computed_and_not_installed_is_not_shown_as_protected() {
    let bed = Testbed::up(SQUARE, |_| ());
    bed.kill(sidestep_lab::Daemon::Agent("c")).unwrap();
    assert_eq!(
        bypass(&embed(&bed.client, point_to_point("n", "a", "b", "bandwidth: 10M"))),
        ["a-c", "b-c"]
    );
    wait_until("only c is waited for", || {
        bed.client.network("n").unwrap().reason == "switch c has not confirmed"
    });
    assert_eq!(bed.client.network("n").unwrap().status(), Status::Planned);
    bed.start(sidestep_lab::Daemon::Agent("c")).unwrap();
    await_status(&bed.client, "n", Status::Protected);
}
