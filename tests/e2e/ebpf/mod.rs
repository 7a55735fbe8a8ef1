//! Tests of the eBPF data plane: the tests of `packets` once more, and tests of what only eBPF has.

mod bad_frames;
mod bfd;
mod coexistence;
pub(crate) mod hitless;
mod lans;
mod offloads;
mod takeover;

pub(crate) use self::coexistence::share_the_cable;

/// Makes a module that runs the listed tests of `packets` on another data plane.
macro_rules! repeat_on {
    ($name:ident, $plane:ident: $($module:ident { $($test:ident)* })*) => {
        mod $name {
            $(mod $module {
                $(#[test]
                #[ignore = "needs root, Open vSwitch and the eBPF agent"]
                fn $test() {
                    let plane = sidestep_lab::DataPlane::$plane;
                    crate::harness::on_plane(plane, crate::packets::$module::$test);
                })*
            })*
        }
    };
}

// The tests that are left out are about Open vSwitch itself, or about the controller's store.
repeat_on!(alone, Ebpf:
    lans {
        five_sites_are_one_ethernet_that_no_other_lan_can_see
        with_no_controller_or_agent_every_cut_is_survived_with_no_duplicate_and_no_loop
    }
    lan_limits {
        a_site_is_held_to_its_addresses_and_its_floods_and_addresses_age
        a_tenant_s_loop_is_contained_and_reported_and_costs_a_neighbour_nothing
    }
    absent_agent {
        repair_goes_round_a_switch_whose_agent_is_away
        what_if_drain_set_topology_and_capacity_go_by_where_the_traffic_really_is
        a_drain_that_is_approved_while_an_agent_is_away_makes_the_cut_harmless
    }
    cabling {
        a_link_too_small_for_a_bypass_is_not_used_and_links_says_why
        smaller_links_do_for_tenants_that_need_less
        hellos_measure_what_crosses_whatever_the_ports_say
        swapped_cables_are_named_and_not_used
        with_no_bfd_and_no_controller_traffic_leaves_a_link_that_is_cut_one_way_or_both
    }
    changes {
        resizing_and_adding_or_removing_links_loses_no_packet
        a_drain_moves_primaries_and_bypasses_off_the_link_with_no_loss
        a_bypass_that_is_computed_and_not_installed_is_not_shown_as_protected
    }
    delivery {
        a_flood_gets_its_booking_and_its_burst_and_the_rest_is_counted
        an_operators_qdisc_stays_and_sidesteps_own_come_back_and_can_be_removed
    }
    link_kinds {
        a_link_may_be_a_tunnel_over_an_ip_network
    }
    lossy_links {
        with_no_controller_heavy_loss_moves_traffic_to_the_bypass_unless_that_is_cut
        light_loss_is_measured_in_its_direction_and_the_primary_moves_away
    }
    discovery {
        an_empty_controller_adopts_what_the_agents_find_and_protects_a_network_on_it
    }
    elastic {
        traffic_survives_a_cut_over_a_borrowed_bypass
        a_repack_loses_no_packet_and_each_loss_and_gain_is_an_event
    }
    failover {
        every_protected_link_carries_every_kind_of_frame_through_every_cut
        every_protected_link_survives_every_cut_with_the_controller_killed
        a_silent_cut_is_survived_and_comes_back_as_events
        a_reported_failure_moves_traffic_off_a_link_that_looks_alive
        hosts_own_network_stacks_talk_across_a_parallel_link_that_is_cut
    }
    formats {
        a_network_stays_in_mpls_while_a_link_is_too_small_for_its_ports
    }
    identity {
        a_controller_with_another_store_changes_nothing_until_it_adopts_the_switches
    }
    isolation {
        a_large_update_gives_no_frame_to_the_tenant_that_has_the_rest_of_the_port
    }
    maintenance {
        a_dry_run_shows_the_way_back_to_the_better_path_which_is_then_taken_with_no_loss
        two_networks_swap_ends_together_or_not_at_all
        links_and_switches_are_renamed_with_no_loss_and_the_old_names_still_lead_to_them
    }
    operator {
        what_if_predicts_which_networks_carry_packets_after_each_failure
        the_controller_and_the_agent_count_what_happens
    }
    probes {
        a_bypass_that_fails_its_probes_is_replaced_by_one_that_works
        with_no_other_way_the_hop_is_unprotected_until_its_bypass_works_again
        a_path_that_fails_its_probes_is_repaired_in_either_format
        probes_reach_no_tenant_and_a_tenant_cannot_answer_them
        a_bypass_is_proved_with_the_agent_at_its_far_end_and_those_between_dead
        counters_leave_probes_out_and_a_tenant_over_its_booking_does_not_starve_them
    }
    refusals {
        an_update_to_a_port_that_the_switch_lacks_is_refused_in_a_dry_run_too
        admission_keeps_room_on_a_switch_to_repair_all_of_its_networks
        an_entry_that_is_refused_leaves_the_rules_of_the_one_before_it
    }
    repair {
        after_the_hold_time_the_primary_moves_with_no_loss_and_a_second_failure_is_survived
        an_unprotected_link_is_restored_by_the_controller
        when_a_bypass_fails_under_traffic_the_link_is_rerouted_or_reported_down
        all_of_many_virtual_links_on_the_failed_link_move
        when_no_bypass_remains_the_status_says_unprotected_until_one_does
        a_network_released_with_its_primary_and_bypass_down_leaves_no_rule
        an_unrelated_change_during_a_failure_leaves_traffic_on_its_bypass
    }
    restarts {
        with_no_controller_the_agent_holds_traffic_on_the_bypass_and_tells_its_events_later
    }
    vlan_selectors {
        each_selector_takes_and_gives_only_its_own_frames
        in_mpls_each_selector_takes_and_gives_only_its_own_frames
        a_vlan_s_inner_tag_does_not_come_out_where_only_untagged_frames_may
    }
    status {
        the_status_names_an_access_port_that_carries_nothing_and_recovers_with_it
        an_update_that_a_switch_has_not_confirmed_improves_no_status
        two_spellings_of_a_port_are_one_port
        a_cut_that_only_hellos_find_is_not_survived_by_a_switch_with_no_agent
    }
    survival {
        with_no_controller_or_agent_traffic_survives_each_transit_switch_and_a_duct
        traffic_survives_each_transit_switch_and_a_duct_in_mpls
        the_controller_foresees_a_dead_switch_keeps_traffic_up_through_it_and_repairs
        after_the_hold_time_the_path_leaves_a_dead_switch_with_no_further_loss
    }
    tenants {
        no_frame_crosses_into_another_virtual_link_even_with_its_labels_and_addresses
        no_mpls_frame_crosses_into_another_virtual_link
        a_sender_above_its_bandwidth_is_policed_and_its_neighbour_is_not
        virtual_links_whose_vnis_are_the_same_stay_apart
        translating_a_vlan_changes_only_the_id_in_its_tag
        after_release_no_flow_group_or_meter_is_left
        two_ends_on_one_port_of_one_switch_are_joined
        a_port_that_is_missing_or_taken_under_another_name_is_refused_with_the_reason
    }
    status_accuracy {
        no_status_is_better_than_the_truth_whatever_is_broken
    }
    unattended {
        agents_return_to_a_healed_link_after_the_controller_has_died_but_not_to_one_reported_down
        a_status_that_rests_on_no_agent_says_since_when
    }
    warnings {
        an_agent_with_another_switch_s_name_gets_none_of_its_rules
        a_drained_link_that_goes_down_reads_as_maintenance_and_raises_no_alarm
    }
);

repeat_on!(mixed, Mixed:
    lans {
        five_sites_are_one_ethernet_that_no_other_lan_can_see
        with_no_controller_or_agent_every_cut_is_survived_with_no_duplicate_and_no_loop
        sites_come_go_and_fail_with_no_loss_and_no_outage_at_the_others
    }
    lan_limits {
        a_lan_of_the_most_sites_floods_to_each_exactly_once
        a_tenant_s_loop_is_contained_and_reported_and_costs_a_neighbour_nothing
    }
    failover {
        every_protected_link_carries_every_kind_of_frame_through_every_cut
        a_silent_cut_is_survived_and_comes_back_as_events
    }
    probes {
        with_no_other_way_the_hop_is_unprotected_until_its_bypass_works_again
    }
    survival {
        with_no_controller_or_agent_traffic_survives_each_transit_switch_and_a_duct
        traffic_survives_each_transit_switch_and_a_duct_in_mpls
    }
    tenants {
        virtual_links_whose_vnis_are_the_same_stay_apart
    }
);
