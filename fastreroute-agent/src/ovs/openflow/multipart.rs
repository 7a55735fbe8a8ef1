//! Decodes the items in the switch's replies to queries.

use bytes::Buf;

use super::id::{COOKIE_MASK, LEARNT_TABLES, LearntCookie, RuleId, meter_label};
use super::reading::{Result, take, take_match};
use super::rule::{FoundRule, STORE_MARKER_PLACE, digest};
use super::subfield::ADDRESS_REGISTERS;

/// The frames and bytes that the meter of an LSP has passed, and the frames that it has dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MeterCounts {
    pub label: u32,
    pub frames: u64,
    pub bytes: u64,
    pub policed_frames: u64,
}

/// Reads items until `body` is used up. `item` must take at least one byte.
pub(super) fn list<T>(mut body: &[u8], item: impl Fn(&mut &[u8]) -> Result<T>) -> Result<Vec<T>> {
    std::iter::from_fn(|| (!body.is_empty()).then(|| item(&mut body))).collect()
}

/// Reads a list whose entries start with their length, and keeps Sidestep's own rules.
pub(super) fn rules(body: &[u8], read: fn(&[u8]) -> Result<FoundRule>) -> Result<Vec<FoundRule>> {
    let mut rules = list(body, |body| {
        let length = { *body }.try_get_u16()?;
        read(take(body, length.into())?)
    })?;
    rules.retain(|rule| rule.id.is_ours());
    Ok(rules)
}

/// Reads a group or a meter.
pub(super) fn numbered(mut entry: &[u8], id: fn(u32) -> RuleId) -> Result<FoundRule> {
    let id = id(entry.try_get_u64()? as u32);
    Ok(FoundRule { id, version: digest(entry), store_id: None, meter: None, link_port: None })
}

pub(super) fn flow(mut entry: &[u8]) -> Result<FoundRule> {
    const IN_PORT: [u8; 4] = [0x80, 0, 0, 4];
    const METER: [u8; 4] = [0, 6, 0, 8];
    const GO_TO_LABEL_TABLE: [u8; 8] = [0, 1, 0, 8, 83, 0, 0, 0];
    let fixed = take(&mut entry, 48)?;
    let (place, cookie) =
        ((fixed[2], (&fixed[12..]).try_get_u16()?), (&fixed[24..]).try_get_u64()?);
    let fields = take_match(&mut entry)?;
    let word_after = |prefix, bytes: &[u8]| bytes.strip_prefix(prefix)?.try_get_u32().ok();
    Ok(FoundRule {
        id: RuleId::Flow(cookie),
        version: digest(entry),
        store_id: (place == STORE_MARKER_PLACE).then_some(cookie & !COOKIE_MASK),
        meter: word_after(&METER, entry).map(meter_label),
        link_port: word_after(&IN_PORT, fields).filter(|_| entry.ends_with(&GO_TO_LABEL_TABLE)),
    })
}

pub(super) fn starts_with_learnt_flow(body: &[u8]) -> bool {
    let cookie = body.get(24..).and_then(|mut rest| rest.try_get_u64().ok());
    cookie.is_some_and(LearntCookie::is_learnt)
}

/// Reads a learnt flow, and returns the Ethernet address that it matches.
pub(super) fn learnt_address(body: &mut &[u8]) -> Result<u64> {
    let length = { *body }.try_get_u16()?;
    let mut entry = take(body, length.into())?;
    take(&mut entry, 48)?;
    let (mut fields, mut halves) = (take_match(&mut entry)?, [0; 2]);
    while !fields.is_empty() {
        let header = fields.try_get_u32()?;
        let mut value = take(&mut fields, header as usize & 0xff)?;
        if let Some(half) = ADDRESS_REGISTERS.iter().position(|it| it.header == header) {
            halves[half] = value.try_get_u32()?.into();
        }
    }
    Ok(halves[0] << 32 | halves[1])
}

/// Reads the tables' counters, and returns the number of flows that were written, and then the number
/// that were learnt.
pub(super) fn flows_in_tables(mut body: &[u8]) -> Result<[u64; 2]> {
    /// Open vSwitch keeps this table for itself.
    const INTERNAL: u8 = 254;
    let mut counts = [0; 2];
    while !body.is_empty() {
        let table = take(&mut body, 24)?;
        if table[0] != INTERNAL {
            let is_learnt = LEARNT_TABLES.contains(&table[0]);
            counts[usize::from(is_learnt)] += u64::from((&table[4..]).try_get_u32()?);
        }
    }
    Ok(counts)
}

pub(super) fn meter_counts(body: &mut &[u8]) -> Result<MeterCounts> {
    let length = (&take(&mut { *body }, 6)?[4..]).try_get_u16()?;
    let mut entry = take(body, length.into())?;
    let label = meter_label(take(&mut entry, 16)?.try_get_u32()?);
    let (frames, bytes) = (entry.try_get_u64()?, entry.try_get_u64()?);
    take(&mut entry, 8)?; // the meter's age
    // The counts of the band are missing if an operator has removed it.
    let [policed_frames, policed_bytes] = [(); 2].map(|()| entry.try_get_u64().unwrap_or(0));
    let (frames, bytes) =
        (frames.saturating_sub(policed_frames), bytes.saturating_sub(policed_bytes));
    Ok(MeterCounts { label, frames, bytes, policed_frames })
}
