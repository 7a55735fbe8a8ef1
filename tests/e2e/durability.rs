//! Tests that the controller's state survives crashes, and that the controller says so when it
//! cannot store a change.

mod rollback;

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;

use sidestep_proto::v1::{self, event::Kind};
use tonic::Code;

use crate::harness::*;

fn start(state: &Path) -> Controller {
    Controller::with_topology(SQUARE, &["--state", state.to_str().unwrap()])
}

fn refusal(state: &Path) -> String {
    Run(Controller::command(&["--state", state.to_str().unwrap()]).output().unwrap()).error()
}

/// Returns a state folder with one network, whose controller was killed.
fn crashed_state() -> (tempfile::TempDir, v1::Network) {
    let state = tempfile::tempdir().unwrap();
    let network =
        embed(&start(state.path()).client, point_to_point("kept", "a", "b", "bandwidth: 1M"));
    (state, network)
}

/// `scripts/soak` raises the number of rounds.
#[test]
fn kill_9_under_load_loses_no_acknowledged_network() {
    let rounds = std::env::var("SIDESTEP_KILL_ROUNDS").map_or(4, |rounds| rounds.parse().unwrap());
    let (state, template) =
        (tempfile::tempdir().unwrap(), point_to_point("n", "b", "d", "bandwidth: 1k"));
    // This maps each network's name to its path, or to `None` once its release is acknowledged. A
    // network whose last call was cut short is left out.
    let acknowledged = Mutex::new(BTreeMap::<String, Option<Vec<String>>>::new());
    for round in 0..=rounds {
        let mut controller = start(state.path());
        let held: BTreeMap<_, _> = controller
            .client
            .networks()
            .unwrap()
            .iter()
            .map(|n| (n.name().to_owned(), path(n).join(" ")))
            .collect();
        for (name, path) in acknowledged.lock().unwrap().iter() {
            assert_eq!(
                held.get(name),
                path.as_ref().map(|path| path.join(" ")).as_ref(),
                "{name} in round {round}"
            );
        }
        let goal = acknowledged.lock().unwrap().len() + 40 + round * 7 % 23;
        let work = |client: sidestep_client::Client, worker| {
            for n in 0..100_000 {
                let name = format!("r{round}w{worker}n{n}");
                let mut outcomes = client
                    .embed(request([v1::NetworkSpec { name: name.clone(), ..template.clone() }]))
                    .ok()?;
                let kept = n % 3 != 0 || !client.release(&name).ok()?;
                let links =
                    path(&accepted(outcomes.remove(0))).into_iter().map(str::to_owned).collect();
                acknowledged.lock().unwrap().insert(name, kept.then_some(links));
            }
            Some(())
        };
        std::thread::scope(|scope| {
            for worker in 0..4 {
                let client = controller.client.clone();
                scope.spawn(move || work(client, worker));
            }
            wait_until("the load is under way", || acknowledged.lock().unwrap().len() >= goal);
            controller.process.0.kill().unwrap();
        });
    }
}

#[test]
fn a_restart_keeps_link_states_and_a_topology_set_over_grpc_and_tells_watchers_of_the_gap() {
    let (state, _) = crashed_state();
    let controller = start(state.path());
    controller
        .client
        .set_topology(topology(&format!("{SQUARE}  - {{from: b, to: d, capacity: 1G}}")))
        .unwrap();
    controller.client.report("c-d", v1::LinkState::Down).unwrap();
    drain(&controller.client, "a-c").unwrap();
    let (before, networks) =
        (controller.client.topology().unwrap(), controller.client.networks().unwrap());
    drop(controller);

    let Controller { client, .. } = &start(state.path());
    let after = client.topology().unwrap();
    assert_eq!(
        (after.topology, after.links, client.networks().unwrap()),
        (before.topology, before.links, networks)
    );
    let first = client.events(Some(before.last_sequence)).unwrap().next(TIMEOUT).unwrap().unwrap();
    assert!(matches!(first.kind, Some(Kind::Network(_))) && first.sequence > before.last_sequence);
}

#[test]
fn a_second_controller_on_the_same_folder_is_refused() {
    let (state, network) = crashed_state();
    let first = start(state.path());
    assert!(refusal(state.path()).contains("another controller is using it"));
    assert_eq!(first.client.networks().unwrap(), [network]);
}

#[test]
fn damaged_files_are_refused_and_left_as_they_are() {
    type Damage = fn(&mut Vec<u8>);
    let rename: Damage = |bytes| {
        (0..bytes.len() - 4).for_each(|at| bytes[at] ^= u8::from(&bytes[at..at + 4] == b"kept"))
    };
    let cases: [(&str, Damage); 5] = [
        ("state.db", |bytes| bytes.clear()),
        ("state.db", |bytes| bytes.fill(0x55)),
        ("state.db-wal", |bytes| bytes.truncate(bytes.len() - 100)),
        ("state.db-wal", rename),
        ("state.db", rename),
    ];
    for (case, (file, damage)) in cases.into_iter().enumerate() {
        let (state, network) = crashed_state();
        if file == "state.db" {
            rusqlite::Connection::open(state.path().join(file))
                .unwrap()
                .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
                .unwrap();
        }
        let (path, sound) = (state.path().join(file), fs::read(state.path().join(file)).unwrap());
        let mut damaged = sound.clone();
        damage(&mut damaged);
        fs::write(&path, &damaged).unwrap();
        let message = refusal(state.path());
        assert!(
            message.contains("state.db is damaged, and is left as it is"),
            "case {case}: {message}"
        );
        assert!(fs::read(&path).unwrap() == damaged, "case {case}");
        fs::write(&path, sound).unwrap();
        assert_eq!(start(state.path()).client.networks().unwrap(), [network], "case {case}");
    }
}

