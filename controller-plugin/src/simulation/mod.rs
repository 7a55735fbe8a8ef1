//! The controller's decisions in simulated time, against model switches over a faulty network.
//!
//! Each seed is one schedule. `SIDESTEP_SEED=N cargo test simulation` replays one, and prints it.

mod switch;
mod world;

use std::panic::catch_unwind;

use world::World;

fn run(seeds: std::ops::Range<u64>, calm: bool) {
    let replay = std::env::var("SIDESTEP_SEED").ok().map(|seed| seed.parse::<u64>().unwrap());
    for seed in replay.map_or(seeds, |seed| seed..seed + 1) {
        let outcome = catch_unwind(|| World::new(seed, calm, replay.is_some()).play());
        assert!(outcome.is_ok(), "replay this with SIDESTEP_SEED={seed}");
    }
}

#[test]
fn through_failures_crashes_and_bad_messages_the_audit_holds_and_the_switches_converge() {
    run(0..2000, false);
}

#[test]
fn with_no_link_failing_a_virtual_link_that_works_never_stops() {
    run(2000..3000, true);
}

#[test]
fn a_seed_replays_exactly() {
    let play = |seed| World::new(seed, false, false).play();
    assert_eq!(play(7), play(7));
    assert_ne!(play(7), play(8));
}
