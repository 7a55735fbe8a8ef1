//! Tests of the console, which they use through a browser as a person would.

use serde_json::json;
use sidestep_client::Client;
use sidestep_lab::Cut;
use sidestep_proto::v1::{self, LinkState};

use crate::harness::frames::*;
use crate::harness::*;

const MARKUP: &str = "<img src=x onerror=window.hacked=1>";

/// Returns a circuit from a to b, on one VLAN of eth1.
fn circuit(name: &str, tenant: &str, vlan: u32) -> v1::NetworkSpec {
    let ends = format!("from_port: eth1, from_vlan: {vlan}, to_port: eth1, to_vlan: {vlan}");
    let spec = point_to_point("n", "a", "b", &format!("bandwidth: 10M, {ends}"));
    v1::NetworkSpec { name: name.into(), tenant: tenant.into(), ..spec }
}

fn preview(browser: &Browser) {
    browser.click("form:not([aria-busy]) [type=submit]");
}

fn confirm(browser: &Browser) {
    browser.click("form:not([aria-busy]) #confirm:enabled");
}

#[test]
#[ignore = "needs root, Open vSwitch and Chromium"]
fn in_a_browser_an_operator_creates_a_circuit_sees_a_cut_in_its_history_and_releases_it() {
    let bed = Testbed::up(SQUARE, no_reroute);
    let browser = Browser::open(&bed.server());
    browser.click("[href='#view=create']");
    browser.fill("network", "video");
    browser.click("[data-switch=a]");
    browser.click("[data-switch=b]");
    browser.fill("bandwidth", "10M");
    browser.fill("note", "order 1 & 2");
    preview(&browser);
    browser.await_text(".preview", "a-b bypass a-c, b-c");
    browser.await_shown("#map .link.primary + [data-link='a-b']");
    browser.await_shown("#map .link.bypass + [data-link='a-c']");
    assert_eq!(bed.client.networks().unwrap(), []);

    confirm(&browser);
    browser.await_text("#detail h2", "videoprotected");
    browser.await_text(".history", "order 1 & 2");
    let network = bed.client.confirmed("video", TIMEOUT).unwrap();
    let circuit = bed.circuit(&network, &network.links[0]).unwrap();
    let traffic = circuit.stream(200);
    browser.await_shown(".chart .forward[d^=M]");
    traffic.finish().unwrap();

    bed.cut("a-b", Cut::Carrier).unwrap();
    browser.await_text(".history", "on bypass");

    browser.click("[href^='#view=release']");
    browser.await_shown("#map .link.down + [data-link='a-b']");
    confirm(&browser);
    browser.await_text("#detail h2", "videoreleased");
    browser.await_text(".history", "released by");
    bed.await_cleanup();
    assert_carries_nothing(&circuit, "a released circuit");
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_a_form_keeps_what_was_typed_and_undoes_nobody_elses_change() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let client = &controller.client;
    embed(client, circuit("old", "acme", 100));
    let browser = Browser::open(&format!("{}/#view=create", controller.server));
    let good = [
        ("network", "new"),
        ("from", "a"),
        ("to", "b"),
        ("from_port", "eth1"),
        ("from_vlan", "7"),
        ("bandwidth", "1.1M"),
    ];
    good.iter().for_each(|(field, text)| browser.fill(field, text));
    for (field, text, problem) in [
        ("bandwidth", "10MB", "reads as bytes"),
        ("bandwidth", "9G", "It does not fit"),
        ("from_vlan", "5000", "from 1 to 4094"),
        ("from_vlan", "100", "old"),
        ("to", "nowhere", "nowhere"),
        ("network", "old", "already a network"),
    ] {
        browser.fill(field, &format!("{text}{}", Browser::ENTER));
        browser.await_text(".problem", problem);
        assert!(browser.value(field) == text && !browser.shows("#confirm:enabled"), "{text}");
        browser.fill(field, good.iter().find(|it| it.0 == field).unwrap().1);
    }
    // The form outlasts a visit to another view, and an edit withdraws its preview.
    browser.click("#networks a");
    browser.await_text("#detail h2", "old");
    browser.evaluate("history.back()");
    preview(&browser);
    browser.await_text(".preview", "It would carry no traffic, because b has no access port");
    assert!(browser.shows("#confirm:enabled"));
    browser.fill("tenant", "acme");
    assert!(!browser.shows("#confirm:enabled"));
    preview(&browser);
    confirm(&browser);
    browser.await_text("#notice", "new was created");
    let spec = client.network("new").unwrap().spec.unwrap();
    assert_eq!((&*spec.tenant, spec.links[0].bandwidth_bps), ("acme", 1_100_000));
    assert_eq!(spec.links[0].from_attachment.as_ref().unwrap().vlan, Some(7));

    browser.click("[href^='#view=resize']");
    browser.fill("bandwidth", &format!("20M{}", Browser::ENTER));
    browser.await_text(".preview", "1.1 Mbit/s → 20 Mbit/s");
    let mut theirs = v1::NetworkSpec { description: "theirs".into(), ..spec };
    theirs.links[0].bandwidth_bps = 50_000_000;
    theirs.links[0].burst_bytes = Some(500_000);
    accepted(update(client, theirs.clone()).unwrap());
    confirm(&browser);
    browser.await_text(".problem", "Nothing was done");
    browser.await_text(".preview", "50 Mbit/s → 20 Mbit/s");
    assert_eq!(client.network("new").unwrap().spec.unwrap(), theirs);
    confirm(&browser);
    browser.await_text("#notice", "new was resized");
    theirs.links[0].bandwidth_bps = 20_000_000;
    assert_eq!(client.network("new").unwrap().spec.unwrap(), theirs);
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_a_drain_is_previewed_made_and_undone_and_users_text_stays_text() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let client = &controller.client;
    embed(client, v1::NetworkSpec { description: MARKUP.into(), ..circuit(MARKUP, MARKUP, 100) });
    let state = || client.topology().unwrap().links[0].state();
    let browser = Browser::open(&format!("{}/#link=a-b", controller.server));
    let shows_as_text = |selector| {
        browser.await_text(selector, MARKUP);
        let checks = browser.evaluate("[window.hacked, document.images.length]");
        assert_eq!(checks, json!([null, 0]), "{selector}");
    };
    browser.click("[href^='#view=drain']");
    browser.await_text(".preview", "1 virtual link would move");
    shows_as_text(".preview");
    browser.await_shown("#map .link.former + [data-link='a-b']");
    browser.await_shown("#map .link.primary + [data-link='a-c']");
    assert_eq!(state(), LinkState::Up);

    browser.fill("note", MARKUP);
    confirm(&browser);
    browser.await_text("#notice", "a-b was drained");
    assert_eq!(state(), LinkState::Drained);
    shows_as_text(".history");
    browser.click("[href^='#view=undrain']");
    confirm(&browser);
    browser.await_text("#notice", "a-b is back in service");
    assert_eq!(state(), LinkState::Up);

    browser.click("#networks a");
    shows_as_text("#detail dd .written");
    browser.click("#detail dd a");
    browser.await_text("#detail .kind", "tenant");
    shows_as_text("#detail h2");
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_search_finds_each_kind_of_thing_by_keyboard_beyond_the_listed_networks() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let small = |n: u32| {
        let mut spec = circuit(&format!("n{n}"), if n == 210 { "zenith" } else { "" }, 1000 + n);
        spec.links[0].bandwidth_bps = 1000;
        spec
    };
    let ends = "from_port: eth2, from_vlan: 10-20, to_port: eth2, to_vlan: 10-20";
    let trunk = point_to_point("trunk", "c", "d", &format!("bandwidth: 1M, {ends}"));
    let trunk = v1::NetworkSpec { description: "Harbour offices".into(), ..trunk };
    controller.client.admit((1..=210).map(small).chain([trunk]).collect(), false).unwrap();
    let browser = Browser::open(&controller.server);
    browser.await_text("#networks", "and 11 more");
    for (text, found, address) in [
        ("N209", "Networks (1)", "#network=n209"),
        ("harbour", "trunk", "#network=trunk"),
        ("zen", "Tenants (1)zenith", "#tenant=zenith"),
        ("c-d", "Links (1)c-d", "#link=c-d"),
        ("d", "Switches (1)d", "#switch=d"),
        ("vlan 1205", "VLANs (2)", "#network=n205"),
        ("VLAN 15", "trunkceth210-20", "#network=trunk"),
    ] {
        browser.press(&format!("/{text}{}", Browser::ENTER));
        browser.await_text("#detail", found);
        browser.press(&[Browser::TAB, Browser::ENTER].concat());
        browser.await_text("#detail h2", address.split_once('=').unwrap().1);
        assert_eq!(browser.evaluate("location.hash"), address);
    }
    // A refresh leaves the keyboard's focus where it is.
    browser.press(Browser::TAB);
    controller.client.report("c-d", LinkState::Down).unwrap();
    browser.await_text("#troubles", "c-d down");
    assert_eq!(browser.text(":focus"), "Resize");
}