#[test]
fn a_newer_format_is_refused_with_nothing_lost() {
    let (state, network) = crashed_state();
    let set_format = |format: u32| {
        rusqlite::Connection::open(state.path().join("state.db"))
            .unwrap()
            .pragma_update(None, "user_version", format)
            .unwrap()
    };
    set_format(99);
    assert!(
        refusal(state.path()).contains("it has format 99, and this Sidestep knows only up to 2")
    );
    set_format(2);
    assert_eq!(start(state.path()).client.networks().unwrap(), [network]);
}

#[test]
#[ignore = "needs root"]
fn a_full_disk_refuses_changes_loses_nothing_and_recovers() {
    struct Disk(tempfile::TempDir);
    impl Drop for Disk {
        fn drop(&mut self) {
            _ = Command::new("umount").arg(self.0.path()).status();
        }
    }
    require_root();
    let disk = Disk(tempfile::tempdir().unwrap());
    Run(Command::new("mount")
        .args(["-t", "tmpfs", "-o", "size=1m", "small"])
        .arg(disk.0.path())
        .output()
        .unwrap())
    .text();
    let controller = start(disk.0.path());
    let (client, filler) = (&controller.client, disk.0.path().join("filler"));
    embed(client, point_to_point("kept", "a", "b", "bandwidth: 1M"));
    fs::write(&filler, vec![0; 2 << 20]).unwrap_err();

    let refused =
        client.embed(request([point_to_point("refused", "a", "b", "bandwidth: 1M")])).unwrap_err();
    assert!(
        refused.code == Code::ResourceExhausted && refused.message.contains("disk is full"),
        "{refused}"
    );
    assert!(client.release("kept").is_err());
    let names = |client: &sidestep_client::Client| {
        client.networks().unwrap().iter().map(|n| n.name().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(names(client), ["kept"]);
    // The controller still acts on a failure, though it cannot store the report.
    assert!(client.report("a-b", v1::LinkState::Down).is_err());
    assert_eq!(client.network("kept").unwrap().planned_status(), v1::Status::OnBypass);

    fs::remove_file(filler).unwrap();
    wait_until("the store works", || {
        client.embed(request([point_to_point("later", "a", "c", "bandwidth: 1M")])).is_ok()
    });
    drop(controller);
    let restarted = start(disk.0.path());
    assert_eq!(names(&restarted.client), ["kept", "later"]);
    assert_eq!(restarted.client.topology().unwrap().links[0].state(), v1::LinkState::Down);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn state_moves_between_sqlite_and_postgresql_by_export_and_import() {
    let database = Postgres::start();
    let ((source, network), scratch) = (crashed_state(), tempfile::tempdir().unwrap());
    let [source, backup, target] =
        [source.path().into(), scratch.path().join("backup"), scratch.path().join("new")]
            .map(|path| path.display().to_string());
    let run = |verb, state: &str| sidestep(&[verb, "--state", state, &backup]);
    let running = start(source.as_ref());
    run("export", &source).text();
    assert!(run("import", &source).error().contains("another controller is using it"));
    drop(running);
    assert!(run("import", &source).error().contains("holds networks already"));

    run("import", &database.url).text();
    let on_postgres = Controller::start(&["--state", &database.url]);
    assert_eq!(on_postgres.client.networks().unwrap(), std::slice::from_ref(&network));
    let second = embed(&on_postgres.client, point_to_point("second", "c", "d", "bandwidth: 1M"));
    run("export", &database.url).text();

    let whole = fs::read(&backup).unwrap();
    fs::write(&backup, &whole[..whole.len() - 1]).unwrap();
    assert!(run("import", &target).error().contains("it is damaged or cut short"));
    fs::write(&backup, whole).unwrap();
    run("import", &target).text();
    assert_eq!(
        Controller::start(&["--state", &target]).client.networks().unwrap(),
        [network, second]
    );
}

/// tests/format-1 holds `state.db`, a backup and the output of `sidestep list --json`, as 3d8dbef
/// wrote them.
#[test]
fn a_state_and_a_backup_of_format_1_open_whole() {
    let stored = |name: &str| format!("{}/format-1/{name}", env!("CARGO_MANIFEST_DIR"));
    let [copied, imported] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    fs::copy(stored("state.db"), copied.path().join("state.db")).unwrap();
    sidestep(&["import", &stored("backup"), "--state", imported.path().to_str().unwrap()]).text();
    let expected: serde_json::Value =
        serde_json::from_slice(&fs::read(stored("list.json")).unwrap()).unwrap();
    for state in [copied, imported] {
        let controller =
            Controller::start(&["--state", state.path().to_str().unwrap(), "--no-reroute"]);
        let mut listed = controller.sidestep(&["list", "--json"]).json();
        assert_eq!(listed["networks"].as_array().unwrap().len(), 3);
        // These keys were added after the fixture was written. Format 1 had only MPLS.
        let networks = listed["networks"].as_array_mut().unwrap().iter_mut();
        let mut formats = Vec::new();
        for link in networks.flat_map(|network| network["links"].as_array_mut().unwrap()) {
            formats.extend(link.as_object_mut().unwrap().remove("wire_format"));
            link.as_object_mut().unwrap().remove("wire_format_reason");
            link.as_object_mut().unwrap().remove("latency_ms");
        }
        assert!(
            !formats.is_empty() && formats.iter().all(|format| format == "mpls"),
            "{formats:?}"
        );
        for (position, key) in (0..3).flat_map(|position| {
            ["name", "nodes", "links", "planned_status"].map(|key| (position, key))
        }) {
            assert_eq!(listed["networks"][position][key], expected["networks"][position][key]);
        }
    }
}
