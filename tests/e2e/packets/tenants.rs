//! What one tenant can and cannot do to another, and what it leaves behind.

use std::time::Instant;

use sidestep_lab::{Cut, Endpoint};
use sidestep_proto::v1;

use crate::harness::frames::*;
use crate::harness::*;

/// The tests' own frames among those that have come, leaving out the hosts' IPv6 chatter.
fn drain(endpoint: &Endpoint) -> Vec<Vec<u8>> {
    let frames = std::iter::from_fn(|| endpoint.receive(SILENCE).unwrap());
    frames.filter(|frame| !frame.starts_with(&[0x33, 0x33])).collect()
}

#[test]
fn no_frame_crosses_into_another_virtual_link_even_with_its_labels_and_addresses() {
    let Some(bed) = Testbed::up(SQUARE, no_reroute) else { return };
    let (_, victim) =
        bed.install(wire("victim", "a", "b", "bandwidth: 10M, from_vlan: 10, to_vlan: 10"));
    let (_, whole) =
        bed.install(wire("whole", "a", "b", "bandwidth: 100M, from_port: 2, to_port: 2"));
    let (_, tagged) =
        bed.install(wire("tagged", "c", "b", "bandwidth: 100M, from_vlan: 10, to_vlan: 20"));
    let untagged = bed.endpoint("a", "1").unwrap();

    // Frames just like those between the switches, for every label and owner in use.
    let rules = bed.rules().join("\n");
    let numbers = rules
        .split("mpls_label=")
        .skip(1)
        .map(|rest| rest.split([',', ' ']).next().unwrap().parse().unwrap());
    let labels: std::collections::BTreeSet<u32> = numbers.collect();
    assert!(
        labels.len() >= 6
            && rules.contains("dl_src=02:00:00:00:00:01")
            && rules.contains("dl_dst=02:53:53:00:00:00")
    );
    let mut forged: Vec<_> = every_kind().into_iter().map(|(_, frame)| frame).collect();
    forged.push(frame("020000000002 020000000001 8100 000a 0800", 64));
    for (owner, &label) in (1..=3).flat_map(|owner| labels.iter().map(move |label| (owner, label)))
    {
        let addresses = format!("025353000000 02000000000{owner}");
        forged.extend([labelled(&addresses, &[label], 80), labelled(&addresses, &[label, 16], 80)]);
    }

    for cut in [false, true] {
        if cut {
            bed.cut("a-b", Cut::Carrier).unwrap();
        }
        [&victim, &whole, &tagged].into_iter().for_each(await_traffic);
        for (sender, own_end) in [(&whole, ("b", "2")), (&tagged, ("b", "1"))] {
            let places =
                ["a", "b", "c", "d"].into_iter().flat_map(|switch| [(switch, "1"), (switch, "2")]);
            let watchers: Vec<_> =
                places.map(|place| (place, bed.endpoint(place.0, place.1).unwrap())).collect();
            for frame in &forged {
                assert!(sender.carries(frame, PATIENCE).unwrap());
                // On no VLAN, the access port belongs to nobody.
                if frame[12..16] != [0x81, 0, 0, 10] {
                    untagged.send(frame).unwrap();
                }
            }
            std::thread::scope(|scope| {
                for (place, watcher) in &watchers {
                    let expected = if *place == own_end { forged.len() } else { 0 };
                    scope.spawn(move || {
                        assert_eq!(drain(watcher).len(), expected, "frames at {place:?}")
                    });
                }
            });
            assert_eq!(drain(&victim.ends[1]), [] as [Vec<u8>; 0]);
        }
    }
}

#[test]
fn a_sender_above_its_bandwidth_is_policed_and_its_neighbour_is_not() {
    let Some(bed) = Testbed::up(SQUARE, |_| ()) else { return };
    let (_, greedy) = bed.install(wire("greedy", "a", "b", "bandwidth: 256k"));
    let (_, modest) = bed.install(wire("modest", "a", "b", "bandwidth: 2M"));
    let start = Instant::now();
    // Each sends 2,000 frames a second of 68 bytes, which is 1,088 kbit/s.
    let streams = [&greedy, &modest].map(|circuit| circuit.stream(2000));
    streams[1].run_for(4000).unwrap();
    let sending_time = start.elapsed().as_secs_f64();
    let [greedy, modest] = streams.map(|stream| stream.finish().unwrap());
    assert_eq!(modest.lost, 0);
    let (passed_kbit, burst_kbit) = ((greedy.sent - greedy.lost) as f64 * 68.0 * 8.0 / 1e3, 256.0);
    assert!(
        passed_kbit < 1.1 * (256.0 * sending_time + burst_kbit),
        "{passed_kbit} kbit in {sending_time} s"
    );
    assert!(passed_kbit > 256.0, "{passed_kbit} kbit");
}

#[test]
fn after_release_no_flow_group_or_meter_is_left() {
    let Some(bed) = Testbed::up(SQUARE, |_| ()) else { return };
    let idle = bed.idle_rules();
    let (_, first) = bed.install(wire("first", "b", "d", "bandwidth: 10M"));
    let (_, second) = bed.install(wire("second", "b", "d", "bandwidth: 10M"));
    let rules = bed.rules().join("\n");
    assert!(rules.contains("type=ff") && rules.contains("rate=10000"), "{rules}");
    bed.client.release("first").unwrap();
    wait_until("the released link is silent", || first.ping(SILENCE).unwrap().is_none());
    assert_carries_everything(&second, "after its neighbour's release");
    bed.client.release("second").unwrap();
    wait_until("the switches are as they were", || bed.rules() == idle);
}

#[test]
fn two_ends_on_one_port_of_one_switch_are_joined() {
    let Some(bed) = Testbed::up(SQUARE, |_| ()) else { return };
    let (network, circuit) = bed.install(wire("local", "a", "a", "bandwidth: 10M"));
    assert_eq!(path(&network), [] as [&str; 0]);
    assert_carries_everything(&circuit, "between two VLANs");
}

#[test]
fn a_port_that_is_missing_or_taken_under_another_name_is_refused_with_the_reason() {
    let Some(bed) = Testbed::up(SQUARE, |_| ()) else { return };
    let (_, holder) = bed.install(wire("holder", "a", "b", "bandwidth: 10M, from_port: 2"));
    let on_link = format!("port {} carries the link a-b", bed.interfaces("a-b").unwrap()[0]);
    for (port, reason) in
        [("eth9", "it has no port eth9"), ("h0p2", "port h0p2 is in use as 2"), ("l0a", &on_link)]
    {
        embed(&bed.client, wire(port, "a", "b", &format!("bandwidth: 10M, from_port: {port}")));
        wait_until(reason, || {
            bed.client.network(port).unwrap().reason.starts_with(&format!("switch a: {reason}"))
        });
        assert_eq!(bed.client.network(port).unwrap().status(), v1::Status::Planned);
    }
    assert_carries_everything(&holder, "beside refused networks");
}
