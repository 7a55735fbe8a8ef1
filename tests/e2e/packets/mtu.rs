//! Tests of the largest frames, on primaries and on bypasses.

use std::time::Duration;

use sidestep_lab::{Circuit, Cut, DataPlane, Datapath, Options};
use sidestep_proto::v1::{Cabling, LinkState, Status, WireFormat};

use crate::harness::frames::*;
use crate::harness::*;

/// The MTU that serves as a jumbo MTU here, as the tests' frames are at most 2,048 bytes.
const JUMBO: u32 = 2000;

fn on_userspace(options: &mut Options) {
    no_reroute(options);
    options.datapath = Some(Datapath::Userspace);
}

/// Installs a virtual link between whole ports of a and b, which have a jumbo MTU.
fn jumbo_circuit(bed: &Testbed) -> Circuit {
    let hosts = bed.plug_all(&[("a", "big0".into()), ("b", "big1".into())], JUMBO as usize);
    embed(
        &bed.client,
        point_to_point("n", "a", "b", "bandwidth: 10M, from_port: big0, to_port: big1"),
    );
    Circuit { ends: [hosts[0].clone(), hosts[1].clone()] }
}

/// Returns a tagged frame that is `excess` bytes larger than the largest that a jumbo port accepts.
fn largest(excess: usize) -> Vec<u8> {
    frame(&format!("{ADDRESSES} 8100 0007 {IPV4}"), JUMBO as usize + 18 + excess)
}

fn await_largest(circuit: &Circuit) {
    wait_until("the largest frame passes", || circuit.carries(&largest(0), SILENCE).unwrap());
}

fn check_that_the_status_follows_the_largest_frame() {
    let bed = Testbed::up(TRIANGLE, on_userspace);
    let circuit = jumbo_circuit(&bed);
    let await_reason = |status, words| await_fault(&bed.client, "n", status, words);

    // No link has room, and the bypass carries all that the primary does.
    bed.set_link_mtu("a-b", 1558);
    await_reason(Status::Protected, "the link a-b has an MTU of 1558, and needs 2022");
    assert!(carries_full_size(&circuit));
    assert!(!circuit.carries(&largest(0), SILENCE).unwrap());

    // Only the primary has room.
    bed.set_link_mtu("a-b", 2100);
    bed.set_link_mtu("a-c", 2100);
    let fault = "the bypass of a-b is too small: the link b-c has an MTU of 1562, and needs 2026";
    assert_eq!(await_reason(Status::Unprotected, fault).unprotected_links, ["a-b"]);
    let doctor = bed.sidestep(&["doctor"]).findings();
    assert!(doctor.contains(fault) && doctor.contains("raise that link's MTU"), "{doctor}");
    await_largest(&circuit);
    assert!(!circuit.carries(&largest(1), SILENCE).unwrap(), "the port takes in a larger frame");

    // A bypass that is one byte short still carries standard frames.
    bed.set_link_mtu("b-c", 2025);
    await_reason(Status::Unprotected, "an MTU of 2025");
    bed.cut("a-b", Cut::Carrier).unwrap();
    await_reason(Status::OnBypass, "an MTU of 2025");
    wait_until("standard frames take the bypass", || carries_full_size(&circuit));
    assert!(!circuit.reversed().carries(&largest(0), SILENCE).unwrap());

    bed.set_link_mtu("b-c", 2026);
    let network = await_status(&bed.client, "n", Status::OnBypass);
    await_largest(&circuit.reversed());
    let reason = &network.links[0].wire_format_reason;
    assert!(reason.ends_with("MPLS frames need an MTU of 2034 on the link b-c"), "{reason}");
    bed.set_link_mtu("b-c", 2034);
    let own_mpls = frame(&format!("{ADDRESSES} 8100 0007 8847 00010140"), JUMBO as usize + 18);
    wait_until("the tenant's own MPLS passes", || {
        circuit.reversed().carries(&own_mpls, SILENCE).unwrap()
    });
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn on_open_vswitch_the_status_names_each_link_that_is_too_small_for_the_attachments() {
    check_that_the_status_follows_the_largest_frame();
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn on_ebpf_the_status_names_each_link_that_is_too_small_for_the_attachments() {
    on_plane(DataPlane::Ebpf, check_that_the_status_follows_the_largest_frame);
}

fn check_that_congestion_changes_no_mtu() {
    /// The number of bursts in the flood. They are a millisecond apart, so the flood outlasts two
    /// series of hellos.
    const BURSTS: u32 = 5000;
    let bed = Testbed::up(TRIANGLE, no_reroute);
    // The congested link is on the bypass, whose failed probes do not move the network.
    bed.install(point_to_point("n", "a", "b", "bandwidth: 1M"));
    bed.await_format("n", WireFormat::Vxlan);
    bed.await_cabling("a-c", Cabling::Verified);
    let [port, _] = bed.interfaces("a-c").unwrap();
    bed.sh(&format!(
        "tc qdisc replace dev {port} root handle 9: tbf rate 1mbit burst 2000 limit 10300"
    ));
    let flooder = bed.endpoint_beside_switches(&port).unwrap();
    // Frames of 400 bytes keep the queue full, which leaves room for hellos of up to 300.
    let flood = std::thread::spawn(move || {
        let filler = frame(&format!("{ADDRESSES} 88b5"), 400);
        for _ in 0..BURSTS {
            // A frame that the queue drops fails to be sent.
            (0..4).for_each(|_| _ = flooder.send(&filler));
            sidestep_lab::pause(Duration::from_millis(1)).unwrap();
        }
    });
    let mut seen = Vec::new();
    while !flood.is_finished() {
        let links = bed.client.topology().unwrap().links;
        let link = links.into_iter().find(|link| link.name == "a-c").unwrap();
        let format = bed.client.network("n").unwrap().links[0].wire_format();
        seen.push((link.state(), link.cabling(), link.mtu, format));
        sidestep_lab::pause(Duration::from_millis(100)).unwrap();
    }
    flood.join().unwrap();
    let queue = bed.sh(&format!("tc -s qdisc show dev {port} root"));
    assert!(!queue.contains("dropped 0,"), "the link was not congested: {queue}");
    seen.dedup();
    assert_eq!(seen, [(LinkState::Up, Cabling::Verified, 1562, WireFormat::Vxlan)]);
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn on_open_vswitch_a_congested_link_keeps_its_mtu_and_its_networks_their_format() {
    check_that_congestion_changes_no_mtu();
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn on_ebpf_a_congested_link_keeps_its_mtu_and_its_networks_their_format() {
    on_plane(DataPlane::Ebpf, check_that_congestion_changes_no_mtu);
}
