//! Tests that what-if, the page and the metrics show what really happens.

use sidestep_lab::{Cut, Daemon};
use sidestep_proto::v1::{self, LinkState, Status};

use crate::harness::frames::*;
use crate::harness::*;

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn what_if_predicts_which_networks_carry_packets_after_each_failure() {
    // The link d-e is a bridge of the graph, so it has no bypass.
    let topology = format!(
        "{}  - {{from: d, to: e, capacity: 1G}}",
        SQUARE.replace("{name: d}", "{name: d}, {name: e}")
    );
    let bed = Testbed::up(&topology, no_reroute);
    let circuits = [
        ("ab", "a", "b", ""),
        ("bd", "b", "d", ""),
        ("ce", "c", "e", ""),
        ("bare", "a", "c", ", protection: none"),
    ];
    let circuits = circuits.map(|(name, from, to, more)| {
        (name, bed.install(point_to_point(name, from, to, &format!("bandwidth: 10M{more}"))).1)
    });
    let all = ["a-b", "b-c", "c-d", "a-d", "a-c", "d-e"];
    let singles = all.map(|link| (vec![link], vec![]));
    let failures = singles.into_iter().chain([
        (vec!["a-b", "a-c"], vec![]),
        (vec!["a-b", "c-d"], vec![]),
        (vec![], vec!["c"]),
    ]);
    let [mut downs, mut bypasses] = [0, 0];
    for (links, switches) in failures {
        let [links, switches] =
            [links, switches].map(|names| names.into_iter().map(str::to_owned).collect::<Vec<_>>());
        let foretold = bed
            .client
            .what_if(v1::WhatIfRequest {
                links: links.clone(),
                switches: switches.clone(),
                ..Default::default()
            })
            .unwrap()
            .impacts
            .remove(0);
        let cut = all.into_iter().filter(|link| {
            links.iter().any(|name| name == link) || switches.iter().any(|name| link.contains(name))
        });
        let cut: Vec<_> = cut.collect();
        let noticed: Vec<_> = circuits
            .iter()
            .filter(|(_, circuit)| cut.iter().any(|link| bed.uses_link(circuit, link)))
            .map(|(name, ..)| *name)
            .collect();
        // What-if predicts the state before any repair, so the controller must not repair.
        bed.kill(Daemon::Controller).unwrap();
        cut.iter().for_each(|link| bed.cut(link, Cut::Carrier).unwrap());
        for (name, circuit) in &circuits {
            let (down, on_bypass) = (
                foretold.down.iter().any(|n| n == name),
                foretold.on_bypass.iter().any(|n| n == name),
            );
            assert_eq!(down || on_bypass, noticed.contains(name), "{name} without {cut:?}");
            if down {
                assert_carries_nothing(circuit, name)
            } else {
                await_traffic(circuit)
            }
            [downs, bypasses] = [downs + u32::from(down), bypasses + u32::from(on_bypass)];
        }
        cut.iter().for_each(|link| bed.heal(link).unwrap());
        bed.start(Daemon::Controller).unwrap();
        all.iter().for_each(|link| bed.await_link(link, LinkState::Up));
        for (name, circuit) in &circuits {
            let network = bed.client.confirmed(name, TIMEOUT).unwrap();
            await_traffic(circuit);
            wait_until("traffic is back on its path", || {
                all.iter().all(|link| bed.uses_link(circuit, link) == path(&network).contains(link))
            });
        }
    }
    assert!(downs >= 4 && bypasses >= 4, "{downs} down and {bypasses} on a bypass");
}

#[test]
#[ignore = "needs root, Open vSwitch and Chromium"]
fn in_a_browser_the_page_shows_a_cut_without_a_reload_and_names_only_as_text() {
    let bed = Testbed::up(SQUARE, no_reroute);
    let markup = "<img src=x onerror=window.hacked=1>";
    bed.install(v1::NetworkSpec {
        name: markup.into(),
        ..point_to_point("n", "a", "b", "bandwidth: 10M")
    });
    let browser = Browser::open(&bed.server());
    browser.await_text("#networks", &format!("{markup}protected"));
    browser.await_text("#agents", "4 of 4 connected");
    browser.evaluate("window.sameLoad = true");

    browser.await_shown("#map .link.protected");
    browser.click("[data-link='a-b']");
    browser.await_text("#detail", &format!("Ride a bypass (1): {markup}"));
    browser.click("#networks a");
    browser.await_text("#detail", "bypass a-c, b-c");
    browser.await_shown("#map .link.bypass");

    bed.cut("a-b", Cut::Carrier).unwrap();
    browser.await_shown("#map .link.down + [data-link='a-b']");
    browser.await_text("#networks", "on bypass");
    browser.await_text("#events", "link a-b is down");
    let foreign = "performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin)).length";
    let checks = browser
        .evaluate(&format!("[window.sameLoad, window.hacked, document.images.length, {foreign}]"));
    assert_eq!(checks, serde_json::json!([true, null, 0, 0]));

    bed.kill(Daemon::Controller).unwrap();
    browser.await_text("#connection", "out of date");
}

#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn the_controller_and_the_agent_count_what_happens() {
    let bed =
        Testbed::up(SQUARE, |options| options.controller_args.push("--log-format=json".into()));
    bed.install(point_to_point("n", "a", "c", "bandwidth: 10M"));
    bed.client.embed(request([point_to_point("big", "a", "b", "bandwidth: 10G")])).unwrap();
    bed.cut("a-c", Cut::Carrier).unwrap();
    bed.await_link("a-c", LinkState::Down);
    let link = path(&await_status(&bed.client, "n", Status::Protected))[0].to_owned();
    let metrics = curl(&[&format!("{}/metrics", bed.server())]);
    for line in [
        "sidestep_networks{status=\"protected\"} 1",
        "sidestep_networks{status=\"down\"} 0",
        "sidestep_rejections_total{cause=\"bandwidth\"} 1",
        &format!("sidestep_primary_booked_bps{{link=\"{link}\"}} 10000000"),
        &format!("sidestep_backup_booked_bps{{link=\"{link}\"}} 10000000"),
        "sidestep_link_failures_total 1",
        "sidestep_embed_seconds_count 2",
        "sidestep_repair_seconds_count 1",
    ] {
        assert!(metrics.lines().any(|own| own == line), "{line} is not in {metrics}");
    }
    let log = bed.log(Daemon::Agent("a")).unwrap();
    let address = log.lines().find_map(|line| line.strip_prefix("metrics on ")).unwrap();
    wait_until("the flip is counted", || curl(&[address]).contains("fastreroute_flips_total 1\n"));

    let log = bed.log(Daemon::Controller).unwrap();
    let mut records =
        log.lines().filter_map(|line| serde_json::from_str::<serde_json::Value>(line).ok());
    assert!(records.any(|record| record["fields"]["link"] == "a-c"), "{log}");
}
