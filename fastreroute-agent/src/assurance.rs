//! Tests what the agent has installed, and tells the controller what it sees.
//!
//! ```text
//! cable          hellos on each link
//! probes         probes through each tunnel and along each path
//! obstructions   foreign rules at the tenants' ports
//! discovery      greetings on the other ports, while a controller asks
//! counters       the policers' readings, from the data plane's audit of its own rules
//! ```

use anyhow::Result;
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1;
use tokio::time::Instant;

use crate::cable::Expected;
use crate::counters::Counters;
use crate::desired::{Desired, Link};
use crate::discovery::Discovery;
use crate::obstructions::Obstructions;
use crate::outbox::Outbox;
use crate::pace::Pace;
use crate::plane::{Arrival, DataPlane};
use crate::probes::Probes;
use crate::wire::{Frame, Hello};

/// At the usual pace, that is once a second.
const TICKS_PER_ROUTINE: u32 = 4;
/// Any frame up to this MTU, once it is wrapped, fits in an OpenFlow message and an IP packet.
const MAX_TENANT_MTU: u32 = 65_000;

pub(crate) struct Assurance {
    /// 0: the controller wants no hellos or probes.
    tenant_mtu: u32,
    /// A miscabled link shows it to strangers, so probes have their own.
    hello_nonce: u64,
    probes: Probes,
    obstructions: Obstructions,
    counters: Counters,
    discovery: Discovery,
    /// Gathered for the controller, which gets the routine ones once a second.
    measured: v1::Measurements,
    pace: Pace,
    tick_at: Instant,
    ticks: u32,
}

impl Assurance {
    pub(crate) fn new() -> Self {
        let now = Instant::now();
        let (tenant_mtu, obstructions, counters, measured, pace, ticks) = Default::default();
        let (hello_nonce, probes) = (fastrand::u64(..), Probes::new(now));
        Self {
            tenant_mtu,
            hello_nonce,
            probes,
            obstructions,
            counters,
            discovery: Discovery::default(),
            measured,
            pace,
            tick_at: now,
            ticks,
        }
    }

    pub(crate) fn take_update(&mut self, update: &v1::StateUpdate) {
        self.tenant_mtu = update.tenant_mtu.min(MAX_TENANT_MTU);
        if update.whole {
            self.start_again();
        }
    }

    /// The controller may have missed anything that was measured.
    fn start_again(&mut self) {
        self.probes.start_again();
        self.measured.readings = self.counters.all().collect();
    }

    pub(crate) fn order(&mut self, pings: Vec<v1::PingOrder>) {
        pings.into_iter().for_each(|order| self.probes.order(order));
    }

    pub(crate) fn deadline(&self) -> Instant {
        let probes = self.probes.deadline().filter(|_| self.tenant_mtu > 0);
        probes.map_or(self.tick_at, |time| time.min(self.tick_at))
    }

    fn expected(&self, link: &Link, plane: &impl DataPlane) -> Expected {
        let (far_stamp, port_mtu) = (link.end.far_stamp, plane.mtu(&link.end.port));
        Expected { far_stamp, port_mtu, tenant_mtu: self.tenant_mtu }
    }

