//! What the agent at one end of a link measures, and whether an agent sets up queues.

use std::time::{Duration, Instant};

use sidestep_proto::v1;

use super::traffic::increase;
use crate::messages;

/// The age at which a measurement no longer counts. Agents send one about every second.
const MAX_AGE: Duration = Duration::from_secs(30);
/// The time that an agent with links has to say something of their queues.
const QUEUE_SETUP_TIME: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct LinkCounters {
    incoming: Option<(v1::Quality, Instant)>,
    /// The drops since the controller started to count, across restarts of the queues.
    pub queue_drops: v1::QueueDrops,
    last_reading: v1::QueueDrops,
}

impl LinkCounters {
    pub(super) fn record(&mut self, measured: &v1::LinkMeasurement, now: Instant) {
        self.incoming = messages::incoming_quality(measured).map(|quality| (quality, now));
        let (total, last) = (&mut self.queue_drops, &mut self.last_reading);
        let booked = increase(&mut last.booked, measured.booked_queue_drops);
        let other = increase(&mut last.other, measured.other_queue_drops);
        total.booked = total.booked.saturating_add(booked);
        total.other = total.other.saturating_add(other);
    }

    pub(super) fn incoming(&self, now: Instant) -> Option<v1::Quality> {
        self.incoming.filter(|&(_, at)| now < at + MAX_AGE).map(|(quality, _)| quality)
    }
}

/// Whether an agent sets up queues. No agent announces that, so it shows only in the reports.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum QueueSupport {
    /// The agent has reported no link yet.
    #[default]
    Unknown,
    /// The agent has reported links since this time, and nothing of their queues.
    Awaited(Instant),
    Shown,
}

impl QueueSupport {
    pub(super) fn observe(&mut self, cables: &[v1::Cable], now: Instant) {
        if cables.iter().any(|cable| cable.queue_fault.is_some()) {
            *self = Self::Shown;
        } else if *self == Self::Unknown && !cables.is_empty() {
            *self = Self::Awaited(now);
        }
    }

    pub(super) fn is_lacking(self, now: Instant) -> bool {
        matches!(self, Self::Awaited(since) if since + QUEUE_SETUP_TIME <= now)
    }
}

/// Returns the quality of two stretches of a path, one after the other.
pub(super) fn in_series(first: v1::Quality, second: v1::Quality) -> v1::Quality {
    let delays = first.delay_micros.zip(second.delay_micros);
    v1::Quality {
        loss: first.loss + (1.0 - first.loss) * second.loss,
        delay_micros: delays.map(|(first, second)| first.saturating_add(second)),
    }
}

/// Returns the quality of two paths that each carry every frame, if they lose frames independently.
pub(super) fn in_parallel(first: v1::Quality, second: v1::Quality) -> v1::Quality {
    let delay_micros = first.delay_micros.into_iter().chain(second.delay_micros).min();
    v1::Quality { loss: first.loss * second.loss, delay_micros }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_measurement_expires_and_drops_run_on_across_new_queues() {
        let (mut counters, now) = (LinkCounters::default(), Instant::now());
        let incoming = Some(v1::Quality { loss: 0.5, delay_micros: None });
        for booked_queue_drops in [5, 9, 9, 2] {
            let measured =
                v1::LinkMeasurement { incoming, booked_queue_drops, ..Default::default() };
            counters.record(&measured, now);
        }
        assert_eq!(counters.queue_drops, v1::QueueDrops { booked: 9 + 2, other: 0 });
        assert_eq!([now, now + MAX_AGE].map(|time| counters.incoming(time)), [incoming, None]);
    }

    #[test]
    fn an_agent_counts_as_too_old_for_queues_only_after_it_has_had_time_to_set_them_up() {
        let (mut support, start) = (QueueSupport::default(), Instant::now());
        let later = start + 2 * QUEUE_SETUP_TIME;
        support.observe(&[], start);
        support.observe(&[v1::Cable::default()], later);
        assert!(!support.is_lacking(later));
        assert!(support.is_lacking(later + QUEUE_SETUP_TIME));
        support.observe(&[v1::Cable { queue_fault: Some("".into()), ..Default::default() }], later);
        support.observe(&[v1::Cable::default()], later);
        assert!(!support.is_lacking(later + QUEUE_SETUP_TIME));
    }
}
