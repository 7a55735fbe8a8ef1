//! Tests of the BFD that the eBPF programs run in the kernel.

use nix::sys::signal::Signal;
use sidestep_lab::{Cut, Daemon, DataPlane};
use sidestep_proto::v1::{LinkState, Status};

use crate::harness::frames::*;
use crate::harness::*;
use crate::packets::liveness;

fn with_bfd(plane: DataPlane) -> Testbed {
    liveness::with_bfd(TRIANGLE, plane)
}

/// Waits until switch a has sent this many more BFD packets to b, and returns the session states in
/// them.
fn states_sent(bed: &Testbed, count: usize) -> Vec<u8> {
    liveness::bfd_states(&bed.tap("a-b").unwrap()).take(count).collect()
}

fn set_interval(bed: &Testbed, switch: &str, interval_ms: u32) {
    bed.reconfigure(switch, |text| {
        let others = text.lines().filter(|line| !line.starts_with("bfd-ms"));
        format!("{}\nbfd-ms = {interval_ms}\n", Vec::from_iter(others).join("\n"))
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn with_every_agent_dead_a_silent_cut_is_survived_and_so_is_one_that_goes_one_way() {
    for plane in [DataPlane::Ebpf, DataPlane::Mixed] {
        let bed = with_bfd(plane);
        let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
        bed.agents().chain([Daemon::Controller]).for_each(|daemon| bed.kill(daemon).unwrap());
        for fault in [Fault::SilentCut("a-b"), Fault::OneWayCut("a-b")] {
            wait_until("the session is up", || states_sent(&bed, 10) == [3; 10]);
            wait_until("traffic is on the link", || bed.uses_link(&circuit, "a-b"));
            bed.inject(fault);
            assert_carries_everything(&circuit, &format!("{plane}, after {fault:?}"));
            assert!(bed.uses_link(&circuit, "b-c"));
            bed.undo(fault);
        }
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_stalled_agent_raises_no_alarm_at_an_open_vswitch_neighbour() {
    let bed = with_bfd(DataPlane::Mixed);
    let (network, _) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.signal(Daemon::Agent("a"), Signal::SIGSTOP);
    bed.lossless(&network, || assert_eq!(states_sent(&bed, 20).len(), 20));
    wait_until("the neighbour has the session up", || {
        bed.vsctl("get Interface l0b bfd_status:state").unwrap().trim() == "up"
    });
    bed.signal(Daemon::Agent("a"), Signal::SIGCONT);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn an_agent_hears_of_a_failure_that_is_over_before_it_next_reads_the_session() {
    let bed = with_bfd(DataPlane::Ebpf);
    let has_seen_failure =
        |switch, port| bed.log(Daemon::Agent(switch)).unwrap().contains(&format!("{port} is down"));
    wait_until("the session is up", || states_sent(&bed, 3) == [3; 3]);
    bed.signal(Daemon::Agent("a"), Signal::SIGSTOP);
    bed.inject(Fault::SilentCut("a-b"));
    wait_until("b sees the failure", || has_seen_failure("b", "l0b"));
    bed.undo(Fault::SilentCut("a-b"));
    wait_until("the session is up again", || states_sent(&bed, 3) == [3; 3]);
    bed.signal(Daemon::Agent("a"), Signal::SIGCONT);
    wait_until("a hears of the failure", || has_seen_failure("a", "l0a"));
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn when_the_link_and_its_bypass_both_seem_dead_traffic_goes_on() {
    let bed = with_bfd(DataPlane::Ebpf);
    let (network, _) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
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
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_neighbour_with_no_bfd_or_one_that_switches_it_off_is_no_failure() {
    let bed = with_bfd(DataPlane::Ebpf);
    let (network, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    bed.lossless(&network, || {
        bed.reconfigure("b", |text| text.replace("bfd-ms = 100", "bfd-ms = 0"));
        wait_until("doctor warns", || {
            let found = bed.sidestep(&["doctor"]).0.stdout;
            String::from_utf8(found).unwrap().contains("there is no BFD on l0a,")
        });
    });
    await_status(&bed.client, "n", Status::Protected);
    wait_until("traffic is on the link", || bed.uses_link(&circuit, "a-b"));
    bed.reconfigure("b", |text| text.replace("bfd-ms = 0", "bfd-ms = 20"));
    wait_until("the session is up again", || states_sent(&bed, 3) == [3; 3]);
    bed.cut("a-b", Cut::Silent).unwrap();
    await_status(&bed.client, "n", Status::OnBypass);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn with_no_agent_a_switch_leaves_a_looped_link_whose_far_end_runs_no_bfd() {
    let bed = with_bfd(DataPlane::Ebpf);
    let (_, circuit) = bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    set_interval(&bed, "b", 0);
    wait_until("a knows", || {
        bed.log(Daemon::Agent("a")).unwrap().contains("BFD on l0a is off at the far end")
    });
    bed.agents().for_each(|agent| bed.kill(agent).unwrap());
    bed.inject(Fault::Looped("a-b"));
    circuit.stream(500).run_for(20).unwrap();
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_link_returns_whatever_its_far_end_changed_while_it_was_cut() {
    let bed = with_bfd(DataPlane::Ebpf);
    for (interval_ms, reboots) in [(0, false), (50, true), (0, true)] {
        bed.cut("a-b", Cut::Silent).unwrap();
        bed.await_link("a-b", LinkState::Down);
        if reboots {
            bed.kill(Daemon::Agent("b")).unwrap();
            Run(bed.agent("b").arg("--remove").output().unwrap()).text();
        }
        set_interval(&bed, "b", interval_ms);
        bed.heal("a-b").unwrap();
        bed.await_links().unwrap();
        if interval_ms > 0 {
            wait_until("the session is up", || states_sent(&bed, 3) == [3; 3]);
        }
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_session_stays_up_as_an_interval_changes_and_both_ends_keep_the_agreed_one() {
    let bed = with_bfd(DataPlane::Ebpf);
    let tap = bed.tap("a-b").unwrap();
    for interval_ms in [1000, 132] {
        set_interval(&bed, "b", interval_ms);
        let asked = (interval_ms * 1000).to_be_bytes();
        let back = bed.endpoint_beside_switches("l0a").unwrap();
        wait_until("b asks for the new interval", || {
            back.receive(TIMEOUT).unwrap().is_some_and(|it| it.get(58..62) == Some(&asked))
        });
    }
    // Both ends are to send every 132 ms. An end that sent on every second tick of its own 100 ms
    // would send a third fewer packets, and one that sent on every tick a third more.
    let [from_a, from_b, pace] =
        ["l0b", "l0a", "l0a"].map(|end| bed.endpoint_beside_switches(end).unwrap());
    assert_eq!(liveness::bfd_states(&pace).take(40).count(), 40);
    let flags_seen = |tap: &sidestep_lab::Endpoint| {
        let frames = std::iter::from_fn(|| tap.receive(std::time::Duration::ZERO).unwrap());
        Vec::from_iter(frames.filter(|it| it.starts_with(&[0, 0x23])).map(|it| it[43]))
    };
    const FINAL: u8 = 0x10;
    let [by_a, by_b] =
        [from_a, from_b].map(|tap| flags_seen(&tap).iter().filter(|&it| it & FINAL == 0).count());
    assert!((80..=115).contains(&(100 * by_a / by_b)), "a sent {by_a} packets, and b {by_b}");
    assert!(flags_seen(&tap).iter().all(|flags| flags >> 6 == 3), "the session went down");
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_lost_token_is_replaced_with_no_agent_and_a_lost_bucket_or_loop_by_the_agent() {
    let bed = Testbed::up(TRIANGLE, |options| {
        ebpf(options);
        options.bfd_ms = Some(100);
    });
    let clocks = bed.sh("ls /sys/class/net | grep -- -c$");
    let clocks: Vec<_> = clocks.lines().collect();
    let show = "for clock in $(ls /sys/class/net | grep -- -c$); do tc -s qdisc show dev $clock || true; done";
    let buckets = || bed.sh(show).matches("qdisc tbf").count();
    let tokens = || bed.sh(show).matches("b 1p requeues").count();
    assert_eq!((clocks.len(), buckets()), (3, 3));
    bed.sh(&format!("tc qdisc del dev {} root; ip link del {}", clocks[0], clocks[1]));
    wait_until("the buckets and tokens are restored", || buckets() == 3 && tokens() == 3);
    bed.await_links().unwrap();

    bed.agents().for_each(|agent| bed.kill(agent).unwrap());
    // Setting the interface down empties its queue.
    bed.sh(&format!("ip link set {0} down; ip link set {0} up", clocks[2]));
    wait_until("each clock has a token", || tokens() == 3);
}
