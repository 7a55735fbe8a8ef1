//! Reads each link's counters, and exchanges them with the far end in synthetic frames.

use std::collections::BTreeMap;
use std::time::SystemTime;

use sidestep_proto::v1;
use tokio::time::Instant;

use crate::dataplane::KernelDevices;
use crate::dataplane::wire_format::Counts;
use crate::link::{Link, Links, Reading};
use crate::queues::{QueueDrops, Queues};
use crate::settings::LossThresholds;

/// One synthetic frame in this many is as large as a tenant's, because a noisy link loses large
/// frames most often.
const ONE_LARGE_IN: u32 = 5;

/// What the counters are read from.
pub(super) struct Sources<'a, Plane> {
    pub plane: &'a Plane,
    pub queues: &'a Queues,
}

impl<Plane: KernelDevices> Sources<'_, Plane> {
    /// Reads the counts of a port, but not the drops of its queues.
    async fn read(&self, port: &str) -> Reading {
        let frames = self.plane.frame_counts(port);
        let read_interfaces = async {
            let (namespace, mut all) = (self.queues.namespace()?, Vec::new());
            for index in self.queues.indexes(port, self.plane)? {
                all.push(namespace.statistics(index).await?);
            }
            Some(all)
        };
        let Some(all) = read_interfaces.await else { return Reading::default() };
        // A frame that the interface drops is lost to the tenant like any other, so it counts as sent.
        let counts = all.iter().map(|it| Counts {
            sent: it.tx_packets.wrapping_add(it.tx_dropped) as u32,
            received: it.rx_packets as u32,
        });
        Reading { frames, interface: Some(counts.sum()), queue_drops: 0 }
    }

    async fn queue_drops(&self, port: &str) -> QueueDrops {
        let mut sum = QueueDrops::default();
        for index in self.queues.indexes(port, self.plane).unwrap_or_default() {
            let QueueDrops { booked, other } = self.queues.drops(index).await.unwrap_or_default();
            (sum.booked, sum.other) =
                (sum.booked.wrapping_add(booked), sum.other.wrapping_add(other));
        }
        sum
    }
}

#[derive(Default)]
pub(super) struct Measurement {
    /// The drops of each link's queues when they were last read, by the link's entry.
    queue_drops: BTreeMap<u64, QueueDrops>,
}

impl Measurement {
    /// Reads the counters of the links on which a batch has arrived, and grades those links.
    pub(super) async fn after_reports(
        sources: &Sources<'_, impl KernelDevices>,
        links: &mut Links,
        thresholds: LossThresholds,
    ) {
        for link in links.by_name.values_mut().filter(|link| link.quality.needs_reading()) {
            link.quality.after_report(sources.read(&link.end.port).await, thresholds);
        }
    }

    /// Returns the synthetic frames to send now, each with the entry of its link.
    pub(super) async fn due_frames(
        &mut self,
        sources: &Sources<'_, impl KernelDevices>,
        links: Vec<&mut Link>,
        tenant_mtu: u32,
        is_routine: bool,
    ) -> Vec<(u64, Vec<u8>)> {
        let mut readings = Vec::new();
        self.queue_drops.clear();
        for link in &links {
            // The drops are read last, so that they include every frame that was counted as sent.
            let mut reading = sources.read(&link.end.port).await;
            let drops = sources.queue_drops(&link.end.port).await;
            reading.queue_drops = drops.booked;
            self.queue_drops.insert(link.entry, drops);
            readings.push(reading);
        }
        let (clock, mut frames) = (clock_micros(Instant::now()), Vec::new());
        for (link, reading) in links.into_iter().zip(readings) {
            for report in link.quality.next_batch(reading, &link.end, is_routine, clock) {
                let is_large = report.sequence.is_multiple_of(ONE_LARGE_IN);
                frames.push((link.entry, report.frame(if is_large { tenant_mtu } else { 0 })));
            }
        }
        frames
    }

    pub(super) fn results(&self, links: &Links) -> Vec<v1::LinkMeasurement> {
        let results = links.by_name.values().filter_map(|link| {
            let drops = self.queue_drops.get(&link.entry)?;
            Some(v1::LinkMeasurement {
                link: link.end.link.clone(),
                incoming: link.quality.incoming(Instant::now()),
                booked_queue_drops: drops.booked.into(),
                other_queue_drops: drops.other.into(),
            })
        });
        results.collect()
    }
}

/// Returns the low bits of the time of day at a moment, in microseconds.
pub(super) fn clock_micros(at: Instant) -> u32 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    now.saturating_sub(at.elapsed()).as_micros() as u32
}
