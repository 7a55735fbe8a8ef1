//! Tests how primaries and bypasses leave links that lose frames.

use std::sync::Arc;

use sidestep_embedding::internal::LinkState::{Down, Drained};
use sidestep_embedding::internal::Protection::{BestEffort, Required};
use sidestep_embedding::internal::Severity::{Heavy, Light};
use sidestep_embedding::internal::*;

use crate::build::*;

/// Returns the ring a-b-c-d, and `more` links. Each link of the ring has two pools of 100.
fn ring(more: &[(&str, u64, u64)], strategy: Strategy) -> Engine {
    let ring = ["a-b", "b-c", "c-d", "d-a"].map(|link| (link, 100, 100));
    engine(topology(&[&ring[..], more].concat()), strategy)
}

fn line(name: &str, link: &str, bandwidth: u64, protection: Protection) -> NetworkSpec {
    constrained(name, &[(link, bandwidth)], protection, Constraints::default())
}

fn degrade(engine: &mut Engine, link: &str, severity: Severity) {
    engine.set_degradation(engine.substrate().link_named(link).unwrap(), Some(severity));
    if severity == Heavy {
        set_state(engine, link, Drained);
    }
}

/// Reviews the repairs as the controller does.
fn review(engine: &mut Engine) {
    engine.begin_reroute(|_| true);
    engine.begin_leave_degraded(true);
    engine.settle();
    check(engine);
}

#[test]
fn a_required_network_on_a_ring_leaves_a_lossy_link_and_keeps_it_for_its_bypasses() {
    for &strategy in Strategy::ALL {
        let mut engine = ring(&[], strategy);
        embed(&mut engine, line("vn", "a-b", 10, Required)).unwrap();
        degrade(&mut engine, "a-b", Light);
        review(&mut engine);
        assert_eq!(primary(&engine, "vn"), "a-d-c-b", "{strategy:?}");
        assert_eq!(condition(&engine, "vn"), Condition::Protected);
        let revision = engine.revision();
        review(&mut engine);
        assert_eq!(engine.revision(), revision, "a second review changes nothing");
    }
}

#[test]
fn a_new_primary_takes_a_lossy_link_only_if_there_is_no_other_way_and_leaves_once_there_is() {
    for &strategy in Strategy::ALL {
        let mut engine = ring(&[], strategy);
        degrade(&mut engine, "a-b", Light);
        for name in ["first", "second"] {
            embed(&mut engine, line(name, "a-b", 60, Protection::None)).unwrap();
        }
        review(&mut engine);
        assert_eq!(["first", "second"].map(|name| primary(&engine, name)), ["a-d-c-b", "a-b"]);
        engine.release("first");
        review(&mut engine);
        assert_eq!(primary(&engine, "second"), "a-d-c-b", "{strategy:?}");
    }
}

#[test]
fn a_primary_gives_up_neither_required_protection_nor_a_constraint_to_leave_light_loss() {
    // The link a-b has no backup pool, so the way around it cannot be protected.
    let links = [("a-b", 100, 0), ("b-c", 100, 100), ("a-c", 100, 100)];
    let mut engine = engine(topology(&links), Strategy::ElasticNoBorrow);
    let avoid = Constraints { avoid: vec!["c".into()], ..Default::default() };
    embed(&mut engine, line("required", "a-b", 10, Required)).unwrap();
    embed(&mut engine, constrained("avoids", &[("a-b", 10)], Protection::None, avoid)).unwrap();
    embed(&mut engine, line("free", "a-b", 10, BestEffort)).unwrap();
    degrade(&mut engine, "a-b", Light);
    review(&mut engine);
    let primaries = ["required", "avoids", "free"].map(|name| primary(&engine, name));
    assert_eq!(primaries, ["a-b", "a-b", "a-c-b"]);
}

#[test]
fn a_primary_that_cannot_leave_one_lossy_link_still_leaves_another() {
    let mut engine = ring(&[("b-z", 100, 100)], Strategy::Elastic);
    embed(&mut engine, line("vn", "a-z", 10, BestEffort)).unwrap();
    ["a-b", "b-z"].into_iter().for_each(|link| degrade(&mut engine, link, Light));
    review(&mut engine);
    assert_eq!(primary(&engine, "vn"), "a-d-c-b-z");
}

#[test]
fn a_bypass_leaves_a_lossy_link_if_another_has_room_even_where_primaries_may_not_move() {
    for &strategy in Strategy::ALL {
        for (room, bypass) in [(10, "a-b via a-d-c-b"), (9, "a-b via a-x-b")] {
            let narrow = ["b-c", "c-d", "d-a"].map(|link| (link, 1, room));
            let wide = ["a-b", "a-x", "x-b"].map(|link| (link, 100, 100));
            let mut engine = engine(topology(&[wide, narrow].concat()), strategy);
            set_state(&mut engine, "c-d", Down);
            embed(&mut engine, line("vn", "a-b", 10, Required)).unwrap();
            set_state(&mut engine, "c-d", LinkState::Up);
            ["a-b", "a-x"].into_iter().for_each(|link| degrade(&mut engine, link, Light));
            engine.begin_leave_degraded(false);
            engine.settle();
            check(&engine);
            assert_eq!(hops(&engine, "vn"), [bypass], "{strategy:?}");
        }
    }
}

#[test]
fn a_virtual_link_that_is_down_takes_a_degraded_link_but_not_a_drained_one() {
    for (severity, path) in [(Some(Light), "a-d-c-b"), (Some(Heavy), "a-d-c-b"), (None, "a-b")] {
        let mut engine = ring(&[], Strategy::Elastic);
        embed(&mut engine, line("vn", "a-b", 10, Required)).unwrap();
        match severity {
            Some(severity) => degrade(&mut engine, "c-d", severity),
            None => set_state(&mut engine, "c-d", Drained),
        }
        set_state(&mut engine, "a-b", Down);
        review(&mut engine);
        assert_eq!(primary(&engine, "vn"), path, "{severity:?}");
        assert_eq!(condition(&engine, "vn") == Condition::Down, severity.is_none());
    }
}

#[test]
fn a_rejection_and_explain_call_a_link_with_heavy_loss_degraded() {
    let mut engine = ring(&[], Strategy::Elastic);
    degrade(&mut engine, "c-d", Heavy);
    let error = embed_or_explain(&mut engine, line("vn", "a-b", 10, Required)).unwrap_err();
    assert!(error.ends_with("while c-d is degraded"), "{error}");
    embed(&mut engine, line("vn", "a-b", 10, BestEffort)).unwrap();
    let message = engine.explain("vn").unwrap()[0].message();
    assert_eq!(message, "it can have no bypass while c-d is degraded");
}

#[test]
fn advice_raises_a_line_rate_with_the_capacity() {
    let line_rate = Some(Bandwidth(100));
    let idle = engine_with(triangle(90, 10), |_| TeAttributes { line_rate, ..Default::default() });
    let networks = ["a-b", "b-c", "a-c"].map(|link| line(link, link, 80, Required));
    let requests: Vec<Arc<_>> = networks.into_iter().map(|spec| request(&idle, spec)).collect();
    let advice = advise(&idle, &requests, Aim::Admit, None, &|| ()).unwrap();
    let substrate = advice.after.substrate();
    assert!(substrate.links().any(|link| substrate[link].capacity > Bandwidth(100)));
    for (link, attributes) in substrate.links().zip(substrate.te_attributes()) {
        assert_eq!(attributes.line_rate, Some(substrate[link].capacity));
    }
}
