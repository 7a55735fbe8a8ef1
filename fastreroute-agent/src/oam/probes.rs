//! Decides when to probe each tunnel and each LSP, and records the result of each probe.
//!
//! Targets are probed in turn, at a rate that does not depend on their number. A lost probe is
//! retried at once, with tracing. Only the controller knows whether a loss is to be expected, so
//! every loss is reported to it. The copies of a hitless line are probed as tunnels are.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::Duration;

use sidestep_forwarding::ProbeTarget;
use sidestep_proto::v1;
use tokio::time::Instant;

use crate::dataplane::wire_format::Probe;

/// Routine probes are few, because each leaves a flow in the cache of every switch on its way, and
/// a switchover waits while Open vSwitch revalidates those.
const TUNNELS_PER_SECOND: usize = 20;
const LSPS_PER_SECOND: usize = 10;
/// This rate holds for one round after a target has failed or recovered, as other LSPs may share
/// the fault.
const LSPS_PER_SECOND_ON_ALERT: usize = 100;
/// New tunnels and retries share this rate, and pings get the same again.
const URGENT_PER_SECOND: u32 = 200;
const URGENT_BURST: u32 = 50;
/// The least time from one round of routine probes to the next.
const ROUND: Duration = Duration::from_secs(2);

/// An answer still counts for this many ticks, and a ping waits for all of them.
const LIFETIME_TICKS: u32 = 8;
/// A probe's timeout is one tick, or twice its last round trip if that is longer, up to this limit.
const LONGEST_TIMEOUT: Duration = Duration::from_millis(800);
/// The first probes of a new tunnel may be sent before its other switches are ready, so their loss
/// is not reported. Their timeouts are one tick divided by each of these in turn.
const FIRST_TRIES: [u32; 4] = [16, 8, 4, 2];
const ALERT_AFTER_LOSSES: u32 = 8;
/// After this many losses in a row, a target is no longer retried, and waits for its turn.
const RETRIES: u32 = 24;
const NEWEST_LSPS_KEPT: usize = 64;
const PINGS_KEPT: usize = 1 << 16;

#[derive(Clone, Copy, Default)]
struct TargetState {
    /// Whether the last result that the controller was sent is a success.
    is_verified: bool,
    was_ever_verified: bool,
    /// Whether a probe is in flight, or a retry is due.
    is_busy: bool,
    first_tries: u8,
    losses: u32,
    round_trip_micros: u32,
}

/// The targets of one kind, and how far their round has got.
#[derive(Default)]
struct Schedule {
    targets: BTreeMap<u32, TargetState>,
    next: u32,
    round_began: Option<Instant>,
    /// The labels to probe again, ahead of their turn.
    retries: VecDeque<u32>,
}

struct InFlight {
    probe: Probe,
    sent_at: Instant,
    forgotten_at: Instant,
    /// The time at which the probe counts as lost, or `None` once it has been counted.
    lost_at: Option<Instant>,
}

/// Limits probes to [`URGENT_PER_SECOND`], after a burst.
struct Throttle {
    next_at: Instant,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { next_at: Instant::now() }
    }
}

#[derive(Default)]
pub(crate) struct Probes {
    /// The targets, indexed by [`ProbeTarget`]. Tunnels are retried first, because a network's
    /// status waits for their results.
    schedules: [Schedule; 2],
    /// The LSPs that were installed last, which are probed ahead of their turn.
    newest_lsps: VecDeque<u32>,
    /// How many more LSPs to probe at the quicker rate.
    alert: usize,
    retry_throttle: Throttle,
    pings: VecDeque<v1::PingOrder>,
    ping_throttle: Throttle,
    /// The probes that may still be answered, by nonce.
    in_flight: HashMap<u64, InFlight>,
    pub results: Vec<v1::ProbeResult>,
}

impl Probes {
    fn target(&mut self, label: u32) -> Option<&mut TargetState> {
        self.schedules.iter_mut().find_map(|schedule| schedule.targets.get_mut(&label))
    }

    /// Returns the round-trip time of the last probe that came back on a label.
    pub(crate) fn round_trip(&self, label: u32) -> Option<Duration> {
        let target = self.schedules.iter().find_map(|schedule| schedule.targets.get(&label))?;
        target.was_ever_verified.then(|| Duration::from_micros(target.round_trip_micros.into()))
    }

    /// Sets what kind of target starts here with a label. `None` removes the target.
    pub(crate) fn set(&mut self, label: u32, kind: Option<ProbeTarget>) {
        let Some(kind) = kind else {
            return self.schedules.iter_mut().for_each(|it| _ = it.targets.remove(&label));
        };
        let schedule = &mut self.schedules[kind as usize];
        let Entry::Vacant(new) = schedule.targets.entry(label) else { return };
        if kind == ProbeTarget::Protection {
            new.insert(TargetState { is_busy: true, ..TargetState::default() });
            schedule.retries.push_back(label);
        } else {
            new.insert(TargetState { first_tries: FIRST_TRIES.len() as u8, ..Default::default() });
            self.newest_lsps.push_front(label);
            self.newest_lsps.truncate(NEWEST_LSPS_KEPT);
        }
    }