    /// Why a link is not to be used, if so.
    pub(crate) fn judge(&self, link: &mut Link, plane: &impl DataPlane) -> Option<&'static str> {
        let port_fault = plane.fault(&link.end.port);
        if self.tenant_mtu == 0 {
            link.cable = Default::default();
        } else if port_fault == Some(BFD_DOWN) {
            link.cable.note_bfd_down();
        } else if port_fault.is_some() {
            link.cable.note_port_dead();
        } else {
            link.cable.check_port(self.expected(link, plane));
        }
        port_fault.or(link.cable.fault())
    }

    /// Takes in what has come back, and does what is due. Every entry is installed.
    pub(crate) async fn step(
        &mut self,
        plane: &mut impl DataPlane,
        desired: &mut Desired,
        outbox: &Outbox,
    ) -> Result<()> {
        let now = Instant::now();
        for label in desired.take_changed_origins() {
            self.probes.set(label, desired.origin(label).and_then(|origin| origin.subject));
        }
        let (is_due, is_tick) = (self.deadline() <= now, self.tick_at <= now);
        let mut is_routine = false;
        if is_tick {
            self.ticks = self.ticks.wrapping_add(1);
            is_routine = self.ticks.is_multiple_of(TICKS_PER_ROUTINE);
            plane.audit().await?;
            self.obstructions.step(plane, desired, now).await;
        }
        let readings = plane.take_readings().into_iter();
        let readings = readings.filter_map(|reading| self.counters.take(reading, desired, now));
        self.measured.readings.extend(readings);
        let in_doubt = desired.links.values().any(|link| link.cable.is_in_doubt());
        if is_routine
            || is_tick && in_doubt
            || self.probes.deadline().is_some_and(|time| time <= now)
        {
            // Nothing is called lost while it may only be waiting for a switch that has stalled.
            let asked_at = Instant::now();
            plane.send(Vec::new(), desired).await?;
            self.pace.note_answer(asked_at.elapsed());
        }
        for arrival in plane.take_arrivals() {
            self.take_arrival(arrival, plane, desired);
        }
        if is_due && self.tenant_mtu > 0 {
            self.probes.expire(now);
            let mut frames = self.due_probes(desired, is_routine);
            if is_tick {
                frames.extend(self.due_hellos(plane, desired, is_routine));
            }
            if !frames.is_empty() {
                plane.send(frames, desired).await?;
            }
        }
        if is_tick {
            self.discovery.tick(plane, desired, outbox, is_routine).await?;
            // Quick rounds are spaced at random. If the two ends of a congested link kept in step, the
            // hellos of one would take the last room in the queue from the other's every time.
            let jitter = if in_doubt { 0.5 + fastrand::f64() } else { 1.0 };
            self.tick_at = Instant::now() + self.pace.tick().mul_f64(jitter);
        }
        self.pass_on(outbox, is_routine);
        Ok(())
    }

    fn take_arrival(&mut self, arrival: Arrival, plane: &impl DataPlane, desired: &mut Desired) {
        let mut links = desired.links.values_mut();
        match Frame::parse(&arrival.frame) {
            Some(Frame::Probe { probe, returning }) if arrival.is_copy => {
                let sighting = v1::Sighting { label: probe.label, ping: probe.ping, returning };
                self.measured.sightings.push(sighting);
            }
            Some(Frame::Probe { probe, returning: true }) => self.probes.hear(probe, arrival.at),
            Some(Frame::Hello(hello)) => {
                if let Some(link) = links.find(|link| link.end.far_stamp == hello.stamp) {
                    link.cable.hear_far_end();
                }
            }
            Some(Frame::Echo(hello, stamp)) if hello.nonce == self.hello_nonce => {
                if let Some(link) = links.find(|link| link.end.stamp == hello.stamp) {
                    link.cable.hear_echo(stamp, hello.mtu, self.expected(link, plane));
                }
            }
            Some(Frame::Greeting(greeting, port)) => self.discovery.hear(port, greeting.token),
            _ => {}
        }
    }

    fn due_probes(&mut self, desired: &Desired, is_routine: bool) -> Vec<(u64, Vec<u8>)> {
        let due = self.probes.take_due(Instant::now(), self.pace.tick(), is_routine).into_iter();
        let frames = due.filter_map(|(probe, traced)| {
            let origin = desired.origin(probe.label)?;
            let frame = probe.frame(origin.path.owner, origin.format, traced, self.tenant_mtu);
            Some((origin.entry, frame))
        });
        frames.collect()
    }

    fn due_hellos(
        &self,
        plane: &impl DataPlane,
        desired: &mut Desired,
        is_routine: bool,
    ) -> Vec<(u64, Vec<u8>)> {
        let mut frames = Vec::new();
        for link in desired.links.values_mut() {
            let can_send = plane.fault(&link.end.port).is_none_or(|fault| fault == BFD_DOWN);
            if can_send && (is_routine || link.cable.is_in_doubt()) {
                for mtu in link.cable.next_round(self.expected(link, plane)) {
                    let hello = Hello { stamp: link.end.stamp, mtu, nonce: self.hello_nonce };
                    frames.push((link.entry, hello.frame()));
                }
            }
        }
        frames
    }

    fn pass_on(&mut self, outbox: &Outbox, is_routine: bool) {
        let results = &mut self.probes.results;
        let is_urgent = !self.measured.sightings.is_empty()
            || results.iter().any(|result| !result.as_before || result.ping != 0);
        self.measured.results.append(results);
        if is_urgent || is_routine {
            let measured = std::mem::take(&mut self.measured);
            let is_wanted = self.tenant_mtu > 0 && measured != v1::Measurements::default();
            if is_wanted && outbox.measure(measured) {
                self.start_again();
            }
        }
    }

    /// `None`: the controller does not want them.
    pub(crate) fn observe(
        &self,
        plane: &impl DataPlane,
        desired: &Desired,
    ) -> Option<v1::Observations> {
        let cables = desired.links.iter();
        let cables =
            cables.map(|(name, link)| link.cable.report(name, plane.fault(&link.end.port)));
        let ports = desired.attached_ports().filter_map(|port| {
            Some(v1::PortFault { port: port.to_owned(), fault: plane.fault(port)?.to_owned() })
        });
        // A link that the operator has taken out of service is expected to fail its checks.
        let ends = desired.links.values().map(|link| &link.end);
        let in_service = ends.filter(|end| !end.avoid || end.avoid_may_lapse);
        let link_ports: Vec<_> = in_service.map(|end| &*end.port).collect();
        (self.tenant_mtu > 0).then(|| v1::Observations {
            cables: cables.collect(),
            ports: ports.collect(),
            obstructions: self.obstructions.all(),
            switch_lost: false,
            findings: plane.findings(&link_ports),
        })
    }
}
