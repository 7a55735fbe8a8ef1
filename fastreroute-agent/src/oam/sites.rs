//! Gathers the counters of each site of a LAN from its policers, tells from them when its tenant has a
//! loop or too many addresses, and lists its addresses when the controller asks.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use sidestep_forwarding::{Desired, SiteMeter};
use sidestep_proto::v1;
use tokio::time::Instant;

use crate::dataplane::{PolicerReading, RuleAudit};

/// A fault is reported for this long after the last frame that it has cost.
const FAULT_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Tracked {
    counters: v1::SiteCounters,
    is_reported: bool,
    looped: LastRise,
    over_address_limit: LastRise,
}

/// When a count last rose. The first reading shows nothing, as the count may be older than this agent.
#[derive(Default)]
struct LastRise {
    count: Option<u64>,
    at: Option<Instant>,
}

impl LastRise {
    fn record(&mut self, count: u64, now: Instant) -> u64 {
        if self.count.replace(count).is_some_and(|before| count > before) {
            self.at = Some(now);
        }
        count
    }

    fn is_recent(&self) -> bool {
        self.at.is_some_and(|at| at.elapsed() < FAULT_TIME)
    }
}

#[derive(Default)]
pub(crate) struct Sites {
    by_id: BTreeMap<u64, Tracked>,
    /// The controller's orders that are yet to be answered.
    pub orders: Vec<v1::AddressOrder>,
}

impl Sites {
    /// Takes the readings of the sites' policers out of `readings`.
    pub(crate) fn record(
        &mut self,
        readings: &mut Vec<PolicerReading>,
        desired: &Desired,
        now: Instant,
    ) {
        let mut ids = None;
        readings.retain(|reading| {
            let Some((number, meter)) = SiteMeter::parse(reading.label) else { return true };
            let ids = ids.get_or_insert_with(|| desired.sites.ids_by_number());
            if let Some(&id) = ids.get(&number) {
                self.by_id.entry(id).or_default().record(meter, reading, now);
            }
            false
        });
    }

    /// Has every site's counters sent again.
    pub(crate) fn restart(&mut self) {
        self.by_id.values_mut().for_each(|site| site.is_reported = false);
    }

    /// Returns the counters that the controller lacks, and forgets the sites that are gone.
    pub(crate) fn take_changed(&mut self, desired: &Desired) -> Vec<v1::SiteReading> {
        self.by_id.retain(|&id, _| desired.sites.contains(id));
        let changed = self.by_id.iter_mut().filter_map(|(&site, tracked)| {
            let reading = v1::SiteReading { site, counters: Some(tracked.counters) };
            (!std::mem::replace(&mut tracked.is_reported, true)).then_some(reading)
        });
        changed.collect()
    }

    pub(crate) fn faults(&self) -> Vec<v1::SiteFault> {
        let all = self.by_id.iter().map(|(&site, tracked)| v1::SiteFault {
            site,
            has_loop: tracked.looped.is_recent(),
            is_over_address_limit: tracked.over_address_limit.is_recent(),
        });
        all.filter(|fault| fault.has_loop || fault.is_over_address_limit).collect()
    }

    /// Answers one order, if there is any. One at a time keeps each message small, and lets the agent
    /// attend to its links in between.
    pub(crate) async fn answer(
        &mut self,
        plane: &mut impl RuleAudit,
    ) -> Result<Option<v1::AddressList>> {
        let Some(v1::AddressOrder { id, site }) = self.orders.pop() else { return Ok(None) };
        Ok(Some(v1::AddressList { id, site, addresses: plane.learnt_addresses(site).await? }))
    }
}

impl Tracked {
    fn record(&mut self, meter: SiteMeter, reading: &PolicerReading, now: Instant) {
        let &PolicerReading { frames, bytes, policed_frames, .. } = reading;
        let (before, counters) = (self.counters, &mut self.counters);
        match meter {
            SiteMeter::Sent => {
                (counters.sent_frames, counters.sent_bytes) = (frames, bytes);
                counters.policed_frames = policed_frames;
            }
            SiteMeter::Received => {
                (counters.received_frames, counters.received_bytes) = (frames, bytes);
                counters.receive_policed_frames = policed_frames;
            }
            SiteMeter::Flooded => {
                (counters.flooded_frames, counters.flood_policed_frames) = (frames, policed_frames);
            }
            SiteMeter::OverAddressLimit => {
                counters.over_address_limit_frames =
                    self.over_address_limit.record(frames + policed_frames, now);
            }
            SiteMeter::Looped => {
                counters.looped_frames = self.looped.record(frames + policed_frames, now);
            }
            SiteMeter::SendLimit => {}
        }
        self.is_reported &= before == self.counters;
    }
}
