//! What the maps of rules, meters and trunks hold, and what each rule is there for.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use aya::maps::MapError;

use super::maps::{self, Meters, ONLY_IF_NEW, Rules, Trunks, UNDER_LOCK};
use super::pipeline::Trunk;
use super::rule::{HEAD, Key, Rule, TUNNEL, Value};
use crate::entry;
use crate::plane::Reading;

/// Rules read back in one step of the audit, or deleted between two looks at the ports.
const BATCH: usize = 512;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Purpose {
    Entry(u64),
    Discovery,
}

struct Held {
    value: Value,
    purpose: Option<Purpose>,
}

pub(super) struct Tables {
    rules: Rules,
    meters: Meters,
    trunks: Trunks,
    pub max_rules: u32,
    held: BTreeMap<Key, Held>,
    held_trunks: BTreeMap<u32, Box<Trunk>>,
    keys: HashMap<Purpose, Vec<Key>>,
    /// Those that have no purpose.
    garbage: BTreeSet<Key>,
    audit_from: Key,
    pub readings: Vec<Reading>,
}

impl Tables {
    /// What is found has no purpose until an entry claims it.
    pub(super) fn adopt(
        rules: Rules,
        mut meters: Meters,
        trunks: Trunks,
        max_rules: u32,
    ) -> Result<Self> {
        let mut held = BTreeMap::new();
        for rule in rules.iter() {
            let (key, value) = rule?;
            held.insert(key, Held { value, purpose: None });
        }
        let labels: Vec<_> = meters.keys().flatten().collect();
        for label in labels.into_iter().filter(|&label| !held.contains_key(&[HEAD, label, 0])) {
            meters.remove(&label)?;
        }
        let held_trunks =
            trunks.iter().flatten().map(|(port, trunk)| (port, Box::new(trunk))).collect();
        let garbage = held.keys().copied().collect();
        let (keys, audit_from, readings) = Default::default();
        Ok(Self {
            rules,
            meters,
            trunks,
            max_rules,
            held,
            held_trunks,
            keys,
            garbage,
            audit_from,
            readings,
        })
    }

    pub(super) fn len(&self) -> usize {
        self.held.len()
    }

    /// The ifindexes or the labels of the rules of one kind.
    pub(super) fn ids(&self, kind: u32) -> impl Iterator<Item = u32> {
        self.held.range([kind, 0, 0]..[kind + 1, 0, 0]).map(|(&[_, id, _], _)| id)
    }

    pub(super) fn trunk_ports(&self) -> impl Iterator<Item = u32> {
        self.held_trunks.keys().copied()
    }

    /// Writes the rules that differ. If one is refused, the purpose keeps its earlier ones too.
    pub(super) fn put(&mut self, purpose: Purpose, rules: &[Rule]) -> entry::Result<()> {
        for rule in rules {
            self.write(purpose, rule)?;
        }
        let wanted: Vec<_> = rules.iter().map(Rule::key).collect();
        for key in self.keys.remove(&purpose).unwrap_or_default() {
            if let Some(held) = self.held.get_mut(&key)
                && held.purpose == Some(purpose)
                && !wanted.contains(&key)
            {
                held.purpose = None;
                self.garbage.insert(key);
            }
        }
        self.keys.extend((!wanted.is_empty()).then_some((purpose, wanted)));
        Ok(())
    }

    fn write(&mut self, purpose: Purpose, rule: &Rule) -> entry::Result<()> {
        let (key, value) = (rule.key(), rule.value());
        let is_there =
            |label| self.held.get(&[TUNNEL, label, 0]).is_some_and(|it| it.purpose.is_some());
        if let Some(label) = rule.tunnel().filter(|&label| !is_there(label)) {
            return Err(format!("its tunnel {label} is not in place"));
        }
        if self.held.get(&key).is_none_or(|held| held.value != value) {
            let written = self.add_meter(key).and_then(|()| self.rules.insert(key, value, 0));
            if let Err(error) = written {
                if !self.held.contains_key(&key) {
                    self.remove_meter(key);
                }
                return Err(self.explain(error));
            }
        }
        self.held.insert(key, Held { value, purpose: Some(purpose) });
        self.garbage.remove(&key);
        let keys = self.keys.entry(purpose).or_default();
        if !keys.contains(&key) {
            keys.push(key);
        }
        Ok(())
    }

