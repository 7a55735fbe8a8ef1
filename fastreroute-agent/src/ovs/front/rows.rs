//! Moves ports to the front bridge, and back. A move leaves the port's own rows, with its BFD, MTU
//! and bond, as they are. It has two steps: one frees the port's number on the operator's bridge, and
//! the other uses it again. Running an interrupted command again completes it.

use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};

use super::stand_ins::{SWITCHING, Taken, stand_in_name};
use super::{LAST_PORT, REUSE_DELAY};
use crate::ovs::database::{
    Clash, Database, entry, insert_port, map, members, mutate, named, with_uuid,
};

/// Keys of the front's `external_ids`: the operator's bridge, and the keys of that bridge's
/// `other_config` that Sidestep has set.
const FRONT_OF: &str = "sidestep-front-of";
const PINNED: &str = "sidestep-pinned";

const NUMBERING_TRIES: usize = 4;

const BRIDGE: &[&str] = &["ports", "datapath_type", "datapath_id", "other_config", "external_ids"];

async fn bridge(database: &mut Database, name: &str) -> Result<Option<Value>> {
    Ok(database.select("Bridge", [named(name)], BRIDGE).await?.pop())
}

/// Moves ports to the front bridge, which [`add_stand_ins`] must follow. Ports that were taken before
/// stay taken.
pub(crate) async fn take(database: &mut Database, served: &str, names: &[String]) -> Result<()> {
    let back =
        bridge(database, served).await?.with_context(|| format!("there is no bridge {served}"))?;
    let front = super::name(served);
    let mut operations = match bridge(database, &front).await? {
        None => make_front(database, served, &back).await?,
        Some(row) if entry(&row["external_ids"], FRONT_OF) == Some(served) => Vec::new(),
        Some(_) => bail!("a bridge named {front} is in the way"),
    };
    let earlier = Taken::all(database, served).await?;
    let columns = ["name", "interfaces"];
    let ports =
        database.select("Port", members(&back["ports"]).iter().map(with_uuid), &columns).await?;
    for name in std::collections::BTreeSet::from_iter(names) {
        let same = earlier.iter().find(|taken| taken.name == *name);
        let Some(port) = ports.iter().find(|port| port["name"] == **name) else {
            ensure!(same.is_some(), "{served} has no port named {name}");
            continue;
        };
        if same.is_none_or(|same| same.stand_in.is_none()) {
            ensure_name_is_free(database, &stand_in_name(name)).await?;
        }
        // It was taken, deleted, and added to the operator's bridge again.
        if let Some(same) = same {
            operations.extend(same.delete_stand_in(served));
            operations.extend(
                same.handoff
                    .clone()
                    .map(|id| mutate("Bridge", Some(&front), "ports", "delete", id)),
            );
        }
        let taken = pin(database, name, port, &mut operations).await?;
        if let Some(other) = earlier.iter().find(|it| it.number == taken.number && it.name != *name)
        {
            bail!("{name} has the number {}, as {} had: give it another", taken.number, other.name);
        }
        operations.extend(moving(&port["_uuid"], served, &front));
        operations.extend(taken.insert_handoff(served));
    }
    apply_with_numbers(database, operations).await
}

async fn ensure_name_is_free(database: &mut Database, name: &str) -> Result<()> {
    for table in ["Port", "Interface"] {
        let holders = database.select(table, [named(name)], &[]).await?;
        ensure!(holders.is_empty(), "a port or an interface named {name} is in the way");
    }
    Ok(())
}

/// Gives a stand-in to each of these taken ports that has none.
pub(crate) async fn add_stand_ins(
    database: &mut Database,
    served: &str,
    names: &[String],
) -> Result<()> {
    if missing_stand_ins(database, served, names).await?.is_empty() {
        return Ok(());
    }
    tokio::time::sleep(REUSE_DELAY).await;
    // A running agent adds stand-ins too, and each clash means that it has added one of these.
    let mut retries = 0..names.len();
    loop {
        let operations = missing_stand_ins(database, served, names).await?;
        match apply_with_numbers(database, operations).await {
            Err(error) if error.is::<Clash>() && retries.next().is_some() => {}
            outcome => return outcome,
        }
    }
}

/// Returns the operations that insert the stand-ins which these ports lack.
async fn missing_stand_ins(
    database: &mut Database,
    served: &str,
    names: &[String],
) -> Result<Vec<Value>> {
    let mut operations = Vec::new();
    for taken in Taken::all(database, served).await? {
        if taken.stand_in.is_none() && names.contains(&taken.name) {
            let port = database.select("Port", [named(&taken.name)], &SWITCHING).await?;
            operations.extend(port.iter().flat_map(|port| taken.insert_stand_in(served, port)));
        }
    }
    Ok(operations)
}

/// Applies `operations`, and sees that each interface has the number that it requests. One that is
/// freed and requested in the same change is at times still held, and Open vSwitch then gives another
/// until its next change.
async fn apply_with_numbers(database: &mut Database, mut operations: Vec<Value>) -> Result<()> {
    let is_astray = |row: &Value| {
        let [number, request] = ["ofport", "ofport_request"].map(|column| row[column].as_u64());
        number.zip(request).is_some_and(|(number, request)| number != request)
    };
    let mut astray = Vec::new();
    for _ in 0..NUMBERING_TRIES {
        database.apply(std::mem::take(&mut operations)).await?;
        let (all, columns) = ([json!(["name", "!=", ""])], ["name", "ofport", "ofport_request"]);
        astray = database.select("Interface", all, &columns).await?;
        astray.retain(is_astray);
        if astray.is_empty() {
            break;
        }
    }
    for row in astray {
        let (name, request) = (&row["name"], &row["ofport_request"]);
        tracing::warn!("{name} has the number {}, and not {request} as requested", row["ofport"]);
    }
    Ok(())
}