#[test]
#[ignore = "needs Chromium, OpenSSL and the NSS tools"]
fn in_a_browser_a_viewer_is_offered_no_change_and_a_tenant_only_its_own_networks() {
    let secured = Secured::start();
    let client = Client::dial(&secured.as_role(&["operator", "noc"])).unwrap();
    embed(&client, circuit("ours", "acme", 100));
    embed(&client, circuit("secret", "zenith", 200));
    let open_as = |role: [&str; 2]| {
        let url = format!("{}/#network=ours", secured.controller.server);
        let browser = Browser::open_as(&url, &issue(secured.authority.path(), &role));
        browser.await_text("#detail", "A-Baeth1100");
        browser.await_text(".history", "created");
        assert_eq!(browser.text("#caller"), role.join(" "));
        assert!(!browser.text("#detail").contains("could not be read"));
        for form in ["create", "resize", "release"] {
            assert!(!browser.shows(&format!("[href^='#view={form}']")), "{form}");
        }
        browser.go("view=release&network=ours");
        browser.await_text("#detail", "may not make changes");
        browser
    };

    let viewer = open_as(["viewer", "desk"]);
    viewer.go("link=a-b");
    viewer.await_text("#detail", "Ride a bypass (2)");
    assert!(viewer.shows("#map") && !viewer.shows("[href^='#view=drain']"));
    drop(viewer);

    let tenant = open_as(["tenant", "acme"]);
    embed(&client, circuit("later", "acme", 300));
    tenant.await_text("#events", "later is planned");
    for (address, text) in [
        ("search=vlan 200", "Nothing matches"),
        ("search=300", "lateraeth1300"),
        ("link=a-b", "only its own networks"),
        ("network=secret", "There is no network"),
        ("", "ours"),
    ] {
        tenant.go(address);
        tenant.await_text("#detail", text);
    }
    assert!(!tenant.shows("#map") && !tenant.text("body").contains("secret"));
    assert_eq!(tenant.text("#connection"), "live");
}

