//! Tests what only a LAN on eBPF can have.

use sidestep_lab::{Cut, Daemon, DataPlane};
use sidestep_proto::v1::Status;

use crate::harness::sites::{BROADCAST, Sites, host, lan};
use crate::harness::*;
use crate::packets::lans::{OFFICES, PENTAGON};

#[test]
#[ignore = "needs root and the eBPF agent"]
fn a_hitless_lan_loses_and_repeats_no_frame_in_a_silent_cut() {
    let bed = Testbed::up(PENTAGON, |options| {
        (options.data_plane, options.bfd_ms) = (DataPlane::Ebpf, Some(100))
    });
    let offices = Sites::install(&bed, lan("name: offices, protection: hitless", &OFFICES[..3]));
    assert_eq!(offices.network.status(), Status::Protected);
    [Daemon::Controller].into_iter().chain(bed.agents()).for_each(|it| bed.kill(it).unwrap());
    offices.assert_reaches("B", host(2), BROADCAST, "A C");
    offices.assert_reaches("A", host(1), host(2), "B");

    let streams = [
        offices.stream(["A", "B"], host(1), host(2), 2000),
        offices.stream(["C", "A"], host(3), BROADCAST, 2000),
    ];
    bed.cut("a-b", Cut::Silent).unwrap();
    streams[0].run_for(500).unwrap();
    let tallies = streams.map(|stream| stream.finish().unwrap());
    assert_eq!(tallies.map(|it| (it.lost, it.duplicated)), [(0, 0); 2], "(lost, duplicated)");
}
