//! The shapers, which hold each tenant to its booking by delaying its frames.
//!
//! A policer can only drop. TCP then sends at the speed of its port until it has used up its burst,
//! and waits for a timeout. A queue that drains at the booked rate paces TCP instead, and keeps a
//! tenant's bursts off the links.
//!
//! The shapers are the classes of one `htb` qdisc, on an interface of the data plane's own. The data
//! plane picks a frame's class by its priority. A frame whose class is missing is not delayed, so
//! shapers may be set up after the rules, and the policer that follows them always has the last word.

use std::collections::BTreeMap;
use std::io;

use rtnetlink::packet_route::tc::TcHandle;
use sidestep_forwarding::{Booking, ShaperId};
use sidestep_proto::v1;

use crate::dataplane::tc::{HtbClass, Qdisc, Rate, Tc};

/// The major number of the qdisc. Open vSwitch's `set_queue` gives no other.
const ROOT: u16 = 1;
/// The most bytes that a shaper passes at once, which leaves room in the policer's default burst.
const LARGEST_BUCKET: u64 = 112_000;
/// The least that a queue holds if the burst allows, so that TCP has some frames in flight.
const LEAST_QUEUE: u64 = 24_000;
const FULL_FRAME: u64 = 1514;
/// The largest frame that a shaper takes, unless it is an offloaded packet.
const LARGEST_FRAME: u64 = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Shaper {
    pub path: v1::Path,
    pub booking: Booking,
    /// The bytes that each frame will grow by after the shaper, and that count against the booking.
    pub overhead: u16,
}

impl Shaper {
    /// Divides the burst into the bytes that pass at once and the bytes that may wait. Up to 100 ms
    /// of traffic waits, and so does whatever the bucket has no room for.
    fn bucket_and_queue(self) -> (u64, u64) {
        let booking = self.booking;
        // The eBPF programs send a millisecond's worth past the shaper, and `htb` lets a class
        // overdraw by one frame.
        let burst = booking.burst().saturating_sub(booking.bytes_in(1) + FULL_FRAME);
        let spare = burst.saturating_sub(booking.bytes_in(100).max(LEAST_QUEUE));
        let bucket = spare.min(LARGEST_BUCKET).max(booking.bytes_in(4));
        (bucket, burst.saturating_sub(bucket).max(2 * FULL_FRAME))
    }

    async fn install(self, id: ShaperId, tc: Tc<'_>) -> io::Result<()> {
        let (bytes_per_second, overhead) = (self.booking.bytes_in(1000), self.overhead);
        let (bucket, queue) = self.bucket_and_queue();
        // `htb` adds the overhead only once to an offloaded packet. The ceiling allows for it in
        // each full segment.
        let net = bytes_per_second * FULL_FRAME / (FULL_FRAME + u64::from(overhead));
        let class = HtbClass {
            rate: Rate { bytes_per_second, overhead },
            ceiling: Rate { bytes_per_second: net, overhead: 0 },
            burst: bucket,
            priority: 0,
        };
        tc.set_class(TcHandle::ROOT, class_of(id), class).await?;
        // This `tbf` is too fast to delay anything. It is a queue that segments large packets, so
        // that they leave at the booked rate, and an overflow drops only part of one.
        let largest = self.booking.bytes_in(4).max(LARGEST_FRAME).min(queue);
        let [burst, limit] = [largest, queue].map(|bytes| bytes.min(u32::MAX.into()) as u32);
        let rate = Rate { bytes_per_second: 1 << 40, overhead: 0 };
        tc.set_qdisc(class_of(id), ROOT + id, Qdisc::Tbf { rate, burst, limit }).await
    }
}

fn class_of(id: ShaperId) -> TcHandle {
    TcHandle { major: ROOT, minor: id }
}

/// The shapers that the kernel has.
#[derive(Default)]
pub(super) struct InstalledShapers {
    /// The ifindex of their interface, or `None` if they have to be read again.
    device: Option<u32>,
    /// Each shaper. It is `None` if an earlier agent set it up.
    shapers: BTreeMap<ShaperId, Option<Shaper>>,
    /// The drops of all shapers together, when they were last read one by one.
    total_drops: u32,
}

impl InstalledShapers {
    /// Makes `wanted` the only shapers. Returns the drops of each, if some have changed.
    pub(super) async fn follow(
        &mut self,
        tc: Tc<'_>,
        wanted: &BTreeMap<ShaperId, Shaper>,
    ) -> io::Result<Option<Vec<v1::ShaperReading>>> {
        let root = tc.root().await?.filter(|it| it.kind == "htb" && it.handle.major == ROOT);
        if root.is_none() {
            tc.set_qdisc(TcHandle::ROOT, ROOT, Qdisc::Htb { default: 0 }).await?;
        }
        if root.is_none() || self.device != Some(tc.index) {
            let classes = tc.classes().await?.into_iter().filter(|it| it.handle.major == ROOT);
            let shapers = classes.map(|class| (class.handle.minor, None)).collect();
            *self = Self { device: Some(tc.index), shapers, total_drops: 0 };
        }
        self.write(tc, wanted).await.inspect_err(|_| self.device = None)?;

        let total_drops = root.map_or(0, |root| root.drops);
        if std::mem::replace(&mut self.total_drops, total_drops) == total_drops {
            return Ok(None);
        }
        let classes = tc.classes().await?.into_iter();
        let dropping = classes.filter(|class| class.handle.major == ROOT && class.drops > 0);
        let readings = dropping.filter_map(|class| {
            let path = Some(wanted.get(&class.handle.minor)?.path);
            Some(v1::ShaperReading { path, dropped_frames: class.drops.into() })
        });
        Ok(Some(readings.collect()))
    }

    async fn write(&mut self, tc: Tc<'_>, wanted: &BTreeMap<ShaperId, Shaper>) -> io::Result<()> {
        // A shaper that passes to another pseudowire starts afresh, with no frames and no drops.
        let is_unwanted = |id: &ShaperId, old: &mut Option<Shaper>| match wanted.get(id) {
            Some(new) => old.is_some_and(|old| old.path.owner != new.path.owner),
            None => true,
        };
        for (id, _) in Vec::from_iter(self.shapers.extract_if(.., is_unwanted)) {
            tc.delete_class(class_of(id)).await?;
        }
        for (&id, &new) in wanted {
            let old = self.shapers.insert(id, Some(new)).flatten();
            if old.is_none_or(|old| (old.booking, old.overhead) != (new.booking, new.overhead)) {
                new.install(id, tc).await?;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shaper(bandwidth_bps: u64, requested_burst: u64) -> Shaper {
        let booking = Booking { bandwidth_bps, requested_burst };
        Shaper { path: v1::Path::default(), booking, overhead: 0 }
    }

    #[test]
    fn the_bucket_and_the_queue_together_hold_no_more_than_the_burst() {
        for bandwidth_bps in (0..14).map(|power| 10u64.pow(power)) {
            for burst in [0, 10_000, 137_500, 1_000_000_000] {
                let shaper = shaper(bandwidth_bps, burst);
                let (bucket, queue) = shaper.bucket_and_queue();
                assert!(bucket + queue <= shaper.booking.burst(), "{shaper:?}");
            }
        }
    }

    #[test]
    fn the_default_burst_delays_a_frame_by_no_more_than_100_ms_from_2_megabits_on() {
        for megabits in [2, 5, 10, 11, 200, 10_000] {
            let shaper = shaper(megabits * 1_000_000, 0);
            assert!(shaper.bucket_and_queue().1 <= shaper.booking.bytes_in(100), "{shaper:?}");
        }
    }
}
