//! Tests the limits that keep one site, or one LAN, from harming others.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use sidestep_lab::Endpoint;
use sidestep_proto::v1::Status;

use crate::harness::frames::SILENCE;
use crate::harness::sites::{BROADCAST, Sites, frame_of, host, lan};
use crate::harness::*;

fn drain_frames(endpoint: &Endpoint) -> usize {
    std::iter::from_fn(|| endpoint.receive(SILENCE).unwrap()).count()
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_site_is_held_to_its_addresses_and_its_floods_and_addresses_age() {
    let bed = Testbed::up(TRIANGLE, |_| {});
    let sites = [
        ("A", "a", "port: 1, vlan: 5, max_addresses: 40, flood_limit: 1M"),
        ("B", "b", "port: 1, vlan: 5, max_addresses: 40, flood_limit: 1M"),
        ("C", "c", "port: 1, vlan: 5"),
    ];
    let lasting = Sites::install(&bed, lan("name: lasting", &sites));
    lasting.assert_reaches("C", host(0), BROADCAST, "A B");
    for (site, first) in [("A", 100), ("B", 200)] {
        for number in first..first + 50 {
            lasting.at(site).send(&frame_of(host(number), host(0), 60)).unwrap();
            sidestep_lab::pause(Duration::from_millis(2)).unwrap();
        }
        wait_until("the excess is counted", || {
            lasting.counters(site).over_address_limit_frames >= 10
        });
        assert_eq!((drain_frames(lasting.at("C")), lasting.addresses(site).len()), (40, 40));
        lasting.assert_reaches("C", host(0), host(first + 39), site);
        lasting.assert_reaches(site, host(first + 50), host(0), "");

        // Of 1.5 MB, only the burst passes, and what the flood limit adds meanwhile.
        let started = Instant::now();
        for _ in 0..1000 {
            lasting.at(site).send(&frame_of(host(first), BROADCAST, 1500)).unwrap();
            sidestep_lab::pause(Duration::from_micros(200)).unwrap();
        }
        let arrived = drain_frames(lasting.at("C")) as f64;
        let allowed = (275_000.0 + 125_000.0 * started.elapsed().as_secs_f64()) / 1500.0;
        assert!((50.0..=allowed).contains(&arrived), "{arrived} arrived, of {allowed} allowed");
        wait_until("the excess is counted", || lasting.counters(site).flood_policed_frames > 0);
    }
    wait_until("the limit is reported", || {
        lasting.at("A").send(&frame_of(host(999), host(0), 60)).unwrap();
        bed.client.network("lasting").unwrap().sites[0]
            .reason
            .contains("more than its 40 addresses")
    });

    // A host that moves to a full site is over the limit there, and is not taken for a loop.
    (0..8).for_each(|_| lasting.at("A").send(&frame_of(host(0), host(200), 60)).unwrap());
    lasting.assert_reaches("A", host(0), host(200), "");
    assert_eq!(lasting.counters("A").looped_frames, 0);

    let with_limit_at_a = |limit| {
        let mut spec = lan("name: lasting", &sites);
        spec.nodes[0].site.as_mut().unwrap().max_addresses = Some(limit);
        Sites::install(&bed, spec)
    };
    let raised = with_limit_at_a(1000);
    raised.assert_reaches("A", host(500), host(200), "B");
    wait_until("the new host is listed", || {
        raised.addresses("A").contains(&"02:00:00:01:01:f4".to_owned())
    });
    if bed.is_ebpf("a") {
        let lowered = with_limit_at_a(10);
        wait_until("the excess is forgotten", || lowered.addresses("A").len() == 10);
    }

    let sites = [
        ("A", "a", "port: 1, vlan: 6, max_addresses: 1"),
        ("B", "b", "port: 1, vlan: 6"),
        ("C", "c", "port: 1, vlan: 6"),
    ];
    let brief = Sites::install(&bed, lan("name: brief, address_timeout: 2s", &sites));
    brief.assert_reaches("A", host(1), BROADCAST, "B C");
    wait_until("the address ages, and its frames are flooded", || {
        let frame = frame_of(host(2), host(1), 60);
        brief.at("B").send(&frame).unwrap();
        brief.arrivals(&frame, 1) == ["A", "C"]
    });
    wait_until("the address is gone", || brief.addresses("A").is_empty());
    brief.assert_reaches("A", host(3), BROADCAST, "B C");
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_tenant_s_loop_is_contained_and_reported_and_costs_a_neighbour_nothing() {
    let bed = Testbed::up(TRIANGLE, |_| {});
    let on_vlan = |fields| [("A", "a", fields), ("B", "b", fields), ("C", "c", fields)];
    let looped = Sites::install(&bed, lan("name: looped", &on_vlan("port: 2, bandwidth: 10M")));
    let neighbour = Sites::install(&bed, lan("name: neighbour", &on_vlan("port: 1, vlan: 5")));
    let stream = neighbour.stream(["B", "C"], host(1), BROADCAST, 200);

    const CABLE_DELAY: Duration = Duration::from_millis(5);
    let is_looped = AtomicBool::new(true);
    let cable = |from: &str, to: &str| {
        let ([from, to], started) =
            ([from, to].map(|at| bed.endpoint(at, "2").unwrap()), Instant::now());
        let is_looped = &is_looped;
        move || {
            while is_looped.load(Ordering::SeqCst) && started.elapsed() < 2 * TIMEOUT {
                let frame = from.receive(SILENCE).unwrap();
                sidestep_lab::pause(CABLE_DELAY).unwrap();
                frame.iter().for_each(|frame| to.send(frame).unwrap());
            }
        }
    };
    std::thread::scope(|scope| {
        scope.spawn(cable("b", "c"));
        scope.spawn(cable("c", "b"));
        // The frame is small and the cable slow, so the flood limit never ends the circling.
        let frame = frame_of(host(1), BROADCAST, 60);
        looped.at("A").send(&frame).unwrap();
        wait_until("the loop is reported", || {
            bed.client.network("looped").unwrap().reason.contains("there may be a loop")
        });
        wait_until("the frame no longer circles", || looped.arrivals(&frame, 0).is_empty());
        is_looped.store(false, Ordering::SeqCst);
    });
    let tally = stream.finish().unwrap();
    assert_eq!((tally.lost, tally.duplicated), (0, 0));
    await_status(&bed.client, "neighbour", Status::Protected);
    assert!(bed.sidestep(&["doctor"]).findings().contains("joins two sites"));
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn a_lan_of_the_most_sites_floods_to_each_exactly_once() {
    let bed = Testbed::up(TRIANGLE, |_| {});
    // All but two are leaves, so those two have the most pseudowires that a site can have.
    let sites = Vec::from_iter((0..64).map(|site| {
        let fields = format!("port: 1, vlan: {}, bandwidth: 10M, leaf: {}", site + 1, site > 1);
        (format!("S{site:02}"), ["a", "b", "c"][site % 3], fields)
    }));
    let sites = Vec::from_iter(sites.iter().map(|(name, at, fields)| (&**name, *at, &**fields)));
    let wide = Sites::install(&bed, lan("name: wide", &sites));
    for root in [0, 1] {
        let others = sites.iter().map(|&(name, ..)| name).filter(|&name| name != sites[root].0);
        wide.assert_reaches(
            sites[root].0,
            host(root as u64),
            BROADCAST,
            &Vec::from_iter(others).join(" "),
        );
    }
    wide.assert_reaches("S63", host(63), BROADCAST, "S00 S01");
    wide.assert_reaches("S01", host(1), host(63), "S63");
}
