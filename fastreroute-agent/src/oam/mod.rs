//! Operations, administration and maintenance (OAM): tests what is installed, and reports the
//! results.
//!
//! ```text
//! hellos      verify each link; `link::adjacency` judges the answers
//! probes      check the continuity of each tunnel and each LSP
//! measurement measures each link's loss and delay; `link::quality` judges them
//! shadowing   finds foreign rules that take a tenant's frames
//! discovery   finds the neighbours on other ports, while a controller asks for that
//! counters    passes on the readings of the policers
//! hitless     measures how the paths of each hitless line differ in delay, and reads its counters
//! sites       reads the counters and the addresses of each site of a LAN
//! ```
//!
//! Work is done in ticks. There are four a second, or fewer if the switch's `response_time` is
//! long.

mod counters;
mod discovery;
mod hitless;
mod measurement;
mod probes;
mod response_time;
mod shadowing;
mod sites;

use std::collections::BTreeSet;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::Result;
use sidestep_forwarding::{Desired, Reconciler};
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1;
use tokio::time::Instant;

use self::counters::Counters;
use self::discovery::Discovery;
use self::hitless::HitlessLines;
use self::measurement::{Measurement, Sources};
use self::probes::Probes;
use self::response_time::ResponseTime;
use self::shadowing::ShadowingRules;
use self::sites::Sites;
use crate::controller::Outbox;
use crate::dataplane::wire_format::{Frame, Hello};
use crate::dataplane::{Arrival, DataPlane, PortStatus};
use crate::link::{Expected, Link, Links};
use crate::queues::Queues;
use crate::settings::LossThresholds;

/// Routine hellos, probes and reports go out on one tick in this many, which is usually once a
/// second.
const TICKS_PER_ROUTINE: u32 = 4;
/// Any frame up to this MTU still fits in an OpenFlow message and an IP packet once it is
/// encapsulated.
const MAX_TENANT_MTU: u32 = 65_000;

/// A link with a fault is still measured while its reports come at least this often, as they do if
/// loss is what makes BFD fail.
const REPORT_TIMEOUT: Duration = Duration::from_millis(1500);

/// Identifies this agent's hellos. Probes have their own nonces, because a miscabled link reveals
/// this one to whatever device is at its far end.
static HELLO_NONCE: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

#[derive(Default)]
pub(crate) struct Oam {
    /// The MTU that every link must offer tenants, or 0 if the controller wants no hellos or
    /// probes.
    tenant_mtu: u32,
    probes: Probes,
    measurement: Measurement,
    /// Whether the controller may lack the readings of the shapers.
    needs_all_shapers: bool,
    shadowing: ShadowingRules,
    counters: Counters,
    hitless: HitlessLines,
    sites: Sites,
    discovery: Discovery,
    /// The results that the controller is yet to be sent.
    measured: v1::Measurements,
    response_time: ResponseTime,
    /// The time of the next tick, which is `None` before the first.
    tick_at: Option<Instant>,
    ticks: u32,
}

impl Oam {
    pub(crate) fn on_update(&mut self, update: &v1::StateUpdate) {
        self.tenant_mtu = update.tenant_mtu.min(MAX_TENANT_MTU);
        if update.whole {
            self.restart();
        }
    }

    /// Measures and reports everything again, because the controller may have missed results.
    fn restart(&mut self) {
        self.probes.restart();
        self.hitless = HitlessLines::default();
        self.sites.restart();
        self.needs_all_shapers = true;
        self.measured.readings = self.counters.all().collect();
    }

    pub(crate) fn queue_orders(&mut self, aside: v1::Aside) {
        aside.pings.into_iter().for_each(|order| self.probes.queue_ping(order));
        self.sites.orders.extend(aside.addresses);
    }

    /// Starts or stops probing the tunnels and LSPs that have been added or removed.
    pub(crate) fn update_targets(&mut self, reconciler: &mut Reconciler) {
        for label in reconciler.take_changed_origins() {
            self.probes.set(label, reconciler.desired().origin(label).and_then(|it| it.target));
        }
    }

    pub(crate) fn failing_tunnels(&self) -> BTreeSet<u32> {
        self.probes.failing_tunnels().collect()
    }

    pub(crate) fn deadline(&self) -> Instant {
        let tick_at =
            self.tick_at.filter(|_| self.sites.orders.is_empty()).unwrap_or_else(Instant::now);
        let probes = self.probes.deadline().filter(|_| self.tenant_mtu > 0);
        probes.map_or(tick_at, |time| time.min(tick_at))
    }

    fn expected(&self, link: &Link, plane: &impl PortStatus) -> Expected {
        let (far_stamp, port_mtu) = (link.end.far_stamp, plane.mtu(&link.end.port));
        Expected { far_stamp, port_mtu, tenant_mtu: self.tenant_mtu }
    }