    /// Forgets what the controller was told, and probes every tunnel again, as the controller waits
    /// for those results.
    pub(crate) fn restart(&mut self) {
        for (kind, Schedule { targets, retries, .. }) in self.schedules.iter_mut().enumerate() {
            for (&label, target) in targets {
                target.is_verified = false;
                target.losses = target.losses.min(1);
                if kind == ProbeTarget::Protection as usize
                    && !std::mem::replace(&mut target.is_busy, true)
                {
                    retries.push_back(label);
                }
            }
        }
    }

    /// Returns the labels of the tunnels whose probes keep being lost.
    pub(crate) fn failing_tunnels(&self) -> impl Iterator<Item = u32> {
        let tunnels = self.schedules[ProbeTarget::Protection as usize].targets.iter();
        tunnels.filter(|(_, target)| target.losses >= ALERT_AFTER_LOSSES).map(|(&label, _)| label)
    }

    pub(crate) fn queue_ping(&mut self, order: v1::PingOrder) {
        if order.count > 0 && self.pings.len() < PINGS_KEPT {
            self.pings.push_back(order);
        }
    }

    /// Returns when the next retry, ping or timeout is due. Routine probes are not included.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let mut retries = self.schedules.iter().flat_map(|schedule| &schedule.retries);
        let retry = retries.next().map(|_| self.retry_throttle.next_at);
        let ping = self.pings.front().map(|_| self.ping_throttle.next_at);
        self.in_flight.values().filter_map(|flight| flight.lost_at).chain(retry).chain(ping).min()
    }

    /// Returns the probes to send now, each with whether it is traced. `routine` is set once a
    /// second.
    pub(crate) fn take_due(
        &mut self,
        now: Instant,
        tick: Duration,
        routine: bool,
    ) -> Vec<(Probe, bool)> {
        let mut labels = if routine { self.routine(now) } else { Vec::new() };
        for Schedule { retries, .. } in &mut self.schedules {
            while !retries.is_empty() && self.retry_throttle.allows(now) {
                labels.extend(retries.pop_front());
            }
        }
        let mut due = Vec::new();
        let launch = |in_flight: &mut HashMap<_, _>, label, ping, timeout| {
            let probe = Probe { label, ping, nonce: fastrand::u64(..) };
            let (forgotten_at, lost_at) = (now + LIFETIME_TICKS * tick, Some(now + timeout));
            in_flight.insert(probe.nonce, InFlight { probe, sent_at: now, forgotten_at, lost_at });
            probe
        };
        for label in labels {
            let Some(&mut target) = self.target(label) else { continue };
            let usual = 2 * Duration::from_micros(target.round_trip_micros.into());
            let share = FIRST_TRIES.get(usize::from(target.first_tries));
            let timeout = share.map_or(tick.max(usual.min(LONGEST_TIMEOUT)), |&share| tick / share);
            due.push((launch(&mut self.in_flight, label, 0, timeout), target.losses > 0));
        }
        while !self.pings.is_empty() && self.ping_throttle.allows(now) {
            let Some(order) = self.pings.pop_front() else { break };
            if self.target(order.label).is_some() {
                let timeout = LIFETIME_TICKS * tick;
                due.push((launch(&mut self.in_flight, order.label, order.id, timeout), true));
                self.queue_ping(v1::PingOrder { count: order.count - 1, ..order });
            }
        }
        due
    }

    fn routine(&mut self, now: Instant) -> Vec<u32> {
        let [tunnels, lsps] = &mut self.schedules;
        let mut labels = tunnels.take(TUNNELS_PER_SECOND, now);
        let newest = self.newest_lsps.len().min(LSPS_PER_SECOND / 2);
        labels.extend(self.newest_lsps.drain(..newest).filter(|&label| lsps.claim(label)));
        let count = self.alert.clamp(LSPS_PER_SECOND - newest, LSPS_PER_SECOND_ON_ALERT);
        self.alert = self.alert.saturating_sub(count);
        labels.extend(lsps.take(count, now));
        labels
    }

    pub(crate) fn on_echo(&mut self, probe: Probe, at: Instant) {
        let Some(flight) = self.in_flight.remove(&probe.nonce) else { return };
        let Probe { label, ping, .. } = flight.probe;
        let Some(target) = self.target(label) else { return };
        let (as_before, has_recovered) = (target.is_verified, target.losses >= ALERT_AFTER_LOSSES);
        target.is_busy &= ping != 0 || flight.lost_at.is_none();
        (target.is_verified, target.was_ever_verified) = (true, true);
        (target.first_tries, target.losses) = (FIRST_TRIES.len() as u8, 0);
        target.round_trip_micros = (at - flight.sent_at).as_micros() as u32;
        let round_trip_micros = Some(target.round_trip_micros);
        self.results.push(v1::ProbeResult { label, ping, round_trip_micros, as_before });
        if has_recovered {
            self.raise_alert();
        }
    }

    /// Gives up on the probes whose time has run out by `now`.
    pub(crate) fn expire(&mut self, now: Instant) {
        let mut lost = Vec::new();
        self.in_flight.retain(|_, flight| {
            lost.extend(flight.lost_at.take_if(|time| *time <= now).map(|_| flight.probe));
            now < flight.forgotten_at
        });
        for Probe { label, ping, .. } in lost {
            if ping != 0 || self.note_loss(label) {
                self.results.push(v1::ProbeResult { label, ping, ..Default::default() });
            }
        }
    }

    fn raise_alert(&mut self) {
        self.alert = self.schedules[ProbeTarget::Lsp as usize].targets.len();
    }

    /// Counts a lost probe, and returns whether the loss is to be reported to the controller.
    fn note_loss(&mut self, label: u32) -> bool {
        let Some(target) = self.target(label) else { return false };
        let counts = usize::from(target.first_tries) == FIRST_TRIES.len();
        if counts {
            target.is_verified = false;
            target.losses = target.losses.saturating_add(1);
        } else {
            target.first_tries += 1;
        }
        target.is_busy = target.losses < RETRIES;
        let TargetState { losses, was_ever_verified, is_busy, .. } = *target;
        if was_ever_verified && losses == ALERT_AFTER_LOSSES {
            self.raise_alert();
        }
        let schedule = self.schedules.iter_mut().find(|it| it.targets.contains_key(&label));
        if is_busy && let Some(schedule) = schedule {
            schedule.retries.push_back(label);
        }
        counts
    }
}

