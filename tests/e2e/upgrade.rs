//! Tests that the controller opens states that the releases wrote.
//!
//! `format-2` has a state of a9e80ec's, from a lab with path constraints, a range of VLANs, a link that
//! is down and one that was renamed. It is there in SQLite, as a backup and as a dump of PostgreSQL.
//!
//! `format-1-rollout` has one state of 3d8dbef's, in the middle of a change, in SQLite and as a dump of PostgreSQL. Its networks are steady,
//! preparing a new path, switching to one, resized with their ingress silent, and not yet installed. Beside
//! them are `sidestep list --json`, and the whole `StateUpdate` that each switch was sent.

use std::fs;

use prost::Message;
use serde_json::Value;
use sidestep_proto::v1::southbound_client::SouthboundClient;
use sidestep_proto::v1::{self, switch_message::Kind};
use tokio_stream::StreamExt;

use crate::harness::*;

fn stored(name: &str) -> Vec<u8> {
    fs::read(format!("{}/format-1-rollout/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn folder_with(database: &str) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("state.db"), stored(database)).unwrap();
    folder
}

/// Returns the entries that a switch is sent on connecting, without the fields that 3d8dbef did not
/// have.
async fn whole_state(server: &str, switch: &str) -> Vec<v1::Entry> {
    let hello = Kind::Hello(v1::Hello { switch: switch.into(), ..Default::default() });
    let messages =
        tokio_stream::once(v1::SwitchMessage { kind: Some(hello) }).chain(tokio_stream::pending());
    let mut client = SouthboundClient::connect(server.to_owned()).await.unwrap();
    let update =
        client.sync(messages).await.unwrap().into_inner().message().await.unwrap().unwrap();
    assert!(update.entries.iter().all(|entry| entry.wire_format() != v1::WireFormat::Vxlan));
    update.entries.into_iter().map(|entry| v1::Entry { wire_format: 0, ..entry }).collect()
}

/// Starts a controller on the state twice, so that the second start reads what the first one left.
fn assert_opens_whole(state: &str) {
    let expected: serde_json::Value = serde_json::from_slice(&stored("list.json")).unwrap();
    let runtime = tokio::runtime::Runtime::new().unwrap();
    for _ in 0..2 {
        let controller = Controller::start(&["--state", state]);
        wait_until("the controller leads", || controller.client.networks().is_ok());
        let listed = controller.sidestep(&["list", "--json"]).json();
        let [listed, expected] = [&listed, &expected].map(|list| {
            let gist = |network: &serde_json::Value| {
                [&network["name"], &network["planned_status"], &network["links"][0]["hops"]]
                    .map(Clone::clone)
            };
            list["networks"].as_array().unwrap().iter().map(gist).collect::<Vec<_>>()
        });
        assert_eq!((listed.len(), &listed), (5, &expected));
        for switch in ["a", "b", "c", "d"] {
            let before = v1::StateUpdate::decode(&stored(&format!("{switch}.pb"))[..]).unwrap();
            let mut entries = runtime.block_on(whole_state(&controller.server, switch));
            // An agent of 3d8dbef does not read these fields.
            for entry in &mut entries {
                if let Some(v1::entry::Kind::Link(end)) = &mut entry.kind {
                    (end.stamp, end.far_stamp, end.far_end_echoes) = (0, 0, None);
                }
            }
            assert_eq!(entries, before.entries, "{switch}");
        }
    }
}

#[test]
fn a_rollout_under_way_in_sqlite_opens_whole_and_changes_nothing_on_the_switches() {
    assert_opens_whole(folder_with("state.db").path().to_str().unwrap());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_rollout_under_way_in_postgresql_opens_whole_and_changes_nothing_on_the_switches() {
    let database = Postgres::start();
    database.connect().batch_execute(&String::from_utf8(stored("postgres.sql")).unwrap()).unwrap();
    // This ends the lease, whatever the machine's clock says.
    database.connect().batch_execute("UPDATE sidestep_leader SET until = '-infinity'").unwrap();
    assert_opens_whole(&database.url);
}

/// In this fixture an access port has changed, and `first` holds the attachment that `second`'s
/// request now refers to.
#[test]
fn a_state_with_a_clash_of_attachments_opens_and_is_exported() {
    let state = folder_with("clash.db");
    let [folder, backup] =
        [state.path().into(), state.path().join("backup")].map(|path| path.display().to_string());
    sidestep(&["export", &backup, "--state", &folder]).text();
    let networks = Controller::start(&["--state", &folder]).client.networks().unwrap();
    let ports: Vec<_> =
        networks.iter().map(|n| &n.links[0].from_attachment.as_ref().unwrap().port).collect();
    assert_eq!(ports, ["eth2", "eth1"]);
}

/// Returns whether `now` has every key of `then`, with the same value.
fn includes(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| includes(now, then))
        }
        (_, Value::Object(then)) => then.iter().all(|(key, then)| includes(&now[key], then)),
        _ => now == then,
    }
}

fn format_2(name: &str) -> String {
    format!("{}/format-2/{name}", env!("CARGO_MANIFEST_DIR"))
}

fn assert_format_2_opens_whole(state: &str) {
    let mut expected: Value =
        serde_json::from_slice(&fs::read(format_2("list.json")).unwrap()).unwrap();
    for network in expected["networks"].as_array_mut().unwrap() {
        // These depend on the agents, which are not here.
        network.as_object_mut().unwrap().retain(|key, _| !["status", "reason"].contains(&&**key));
    }
    for _ in 0..2 {
        let controller = Controller::start(&["--state", state, "--no-reroute"]);
        wait_until("the controller leads", || controller.client.networks().is_ok());
        let listed = controller.sidestep(&["list", "--json"]).json();
        assert!(includes(&listed, &expected), "{listed:#}");
        let topology = controller.client.topology().unwrap().topology.unwrap();
        assert_eq!(topology.links[2].former_names, ["c-d"]);
        // The release kept no history, so nothing is known of the time before this start.
        let report =
            controller.sidestep(&["availability", "gold", "--since", "1h", "--json"]).json();
        assert!(report["networks"][0]["unknown_seconds"].as_f64() > Some(3599.0), "{report}");
    }
}

#[test]
fn a_state_and_a_backup_of_format_2_open_whole() {
    let [copied, imported] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    fs::copy(format_2("state.db"), copied.path().join("state.db")).unwrap();
    sidestep(&["import", &format_2("backup"), "--state", imported.path().to_str().unwrap()]).text();
    [copied, imported]
        .iter()
        .for_each(|it| assert_format_2_opens_whole(it.path().to_str().unwrap()));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_of_format_2_opens_whole() {
    let database = Postgres::start();
    database
        .connect()
        .batch_execute(&fs::read_to_string(format_2("postgres.sql")).unwrap())
        .unwrap();
    database.connect().batch_execute("UPDATE sidestep_leader SET until = '-infinity'").unwrap();
    assert_format_2_opens_whole(&database.url);
}