    /// Tells a link's adjacency about its port, and returns why the link must not be used, if so.
    pub(crate) fn link_fault(
        &self,
        link: &mut Link,
        plane: &impl PortStatus,
    ) -> Option<&'static str> {
        let port_fault = plane.fault(&link.end.port);
        if self.tenant_mtu == 0 {
            link.adjacency = Default::default();
        } else if port_fault == Some(BFD_DOWN) {
            link.adjacency.note_bfd_down();
        } else if port_fault.is_some() {
            link.adjacency.note_port_dead();
        } else {
            link.adjacency.check_port(self.expected(link, plane));
        }
        let fault = port_fault.or(link.adjacency.fault());
        let is_silent = !link.quality.has_heard_within(REPORT_TIMEOUT, Instant::now());
        if !can_send(port_fault) || fault.is_some() && is_silent {
            link.quality.restart();
        } else if fault.is_some() {
            link.quality.note_fault(Instant::now());
        }
        fault
    }

    /// Handles the frames that have come back, and sends those that are due. The agent calls this
    /// only when every entry has been written.
    pub(crate) async fn step(
        &mut self,
        plane: &mut impl DataPlane,
        desired: &Desired,
        links: &mut Links,
        queues: &mut Queues,
        thresholds: LossThresholds,
        outbox: &Outbox,
    ) -> Result<()> {
        let now = Instant::now();
        let is_tick = self.tick_at.is_none_or(|time| time <= now);
        let has_probe_due = self.probes.deadline().is_some_and(|time| time <= now);
        let mut is_routine = false;
        if is_tick {
            self.ticks = self.ticks.wrapping_add(1);
            is_routine = self.ticks.is_multiple_of(TICKS_PER_ROUTINE);
            plane.audit().await?;
            self.shadowing.step(plane, desired, now).await;
        }
        let mut readings = plane.take_readings();
        self.sites.record(&mut readings, desired, now);
        let readings = readings.into_iter();
        let readings = readings.filter_map(|reading| self.counters.take(reading, desired, now));
        self.measured.readings.extend(readings);
        if is_routine {
            self.measured.eliminations.extend(self.hitless.review(plane, desired, &self.probes));
            self.measured.sites = self.sites.take_changed(desired);
        }
        self.measured.addresses.extend(self.sites.answer(plane).await?);
        let is_quick = links.by_name.values().any(|link| link.adjacency.needs_quick_rounds());
        if is_routine || is_tick && is_quick || has_probe_due {
            // A round trip to the switch comes first, so no frame that it still holds counts as
            // lost.
            let asked_at = Instant::now();
            plane.send(Vec::new(), desired).await?;
            self.response_time.record(asked_at.elapsed());
        }
        for arrival in plane.take_arrivals() {
            self.on_arrival(arrival, plane, links);
        }
        Measurement::after_reports(&Sources { plane, queues }, links, thresholds).await;
        if is_tick && self.tenant_mtu > 0 {
            self.measure_links(plane, desired, links, queues, is_routine).await?;
        }
        if (is_tick || has_probe_due) && self.tenant_mtu > 0 {
            self.probes.expire(now);
            let mut frames = self.due_probes(desired, is_routine);
            if is_tick {
                frames.extend(self.due_hellos(plane, links, is_routine));
            }
            if !frames.is_empty() {
                plane.send(frames, desired).await?;
            }
        }
        if is_tick {
            self.discovery.tick(plane, desired, outbox, is_routine).await?;
            // Quick rounds are spaced at random. If the two ends of a congested link kept in step,
            // the hellos of one would take the last room in the queue from the other's every time.
            let jitter = if is_quick { 0.5 + fastrand::f64() } else { 1.0 };
            self.tick_at = Some(Instant::now() + self.response_time.tick().mul_f64(jitter));
        }
        self.report(outbox, is_routine);
        Ok(())
    }

    /// Sends the synthetic frames that are due, and once a second collects the results.
    async fn measure_links(
        &mut self,
        plane: &mut impl DataPlane,
        desired: &Desired,
        links: &mut Links,
        queues: &mut Queues,
        is_routine: bool,
    ) -> Result<()> {
        let usable = links.by_name.values_mut().filter(|link| {
            link.adjacency.far_end_echoes() && can_send(plane.fault(&link.end.port))
        });
        let (sources, usable) = (Sources { plane, queues }, usable.collect());
        let frames =
            self.measurement.due_frames(&sources, usable, self.tenant_mtu, is_routine).await;
        if !frames.is_empty() {
            plane.send(frames, desired).await?;
        }
        if is_routine {
            self.measured.links = self.measurement.results(links);
            self.measured.shapers =
                queues.take_shaper_readings(std::mem::take(&mut self.needs_all_shapers));
        }
        Ok(())
    }

    fn on_arrival(&mut self, arrival: Arrival, plane: &impl PortStatus, links: &mut Links) {
        let mut links = links.by_name.values_mut();
        match Frame::parse(&arrival.frame) {
            Some(Frame::Report(report)) => {
                if let Some(link) = links.find(|link| link.end.far_stamp == report.stamp) {
                    link.quality.on_report(
                        report,
                        arrival.at,
                        measurement::clock_micros(arrival.at),
                    );
                }
            }
            Some(Frame::Probe { probe, returning }) if arrival.is_copy => {
                let sighting = v1::Sighting { label: probe.label, ping: probe.ping, returning };
                self.measured.sightings.push(sighting);
            }
            Some(Frame::Probe { probe, returning: true }) => self.probes.on_echo(probe, arrival.at),
            Some(Frame::Hello(hello)) => {
                if let Some(link) = links.find(|link| link.end.far_stamp == hello.stamp) {
                    link.adjacency.on_far_end_hello();
                }
            }
            Some(Frame::Echo(hello, stamp)) if hello.nonce == *HELLO_NONCE => {
                if let Some(link) = links.find(|link| link.end.stamp == hello.stamp) {
                    link.adjacency.on_echo(stamp, hello.mtu, self.expected(link, plane));
                    if stamp == link.end.far_stamp {
                        link.last_echo = Some(arrival.at);
                    }
                }
            }
            Some(Frame::Discovery { token, port }) => self.discovery.on_received(port, token),
            _ => {}
        }
    }

    fn due_probes(&mut self, desired: &Desired, is_routine: bool) -> Vec<(u64, Vec<u8>)> {
        let due = self.probes.take_due(Instant::now(), self.response_time.tick(), is_routine);
        let frames = due.into_iter().filter_map(|(probe, traced)| {
            let origin = desired.origin(probe.label)?;
            let frame = probe.frame(origin.path.owner, origin.format, traced, self.tenant_mtu);
            Some((origin.entry, frame))
        });
        frames.collect()
    }

    fn due_hellos(
        &self,
        plane: &impl PortStatus,
        links: &mut Links,
        is_routine: bool,
    ) -> Vec<(u64, Vec<u8>)> {
        let mut frames = Vec::new();
        for link in links.by_name.values_mut() {
            let is_due = is_routine || link.adjacency.needs_quick_rounds();
            if is_due && can_send(plane.fault(&link.end.port)) {
                for mtu in link.adjacency.next_round(self.expected(link, plane)) {
                    let hello = Hello { stamp: link.end.stamp, mtu, nonce: *HELLO_NONCE };
                    frames.push((link.entry, hello.frame()));
                }
            }
        }
        frames
    }

    /// Sends the measurements to the controller: routine ones once a second, and changes at once.
    fn report(&mut self, outbox: &Outbox, is_routine: bool) {
        let results = &mut self.probes.results;
        let is_urgent = !self.measured.sightings.is_empty()
            || !self.measured.addresses.is_empty()
            || results.iter().any(|result| !result.as_before || result.ping != 0);
        self.measured.results.append(results);
        if is_urgent || is_routine {
            let measured = std::mem::take(&mut self.measured);
            let is_wanted = self.tenant_mtu > 0 && measured != v1::Measurements::default();
            if is_wanted && outbox.measure(measured) {
                self.restart();
            }
        }
    }

    /// Returns the state of the links and the attachments, or `None` if the controller wants no
    /// OAM.
    pub(crate) fn observations(
        &self,
        plane: &impl DataPlane,
        desired: &Desired,
        links: &Links,
        queues: &Queues,
    ) -> Option<v1::Observations> {
        let ends = links.by_name.values().map(|link| &link.end);
        let cable = |Link { end, adjacency, quality, .. }: &Link| v1::Cable {
            degradation: quality.degradation(),
            queue_fault: queues.fault(end, plane),
            ..adjacency.report(&end.link, plane.fault(&end.port))
        };
        let ports = desired.claims.ports().filter_map(|port| {
            Some(v1::PortFault { port: port.to_owned(), fault: plane.fault(port)?.to_owned() })
        });
        // A link that the operator has taken out of service is expected to fail its checks.
        let in_service = ends.filter(|end| !end.avoid || end.avoid_may_lapse);
        let link_ports: Vec<_> = in_service.map(|end| &*end.port).collect();
        (self.tenant_mtu > 0).then(|| v1::Observations {
            cables: links.by_name.values().map(cable).collect(),
            ports: ports.collect(),
            obstructions: self.shadowing.all(),
            switch_lost: false,
            sites: self.sites.faults(),
            findings: plane.findings(&link_ports).into_iter().chain(queues.finding()).collect(),
        })
    }
}

/// Returns whether frames may still cross a port that has this fault.
fn can_send(port_fault: Option<&str>) -> bool {
    port_fault.is_none_or(|fault| fault == BFD_DOWN)
}