impl Schedule {
    /// Takes the next `count` targets in turn, and returns those that are not busy already.
    fn take(&mut self, count: usize, now: Instant) -> Vec<u32> {
        if self.targets.range(self.next..).next().is_none() {
            if self.round_began.is_some_and(|began| now < began + ROUND) {
                return Vec::new();
            }
            self.next = 0;
        }
        if self.next == 0 {
            self.round_began = Some(now);
        }
        let mut labels =
            Vec::from_iter(self.targets.range(self.next..).take(count).map(|it| *it.0));
        self.next = labels.last().map_or(0, |last| last.saturating_add(1));
        labels.retain(|&label| self.claim(label));
        labels
    }

    /// Marks a target as busy. Returns `false` if it was busy already, or does not exist.
    fn claim(&mut self, label: u32) -> bool {
        let target = self.targets.get_mut(&label);
        target.is_some_and(|target| !std::mem::replace(&mut target.is_busy, true))
    }
}

impl Throttle {
    fn allows(&mut self, now: Instant) -> bool {
        let gap = Duration::from_secs(1) / URGENT_PER_SECOND;
        let allowed = self.next_at <= now;
        if allowed {
            let earliest = now.checked_sub(gap * URGENT_BURST).unwrap_or(now);
            self.next_at = self.next_at.max(earliest) + gap;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TICK: Duration = Duration::from_millis(250);

    /// Runs ten seconds with this many tunnels and as many LSPs. Returns the probes that were sent.
    fn run(count: u32, answered: bool) -> (Vec<Probe>, Probes) {
        let (mut probes, mut sent) = (Probes::default(), Vec::new());
        let start = Instant::now();
        for label in 0..count {
            probes.set(100 + label, Some(ProbeTarget::Protection));
            probes.set(100 + count + label, Some(ProbeTarget::Lsp));
        }
        for step in 0..1000 {
            let now = start + Duration::from_millis(10 * step);
            probes.expire(now);
            for (probe, _) in probes.take_due(now, TICK, step % 100 == 0) {
                let nonce = if answered { probe.nonce } else { probe.nonce ^ 1 };
                probes.on_echo(Probe { nonce, ..probe }, now);
                sent.push(probe);
            }
        }
        (sent, probes)
    }

    #[test]
    fn the_rate_is_bounded_however_many_there_are_and_however_they_fare() {
        for answered in [true, false] {
            let sent = run(20_000, answered).0.len();
            assert!((2000..=2300 + URGENT_BURST as usize).contains(&sent), "{sent}");
        }
    }

    #[test]
    fn a_new_tunnel_does_not_wait_behind_paths_that_get_no_answer() {
        let mut probes = Probes::default();
        let start = Instant::now();
        (100..10_000).for_each(|label| probes.set(label, Some(ProbeTarget::Lsp)));
        for second in 0..60 {
            probes.take_due(start + Duration::from_secs(second), TICK, true);
            probes.expire(start + Duration::from_secs(second + 1));
        }
        probes.set(16, Some(ProbeTarget::Protection));
        assert_eq!(probes.take_due(start + Duration::from_secs(60), TICK, false)[0].0.label, 16);
    }

    #[test]
    fn a_few_are_each_probed_every_round() {
        let (sent, _) = run(3, true);
        for label in 100..106 {
            assert_eq!(sent.iter().filter(|probe| probe.label == label).count(), 5);
        }
    }

    #[test]
    fn an_answer_with_another_nonce_proves_nothing() {
        let (_, probes) = run(1, false);
        assert!(probes.results.len() > 2 * ALERT_AFTER_LOSSES as usize);
        assert!(probes.results.iter().all(|result| result.round_trip_micros.is_none()));
    }
}
