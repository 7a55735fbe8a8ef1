//! Reads and writes the maps of rules, meters and trunks.

use std::collections::BTreeMap;

use anyhow::Result;
use aya::maps::{HashMap, MapData, MapError};
use sidestep_forwarding::{Installed, Refusal, Rule, RuleUser};

use super::layout::{Key, LSP_HEAD, Meter, SITE_METER, TUNNEL_HEAD, Trunk};
use super::maps::{self, ONLY_IF_NEW, UNDER_LOCK};
use super::rule::MapRule;
use crate::dataplane::PolicerReading;

/// How many rules one step of the audit reads back.
const AUDIT_BATCH: usize = 512;

/// The policers. The methods do nothing for the key of a rule that has none.
pub(super) struct Meters {
    map: HashMap<MapData, u32, Meter>,
    pub readings: Vec<PolicerReading>,
}

fn has_meter(key: Key) -> bool {
    key.kind == LSP_HEAD || key.kind == SITE_METER
}

impl Meters {
    fn add(&mut self, key: Key) -> Result<(), MapError> {
        if !has_meter(key) || self.map.get(&key.id, 0).is_ok() {
            return Ok(());
        }
        self.map.insert(key.id, Meter::default(), ONLY_IF_NEW)
    }

    fn read(&mut self, key: Key, is_last: bool) {
        let label = key.id;
        if has_meter(key)
            && let Ok(Meter { frames, bytes, policed_frames, .. }) =
                self.map.get(&label, UNDER_LOCK)
        {
            self.readings.push(PolicerReading { label, frames, bytes, policed_frames, is_last });
        }
    }

    fn remove(&mut self, key: Key) {
        if has_meter(key) {
            _ = self.map.remove(&key.id);
        }
    }
}

pub(super) struct Tables {
    rules: maps::Rules,
    pub meters: Meters,
    /// The table of each port with attachments, by ifindex.
    trunks: HashMap<MapData, u32, Trunk>,
    pub max_rules: u32,
    pub installed: Installed<MapRule>,
    pub installed_trunks: BTreeMap<u32, Box<Trunk>>,
    audit_from: Key,
}

impl Tables {
    /// Takes over what an earlier agent left in the maps, and deletes any meter that has no rule.
    pub(super) fn adopt(ebpf: &mut aya::Ebpf, max_rules: u32) -> Result<Self> {
        let rules: maps::Rules = maps::take(ebpf, "rules")?;
        let trunks: HashMap<_, _, Trunk> = maps::take(ebpf, "trunks")?;
        let mut meters = Meters { map: maps::take(ebpf, "meters")?, readings: Vec::new() };
        let mut installed = Installed::default();
        installed.adopt(rules.iter().collect::<Result<Vec<_>, _>>()?);
        for label in meters.map.keys().flatten().collect::<Vec<_>>() {
            if [LSP_HEAD, SITE_METER]
                .iter()
                .all(|&kind| installed.get(Key::new(kind, label)).is_none())
            {
                meters.map.remove(&label)?;
            }
        }
        let found = trunks.iter().flatten().map(|(port, trunk)| (port, Box::new(trunk)));
        let (installed_trunks, audit_from) = (found.collect(), Key::default());
        Ok(Self { rules, meters, trunks, max_rules, installed, installed_trunks, audit_from })
    }

    /// Returns the ifindexes or the labels of the rules of one kind.
    pub(super) fn ids(&self, kind: u32) -> impl Iterator<Item = u32> {
        self.installed.range(Key::all_of(kind)).map(|(key, _)| key.id)
    }

    pub(super) fn write(&mut self, user: RuleUser, rules: &[MapRule]) -> Result<(), Refusal> {
        for label in rules.iter().filter_map(|rule| rule.tunnel) {
            if !self.installed.is_in_use(Key::new(TUNNEL_HEAD, label)) {
                return Err(format!("its tunnel {label} is not in place"));
            }
        }
        self.installed.write_each(user, rules, |installed, rule| {
            // An LSP head passes no frame without its meter, so the meter comes first.
            let (key, max) = (rule.id(), self.max_rules);
            let written =
                self.meters.add(key).and_then(|()| self.rules.insert(key, rule.content(), 0));
            let Err(error) = written else { return Ok(()) };
            if installed.get(key).is_none() {
                self.meters.remove(key);
            }
            Err(if maps::is_full(&error) {
                format!("its map of {max} rules is full: raise the agent's --max-rules")
            } else {
                format!("the kernel refused a rule: {:#}", anyhow::Error::from(error))
            })
        })
    }

    pub(super) fn delete(&mut self, keys: &[Key]) {
        for &key in keys {
            // The rule may be gone already.
            _ = self.rules.remove(&key);
            self.meters.read(key, true);
            self.meters.remove(key);
        }
    }

    /// Makes these the only trunks. Returns the ports whose trunks did not fit in the map.
    pub(super) fn set_trunks(&mut self, mut wanted: BTreeMap<u32, Box<Trunk>>) -> Vec<u32> {
        for port in self.installed_trunks.keys().filter(|port| !wanted.contains_key(port)) {
            _ = self.trunks.remove(port);
        }
        let is_refused = |port: &u32, trunk: &mut Box<Trunk>| {
            self.installed_trunks.get(port) != Some(trunk)
                && self.trunks.insert(port, **trunk, 0).is_err()
        };
        let refused = wanted.extract_if(.., is_refused).map(|(port, _)| port).collect();
        self.installed_trunks = wanted;
        refused
    }

    /// Reads some rules back with their meters, and writes again any that someone has changed.
    pub(super) fn audit(&mut self) -> Result<()> {
        let mut next = self.installed.range(self.audit_from..);
        for (key, &value) in next.by_ref().take(AUDIT_BATCH) {
            self.meters.add(key)?;
            if self.rules.get(&key, 0).ok() != Some(value) {
                tracing::warn!(?key, "someone has changed a rule, so it is being written again");
                self.rules.insert(key, value, 0)?;
            }
            self.meters.read(key, false);
        }
        self.audit_from = next.next().map(|(key, _)| key).unwrap_or_default();
        Ok(())
    }

    pub(super) fn audit_trunks(&mut self) -> Result<()> {
        for (port, trunk) in &self.installed_trunks {
            if !self.trunks.get(port, 0).is_ok_and(|found| found == **trunk) {
                tracing::warn!(
                    port,
                    "someone has changed a port's VLAN table, so it is being written again"
                );
                self.trunks.insert(port, **trunk, 0)?;
            }
        }
        Ok(())
    }
}
