//! Tests of `sidestep doctor`, of the agent's own check, and of how the page shows faults.

use sidestep_lab::Daemon;
use sidestep_proto::v1::{Cabling, Status};

use crate::harness::*;

/// Repeats a check until its output has all the expected texts, and asserts that the check then
/// fails.
fn await_findings(expected: &[&str], check: impl Fn() -> Run) {
    let (mut said, mut code) = (String::new(), None);
    let waited = sidestep_lab::wait_until("every fault is found", || {
        let Run(output) = check();
        (said, code) = (String::from_utf8(output.stdout)?, output.status.code());
        Ok(expected.iter().all(|words| said.contains(words)))
    });
    assert!(waited.is_ok() && code == Some(1), "{said}");
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn doctor_and_the_agent_s_check_find_each_fault_and_give_its_remedy() {
    let bed = Testbed::up(MESH, |options| options.bfd_ms = Some(300));
    let check = |switch| {
        Run(bed.agent(switch).args(["--check", "--server", &bed.server()]).output().unwrap())
    };
    bed.install(point_to_point("n", "a", "b", "bandwidth: 10M"));
    wait_until("doctor finds nothing", || bed.client.diagnose().unwrap().is_empty());
    assert!(bed.sidestep(&["doctor"]).text().starts_with("nothing was found"));
    let mut events = bed.client.events(None).unwrap();
    assert!(check("a").text().starts_with("nothing was found"));
    assert_eq!(events.next(frames::SILENCE).unwrap(), None, "the check disturbed the agent");

    bed.vsctl("set Interface l0a bfd:min_rx=1000 -- remove Interface l1a bfd enable").unwrap();
    bed.vsctl("remove Interface l3b bfd bfd_remote_dst_mac bfd_src_ip").unwrap();
    let of_others = "BFD on l3b can take in other daemons' BFD packets";
    let of_itself = "BFD on l3b would come up with itself";
    let found = String::from_utf8(check("c").0.stdout).unwrap();
    assert!(found.contains(of_others) && found.contains(of_itself), "{found}");
    bed.vsctl("set-fail-mode s1 standalone").unwrap();
    bed.inject(Fault::SmallPorts("b-d", 1500));
    bed.inject(Fault::SmallPorts("a-d", 1540));
    bed.inject(Fault::AccessPortDown("a"));
    bed.kill(Daemon::Agent("d")).unwrap();
    let expected = [
        "warning: switch a: BFD on l0a takes a second or more",
        "warning: switch a: there is no BFD on l1a",
        "a physical NIC's lost carrier can take a second",
        of_others,
        of_itself,
        "error: switch c: BFD on l1b gets no answer",
        "error: switch b: its fail mode is standalone",
        "cure: ovs-vsctl set-fail-mode s1 secure",
        "error: switch d: it has no agent",
        "error: link b-d: expected an MTU of at least 1522",
        "link a-d: its MTU of 1540 is too small for VXLAN",
        "error: network n: port 1 of switch a: carrier lost",
    ];
    await_findings(&expected, || bed.sidestep(&["doctor"]));
    let found: serde_json::Value =
        serde_json::from_str(&bed.sidestep(&["doctor", "--json"]).findings()).unwrap();
    assert!(found["findings"].as_array().unwrap().iter().all(|it| it["cure"].as_str() > Some("")));

    bed.kill(Daemon::Controller).unwrap();
    // A change of fail mode empties the tables, and links are checked only once their rules are back.
    let expected =
        ["its fail mode is standalone", "l4a has an MTU of 1500", "it cannot be reached"];
    await_findings(&expected, || check("b"));
    bed.kill(Daemon::Switches).unwrap();
    assert!(check("b").findings().contains("cannot open"));
}

#[test]
#[ignore = "needs root, Open vSwitch and Chromium"]
fn in_a_browser_the_page_and_the_metrics_show_a_miscabled_link_a_failing_bypass_and_traffic() {
    let bed = Testbed::up(MESH, no_reroute);
    let (_, circuit) = bed.install(point_to_point("n", "b", "c", "bandwidth: 10M"));
    let _traffic = circuit.stream(200);
    let browser = Browser::open(&format!("{}/#network=n", bed.server()));
    browser.await_text("#detail", " s ago");
    bed.inject(Fault::Miscabled("a"));
    bed.inject(Fault::TunnelsDropped("b-d"));
    bed.await_cabling("a-b", Cabling::Miscabled);
    await_fault(&bed.client, "n", Status::Unprotected, "fails its probes");

    browser.await_text("#troubles", "a-b miscabled: expected port 101 of");
    browser.await_text("#detail", "fails its probes between b and d");
    browser.await_text("#detail", "the last 3 minutes, up to");
    browser.await_text("#map", "bypass fails");
    browser.click("[data-link='b-c']");
    browser.await_text("#detail", "verified, MTU 1562Measuredb to c: 0% loss");
    browser.await_text("#detail", "bypass b-d, c-d fails its probes");

    let metrics = curl(&[&format!("{}/metrics", bed.server())]);
    for line in [
        "link_cabling{cabling=\"miscabled\"} 2",
        "bypasses{proof=\"failing\"} 1",
        "faulty_networks 1",
    ] {
        assert!(metrics.contains(&format!("sidestep_{line}\n")), "{line} is not in {metrics}");
    }
    let log = bed.log(Daemon::Agent("a")).unwrap();
    let of_agent = curl(&[log.lines().find_map(|line| line.strip_prefix("metrics on ")).unwrap()]);
    let alerts = std::fs::read_to_string(example("prometheus/alerts.yml")).unwrap();
    let words = alerts.split(|letter: char| !letter.is_alphanumeric() && letter != '_');
    for name in
        words.filter(|word| word.starts_with("sidestep_") || word.starts_with("fastreroute_"))
    {
        let is_served = |line: &str| line.split([' ', '{']).next() == Some(name);
        assert!(
            metrics.lines().chain(of_agent.lines()).any(is_served),
            "no metric is called {name}"
        );
    }
}
