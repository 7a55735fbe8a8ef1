//! Schedules that a random walk would seldom reach.

use std::time::Duration;

use sidestep_embedding::internal::{
    Bandwidth, Condition, Protection, VlanSelector, max_delay_difference,
};
use sidestep_forwarding::{Booking, MAX_WINDOW_BLOCKS, window_blocks};

use super::checks::journeys;
use super::isolation::trunk_tenant;
use super::plane::Frame;
use super::switch::Switch;
use super::world::{Weather, World};
use crate::messages;

const LONG_ENOUGH: Duration = Duration::from_secs(10);

/// Returns a world with ample bandwidth and room for rules, whose agents are all current and
/// connected.
fn connected(seed: u64, prepare: impl FnOnce(&mut World)) -> World {
    let mut world = World::new(3 * seed, Weather::Stormy, false);
    world.switches.values_mut().for_each(|switch| *switch = Switch::default());
    prepare(&mut world);
    world.connect_all();
    world.run_for(LONG_ENOUGH);
    world
}

#[test]
fn a_switch_that_admission_has_filled_has_room_to_repair_all_of_its_networks() {
    for seed in 0..12 {
        let max_rules = 45 + 3 * seed as u32;
        let mut world = connected(seed, |world| world.switch("0").max_rules = Some(max_rules));
        for vlan in 1..=14 {
            let far_end = if vlan % 3 == 0 { "2" } else { "1" };
            let mut spec =
                trunk_tenant(vlan.to_string(), ["0", far_end], [[VlanSelector::Vlan(vlan); 2]]);
            spec.protection = Protection::None;
            world.apply(vec![spec], vlan % 2 == 0);
            world.run_for(Duration::ZERO);
        }
        let links = world.cabling.links_at(world.cabling.node_named("0").unwrap()).count();
        assert_eq!(world.views.len(), (max_rules as usize - 5 * links) / 6);
        let busy = world.views["1"].network.routes[0].hops[0].link;
        world.set_cut(world.cabling[busy].name.clone(), true);
        world.run_for(LONG_ENOUGH);
        for (name, view) in &world.views {
            assert!(journeys(view, &world.plane()).is_some(), "{name} is not repaired: {view:?}");
        }
        assert!(!world.switches["0"].has_refused);
    }
}

#[test]
fn two_stored_networks_on_one_attachment_carry_nothing_until_one_is_released() {
    for (released, kept) in [("old", "new"), ("new", "old")] {
        let mut world = connected(1, |_| ());
        let spec = |name: &str, far_end| {
            trunk_tenant(name.into(), ["0", far_end], [[VlanSelector::Vlan(5); 2]])
        };
        world.apply(vec![spec("old", "1")], false);
        world.run_for(LONG_ENOUGH);
        let mut merged = world.disk.clone();
        world.release("old".into());
        world.run_for(LONG_ENOUGH);
        world.apply(vec![spec("new", "2")], false);
        world.run_for(LONG_ENOUGH);
        merged.extend(world.disk.clone());
        world.has_stored_clash = true;
        world.start_from(merged);
        world.connect_all();
        world.run_for(LONG_ENOUGH);

        for switch in ["0", "1", "2"] {
            assert!(world.plane().walk(Frame { switch, port: "2", vlan: 5 }).is_none());
        }
        let view = &world.views[kept];
        assert_eq!(view.status, Some(Condition::Down));
        assert!(messages::network(view).reason.ends_with(&format!("to the network {released}")));
        world.release(released.into());
        world.run_for(LONG_ENOUGH);
        world.check_at_rest();
        assert!(journeys(&world.views[kept], &world.plane()).is_some());
        assert_eq!(world.views[kept].status, Some(Condition::Protected));
    }
}

/// The engine and the agent share no crate, so each has the rule for a hitless line's window.
#[test]
fn admission_allows_a_hitless_line_just_the_difference_in_delay_that_an_agent_can_cover() {
    for bandwidth_bps in [100_000_000, 10_000_000_000, 100_000_000_000] {
        let booking = Booking { bandwidth_bps, requested_burst: 0 };
        let is_covered =
            |difference| window_blocks(booking, difference) <= MAX_WINDOW_BLOCKS.into();
        let limit = max_delay_difference(Bandwidth(bandwidth_bps)).unwrap();
        assert!(is_covered(limit) && !is_covered(limit + Duration::from_millis(1)), "{limit:?}");
    }
}
