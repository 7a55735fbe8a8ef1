//! Loads the programs onto their pinned maps.
//!
//! A map is taken over if its pin has the right name. If the rules' has not, as after a change of
//! layout or of size, new maps are filled beside the old, and the old programs serve until they are.

use anyhow::{Context, Result};
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray, RingBuf};
use aya::{Ebpf, EbpfLoader, VerifierLogLevel};

use super::pins::{MAPS, Pins};
use super::pipeline::Trunk;
use super::rule::{Key, Value};
use crate::metrics::METRICS;
use crate::plane::Unfit;

const OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/switch.o"));
/// The start of the name of the rules' pin, in the layout of bpf/maps.h.
const RULES: &str = "rules-1-";
const SESSIONS: &str = "sessions-1";
/// In the order of `enum drop`.
const DROP_REASONS: [&str; 9] = [
    "malformed",
    "forged",
    "no_rule",
    "wrong_owner",
    "wrong_vlan",
    "too_large",
    "expired",
    "no_port",
    "kernel_refused",
];

/// Flags of a lookup or an update.
pub(super) const ONLY_IF_NEW: u64 = 1;
pub(super) const UNDER_LOCK: u64 = 4;

pub(super) type Rules = HashMap<MapData, Key, Value>;
/// By label: the policer's state in two words, and then frames, bytes and policed frames.
pub(super) type Meters = HashMap<MapData, u32, [u64; 5]>;
pub(super) type Trunks = HashMap<MapData, u32, Trunk>;
pub(super) type Sessions = HashMap<MapData, u32, [u32; 18]>;

pub(super) struct Maps {
    pub rules: Rules,
    pub meters: Meters,
    pub trunks: Trunks,
    pub sessions: Sessions,
    /// BFD's interval in microseconds, and the ifindexes of the segmenter and the clock.
    pub settings: Array<MapData, [u32; 3]>,
    /// The number of the token, and the time of its last round.
    pub clock: Array<MapData, [u64; 3]>,
    pub drops: Drops,
    pub notices: RingBuf<MapData>,
}

pub(super) struct Drops(PerCpuArray<MapData, u64>);

/// Each map, and its pin. Trunks are of no use without their rules, so they go with them.
fn pin_names(max_rules: u32) -> [(&'static str, String); 8] {
    let sized = |name| (name, format!("{name}-1-{max_rules}"));
    let fixed = |name| (name, format!("{name}-1"));
    [
        ("rules", format!("{RULES}{max_rules}")),
        sized("meters"),
        sized("trunks"),
        ("sessions", SESSIONS.to_owned()),
        fixed("settings"),
        fixed("clock"),
        fixed("drops"),
        fixed("notices"),
    ]
}

/// The pins of an earlier agent's maps that this one does not use.
pub(super) fn superseded(pins: &Pins, max_rules: u32) -> Vec<String> {
    let own = pin_names(max_rules);
    pins.names(MAPS).into_iter().filter(|name| own.iter().all(|(_, pin)| pin != name)).collect()
}

pub(super) fn are_pinned(pins: &Pins, max_rules: u32) -> bool {
    pin_names(max_rules).iter().all(|(_, pin)| pins.path(MAPS, pin).exists())
}

/// The keys of the pinned rules, of whatever size their map is.
pub(super) fn pinned_keys(pins: &Pins) -> Result<Vec<Key>> {
    let mut keys = Vec::new();
    for name in pins.names(MAPS).into_iter().filter(|name| name.starts_with(RULES)) {
        let rules = Rules::try_from(Map::HashMap(MapData::from_pin(pins.path(MAPS, name))?))?;
        keys.extend(rules.keys().flatten());
    }
    keys.sort_unstable();
    keys.dedup();
    Ok(keys)
}

/// `None`: no agent has run here.
pub(super) fn pinned_sessions(pins: &Pins) -> Option<Sessions> {
    Map::HashMap(MapData::from_pin(pins.path(MAPS, SESSIONS)).ok()?).try_into().ok()
}

pub(super) fn load(pins: &Pins, max_rules: u32) -> Result<(Ebpf, Maps)> {
    if !superseded(pins, max_rules).is_empty() {
        let held = pinned_keys(pins)?.len();
        if held > max_rules as usize {
            let problem = format!("the switch holds {held} rules, and --max-rules is {max_rules}");
            return Err(Unfit { problem, cure: "raise it, or release some networks".into() }.into());
        }
    }
    pins.create().with_context(|| format!("cannot make {}", pins.folder().display()))?;
    let mut loader = EbpfLoader::new();
    loader.map_max_entries("rules", max_rules).map_max_entries("meters", max_rules);
    loader.verifier_log_level(VerifierLogLevel::STATS);
    for (name, pin) in pin_names(max_rules) {
        loader.map_pin_path(name, pins.path(MAPS, pin));
    }
    let mut ebpf = loader.load(OBJECT)?;
    let maps = Maps {
        rules: take(&mut ebpf, "rules")?,
        meters: take(&mut ebpf, "meters")?,
        trunks: take(&mut ebpf, "trunks")?,
        sessions: take(&mut ebpf, "sessions")?,
        settings: take(&mut ebpf, "settings")?,
        clock: take(&mut ebpf, "clock")?,
        drops: Drops(take(&mut ebpf, "drops")?),
        notices: take(&mut ebpf, "notices")?,
    };
    Ok((ebpf, maps))
}

fn take<T: TryFrom<Map, Error = MapError>>(ebpf: &mut Ebpf, name: &str) -> Result<T> {
    let map = ebpf.take_map(name).with_context(|| format!("the programs have no map {name}"))?;
    T::try_from(map).with_context(|| format!("the map {name}"))
}

/// Whether an update failed for want of room.
pub(super) fn is_full(error: &MapError) -> bool {
    matches!(error, MapError::SyscallError(call) if call.io_error.raw_os_error() == Some(nix::libc::E2BIG))
}

impl Drops {
    pub(super) fn publish(&self) -> Result<()> {
        for (reason, counts) in DROP_REASONS.into_iter().zip(self.0.iter()) {
            let counter = METRICS.dropped_frames.get_or_create(&[("reason", reason)]);
            counter.inc_by(counts?.iter().sum::<u64>().saturating_sub(counter.get()));
        }
        Ok(())
    }
}
