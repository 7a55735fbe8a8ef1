//! Tests of `sidestep demo` and `sidestep lab`, as a user runs them.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

/// Returns the namespaces, folders and processes that have a lab's name in theirs.
fn traces(lab: &str) -> Vec<String> {
    let entries = |folder| {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let files = entries("/run/netns")
        .chain(entries("/run/sidestep"))
        .map(|path| path.display().to_string());
    let environment = |process: &Path| {
        Some(String::from_utf8_lossy(&std::fs::read(process.join("environ")).ok()?).into_owned())
    };
    files
        .chain(entries("/proc").filter_map(|process| environment(&process)))
        .filter(|text| text.contains(lab))
        .collect()
}

fn interfaces() -> Vec<std::ffi::OsString> {
    std::fs::read_dir("/sys/class/net").unwrap().map(|entry| entry.unwrap().file_name()).collect()
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn the_demo_reports_the_outage_that_its_lost_packets_add_up_to() {
    let _turn = exclusive();
    for extra in [
        &["--virtual-links", "20"],
        &["--cut", "silent"],
        &["--cut", "switch"],
        &["--without", "agents"],
        &["--without", "controller"],
    ] {
        let report = sidestep(&[&["demo", "--json", "--trials", "1"], &extra[..]].concat()).json();
        assert!(report["datapath"] == "kernel" || report["datapath"] == "userspace", "{report}");
        let trial = &report["trials"][0];
        let [sent, lost, outage] =
            ["sent", "lost", "outage_ms"].map(|key| trial[key].as_f64().unwrap());
        assert!(sent >= 1000.0 && lost < sent, "{report}");
        assert!(
            (outage - lost / 5.0).abs() < 1e-9 && report["median_outage_ms"] == outage,
            "{report}"
        );
        assert_eq!(trial["switch"].is_string(), extra[1] == "switch");
        assert!(extra[1] != "silent" || lost > 0.0, "BFD cannot notice a cut at once: {report}");
    }
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn the_demo_sets_the_data_planes_side_by_side_and_leaves_no_pin() {
    let _turn = exclusive();
    let square = file(SQUARE);
    let demo =
        ["demo", "--trials=1", "--topology", square.path().to_str().unwrap(), "--data-plane"];
    let report = sidestep(&[&demo[..], &["ebpf,mixed", "--json", "--cut=silent"]].concat()).json();
    assert_eq!([&report["data_plane"], &report["beside"][0]["data_plane"]], ["ebpf", "mixed"]);
    assert!(
        report["datapath"].is_null() && report["trials"][0]["lost"].as_u64() > Some(0),
        "{report}"
    );
    let text = sidestep(&[&demo[..], &["ovs,ebpf"]].concat()).text();
    let rows: Vec<_> = text.lines().rev().take(3).filter_map(|row| row.split(' ').next()).collect();
    assert_eq!(rows, ["ebpf", "ovs", "DATA"], "{text}");
    assert!(!std::fs::read_to_string("/proc/mounts").unwrap().contains("/run/sidestep/demo"));
}

#[test]
#[ignore = "needs root, Open vSwitch and the eBPF agent"]
fn the_demo_sets_a_hitless_line_beside_a_bypass() {
    let _turn = exclusive();
    let report = sidestep(&["demo", "--hitless", "--trials=1", "--json"]).json();
    let runs = [&report, &report["beside"][0]];
    assert_eq!(runs.map(|run| &run["protection"]), ["bypass", "hitless"]);
    assert_eq!(runs.map(|run| run["trials"][0]["lost"] == 0), [false, true], "{report}");
    let refusal = sidestep(&["demo", "--hitless", "--data-plane=ovs"]).error();
    assert!(refusal.contains("must end on eBPF switches"), "{refusal}");
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn the_demo_embeds_its_network_although_a_stall_has_taken_every_link_down() {
    let bed = Testbed::up(SQUARE, |options| {
        no_reroute(options);
        options.bfd_ms = Some(20);
    });
    bed.raise_false_alarms(|| sidestep_lab::pause(frames::SILENCE / 5).unwrap());
    let scene = sidestep_lab::Scene::embed(&bed, 3).unwrap();
    assert_eq!((scene.network.unprotected_links.len(), scene.bystanders.len()), (0, 2));
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn the_demo_cleans_up_after_success_an_error_and_ctrl_c() {
    let _turn = exclusive();
    let (square, line) = (
        file(SQUARE),
        file("{nodes: [{name: a}, {name: b}], links: [{from: a, to: b, capacity: 1G}]}"),
    );
    for (topology, trials, said) in
        [(&square, "1", ""), (&line, "1", "with a bypass"), (&square, "1000", "interrupted")]
    {
        let mut demo = Command::new(program("sidestep"));
        demo.args(["demo", "--trials", trials, "--topology"]).arg(topology.path());
        let mut demo = demo.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let lab = format!("demo{}", demo.id());
        if said == "interrupted" {
            BufReader::new(demo.stdout.as_mut().unwrap())
                .lines()
                .find(|line| line.as_ref().unwrap().starts_with("cut 1"));
            assert!(traces(&lab).len() > 5);
            kill(Pid::from_raw(demo.id() as i32), Signal::SIGINT).unwrap();
        }
        let output = demo.wait_with_output().unwrap();
        assert_eq!(output.status.success(), said.is_empty());
        assert!(String::from_utf8_lossy(&output.stderr).contains(said), "{output:?}");
        assert_eq!(traces(&lab), [] as [&str; 0]);
    }
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn a_lab_is_driven_from_the_command_line_and_leaves_the_machine_alone() {
    struct Down(String);
    impl Drop for Down {
        fn drop(&mut self) {
            _ = sidestep_lab::Lab::down(&self.0);
        }
    }
    let _turn = exclusive();
    let (name, before) = (Down(format!("cli{}", std::process::id())), interfaces());
    let lab = |args: &[&str]| sidestep(&[&["lab", "--name", &name.0], args].concat());
    let up = lab(&["up", "--listen", "127.0.0.1:0", "--json"]).json();
    assert!(lab(&["up"]).error().contains("is already up"));
    assert_eq!(interfaces(), before);

    let (server, requests) = (up["server"].as_str().unwrap(), example("cost239-networks.yaml"));
    let applied = sidestep(&["--server", server, "apply", &requests, "--wait", "--json"]).json();
    assert_eq!(applied["networks"][0]["status"], "protected");
    let link = applied["networks"][0]["links"][0]["hops"][0]["link"].as_str().unwrap();
    assert_eq!(lab(&["ping"]).text().matches("3 of 3").count(), 4);
    lab(&["cut", link, "--silent"]).text();
    wait_until("the ping passes", || lab(&["ping", "video"]).0.status.success());
    lab(&["heal", link]).text();
    assert!(lab(&["cut", "nowhere"]).error().contains("no link named \"nowhere\""));
    lab(&["down"]).text();
    assert_eq!(traces(&name.0), [] as [&str; 0]);
}