/// Has each of a port's interfaces keep its number on any bridge.
async fn pin(
    database: &mut Database,
    name: &str,
    port: &Value,
    operations: &mut Vec<Value>,
) -> Result<Taken> {
    let conditions = members(&port["interfaces"]).iter().map(with_uuid);
    let columns = ["name", "type", "ofport", "ofport_request"];
    let mut taken = Taken {
        name: name.to_owned(),
        number: u32::MAX,
        pinned: Vec::new(),
        handoff: None,
        stand_in: None,
    };
    for interface in database.select("Interface", conditions, &columns).await? {
        let own_name = interface["name"].as_str().unwrap_or_default();
        ensure!(
            interface["type"] != "internal",
            "{name} is internal, and would lose its addresses"
        );
        let number =
            interface["ofport"].as_u64().with_context(|| format!("{own_name} is not open"))?;
        ensure!(number <= LAST_PORT.into(), "{own_name} has a number above {LAST_PORT}");
        taken.number = taken.number.min(number as u32);
        if !interface["ofport_request"].is_u64() {
            operations.push(request_number(own_name, json!(number)));
            taken.pinned.push(own_name.to_owned());
        }
    }
    Ok(taken)
}

/// A bridge takes its Ethernet address and its datapath id from its ports, unless they are set.
async fn make_front(database: &mut Database, served: &str, back: &Value) -> Result<Vec<Value>> {
    let id = back["datapath_id"].as_str().context("ovs-vswitchd has not set the bridge up")?;
    let own_port = database.select("Interface", [named(served)], &["mac_in_use"]).await?.pop();
    let address = own_port.as_ref().and_then(|port| port["mac_in_use"].as_str());
    let mut pins = vec![("datapath-id", id)];
    pins.extend(address.map(|address| ("hwaddr", address)));
    pins.retain(|(key, _)| entry(&back["other_config"], key).is_none());
    let pinned = pins.iter().map(|(key, _)| *key).collect::<Vec<_>>().join(" ");
    let front = super::name(served);
    let row = json!({
        "name": front,
        "datapath_type": back["datapath_type"],
        "fail_mode": "secure",
        "other_config": map(&[("datapath-id", id)]),
        "external_ids": map(&[(FRONT_OF, served), (PINNED, &pinned)]),
    });
    let mut operations = vec![
        mutate("Bridge", Some(served), "other_config", "insert", map(&pins)),
        json!({ "op": "insert", "table": "Bridge", "uuid-name": "front", "row": row }),
        mutate("Open_vSwitch", None, "bridges", "insert", json!(["named-uuid", "front"])),
    ];
    operations.extend(insert_port(&front, &front, json!({}), json!({ "type": "internal" })));
    Ok(operations)
}

/// Undoes [`take`]. The front's edge is gone already.
pub(crate) async fn give_back(database: &mut Database, served: &str) -> Result<()> {
    let name = super::name(served);
    let is_front = |row: &Value| entry(&row["external_ids"], FRONT_OF) == Some(served);
    let Some(front) = bridge(database, &name).await?.filter(is_front) else { return Ok(()) };
    let deletions =
        |taken: &[Taken]| Vec::from_iter(taken.iter().filter_map(|it| it.delete_stand_in(served)));
    let taken = Taken::all(database, served).await?;
    database.apply(deletions(&taken)).await?;
    tokio::time::sleep(REUSE_DELAY).await;

    // An agent that was left running may have put a stand-in back.
    let taken = Taken::all(database, served).await?;
    let mut operations = deletions(&taken);
    let ports =
        database.select("Port", members(&front["ports"]).iter().map(with_uuid), &["name"]).await?;
    let is_own = |port: &Value| {
        port["name"] == name || taken.iter().any(|it| it.handoff.as_ref() == Some(&port["_uuid"]))
    };
    for port in ports.iter().filter(|port| !is_own(port)) {
        operations.extend(moving(&port["_uuid"], &name, served));
    }
    operations.push(mutate("Open_vSwitch", None, "bridges", "delete", front["_uuid"].clone()));
    apply_with_numbers(database, operations).await?;

    // Once the ports are in place, they keep their numbers with no request.
    let keys: Vec<_> =
        entry(&front["external_ids"], PINNED).unwrap_or_default().split_whitespace().collect();
    let mut operations =
        vec![mutate("Bridge", Some(served), "other_config", "delete", json!(["set", keys]))];
    let pinned = taken.iter().flat_map(|taken| &taken.pinned);
    operations.extend(pinned.map(|interface| request_number(interface, json!(["set", []]))));
    database.apply(operations).await
}

fn moving(port: &Value, from: &str, to: &str) -> [Value; 2] {
    [(from, "delete"), (to, "insert")]
        .map(|(bridge, verb)| mutate("Bridge", Some(bridge), "ports", verb, port.clone()))
}

fn request_number(interface: &str, number: Value) -> Value {
    json!({ "op": "update", "table": "Interface", "where": [named(interface)], "row": { "ofport_request": number } })
}
