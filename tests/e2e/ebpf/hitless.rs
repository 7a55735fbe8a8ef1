//! Tests that a hitless line delivers each frame exactly once, and shows the copy that it has lost.

use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use serde_json::Value;
use sidestep_lab::{Carrier, Circuit, Cut, Daemon, DataPlane, Flood, Overlay, Stream};
use sidestep_proto::v1::{self, Status};

use crate::harness::frames::*;
use crate::harness::*;

/// Five paths join a and z, and share no link.
const FIVE_WAYS: &str = "
nodes: [{name: a}, {name: b}, {name: c}, {name: d}, {name: e}, {name: z}]
links:
  - {from: a, to: z, capacity: 1G}
  - {from: a, to: b, capacity: 1G}
  - {from: a, to: c, capacity: 1G}
  - {from: a, to: d, capacity: 1G}
  - {from: a, to: e, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
  - {from: d, to: e, capacity: 1G}
  - {from: b, to: z, capacity: 1G}
  - {from: c, to: z, capacity: 1G}
  - {from: d, to: z, capacity: 1G}
  - {from: e, to: z, capacity: 1G}
";

/// Returns the network `n`, with one hitless link.
fn line(from: &str, to: &str, link: &str) -> v1::NetworkSpec {
    point_to_point("n", from, to, &format!("protection: hitless, {link}"))
}

/// Starts eBPF switches whose controller repairs a failure soon.
fn repairing(topology: &str) -> Testbed {
    Testbed::up(topology, |options| {
        (options.data_plane, options.bfd_ms) = (DataPlane::Ebpf, Some(50));
        hold_for(200)(options);
    })
}

/// Returns the links of each copy's path.
fn copies(bed: &Testbed) -> [Vec<String>; 2] {
    let route = bed.client.network("n").unwrap().links.remove(0);
    [route.hops, route.second_hops].map(|hops| hops.into_iter().map(|hop| hop.link).collect())
}

/// Returns a counter of the frames that have reached the line's second end, for each copy.
fn counted(bed: &Testbed, counter: &str) -> [u64; 2] {
    let shown: Value = bed.sidestep(&["show", "n", "--json"]).json();
    [0, 1].map(|copy| shown["links"][0]["copies"][copy]["forward"][counter].as_u64().unwrap_or(0))
}

/// Starts a stream on each of two CPUs. A frame is numbered on the CPU that sends it.
fn streams_from_two_cpus(circuit: impl Fn() -> Circuit, per_second: u32) -> [Stream; 2] {
    let this_thread = Pid::from_raw(0);
    let allowed = sched_getaffinity(this_thread).unwrap();
    let mut cpus = (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap());
    let streams = [(); 2].map(|()| {
        let mut only = CpuSet::new();
        only.set(cpus.next().expect("this test needs two CPUs")).unwrap();
        sched_setaffinity(this_thread, &only).unwrap();
        circuit().stream(per_second)
    });
    sched_setaffinity(this_thread, &allowed).unwrap();
    streams
}

/// Sends `frames` from a to c through one fault after another, with the controller and the agents
/// dead. The first copy goes by b. The second goes by d, and takes 20 ms longer.
pub(crate) fn check_each_frame_arrives_once(plane: DataPlane, frames: u64, per_second: u32) {
    require_root();
    let slow = Carrier::new().unwrap();
    slow.set_delay(20).unwrap();
    let (lossy, bed) = Testbed::with_carrier(RING, |options| {
        options.data_plane = plane;
        options.bfd_ms = Some(if plane == DataPlane::Ebpf { 10 } else { 1000 });
        options.nics.insert("d-a".into(), slow.nics.clone());
    });
    ["b-c", "c-d"].into_iter().for_each(|link| bed.prepare_for_filters(link));
    let (network, _) = bed.install(line("a", "c", "bandwidth: 200M, via: [b]"));
    await_status(&bed.client, "n", Status::Protected);
    bed.agents().chain([Daemon::Controller]).for_each(|daemon| bed.kill(daemon).unwrap());

    let circuit = || bed.circuit(&network, &network.links[0]).unwrap();
    let streams = streams_from_two_cpus(circuit, per_second);
    let run_for = |share: u64| streams[0].run_for(frames / 2 / share).unwrap();
    let await_both_copies = || {
        let across = || ["b-c", "c-d"].map(|link| bed.frames_across(link).unwrap());
        wait_until("both paths carry the frames", || {
            let before = across();
            run_for(40);
            across().iter().zip(before).all(|(after, before)| after - before >= frames / 50)
        });
    };
    for fault in [Fault::SilentCut("b-c"), Fault::SilentCut("c-d"), Fault::Looped("b-c")] {
        await_both_copies();
        bed.inject(fault);
        run_for(8);
        bed.undo(fault);
    }
    await_both_copies();
    lossy.set_loss([0.2; 2]).unwrap();
    run_for(3);
    lossy.set_loss([0.0; 2]).unwrap();
    await_both_copies();
    bed.cut_together(&["a-b", "b-c"]).unwrap();
    run_for(8);
    wait_until("all the frames are sent", || streams.iter().all(|it| it.sent() >= frames / 2));

    for tally in streams.map(|stream| stream.finish().unwrap()) {
        println!("{tally:?}");
        assert_eq!((tally.lost, tally.duplicated), (0, 0), "{tally:?}");
        assert!(tally.reordered > frames / 50, "the slower copy should have filled the gaps");
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn with_no_controller_or_agent_a_million_frames_arrive_exactly_once_through_every_fault() {
    check_each_frame_arrives_once(DataPlane::Ebpf, 1_000_000, 15_000);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn three_cuts_in_a_row_lose_nothing_as_each_lost_copy_gets_a_new_path() {
    let bed = repairing(FIVE_WAYS);
    let links = bed.substrate().links().map(|link| &bed.substrate()[link].name);
    links.for_each(|link| bed.prepare_for_filters(link));
    let (network, _) = bed.install(line("a", "z", "bandwidth: 10M"));
    bed.lossless(&network, || {
        for (copy, cut) in [(0, Cut::Silent), (1, Cut::Carrier), (0, Cut::Silent)] {
            let before = copies(&bed);
            let link = before[copy].last().unwrap();
            bed.cut(link, cut).unwrap();
            wait_until("the copy has moved", || !copies(&bed)[copy].contains(link));
            await_status(&bed.client, "n", Status::Protected);
            assert_eq!(copies(&bed)[1 - copy], before[1 - copy]);
        }
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn an_outage_is_reported_although_one_copy_was_repaired_before_the_other_was_found_to_be_cut() {
    // With no BFD, hellos take about two seconds to find each cut.
    let bed = Testbed::up(FIVE_WAYS, |options| options.data_plane = DataPlane::Ebpf);
    let (_, circuit) = bed.install(line("a", "z", "bandwidth: 10M"));
    let ([first, second], stream) = (copies(&bed), circuit.stream(1000));
    [&first[0], &second[0]].into_iter().for_each(|link| bed.prepare_for_filters(link));
    // A cut is dated by the last hello that came back, so some must have done so.
    stream.run_for(1500).unwrap();
    bed.inject(Fault::SilentCut(&first[0]));
    stream.run_for(700).unwrap();
    bed.inject(Fault::SilentCut(&second[0]));
    bed.await_link(&second[0], v1::LinkState::Down);
    await_status(&bed.client, "n", Status::Protected);
    let lost_seconds = stream.finish().unwrap().outage.as_secs_f64();
    wait_until("the outage is reported", || {
        let report = &bed.sidestep(&["availability", "n", "--json"]).json()["networks"][0];
        report["outage_count"] == 1
            && (report["down_seconds"].as_f64().unwrap() - lost_seconds).abs() < 1.0
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_copy_that_cannot_move_yet_is_shown_with_the_risks_and_proofs_of_where_it_is() {
    let bed = repairing(FIVE_WAYS);
    bed.install(line("a", "z", "bandwidth: 10M, via: [b]"));
    let error = bed.sidestep(&["drain", "--switch=b"]).error();
    assert!(error.contains("keeps to `via`"), "{error}");

    bed.kill(Daemon::Agent("z")).unwrap();
    accepted(update(&bed.client, line("a", "z", "bandwidth: 10M, via: [d]")).unwrap());
    let proved = bed.client.telemetry("n").unwrap().links.remove(0).copies;
    assert_eq!(
        Vec::from_iter(proved.iter().map(|it| it.proved_unix_micros.is_some())),
        [false, true]
    );
    bed.cut("a-z", Cut::Carrier).unwrap();
    wait_until("the old path counts", || {
        bed.client.network("n").unwrap().unprotected_links == ["a-b", "b-z"]
    });
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn drains_updates_a_reoptimisation_and_a_restart_of_the_controller_lose_and_repeat_nothing() {
    let bed = repairing(FIVE_WAYS);
    let idle = bed.idle_rules();
    let (network, _) = bed.install(point_to_point("n", "a", "z", "bandwidth: 10M"));
    let change = |spec| {
        accepted(update(&bed.client, spec).unwrap());
        await_status(&bed.client, "n", Status::Protected);
    };
    bed.lossless(&network, || {
        change(line("a", "z", "bandwidth: 10M"));
        change(line("a", "z", "bandwidth: 500M"));
        change(line("a", "z", "bandwidth: 5M, via: [d, e]"));
        assert_eq!(copies(&bed)[0], ["a-d", "d-e", "e-z"]);
        change(line("a", "z", "bandwidth: 5M"));
        let drained = copies(&bed)[1][0].clone();
        bed.sidestep(&["drain", &drained]).text();
        wait_until("the copy has left", || !copies(&bed).concat().contains(&drained));
        await_status(&bed.client, "n", Status::Protected);
        bed.sidestep(&["drain", &drained, "--undo"]).text();
        bed.sidestep(&["reoptimise"]).text();
        wait_until("the paths are short", || copies(&bed).concat().len() == 3);
        bed.restart(Daemon::Controller);
        await_status(&bed.client, "n", Status::Protected);
        change(point_to_point("n", "a", "z", "bandwidth: 10M"));
    });
    bed.client.release("n").unwrap();
    assert_eq!(bed.idle_rules(), idle);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_lost_copy_shows_in_the_status_the_probes_and_the_counters() {
    let bed = Testbed::up(RING, ebpf);
    let (_, circuit) = bed.install(line("a", "c", "bandwidth: 10M, via: [b]"));
    let send = || (0..100).for_each(|_| assert!(circuit.ping(TIMEOUT).unwrap().is_some()));
    send();
    wait_until("both copies are counted", || counted(&bed, "received_frames") == [100, 100]);
    assert_eq!(counted(&bed, "delivered_frames").iter().sum::<u64>(), 100);

    bed.cut("a-b", Cut::Carrier).unwrap();
    await_fault(&bed.client, "n", Status::Unprotected, "the link a-b is down");
    send();
    wait_until("the counts differ", || counted(&bed, "received_frames") == [100, 200]);
    bed.heal("a-b").unwrap();
    await_status(&bed.client, "n", Status::Protected);

    // The links stay up, so only the path's own probes can find this fault.
    bed.inject(Fault::PathsDropped("c-d"));
    await_fault(&bed.client, "n", Status::Unprotected, "the second copy of a hitless line");
    let ping = bed.client.ping("n", 2).unwrap().links.remove(0);
    assert_eq!([ping.path, ping.second_path].map(|echoes| echoes.unwrap().answered), [2, 0]);
    let impact = &bed.sidestep(&["what-if", "--link=a-b", "--json"]).json()["impacts"][0];
    assert_eq!(impact["down"][0], "n", "{impact}");
    assert!(bed.sidestep(&["doctor"]).findings().contains("second copy"));
    bed.cut("a-b", Cut::Carrier).unwrap();
    wait_until("the line is down", || bed.client.network("n").unwrap().status() == Status::Down);
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn a_new_agent_loses_and_repeats_nothing_and_after_a_reboot_the_first_frame_arrives() {
    let bed = Testbed::up(RING, ebpf);
    let (network, circuit) = bed.install(line("a", "c", "bandwidth: 10M"));
    bed.lossless(&network, || {
        for end in ["a", "c"] {
            bed.restart(Daemon::Agent(end));
            // This setting makes the agent fill new maps of rules, as an upgrade may.
            let maps = bed.pinned(end, "maps");
            bed.limit_rules(end, 1000);
            wait_until("the new maps have taken over", || {
                let now = bed.pinned(end, "maps");
                now != maps && now.len() == maps.len()
            });
        }
        await_status(&bed.client, "n", Status::Protected);
    });
    let rules = bed.rules();
    for end in ["a", "c"] {
        bed.kill(Daemon::Agent(end)).unwrap();
        Run(bed.agent(end).arg("--remove").output().unwrap()).text();
        bed.start(Daemon::Agent(end)).unwrap();
        wait_until("the rules are back", || {
            bed.rules().len() == rules.len()
                && bed.client.ping("n", 1).is_ok_and(|mut it| {
                    it.links.remove(0).path.is_some_and(|echoes| echoes.answered == 1)
                })
        });
        assert!(circuit.ping(TIMEOUT).unwrap().is_some(), "after the reboot of {end}");
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn every_kind_of_frame_and_offloaded_tcp_arrive_by_either_copy_through_open_vswitch() {
    let bed = Testbed::up(RING, |options| {
        no_reroute(options);
        options.data_plane = DataPlane::Mixed;
    });
    let (_, circuit) = bed.install(line("a", "c", "bandwidth: 100M, from_port: 2, to_port: 2"));
    let overlays = [Overlay::None, Overlay::Ipv6, Overlay::Vxlan];
    let hosts = overlays.map(|overlay| bed.hosts(["a", "c"], overlay).unwrap());
    for link in ["a-b", "c-d"] {
        bed.cut(link, Cut::Carrier).unwrap();
        assert_carries_everything(&circuit, link);
        for hosts in &hosts {
            let rate = || hosts.tcp_rate(Duration::from_millis(500)).unwrap();
            wait_until("TCP gets half its booking", || rate() > 50e6);
        }
        bed.heal(link).unwrap();
        await_status(&bed.client, "n", Status::Protected);
    }

    let on_ovs = point_to_point("other", "a", "b", "bandwidth: 1M, protection: hitless");
    let rejection = format!("{:?}", bed.client.embed(request([on_ovs])).unwrap());
    assert!(rejection.contains("cannot end on switch b, as"), "{rejection}");
    assert!(rejection.contains("Open vSwitch"), "{rejection}");
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn nothing_that_a_tenant_sends_disturbs_elimination() {
    /// The offset of a byte in the upper half of the VXLAN header's sequence number.
    const NUMBER: usize = 44;
    let bed = Testbed::up(RING, ebpf);
    let (network, own) = bed.install(line("a", "c", "bandwidth: 20M, via: [b]"));
    let link = "bandwidth: 5M, protection: hitless";
    let (_, neighbour) = bed.install(point_to_point("neighbour", "a", "c", link));

    // The tenants know what the line's frames look like on the wire, and send some with later numbers.
    let (tap, sample) = (bed.tap("a-b").unwrap(), frame(&format!("{ADDRESSES} {IPV4}"), 100));
    assert!(own.carries(&sample, TIMEOUT).unwrap());
    let mut tapped = std::iter::from_fn(|| tap.receive(TIMEOUT).unwrap()).take(1000);
    let mut forged = tapped.find(|frame| frame.ends_with(&sample[12..])).unwrap();
    bed.lossless(&network, || {
        let _flood = Flood::start(neighbour.ends[0].clone(), 100_000_000, 10);
        for _ in 0..500 {
            forged[NUMBER] = forged[NUMBER].wrapping_add(1);
            let disguised = [&sample[..12], &forged[12..]].concat();
            for host in [&own, &neighbour].into_iter().flat_map(|circuit| &circuit.ends) {
                host.send(&forged).and_then(|()| host.send(&disguised)).unwrap();
                host.on_vlan(None).send(&forged).unwrap();
            }
            // A frame that is the same as an earlier one is no duplicate.
            assert!(own.carries(&sample, TIMEOUT).unwrap());
        }
    });

    // A tenant that exceeds its own booking loses frames to its policer, and gets none twice.
    let stream = bed.circuit(&network, &network.links[0]).unwrap().stream(1000);
    let flood = Flood::start(own.ends[0].clone(), 200_000_000, 10);
    stream.run_for(1000).unwrap();
    drop(flood);
    assert_eq!(stream.finish().unwrap().duplicated, 0);
    wait_until("the copies agree", || {
        let [first, second] = counted(&bed, "received_frames");
        first > 2000
            && first == second
            && first == counted(&bed, "delivered_frames").iter().sum::<u64>()
    });
    assert_eq!(counted(&bed, "late_frames"), [0, 0]);
}
