//! Turns the growth of each network's counters into samples of its traffic, and adds samples up.

use std::collections::HashMap;
use std::ops::Range;

use prost::Message;
use sidestep_proto::v1;
use sidestep_store::history::{
    Batch, Counts, Entry, IngressCounters, Kind, NetworkCounters, Sample,
};

use super::SECOND;

/// A sample ends at the first reading after each multiple of this.
const SAMPLE_TIME: u64 = 300 * SECOND;

/// The counters of one direction of a pseudowire, with the loss on its way if that is known.
pub(crate) struct Ingress {
    pub counters: IngressCounters,
    pub loss: Option<f64>,
    /// Whether the switch may have been counting since before the history began. Its first counters
    /// are then only a baseline.
    pub predates_history: bool,
}

/// The last counters of each network that has had traffic.
#[derive(Default)]
pub(crate) struct Sampler(pub HashMap<String, NetworkCounters>);

impl Sampler {
    /// Takes a network's counters at the end of `period`. Returns whether they have changed.
    pub(crate) fn add(
        &mut self,
        (name, tenant): (&str, Option<&str>),
        ingresses: Vec<Ingress>,
        period: Range<u64>,
        batch: &mut Batch,
    ) -> bool {
        if ingresses.is_empty() {
            return false;
        }
        let counters = self.0.entry(name.to_owned()).or_default();
        let sample = growth(&counters.ingresses, &ingresses, period);
        let ingresses: Vec<_> = ingresses.into_iter().map(|it| it.counters).collect();
        if ingresses == counters.ingresses {
            return false;
        }
        counters.ingresses = ingresses;
        if sample.frames + sample.policed_frames > 0 {
            let is_over = |open: Sample| open.since / SAMPLE_TIME != sample.since / SAMPLE_TIME;
            if counters.open.is_some_and(is_over) || counters.tenant.as_deref() != tenant {
                close(name, counters, batch);
            }
            counters.open = Some(counters.open.map_or(sample, |open| sum(open, sample)));
            counters.tenant = tenant.map(str::to_owned);
        }
        batch.counters.insert(name.to_owned(), Some(counters.encode_to_vec()));
        true
    }

    /// Ends the last sample of a network that has been released.
    pub(crate) fn remove(&mut self, name: &str, batch: &mut Batch) {
        if let Some(mut counters) = self.0.remove(name) {
            close(name, &mut counters, batch);
            batch.counters.insert(name.to_owned(), None);
        }
    }
}

fn close(name: &str, counters: &mut NetworkCounters, batch: &mut Batch) {
    batch.entries.extend(counters.open.take().map(|sample| Entry {
        kind: Kind::Sample,
        time: sample.until,
        network: Some(name.to_owned()),
        tenant: counters.tenant.clone(),
        body: sample.encode_to_vec(),
        ..Entry::default()
    }));
}

fn growth(before: &[IngressCounters], now: &[Ingress], period: Range<u64>) -> Sample {
    let before: HashMap<_, _> =
        before.iter().map(|it| ((it.service_id, it.end), it.total)).collect();
    let mut sample = Sample { since: period.start, until: period.end, ..Sample::default() };
    for Ingress { counters, loss, predates_history } in now {
        let baseline = if *predates_history { counters.total } else { Counts::default() };
        let old = before.get(&(counters.service_id, counters.end)).copied().unwrap_or(baseline);
        let (new, frames) = (counters.total, counters.total.frames.saturating_sub(old.frames));
        let bytes = new.bytes.saturating_sub(old.bytes);
        let is_forward = counters.end == 0;
        let growth = Sample {
            forward_bytes: if is_forward { bytes } else { 0 },
            reverse_bytes: if is_forward { 0 } else { bytes },
            frames,
            policed_frames: new.policed_frames.saturating_sub(old.policed_frames),
            measured_frames: loss.map_or(0.0, |_| frames as f64),
            lost_frames: loss.unwrap_or(0.0) * frames as f64,
            ..sample
        };
        sample = sum(sample, growth);
    }
    sample
}

pub(crate) fn sum(first: Sample, second: Sample) -> Sample {
    Sample {
        since: first.since.min(second.since),
        until: first.until.max(second.until),
        forward_bytes: first.forward_bytes.saturating_add(second.forward_bytes),
        reverse_bytes: first.reverse_bytes.saturating_add(second.reverse_bytes),
        frames: first.frames.saturating_add(second.frames),
        policed_frames: first.policed_frames.saturating_add(second.policed_frames),
        measured_frames: first.measured_frames + second.measured_frames,
        lost_frames: first.lost_frames + second.lost_frames,
    }
}

/// Returns the part of a sample that lies in a period, as if its traffic had been even.
pub(crate) fn within(sample: Sample, period: &Range<u64>) -> Option<Sample> {
    let (since, until) = (sample.since.max(period.start), sample.until.min(period.end));
    let overlap = until.checked_sub(since).filter(|&it| it > 0)?;
    let length = sample.until - sample.since;
    let part = |count| (u128::from(count) * u128::from(overlap) / u128::from(length)) as u64;
    let share = overlap as f64 / length as f64;
    Some(Sample {
        since,
        until,
        forward_bytes: part(sample.forward_bytes),
        reverse_bytes: part(sample.reverse_bytes),
        frames: part(sample.frames),
        policed_frames: part(sample.policed_frames),
        measured_frames: share * sample.measured_frames,
        lost_frames: share * sample.lost_frames,
    })
}

/// Joins the samples of a period that lie close together, so that at most `limit` are left.
pub(crate) fn thinned(samples: Vec<Sample>, period: &Range<u64>, limit: usize) -> Vec<Sample> {
    if samples.len() <= limit {
        return samples;
    }
    let width = (period.end - period.start).div_ceil(limit as u64);
    let slot = |sample: &Sample| (sample.since - period.start) / width;
    let groups = samples.chunk_by(|a, b| slot(a) == slot(b));
    groups.filter_map(|group| group.iter().copied().reduce(sum)).collect()
}

pub(crate) fn message(sample: Sample) -> v1::TrafficSample {
    let Sample { since, until, forward_bytes, reverse_bytes, frames, policed_frames, .. } = sample;
    let loss = (sample.measured_frames > 0.0).then(|| sample.lost_frames / sample.measured_frames);
    let period = Some(v1::Period { since_unix_micros: since, until_unix_micros: until });
    v1::TrafficSample { period, forward_bytes, reverse_bytes, frames, policed_frames, loss }
}