#[test]
#[ignore = "needs Chromium"]
fn in_a_browser_a_lan_is_created_and_its_sites_are_changed() {
    let controller = Controller::with_topology(SQUARE, &[]);
    let client = &controller.client;
    let browser = Browser::open(&controller.server);
    browser.click("[href='#view=lan']");
    browser.fill("network", "offices");
    for (position, switch) in ["a", "b", "c"].into_iter().enumerate() {
        browser.click(&format!("[data-switch={switch}]"));
        for (field, text) in
            [("name", &*switch.to_uppercase()), ("bandwidth", "10M"), ("port", "eth1")]
        {
            browser.fill(&format!("site{position}_{field}"), text);
        }
    }
    browser.click("[name=site2_leaf]");
    browser.fill("site1_at", &format!("nowhere{}", Browser::ENTER));
    browser.await_text(".problem", "site B, at:");
    assert!(browser.shows("[name=site1_at][aria-invalid]"));
    browser.fill("site1_at", &format!("b{}", Browser::ENTER));
    confirm(&browser);
    browser.await_text("#notice", "offices was created");
    browser.await_text("#detail", "C (leaf)ceth1whole port10 Mbit/s");

    // The form keeps a limit that it does not show.
    let mut spec = client.network("offices").unwrap().spec.unwrap();
    spec.nodes[0].site.as_mut().unwrap().max_addresses = Some(7);
    accepted(update(client, spec.clone()).unwrap());
    browser.click("[href^='#view=lan&network']");
    browser.fill("site0_bandwidth", "20M");
    browser.click(".site:nth-child(2) button");
    preview(&browser);
    browser.await_text(".preview", "These sites would be removed: B");
    confirm(&browser);
    browser.await_text("#notice", "offices was changed");
    spec.nodes.remove(1);
    spec.nodes[0].site.as_mut().unwrap().bandwidth_bps = 20_000_000;
    assert_eq!(client.network("offices").unwrap().spec.unwrap(), spec);

    browser.click("[href^='#view=lan&network']");
    browser.await_shown("[name=site1_leaf]:checked");
    spec.nodes[1].site.as_mut().unwrap().bandwidth_bps = 30_000_000;
    accepted(update(client, spec).unwrap());
    preview(&browser);
    browser.await_text(".problem", "Someone has changed the sites");
}
