//! Tests that the controller learns the topology from the agents alone.

use sidestep_lab::{Cut, Daemon};
use sidestep_proto::v1::{Cabling, Status};

use crate::harness::frames::*;
use crate::harness::*;

/// Replaces the lab's agents, which have no switch names, with agents that have them.
fn named_agents(bed: &Testbed) -> Vec<KillOnDrop> {
    bed.agents().for_each(|agent| bed.kill(agent).unwrap());
    let switches = bed.substrate().topology().nodes.iter();
    let args = ["--server", &bed.server(), "--wait-to-restore-ms=10"];
    switches.map(|node| KillOnDrop(bed.agent(&node.name).args(args).spawn().unwrap())).collect()
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn an_empty_controller_adopts_what_the_agents_find_and_protects_a_network_on_it() {
    let bed = Testbed::up(TRIANGLE, |options| {
        no_reroute(options);
        options.discover = true;
        options.controller_args.push("--discover".into());
    });
    wait_until("the topology is adopted", || {
        let known = bed.client.topology().unwrap();
        known.links.iter().filter(|link| link.cabling() == Cabling::Verified).count() == 3
    });
    let [a, b] = [("a", 1), ("b", 2)]
        .map(|(name, id)| if bed.is_ebpf(name) { name.to_owned() } else { format!("'{id:016x}'") });
    embed(&bed.client, point_to_point("n", &a, &b, "bandwidth: 10M, from_port: 1, to_port: 1"));
    await_status(&bed.client, "n", Status::Protected);
    let circuit =
        sidestep_lab::Circuit { ends: ["a", "b"].map(|at| bed.endpoint(at, "1").unwrap()) };
    assert_carries_everything(&circuit, "on what was found");

    // Discovery frames are sent on a free port, and not on a tenant's.
    let free = bed.endpoint("c", "1").unwrap();
    circuit.ends.iter().for_each(|end| _ = arrivals(end));
    arrivals(&free);
    let mut heard = 0;
    wait_until("greetings go on", || {
        heard += arrivals(&free).len();
        heard >= 2
    });
    circuit.ends.iter().for_each(|end| assert_eq!(arrivals(end), [[0; 0]; 0]));

    let before = bed.client.topology().unwrap().topology;
    bed.cut("a-b", Cut::Carrier).unwrap();
    await_status(&bed.client, "n", Status::OnBypass);
    await_traffic(&circuit);
    assert_eq!(bed.client.topology().unwrap().topology, before);

    bed.sh("ip link add new1 mtu 1600 up type veth peer new2 mtu 1600; ip link set new2 up");
    bed.add_port("a", "new1");
    bed.add_port("b", "new2");
    wait_until("a new cable is adopted", || bed.client.topology().unwrap().links.len() == 4);
    // The controller logs the change once it has been made.
    wait_until("the adoption is logged", || {
        bed.log(Daemon::Controller).unwrap().contains("add a link from port new1 of")
    });
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn discover_prints_a_file_that_the_controller_takes_and_leaves_nothing_behind() {
    let bed = Testbed::up(SQUARE, |options| options.discover = true);
    let _agents = named_agents(&bed);
    // This adds a cable with no speed, and one that loses every frame that `lame1` sends.
    bed.sh("ip link add lame1 up type veth peer lame2; ip link set lame2 up
            nft 'table netdev t { chain c { type filter hook egress device lame1 priority 0; policy drop; }; }'");
    bed.vsctl(
        "add-port s1 lame1 -- add-port s3 lame2
         -- add-port s1 a-name-of-over-15-bytes -- set Interface a-name-of-over-15-bytes type=patch options:peer=back
         -- add-port s3 back -- set Interface back type=patch options:peer=a-name-of-over-15-bytes",
    )
    .unwrap();
    let error = bed.sidestep(&["discover"]).error();
    assert!(
        error.contains("port lame2 of d to port lame1 of b, as no hello crosses back"),
        "{error}"
    );
    assert!(error.contains("between b and d give no speed: use --default-capacity"), "{error}");

    let printed = bed.sidestep(&["discover", "--default-capacity", "1G"]).text();
    let found = topology(&printed);
    let links = found.links.iter().map(|link| {
        format!(
            "{}:{} {}:{} {}",
            link.from,
            link.from_port,
            link.to,
            link.to_port,
            link.capacity_bps / 1_000_000_000
        )
    });
    let expected = [
        "a:l0a b:l0b 10",
        "a:l3a d:l3b 10",
        "a:l4a c:l4b 10",
        "b:a-name-of-over-15-bytes d:back 1",
        "b:l1a c:l1b 10",
        "c:l2a d:l2b 10",
    ];
    assert_eq!(std::collections::BTreeSet::from_iter(links), expected.map(String::from).into());
    assert_eq!(bed.client.topology().unwrap().links, []);

    bed.sidestep(&["set-topology", file(&printed).path().to_str().unwrap()]).text();
    let (_, circuit) =
        bed.install(point_to_point("n", "a", "c", "bandwidth: 10M, from_port: 1, to_port: 1"));
    await_status(&bed.client, "n", Status::Protected);
    await_traffic(&circuit);
    wait_until("its flows are gone", || {
        !bed.rules().iter().any(|rule| rule.contains("nw_dst=192.0.2.8"))
    });
}
