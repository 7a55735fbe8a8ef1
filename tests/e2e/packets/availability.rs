//! Tests that the availability report agrees with what numbered packets show.

use std::time::SystemTime;

use serde_json::Value;
use sidestep_lab::{Circuit, Cut, Daemon, Options, Stream, Tally};
use sidestep_proto::v1::Status;

use crate::harness::*;

const PER_SECOND: u32 = 200;

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

/// Waits until a stream has sent frames for this many more seconds, whether or not they arrive.
fn send_for(stream: &Stream, seconds: u64) {
    let goal = stream.sent() + seconds * u64::from(PER_SECOND);
    wait_until("the frames are sent", || stream.sent() >= goal);
}

/// An outage of one network, as its frames show it.
struct Trial {
    network: &'static str,
    period: [String; 2],
    sent: u64,
    lost_seconds: f64,
}

impl Trial {
    fn run(network: &'static str, circuit: &Circuit, faults: impl FnOnce(&Stream)) -> Self {
        let (since, stream) = (now(), circuit.stream(PER_SECOND));
        stream.run_for(20).unwrap();
        faults(&stream);
        stream.run_for(20).unwrap();
        let Tally { sent, outage, .. } = stream.finish().unwrap();
        let period = [since, now()].map(|it| it.to_string());
        Self { network, period, sent, lost_seconds: outage.as_secs_f64() }
    }

    fn report(&self, bed: &Testbed) -> Value {
        let [since, until] = &self.period;
        let args = ["availability", self.network, "--since", since, "--until", until, "--json"];
        bed.sidestep(&args).json()["networks"][0].take()
    }
}

fn seconds(report: &Value, key: &str) -> f64 {
    report[format!("{key}_seconds")].as_f64().unwrap()
}

/// Waits until the controller has counted exactly this many frames.
fn await_count(bed: &Testbed, network: &str, frames: u64) {
    let mut counted = 0;
    let waited = sidestep_lab::wait_until("the frames are counted", || {
        counted =
            bed.client.telemetry(network)?.links[0].forward.as_ref().map_or(0, |it| it.frames);
        Ok(counted == frames)
    });
    assert!(waited.is_ok(), "{counted} frames were counted, and not {frames}");
}

fn outages_are_reported_as_packets_show_them(adjust: impl FnOnce(&mut Options)) {
    let (carrier, bed) = &Testbed::with_carrier(TRIANGLE, |options| {
        options.wait_to_restore_ms = 2500;
        adjust(options);
    });
    let (_, bare) =
        bed.install(point_to_point("bare", "a", "c", "bandwidth: 10M, protection: none"));
    let (_, gold) = bed.install(point_to_point("gold", "a", "b", "bandwidth: 10M"));
    bed.await_guarantee("a-b", true);

    // The link stays down between these cuts, as it waits to be restored, but it carries frames.
    let carrier_cut = Trial::run("bare", &bare, |stream| {
        for seconds_healed in [2, 0] {
            bed.cut("a-c", Cut::Carrier).unwrap();
            send_for(stream, 1);
            bed.heal("a-c").unwrap();
            send_for(stream, seconds_healed);
        }
        await_status(&bed.client, "bare", Status::Unprotected);
    });
    // With no BFD, frames are lost until hellos find the cut, though the status is never `down`.
    let silent_cut = Trial::run("gold", &gold, |_| {
        carrier.set_loss([0.999_999; 2]).unwrap();
        await_status(&bed.client, "gold", Status::OnBypass);
    });
    carrier.set_loss([0.0; 2]).unwrap();
    await_status(&bed.client, "gold", Status::Protected);
    // New agents have forgotten the flaps, which would lengthen the next wait to restore.
    let no_agent = Trial::run("bare", &bare, |stream| {
        bed.restart(Daemon::Agent("a"));
        bed.kill(Daemon::Agent("c")).unwrap();
        send_for(stream, 1);
        bed.start(Daemon::Agent("c")).unwrap();
        bed.await_guarantee("a-c", true);
    });
    let restorations = || {
        ["a", "c"].map(|it| bed.log(Daemon::Agent(it)).unwrap().matches(r#""a-c" up=true"#).count())
    };
    let (mut cut_at, restored_before) = (0.0, restorations());
    let unseen_cut = Trial::run("bare", &bare, |stream| {
        bed.kill(Daemon::Controller).unwrap();
        cut_at = now();
        bed.cut("a-c", Cut::Carrier).unwrap();
        send_for(stream, 2);
        bed.heal("a-c").unwrap();
        wait_until("both agents trust the link again", || {
            restorations() == restored_before.map(|it| it + 1)
        });
        bed.start(Daemon::Controller).unwrap();
        await_status(&bed.client, "bare", Status::Unprotected);
    });

    // A new path has new policers, so only the stored counters can hold the old path's frames.
    let sent = carrier_cut.sent + no_agent.sent + unseen_cut.sent;
    await_count(bed, "bare", sent);
    let detour = point_to_point("bare", "a", "c", "bandwidth: 10M, protection: none, avoid: [a-c]");
    accepted(update(&bed.client, detour).unwrap());
    await_status(&bed.client, "bare", Status::Unprotected);
    let report = bed.sidestep(&["availability", "bare", "--json"]).json();
    assert_eq!(report["networks"][0]["frames"], sent, "{report}");
    bed.restart(Daemon::Controller);
    await_status(&bed.client, "bare", Status::Unprotected);
    await_count(bed, "bare", sent + Trial::run("bare", &bare, |_| ()).sent);

    for (trial, outages, cause) in [(carrier_cut, 2, "the link a-c is down"), (silent_cut, 1, "")] {
        let report = trial.report(bed);
        eprintln!("{} s of frames were lost: {report}", trial.lost_seconds);
        assert!(trial.lost_seconds > 1.5 && report["outage_count"] == outages, "{report}");
        assert!((seconds(&report, "down") - trial.lost_seconds).abs() < 1.0, "{report}");
        assert!(seconds(&report, "unknown") < 1.0, "{report}");
        assert!(report["outages"][0]["cause"].as_str().unwrap().contains(cause), "{report}");
    }
    let report = no_agent.report(bed);
    assert!(seconds(&report, "unknown") >= 1.0, "{report}");
    let report = unseen_cut.report(bed);
    assert!(seconds(&report, "unknown") >= unseen_cut.lost_seconds, "{report}");
    assert_eq!(seconds(&report, "down"), 0.0, "{report}");

    let args = ["history", "--link", "a-c", "--since", &unseen_cut.period[0], "--json"];
    let events = bed.sidestep(&args).json()["events"].take();
    let states = Vec::from_iter(events.as_array().unwrap().iter().map(|event| &event["state"]));
    assert_eq!(states, ["down", "up"]);
    assert!(
        (events[0]["time_unix_micros"].as_f64().unwrap() / 1e6 - cut_at).abs() < 1.0,
        "{events}"
    );
}

#[test]
#[ignore = "needs root and Open vSwitch"]
fn outages_are_reported_to_within_a_second_or_as_unknown_after_crashes_in_sqlite() {
    outages_are_reported_as_packets_show_them(no_reroute);
}

#[test]
#[ignore = "needs root, Open vSwitch, the eBPF agent and PostgreSQL"]
fn outages_are_reported_to_within_a_second_or_as_unknown_after_crashes_in_postgresql() {
    let database = Postgres::start();
    outages_are_reported_as_packets_show_them(|options| {
        ebpf(options);
        options.controller_args.push(format!("--state={}", database.url));
    });
}