    fn explain(&self, error: MapError) -> String {
        if maps::is_full(&error) {
            format!("its map of {} rules is full: raise the agent's --max-rules", self.max_rules)
        } else {
            format!("the kernel refused a rule: {:#}", anyhow::Error::from(error))
        }
    }

    /// A head needs a meter before it can pass a frame.
    fn add_meter(&mut self, [kind, label, _]: Key) -> Result<(), MapError> {
        if kind != HEAD || self.meters.get(&label, 0).is_ok() {
            return Ok(());
        }
        self.meters.insert(label, [0; 5], ONLY_IF_NEW)
    }

    fn read_meter(&mut self, [kind, label, _]: Key, is_last: bool) {
        if kind == HEAD
            && let Ok([_, _, frames, bytes, policed_frames]) = self.meters.get(&label, UNDER_LOCK)
        {
            self.readings.push(Reading { label, frames, bytes, policed_frames, is_last });
        }
    }

    fn remove_meter(&mut self, [kind, label, _]: Key) {
        if kind == HEAD {
            _ = self.meters.remove(&label);
        }
    }

    /// Deletes some of the rules of these kinds that have no purpose. Returns whether there were any.
    pub(super) fn collect(&mut self, kinds: std::ops::Range<u32>) -> bool {
        let garbage = self.garbage.range([kinds.start, 0, 0]..[kinds.end, 0, 0]);
        let batch: Vec<_> = garbage.take(BATCH).copied().collect();
        for &key in &batch {
            // It may be gone already.
            _ = self.rules.remove(&key);
            self.read_meter(key, true);
            self.remove_meter(key);
            self.held.remove(&key);
            self.garbage.remove(&key);
        }
        !batch.is_empty()
    }

    /// Makes these the only trunks. Returns the ports that there was no room for.
    pub(super) fn set_trunks(&mut self, mut wanted: BTreeMap<u32, Box<Trunk>>) -> Vec<u32> {
        for port in self.held_trunks.keys().filter(|port| !wanted.contains_key(port)) {
            _ = self.trunks.remove(port);
        }
        let is_refused = |port: &u32, trunk: &mut Box<Trunk>| {
            self.held_trunks.get(port) != Some(trunk)
                && self.trunks.insert(port, **trunk, 0).is_err()
        };
        let refused = wanted.extract_if(.., is_refused).map(|(port, _)| port).collect();
        self.held_trunks = wanted;
        refused
    }

    /// Reads some rules back, with their meters, and rewrites those that someone has changed.
    pub(super) fn audit(&mut self) -> Result<()> {
        let next = self.held.range(self.audit_from..).take(BATCH + 1);
        let mut batch: Vec<_> = next.map(|(key, held)| (*key, held.value)).collect();
        self.audit_from =
            batch.drain(BATCH.min(batch.len())..).next().map_or([0; 3], |(key, _)| key);
        for (key, value) in batch {
            self.add_meter(key)?;
            if self.rules.get(&key, 0).ok() != Some(value) {
                tracing::warn!(?key, "a rule has changed: mending");
                self.rules.insert(key, value, 0)?;
            }
            self.read_meter(key, false);
        }
        Ok(())
    }

    pub(super) fn audit_trunks(&mut self) -> Result<()> {
        for (port, trunk) in &self.held_trunks {
            if !self.trunks.get(port, 0).is_ok_and(|found| found == **trunk) {
                tracing::warn!(port, "a port's parts have changed: mending");
                self.trunks.insert(port, **trunk, 0)?;
            }
        }
        Ok(())
    }
}
