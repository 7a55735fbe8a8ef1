//! The hand-offs and the stand-ins, in Open vSwitch's database.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::{HANDOFF_OFFSET, HANDOFF_PREFIX, REUSE_DELAY};
use crate::ovs::database::{Database, entry, insert_port, map, mutate, named, with_uuid};

/// Keys of `external_ids`. The first two have the name of the operator's bridge.
const HANDOFF_OF: &str = "sidestep-handoff-of";
const STAND_IN_OF: &str = "sidestep-stand-in-of";
const NUMBER: &str = "sidestep-port-number";
const PINNED: &str = "sidestep-pinned-number";
/// What a bridge that learns and floods goes by. A stand-in has its port's.
pub(super) const SWITCHING: [&str; 5] = ["tag", "trunks", "vlan_mode", "cvlans", "protected"];
const LOOK_EVERY: Duration = Duration::from_secs(2);

/// The numbers of the ports that are alive. `None`: not known yet.
pub(crate) type Liveness = Option<BTreeSet<u32>>;

/// By port number: the time at which a live port that has no stand-in is to get one.
type Due = BTreeMap<u32, Instant>;

/// A port that was taken.
pub(super) struct Taken {
    pub name: String,
    pub number: u32,
    /// Its interfaces whose `ofport_request` is Sidestep's doing.
    pub pinned: Vec<String>,
    /// The ids of the rows that are there.
    pub handoff: Option<Value>,
    pub stand_in: Option<Value>,
}

impl Taken {
    pub(super) async fn all(database: &mut Database, served: &str) -> Result<Vec<Self>> {
        let marked = |key| [json!(["external_ids", "includes", map(&[(key, served)])])];
        let handoffs =
            database.select("Port", marked(HANDOFF_OF), &["name", "external_ids"]).await?;
        let stand_ins = database.select("Port", marked(STAND_IN_OF), &["name"]).await?;
        let taken = |row: &Value| {
            let name = row["name"].as_str()?.strip_prefix(HANDOFF_PREFIX)?;
            let stand_in = stand_ins.iter().find(|row| row["name"] == stand_in_name(name));
            Some(Self {
                name: name.to_owned(),
                number: entry(&row["external_ids"], NUMBER)?.parse().ok()?,
                pinned: serde_json::from_str(entry(&row["external_ids"], PINNED)?).ok()?,
                handoff: Some(row["_uuid"].clone()),
                stand_in: stand_in.map(|row| row["_uuid"].clone()),
            })
        };
        Ok(handoffs.iter().filter_map(taken).collect())
    }

    pub(super) fn insert_handoff(&self, served: &str) -> [Value; 3] {
        let (number, pinned) = (self.number.to_string(), json!(self.pinned).to_string());
        let marks = map(&[(HANDOFF_OF, served), (NUMBER, &number), (PINNED, &pinned)]);
        let interface = patch(&stand_in_name(&self.name), self.number + HANDOFF_OFFSET);
        let name = format!("{HANDOFF_PREFIX}{}", self.name);
        insert_port(&super::name(served), &name, json!({ "external_ids": marks }), interface)
    }

    /// `port` is the row of the port itself.
    pub(super) fn insert_stand_in(&self, served: &str, port: &Value) -> [Value; 3] {
        let mut row = switching(port);
        row["external_ids"] = map(&[(STAND_IN_OF, served)]);
        let interface = patch(&format!("{HANDOFF_PREFIX}{}", self.name), self.number);
        insert_port(served, &stand_in_name(&self.name), row, interface)
    }

    pub(super) fn delete_stand_in(&self, served: &str) -> Option<Value> {
        Some(mutate("Bridge", Some(served), "ports", "delete", self.stand_in.clone()?))
    }
}

/// `sidestep sync` knows a stand-in by this prefix.
pub(super) fn stand_in_name(port: &str) -> String {
    format!("via-{port}")
}

fn patch(peer: &str, number: u32) -> Value {
    json!({ "type": "patch", "ofport_request": number, "options": map(&[("peer", peer)]) })
}

fn switching(port: &Value) -> Value {
    SWITCHING.iter().map(|&column| (column, port[column].clone())).collect()
}

/// Keeps a stand-in for each port that is alive, and for no other.
pub(crate) async fn follow(rundir: PathBuf, served: String, mut alive: watch::Receiver<Liveness>) {
    let mut database = None;
    let mut is_failing = false;
    let mut due = Due::new();
    loop {
        let wanted = alive.borrow_and_update().clone();
        let earlier = std::mem::take(&mut due);
        if let Some(wanted) = wanted {
            let attempt = async {
                let mut open = match database.take() {
                    Some(open) => open,
                    None => Database::connect(&rundir).await?,
                };
                due = mend(&mut open, &served, &wanted, &earlier).await?;
                anyhow::Ok(open)
            };
            let outcome = attempt.await;
            if let (Err(error), false) = (&outcome, is_failing) {
                tracing::warn!(bridge = served, "cannot pass the ports' states on: {error:#}");
            }
            is_failing = outcome.is_err();
            database = outcome.ok();
        }
        let next = due.values().copied().fold(Instant::now() + LOOK_EVERY, Instant::min);
        if let Ok(Err(_closed)) = timeout_at(next, alive.changed()).await {
            return;
        }
    }
}

/// Returns the stand-ins that are still to be added. `earlier` is what the last call returned.
async fn mend(
    database: &mut Database,
    served: &str,
    alive: &BTreeSet<u32>,
    earlier: &Due,
) -> Result<Due> {
    let (mut operations, mut deletions, mut due) = (Vec::new(), Vec::new(), Due::new());
    for taken in Taken::all(database, served).await? {
        let port = database.select("Port", [named(&taken.name)], &SWITCHING).await?.pop();
        match (port.filter(|_| alive.contains(&taken.number)), &taken.stand_in) {
            (None, _) => deletions.extend(taken.delete_stand_in(served)),
            (Some(port), None) => {
                // The wait starts here, as another process may have freed the number just now.
                let now = Instant::now();
                let time = earlier.get(&taken.number).copied().unwrap_or(now + REUSE_DELAY);
                if time <= now {
                    operations.extend(taken.insert_stand_in(served, &port));
                } else {
                    due.insert(taken.number, time);
                }
            }
            (Some(port), Some(id)) => operations.push(
                json!({ "op": "update", "table": "Port", "where": [with_uuid(id)], "row": switching(&port) }),
            ),
        }
    }
    // No wait may start before `ovs-vswitchd` has carried the deletion out.
    if !deletions.is_empty() {
        database.apply(deletions).await?;
    }
    database.transact(operations).await?;
    Ok(due)
}
