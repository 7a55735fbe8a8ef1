//! Runs the controller's decisions in simulated time, against model switches and a model store.
//!
//! Links fail or lose frames, agents leave and stay away, and switches fill up or refuse rules. The
//! store stalls, fails and goes back in time, and old backups are restored. The controller restarts
//! after any step, or stays dead while links fail and heal. After every update to a switch, frames
//! are walked through the switches to check that tenants stay apart. Whenever the controller is
//! idle ("at rest"), the frames' paths are compared with the status that it reports.
//!
//! Each seed gives one schedule, which is a random sequence of requests and faults.
//! `SIDESTEP_SEED=N cargo test simulation -- --include-ignored` replays one, and prints it.

mod checks;
mod clients;
mod ending;
mod faults;
mod isolation;
mod lans;
mod plane;
mod scenarios;
mod slices;
mod store;
mod switch;
mod world;

use std::ops::Range;
use std::panic::catch_unwind;

use sidestep_store::Records;
use world::{HITLESS_SEEDS, LAN_SEEDS, LOSSY_SEEDS, Weather, World};

const STEPS: usize = 170;
const FAILURES_SHOWN: usize = 8;

/// Plays one schedule, and returns the stored records as they are after its random steps.
fn play(seed: u64, weather: Weather, verbose: bool) -> Records {
    let mut world = World::new(seed, weather, verbose);
    for _ in 0..STEPS {
        world.step();
        world.turn();
    }
    let disk = world.disk.clone();
    world.end();
    disk
}

/// Plays the schedules of these seeds. `SIDESTEP_ROUNDS=N` plays N times as many.
fn run(seeds: Range<u64>, weather: Weather) {
    let number = |name| std::env::var(name).ok().map(|number| number.parse::<u64>().unwrap());
    if let Some(seed) = number("SIDESTEP_SEED") {
        seeds.contains(&(seed % 10_000)).then(|| play(seed, weather, true));
        return;
    }
    let rounds = 0..number("SIDESTEP_ROUNDS").unwrap_or(1);
    let seeds = rounds.flat_map(|round| seeds.clone().map(move |seed| 10_000 * round + seed));
    let fails = |&seed: &u64| catch_unwind(|| play(seed, weather, false)).is_err();
    let failing: Vec<_> = seeds.filter(fails).take(FAILURES_SHOWN).collect();
    assert!(failing.is_empty(), "replay each of {failing:?} with SIDESTEP_SEED");
}

#[test]
#[ignore = "takes a minute or more"]
fn through_every_fault_the_controller_says_what_the_frames_do_and_repair_finishes() {
    run(0..700, Weather::Stormy);
}

#[test]
#[ignore = "takes a minute or more"]
fn with_no_link_failing_a_virtual_link_that_works_never_stops() {
    run(2000..2250, Weather::Calm);
}

#[test]
#[ignore = "takes a minute or more"]
fn traffic_leaves_the_degraded_links_that_it_can_and_the_status_names_the_others() {
    let first_calm = LOSSY_SEEDS.end - 100;
    run(LOSSY_SEEDS.start..first_calm, Weather::Stormy);
    run(first_calm..LOSSY_SEEDS.end, Weather::Calm);
}

#[test]
#[ignore = "takes a minute or more"]
fn hitless_lines_go_through_every_fault_and_end_with_both_their_copies() {
    let first_calm = HITLESS_SEEDS.end - 100;
    run(HITLESS_SEEDS.start..first_calm, Weather::Stormy);
    run(first_calm..HITLESS_SEEDS.end, Weather::Calm);
}

#[test]
#[ignore = "takes a minute or more"]
fn lans_go_through_every_fault_and_each_site_s_status_says_what_its_frames_do() {
    let first_calm = LAN_SEEDS.end - 70;
    run(LAN_SEEDS.start..first_calm, Weather::Stormy);
    run(first_calm..LAN_SEEDS.end, Weather::Calm);
}

#[test]
fn a_seed_replays_exactly() {
    let play = |seed| play(seed, Weather::Stormy, false);
    assert_eq!(play(7), play(7));
    assert_ne!(play(7), play(8));
}
