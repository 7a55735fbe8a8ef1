//! Tests that a tenant gets its booking, no more than that, and no less on a full link.

use std::time::{Duration, Instant};

use sidestep_lab::{Carrier, Circuit, Cut, Daemon, Flood, Options, Overlay};
use sidestep_proto::v1;

use crate::harness::*;

/// A triangle whose link a-b carries only 20M, and protects a-c together with b-c.
const SLOW_LINE: &str = "
nodes: [{name: a}, {name: b}, {name: c}]
links:
  - {from: a, to: b, capacity: 20M, line_rate: 20M}
  - {from: a, to: c, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
";
const WHOLE_PORTS: &str = "from_port: 2, to_port: 2";

impl Testbed {
    /// Brings a lab up with a carrier's equipment in the link a-b.
    pub(crate) fn with_carrier(
        topology: &str,
        adjust: impl FnOnce(&mut Options),
    ) -> (Carrier, Self) {
        require_root();
        let carrier = Carrier::new().unwrap();
        let bed = Self::up(topology, |options| {
            options.nics.insert("a-b".into(), carrier.nics.clone());
            adjust(options);
        });
        (carrier, bed)
    }

    /// Returns a link's entry in `links --json`.
    pub(crate) fn link_json(&self, link: &str) -> serde_json::Value {
        let all = self.sidestep(&["links", "--json"]).json();
        all["links"].as_array().unwrap().iter().find(|it| it["name"] == link).unwrap().clone()
    }

    pub(crate) fn await_guarantee(&self, link: &str, is_guaranteed: bool) {
        wait_until("the queues are known", || self.link_json(link)["guaranteed"] == is_guaranteed);
    }

    fn root_qdisc(&self, interface: &str) -> String {
        // The pipe leaves out a counter that `htb` shows among its settings.
        self.sh(&format!("tc qdisc show dev {interface} root | sed 's/direct_packets.*//'"))
    }

    /// Waits until the switches have this many shapers in all.
    pub(crate) fn await_shapers(&self, count: usize) {
        wait_until("the shapers are in place", || {
            self.sh("tc qdisc show").lines().filter(|it| it.contains("parent 1:")).count() == count
        });
    }

    fn policed_frames(&self, network: &str) -> u64 {
        let shown = self.sidestep(&["show", network, "--json"]).json();
        shown["links"][0]["counters"]["forward"]["policed_frames"].as_u64().unwrap()
    }
}

/// Returns how many frames of a flood's size arrive before the circuit falls silent.
fn large_arrivals(circuit: &Circuit) -> usize {
    let frames =
        std::iter::from_fn(|| circuit.ends[1].receive(Duration::from_millis(500)).unwrap());
    frames.filter(|frame| frame.len() == Flood::FRAME_BYTES).count()
}

pub(crate) fn one_connection_or_four_get_most_of_the_booking(bed: &Testbed) {
    bed.install(point_to_point("n", "a", "b", &format!("bandwidth: 10M, {WHOLE_PORTS}")));
    bed.await_shapers(2);
    let hosts = bed.hosts(["a", "b"], Overlay::None).unwrap();
    for connections in [1, 4] {
        let share = hosts.tcp_rate_of(connections, Duration::from_secs(5)).unwrap() / 10e6;
        eprintln!("{connections} connections get {share:.3} of the booking");
        assert!((0.85..1.0).contains(&share), "{connections} connections got {share}");
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn tcp_gets_its_booking_on_ebpf() {
    one_connection_or_four_get_most_of_the_booking(&Testbed::up(TRIANGLE, ebpf));
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_flood_gets_its_booking_and_its_burst_and_the_rest_is_counted() {
    let bed = Testbed::up(TRIANGLE, |_| ());
    let link = format!("bandwidth: 2M, burst: 40k, {WHOLE_PORTS}");
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", &link));
    if bed.is_ebpf("a") || bed.datapath() == sidestep_lab::Datapath::Kernel {
        bed.await_shapers(2);
    }
    let (received, seconds) = std::thread::scope(|scope| {
        let received = scope.spawn(|| large_arrivals(&circuit));
        let (start, flood) =
            (Instant::now(), Flood::start(circuit.ends[0].clone(), 8_000_000, 100));
        wait_until("drops are counted", || bed.policed_frames("n") >= 1000);
        drop(flood);
        let seconds = start.elapsed().as_secs_f64();
        (received.join().unwrap(), seconds)
    });
    let (bytes, booked) = ((received * (Flood::FRAME_BYTES + 50)) as f64, 250_000.0 * seconds);
    assert!((0.85 * booked..=booked + 42_000.0).contains(&bytes), "{bytes} of {booked} bytes");
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_burst_arrives_whole_if_the_virtual_link_allows_it_even_as_its_path_moves() {
    let bed = Testbed::up(TRIANGLE, |options| options.data_plane = sidestep_lab::DataPlane::Ebpf);
    let spec =
        |burst| point_to_point("n", "a", "b", &format!("bandwidth: 4M, {WHOLE_PORTS}{burst}"));
    let (_, circuit) = bed.install(spec(""));
    bed.await_shapers(2);
    let send = |during: &dyn Fn()| {
        std::thread::scope(|scope| {
            let received = scope.spawn(|| large_arrivals(&circuit));
            (0..1000).for_each(|_| circuit.ends[0].send(&[2; Flood::FRAME_BYTES]).unwrap());
            during();
            received.join().unwrap()
        })
    };
    // Netfilter sees whatever the programs leave to the switch's own stack.
    bed.sh("nft 'table netdev leaks { chain in { type filter hook ingress device h0p2 priority 0; counter; }; }'");
    assert!((80..200).contains(&send(&|| ())));
    assert!(bed.sh("nft list table netdev leaks").contains("packets 0 "));
    accepted(update(&bed.client, spec(", burst: 2M")).unwrap());
    wait_until("the queue has grown", || bed.sh("tc -raw qdisc show").contains("limit 18"));
    assert_eq!(send(&|| bed.restart(Daemon::Agent("a"))), 1000);
    assert_eq!(send(&|| _ = drain(&bed.client, "a-b").unwrap()), 1000);
}

pub(crate) fn a_booking_holds_on_a_full_link() {
    let (carrier, bed) = Testbed::with_carrier(SLOW_LINE, no_reroute);
    carrier.set_rate(20_000_000).unwrap();
    let on_the_line = |name, link: &str| {
        let link = format!("{link}, protection: none, avoid: [c]");
        bed.install(point_to_point(name, "a", "b", &link)).1
    };
    let gold = on_the_line("gold", "bandwidth: 4M");
    let neighbour = on_the_line("neighbour", &format!("bandwidth: 10M, {WHOLE_PORTS}"));
    let (_, diverted) = bed.install(point_to_point("diverted", "a", "c", "bandwidth: 4M"));
    bed.await_guarantee("a-b", true);
    bed.await_shapers(6);

    let own_port = bed.endpoint_beside_switches("l0a").unwrap();
    let _floods = [
        Flood::start(own_port, 30_000_000, 100),
        Flood::start(neighbour.ends[0].clone(), 9_500_000, 10),
        Flood::start(diverted.ends[0].clone(), 6_000_000, 100),
    ];
    let stream = gold.stream(500);
    stream.run_for(1500).unwrap();
    bed.cut("a-c", Cut::Carrier).unwrap();
    stream.run_for(2000).unwrap();
    let lost = stream.finish().unwrap().lost;
    assert_eq!(lost, 0, "{}{}", carrier.queues().unwrap(), bed.sh("tc -s qdisc show"));

    let classes = bed.sh("tc -s class show dev l0a classid 5354:4");
    let sent: u64 =
        classes.split("Sent ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap();
    assert!(sent > 1_000_000, "other traffic is starved: {classes}");
    let after = bed.link_json("a-b");
    assert!(after["degraded"].is_null() && after["queue_drops"]["booked"] == 0, "{after}");
    assert_eq!(after["forward"]["loss"], 0.0, "{after}");
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_booking_holds_against_the_machine_a_bursty_neighbour_and_diverted_traffic_on_ebpf() {
    on_plane(sidestep_lab::DataPlane::Ebpf, a_booking_holds_on_a_full_link);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn an_operators_qdisc_stays_and_sidesteps_own_come_back_and_can_be_removed() {
    let bed = Testbed::up(TRIANGLE, no_reroute);
    let (network, _) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.await_guarantee("a-b", true);
    bed.sh("tc qdisc replace dev l0a parent 5354:4 handle 8: pfifo");
    bed.restart(Daemon::Agent("a"));
    bed.await_guarantee("a-b", false);
    assert!(bed.sh("tc qdisc show dev l0a").contains("pfifo 8:"));
    for qdisc in ["tbf rate 1gbit burst 100k latency 5ms", "handle 7: htb"] {
        bed.sh(&format!("tc qdisc replace dev l0a root {qdisc}"));
        let (own, kind) =
            (bed.root_qdisc("l0a"), qdisc.split(' ').find(|it| it.len() == 3).unwrap());
        let reason = format!("l0a has a {kind} qdisc that is not Sidestep's");
        wait_until("links says why", || bed.sidestep(&["links"]).text().contains(&reason));
        bed.restart(Daemon::Agent("a"));
        wait_until("doctor says why", || {
            String::from_utf8(bed.sidestep(&["doctor"]).0.stdout).unwrap().contains(&reason)
        });
        bed.await_guarantee("a-b", false);
        assert_eq!(bed.root_qdisc("l0a"), own);
    }

    bed.sh("tc qdisc delete dev l0a root");
    bed.lossless(&network, || bed.await_guarantee("a-b", true));
    bed.sh("tc qdisc replace dev l1a root handle 7: htb");
    bed.kill(Daemon::Agent("a")).unwrap();
    Run(bed.agent("a").arg("--remove").output().unwrap()).text();
    let kinds =
        ["l0a", "l1a", "l0b"].map(|end| bed.root_qdisc(end).split(' ').nth(1).unwrap().to_owned());
    assert_eq!(kinds, ["noqueue", "htb", "tbf"]);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn queues_can_be_turned_off_and_a_new_line_rate_loses_no_frame() {
    let bed = Testbed::up(SLOW_LINE, ebpf);
    let (network, _) = bed.install(point_to_point("n", "a", "b", "bandwidth: 2M"));
    bed.await_guarantee("a-b", true);
    assert!(bed.root_qdisc("l0a").contains("rate 20Mbit"));
    bed.lossless(&network, || {
        let mut topology: v1::Topology = bed.client.topology().unwrap().topology.unwrap();
        topology.links[0].line_rate_bps = Some(50_000_000);
        bed.client.set_topology(topology).unwrap();
        wait_until("the rate changes", || bed.root_qdisc("l0a").contains("rate 50Mbit"));
    });
    bed.reconfigure("a", |text| format!("{text}no-queues = true\n"));
    wait_until("the queues are gone", || bed.root_qdisc("l0a").contains("noqueue"));
    wait_until("links says why", || bed.sidestep(&["links"]).text().contains("--no-queues"));
}
