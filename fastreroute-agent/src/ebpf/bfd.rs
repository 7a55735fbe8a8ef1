//! The agent's view of the BFD sessions, which the kernel runs. It only makes and removes them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::interfaces::Interface;
use super::maps::{self, UNDER_LOCK};

/// Words of `struct session`.
const DISCRIMINATOR: usize = 1;
const STANDING: usize = 2;
const STATE: usize = 3;
const REMOTE_MIN_RX_US: usize = 7;
const PACE_US: usize = 8;
const DOWN: u32 = 1;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Standing {
    /// The far end has never run BFD, or has switched it off. The link is used.
    #[default]
    Unanswered,
    Answered,
    Failed,
}

impl From<u32> for Standing {
    fn from(word: u32) -> Self {
        match word {
            0 => Self::Unanswered,
            1 => Self::Answered,
            _ => Self::Failed,
        }
    }
}

#[derive(Clone, Copy, Default)]
pub(super) struct Session {
    pub standing: Standing,
    /// The interval of the slower direction.
    pub interval_ms: u32,
}

impl From<[u32; 18]> for Session {
    fn from(words: [u32; 18]) -> Self {
        let interval_ms = words[PACE_US].max(words[REMOTE_MIN_RX_US]) / 1000;
        Self { standing: words[STANDING].into(), interval_ms }
    }
}

pub(super) struct Sessions {
    map: maps::Sessions,
    pub interval_ms: u32,
    /// By ifindex.
    known: BTreeMap<u32, Session>,
}

impl Sessions {
    pub(super) fn new(map: maps::Sessions, interval_ms: u32) -> Self {
        Self { map, interval_ms, known: BTreeMap::new() }
    }

    pub(super) fn get(&self, port: u32) -> Session {
        self.known.get(&port).copied().unwrap_or_default()
    }

    pub(super) fn note(&mut self, Interface { index, name, .. }: &Interface, standing: Standing) {
        let before =
            std::mem::replace(&mut self.known.entry(*index).or_default().standing, standing);
        match standing {
            _ if standing == before => {}
            Standing::Unanswered => tracing::info!("BFD on {name} is off at the far end"),
            Standing::Answered => tracing::info!("BFD on {name} is up"),
            Standing::Failed => tracing::info!("BFD on {name} is down"),
        }
    }

    /// Starts a link's session if it has none, and returns how it stands. With BFD off a link still
    /// has one, by which the kernel tells the far end that BFD is off, and remembers a loop.
    pub(super) fn keep(&mut self, port: u32) -> Result<Standing> {
        let found = self.map.get(&port, UNDER_LOCK).ok();
        let is_on = self.interval_ms > 0;
        let mut words = [0; 18];
        words[DISCRIMINATOR] = found.map_or_else(|| fastrand::u32(1..), |it| it[DISCRIMINATOR]);
        words[STATE] = DOWN;
        match found {
            Some(found) if is_on || Standing::from(found[STANDING]) == Standing::Unanswered => {
                words = found
            }
            _ => self.map.insert(port, words, UNDER_LOCK)?,
        }
        let session = Session::from(words);
        self.known.entry(port).or_default().interval_ms = session.interval_ms;
        Ok(session.standing)
    }

    pub(super) fn end_all_but(&mut self, links: &BTreeSet<u32>) {
        let ended: Vec<_> =
            self.map.keys().flatten().filter(|port| !links.contains(port)).collect();
        ended.iter().for_each(|port| _ = self.map.remove(port));
        self.known.retain(|port, _| links.contains(port));
    }
}
