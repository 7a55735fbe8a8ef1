//! Loads the programs onto their pinned maps.
//!
//! A pinned map is reused if its name has the present layout version and size. Otherwise new maps
//! are filled beside the old ones, and the old programs keep forwarding until the new maps are
//! complete.

use std::collections::BTreeSet;

use anyhow::{Context, Result, ensure};
use aya::maps::{HashMap, Map, MapData, MapError};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};

use super::layout::{BfdSession, Key, RuleValue};
use super::pins::{MAPS, Pins};
use crate::dataplane::Unsupported;

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/switch.o"));
/// The version of the layouts in bpf/maps.h, which is part of the name of each pin.
const VERSION: u32 = 1;

/// `BPF_NOEXIST`, a flag for an update.
pub(super) const ONLY_IF_NEW: u64 = 1;
/// `BPF_F_LOCK`, a flag for a lookup or an update.
pub(super) const UNDER_LOCK: u64 = 4;

pub(super) type Rules = HashMap<MapData, Key, RuleValue>;
/// The BFD session of each link, by ifindex.
pub(super) type BfdSessions = HashMap<MapData, u32, BfdSession>;

/// Returns each map's name with the name of its pin. The trunks are useless without their rules, so
/// their pin changes with the size of the rules' map.
fn pin_names(max_rules: u32) -> impl Iterator<Item = (&'static str, String)> {
    let sized = ["rules", "meters", "trunks"].map(|it| (it, format!("{it}-{VERSION}-{max_rules}")));
    let fixed = [
        "sessions",
        "settings",
        "clock",
        "drops",
        "notices",
        "link_counts",
        "shapers",
        "shaper_device",
        "lines",
        "window_sizes",
        "window_blocks",
        "site_peers",
        "addresses",
        "address_slots",
        "address_quotas",
    ];
    sized.into_iter().chain(fixed.map(|it| (it, format!("{it}-{VERSION}"))))
}

/// Returns the pins of an earlier agent's maps that this agent does not use.
pub(super) fn superseded(pins: &Pins, max_rules: u32) -> Vec<String> {
    let is_own = |name: &String| pin_names(max_rules).any(|(_, pin)| pin == *name);
    pins.names(MAPS).into_iter().filter(|name| !is_own(name)).collect()
}

pub(super) fn are_pinned(pins: &Pins, max_rules: u32) -> bool {
    pin_names(max_rules).all(|(_, pin)| pins.path(MAPS, pin).exists())
}

/// Returns the keys of the pinned rules, whatever the size of their map.
pub(super) fn pinned_keys(pins: &Pins) -> Result<BTreeSet<Key>> {
    let (mut keys, prefix) = (BTreeSet::new(), format!("rules-{VERSION}-"));
    for name in pins.names(MAPS).into_iter().filter(|name| name.starts_with(&prefix)) {
        let rules = Rules::try_from(Map::HashMap(MapData::from_pin(pins.path(MAPS, name))?))?;
        keys.extend(rules.keys().flatten());
    }
    Ok(keys)
}

/// Returns `None` if no agent has run here.
pub(super) fn pinned_sessions(pins: &Pins) -> Option<BfdSessions> {
    let map = MapData::from_pin(pins.path(MAPS, format!("sessions-{VERSION}")));
    Map::HashMap(map.ok()?).try_into().ok()
}

pub(super) fn load(pins: &Pins, max_rules: u32) -> Result<Ebpf> {
    if !superseded(pins, max_rules).is_empty() {
        let held = pinned_keys(pins)?.len();
        let problem = format!("the switch holds {held} rules, and --max-rules is {max_rules}");
        let remedy = "raise it, or release some networks".into();
        ensure!(held <= max_rules as usize, Unsupported { problem, remedy });
    }
    pins.create().with_context(|| format!("cannot make {}", pins.folder.display()))?;
    let mut loader = EbpfLoader::new();
    loader.map_max_entries("rules", max_rules).map_max_entries("meters", max_rules);
    loader.verifier_log_level(VerifierLogLevel::STATS);
    for (name, pin) in pin_names(max_rules) {
        loader.map_pin_path(name, pins.path(MAPS, pin));
    }
    Ok(loader.load(OBJECT)?)
}

pub(super) fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("the programs have no map {name}"))?;
    T::try_from(map).with_context(|| format!("the map {name}"))
}

/// Returns whether an update failed because the map is full.
pub(super) fn is_full(error: &MapError) -> bool {
    matches!(error, MapError::SyscallError(call) if call.io_error.raw_os_error() == Some(nix::libc::E2BIG))
}
