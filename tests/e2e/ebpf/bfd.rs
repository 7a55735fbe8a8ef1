//! BFD that the kernel runs.

use nix::sys::signal::Signal;
use sidestep_lab::{Cut, Daemon, DataPlane};
use sidestep_proto::v1::{LinkState, Status};

use super::ebpf;
use crate::harness::frames::*;
use crate::harness::*;

fn with_bfd(plane: DataPlane) -> Option<Testbed> {
    Testbed::up(TRIANGLE, |options| {
        no_reroute(options);
        (options.data_plane, options.bfd_ms) = (plane, Some(100));
    })
}

/// Waits until a has sent this many more BFD packets to b, and returns the states that they give.
fn states_sent(bed: &Testbed, count: usize) -> Vec<u8> {
    let tap = bed.tap("a-b").unwrap();
    let frames =
        std::iter::from_fn(|| Some(tap.receive(PATIENCE).unwrap().expect("a frame comes")));
    let packets = frames.take(100_000).filter(|frame| frame.starts_with(&[0, 0x23, 0x20]));
    packets.take(count).map(|packet| packet[43] >> 6).collect()
}

#[test]
fn with_every_agent_dead_a_silent_cut_is_survived_and_so_is_one_that_goes_one_way() {
    for plane in [DataPlane::Ebpf, DataPlane::Mixed] {
        let Some(bed) = with_bfd(plane) else { return };
        let (_, circuit) = bed.install(wire("n", "a", "b", "bandwidth: 10M"));
        bed.agents().chain([Daemon::Controller]).for_each(|daemon| bed.kill(daemon).unwrap());
        for fault in [Fault::SilentCut("a-b"), Fault::OneWayCut("a-b")] {
            wait_until("the session is up", || states_sent(&bed, 10) == [3; 10]);
            wait_until("traffic is on the link", || bed.rides_on(&circuit, "a-b"));
            bed.inject(fault);
            assert_carries_everything(&circuit, &format!("{plane}, after {fault:?}"));
            assert!(bed.rides_on(&circuit, "b-c"));
            bed.mend(fault);
        }
    }
}

#[test]
fn a_stalled_agent_raises_no_alarm_at_an_open_vswitch_neighbour() {
    let Some(bed) = with_bfd(DataPlane::Mixed) else { return };
    let (network, _) = bed.install(wire("n", "a", "b", "bandwidth: 10M"));
    bed.signal(Daemon::Agent("a"), Signal::SIGSTOP);
    bed.lossless(&network, || assert_eq!(states_sent(&bed, 20).len(), 20));
    wait_until("the neighbour has the session up", || {
        bed.vsctl("get Interface l0b bfd_status:state").unwrap().trim() == "up"
    });
    bed.signal(Daemon::Agent("a"), Signal::SIGCONT);
}

#[test]
fn when_the_link_and_its_bypass_both_seem_dead_traffic_goes_on() {
    let Some(bed) = with_bfd(DataPlane::Ebpf) else { return };
    let (network, _) = bed.install(wire("n", "a", "b", "bandwidth: 10M"));
    let links = ["a-b", "a-c", "b-c"];
    links.into_iter().for_each(|link| bed.prepare_for_filters(link));
    bed.lossless(&network, || {
        links.into_iter().for_each(|link| bed.inject(Fault::BfdDropped(link)));
        // The idle links fail, and the busy one is kept up by its traffic.
        ["a-c", "b-c"].into_iter().for_each(|link| bed.await_link(link, LinkState::Down));
    });
    bed.await_link("a-b", LinkState::Down);
    bed.lossless(&network, || ());
}

#[test]
fn a_neighbour_with_no_bfd_or_one_that_switches_it_off_is_no_failure() {
    let Some(bed) = with_bfd(DataPlane::Ebpf) else { return };
    let (network, circuit) = bed.install(wire("n", "a", "b", "bandwidth: 10M"));
    bed.lossless(&network, || {
        bed.reconfigure("b", |text| text.replace("bfd-ms = 100", "bfd-ms = 0"));
        wait_until("doctor warns", || {
            let found = bed.sidestep(&["doctor"]).0.stdout;
            String::from_utf8(found).unwrap().contains("there is no BFD on l0a,")
        });
    });
    await_status(&bed.client, "n", Status::Protected);
    wait_until("traffic is on the link", || bed.rides_on(&circuit, "a-b"));
    bed.reconfigure("b", |text| text.replace("bfd-ms = 0", "bfd-ms = 20"));
    wait_until("the session is up again", || states_sent(&bed, 3) == [3; 3]);
    bed.cut("a-b", Cut::Silent).unwrap();
    await_status(&bed.client, "n", Status::OnBypass);
}

#[test]
fn a_lost_token_is_replaced_with_no_agent_and_a_lost_bucket_or_loop_by_the_agent() {
    let Some(bed) = Testbed::up(TRIANGLE, |options| {
        ebpf(options);
        options.bfd_ms = Some(100);
    }) else {
        return;
    };
    let clocks = bed.sh("ls /sys/class/net | grep -- -c$");
    let clocks: Vec<_> = clocks.lines().collect();
    let buckets = || bed.sh("tc qdisc show").matches("qdisc tbf").count();
    let tokens = || bed.sh("tc -s qdisc show").matches("b 1p requeues").count();
    assert_eq!((clocks.len(), buckets()), (3, 3));
    bed.sh(&format!("tc qdisc del dev {} root; ip link del {}", clocks[0], clocks[1]));
    wait_until("all is put back", || buckets() == 3 && tokens() == 3);
    bed.await_links().unwrap();

    bed.agents().for_each(|agent| bed.kill(agent).unwrap());
    // That empties the queue.
    bed.sh(&format!("ip link set {0} down; ip link set {0} up", clocks[2]));
    wait_until("each clock has a token", || tokens() == 3);
}
