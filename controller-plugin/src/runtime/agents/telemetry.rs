//! The reports from agents that only readers need. They never pass through the event loop.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Instant, SystemTime};

use dashmap::DashMap;
use prometheus_client::metrics::counter::Counter;
use sidestep_embedding::internal::{LinkId, LinkState, NodeId};
use sidestep_proto::v1;
use sidestep_store::history::IngressCounters;

use super::links::{LinkCounters, QueueSupport, in_parallel, in_series};
use super::traffic::TrafficCounters;
use crate::control::{Overview, View};
use crate::fabric::{Label, LabelPair, LabelledPath, LinkKey, Lsp, SwitchKey};
use crate::messages::{Cables, EndReport, unix_micros};

const FIRST_SWEEP_AT: usize = 4096;

/// The latest of what a switch's agent has reported about itself.
#[derive(Clone, Default)]
pub(crate) struct AgentInfo {
    pub version: String,
    pub survey: Arc<v1::Survey>,
    pub observations: Arc<v1::Observations>,
    queues: QueueSupport,
}

impl AgentInfo {
    pub(crate) fn begin_session(&mut self, version: String) {
        (self.version, self.queues) = (version, QueueSupport::Unknown);
    }

    pub(crate) fn observe(&mut self, observations: v1::Observations) {
        self.queues.observe(&observations.cables, Instant::now());
        self.observations = Arc::new(observations);
    }
}

/// Every entry is keyed by the switch that reported it, so that no agent can overwrite another's
/// reports.
pub(crate) struct Telemetry {
    pub agents: DashMap<SwitchKey, AgentInfo>,
    /// The time at which a probe last came back on each path, in microseconds of Unix time.
    verified: DashMap<(SwitchKey, LabelPair), u64>,
    /// The counters of each pseudowire, by its service id and the end at which the frames enter.
    traffic: DashMap<(SwitchKey, u64, usize), TrafficCounters>,
    /// What has arrived at each end of each hitless line, by its service id.
    eliminations: DashMap<(SwitchKey, u64), v1::EliminationReading>,
    /// The counters of each site of a LAN, by its id.
    sites: DashMap<(SwitchKey, u64), v1::SiteCounters>,
    /// The measurements at each end of each link.
    links: DashMap<(SwitchKey, LinkKey), LinkCounters>,
    /// The frames, bytes and policed frames of all pseudowires.
    pub totals: [Counter; 3],
    pub probes_answered: Counter,
    pub probes_lost: Counter,
    /// The number of entries at which those of removed LSPs are next dropped.
    sweep_at: AtomicUsize,
    started: Instant,
}

impl Telemetry {
    pub(crate) fn new() -> Self {
        let (agents, verified, traffic, eliminations, links, totals, probes_answered, probes_lost) =
            Default::default();
        let (sweep_at, started) = (FIRST_SWEEP_AT.into(), Instant::now());
        Self {
            agents,
            verified,
            traffic,
            eliminations,
            sites: DashMap::new(),
            links,
            totals,
            probes_answered,
            probes_lost,
            sweep_at,
            started,
        }
    }

    /// Records an agent's measurements, and returns whether it is time to [`Self::sweep`].
    pub(crate) fn record(&self, switch: SwitchKey, measured: &v1::Measurements) -> bool {
        let micros = unix_micros(SystemTime::now());
        let mut has_grown = false;
        for result in &measured.results {
            if result.round_trip_micros.is_some() {
                self.probes_answered.inc();
                has_grown |=
                    self.verified.insert((switch, Label(result.label).pair()), micros).is_none();
            } else {
                self.probes_lost.inc();
            }
        }
        for reading in &measured.readings {
            let v1::Path { label, owner, .. } = reading.path.unwrap_or_default();
            let mut traffic = self.traffic.entry((switch, owner, Label(label).end())).or_default();
            let added = traffic.record(label, reading, self.started.elapsed());
            self.totals.iter().zip(added).for_each(|(total, added)| _ = total.inc_by(added));
            has_grown = true;
        }
        for reading in &measured.shapers {
            let v1::Path { label, owner, .. } = reading.path.unwrap_or_default();
            let mut traffic = self.traffic.entry((switch, owner, Label(label).end())).or_default();
            let [.., policed] = &self.totals;
            policed.inc_by(traffic.record_shaper(reading));
            has_grown = true;
        }
        for &reading in &measured.eliminations {
            has_grown |= self.eliminations.insert((switch, reading.owner), reading).is_none();
        }
        for &v1::SiteReading { site, counters } in &measured.sites {
            has_grown |= self.sites.insert((switch, site), counters.unwrap_or_default()).is_none();
        }
        let is_due = |limit| (has_grown && self.size() >= limit).then_some(usize::MAX);
        self.sweep_at.fetch_update(Ordering::Relaxed, Ordering::Relaxed, is_due).is_ok()
    }

    /// Records an agent's measurements of its own links, and ignores any others.
    pub(crate) fn record_links(
        &self,
        switch: SwitchKey,
        measurements: &[v1::LinkMeasurement],
        overview: &Overview,
    ) {
        let (names, now) = (&overview.names, Instant::now());
        for measured in measurements {
            let link = overview.substrate.link_named(&measured.link).map(|link| names.link(link));
            let is_own = |&link: &LinkKey| names.ends(link).is_some_and(|it| it.contains(&switch));
            if let Some(link) = link.filter(is_own) {
                self.links.entry((switch, link)).or_default().record(measured, now);
            }
        }
        if !measurements.is_empty() {
            self.agents.entry(switch).or_default().queues = QueueSupport::Shown;
        }
    }

    fn size(&self) -> usize {
        self.verified.len() + self.traffic.len() + self.eliminations.len() + self.sites.len()
    }

    /// Drops the entries of all but the `live` LSPs.
    pub(crate) fn sweep<'a>(&self, live: impl Iterator<Item = &'a Arc<Lsp>>) {
        let (mut services, mut labels, mut sites) =
            (HashSet::new(), HashSet::new(), HashSet::new());
        for lsp in live {
            services.insert(lsp.service_id);
            sites.extend(lsp.sites.iter().flat_map(|ends| ends.map(|site| site.id)));
            labels.extend(lsp.labelled_paths().map(|labelled| labelled.labels));
        }
        self.verified.retain(|(_, pair), _| labels.contains(pair));
        self.traffic.retain(|(_, service, _), _| services.contains(service));
        self.eliminations.retain(|(_, service), _| services.contains(service));
        self.sites.retain(|(_, site), _| sites.contains(site));
        self.sweep_at.store(FIRST_SWEEP_AT.max(2 * self.size()), Ordering::Relaxed);
    }

    pub(crate) fn verified_at(&self, labelled: LabelledPath) -> Option<u64> {
        let from =
            |end| self.verified.get(&(labelled.path.end(end), labelled.labels)).map(|time| *time);
        from(0).max(from(1))
    }

    /// Returns the traffic that has entered a pseudowire at one end, without its quality. Both copies
    /// of a hitless line give the same answer, which counts each frame once.
    pub(crate) fn traffic(&self, lsp: &Lsp, end: usize) -> v1::Traffic {
        let known = self.traffic.get(&(lsp.primary().path.end(end), lsp.service_id, end));
        let counters = known.map(|traffic| traffic.clone()).unwrap_or_default();
        counters.message(self.started.elapsed())
    }

    /// Returns the probes and the counters of each copy of the hitless line that has the LSP `first`.
    /// Only the LSPs that are on their `planned` paths prove anything about those.
    pub(crate) fn copies(&self, first: &Lsp, planned: [Option<&Lsp>; 2]) -> [v1::CopyTelemetry; 2] {
        let arrived_at =
            |end| Some(*self.eliminations.get(&(first.path.end(end), first.service_id))?);
        let copy =
            |lsp: Option<&Lsp>, of_copy: fn(v1::EliminationReading) -> Option<v1::CopyCounters>| {
                v1::CopyTelemetry {
                    proved_unix_micros: lsp.and_then(|lsp| self.verified_at(lsp.primary())),
                    forward: arrived_at(1).and_then(of_copy),
                    reverse: arrived_at(0).and_then(of_copy),
                }
            };
        [copy(planned[0], |reading| reading.first), copy(planned[1], |reading| reading.second)]
    }

    /// Returns the counters of the site at `position` of a LAN, if its agent has reported any.
    pub(crate) fn site(&self, view: &View, position: usize) -> Option<v1::SiteCounters> {
        let switch = view.names.switch(view.network.hosts[position]);
        self.sites.get(&(switch, view.site_id(position)?)).map(|counters| *counters)
    }

    /// Returns the counters of one end of a pseudowire as they are stored, if it has any.
    pub(crate) fn saved(&self, lsp: &Lsp, end: usize) -> Option<IngressCounters> {
        let counters = self.traffic.get(&(lsp.primary().path.end(end), lsp.service_id, end))?;
        Some(counters.save(lsp.service_id, end))
    }

    pub(crate) fn restore(&self, view: &View, saved: &[IngressCounters]) {
        let lsps: HashMap<_, _> =
            view.lsps.iter().flatten().map(|it| (it.service_id, it)).collect();
        for counters in saved {
            let (end, Some(lsp)) = (counters.end as usize % 2, lsps.get(&counters.service_id))
            else {
                continue;
            };
            let key = (lsp.primary().path.end(end), lsp.service_id, end);
            self.traffic.insert(key, TrafficCounters::restore(counters));
        }
    }

    /// Returns the quality of a virtual link that these LSPs carry, for traffic from the given end. A
    /// copy of a hitless line counts as lost if its quality is not known.
    pub(crate) fn quality(
        &self,
        lsps: &[&Lsp],
        end: usize,
        overview: &Overview,
    ) -> Option<v1::Quality> {
        let known = lsps.iter().filter_map(|lsp| self.quality_of(lsp, end, overview));
        let [first, second] = lsps else { return known.reduce(in_parallel) };
        if first.path.links.iter().any(|link| second.path.links.contains(link)) {
            // A link that both copies cross may lose both, so only the better copy can be relied on.
            return known.min_by(|one, other| one.loss.total_cmp(&other.loss));
        }
        known.reduce(in_parallel)
    }

    /// Returns the quality of the links that traffic from the given end takes, if all are known.
    fn quality_of(&self, lsp: &Lsp, end: usize, overview: &Overview) -> Option<v1::Quality> {
        let names = &overview.names;
        let state = |link| names.link_id(link).map_or(LinkState::Down, |it| overview.states[it]);
        let mut quality = v1::Quality { loss: 0.0, delay_micros: Some(0) };
        for (sender, link) in lsp.links_taken(end, state) {
            let link = names.link_id(link)?;
            let receiver = overview.substrate[link].across(names.node_id(sender)?);
            quality = in_series(quality, self.end_report(link, receiver, overview).incoming?);
        }
        Some(quality)
    }

    fn end_report(&self, link: LinkId, end: NodeId, overview: &Overview) -> EndReport {
        let (switch, now) = (overview.names.switch(end), Instant::now());
        let lacks_queues = overview.echoes[end] == Some(false)
            || self.agents.get(&switch).is_some_and(|agent| agent.queues.is_lacking(now));
        let mut report = EndReport { lacks_queues, ..EndReport::default() };
        if let Some(counters) = self.links.get(&(switch, overview.names.link(link))) {
            let is_measured = overview.connected[end] && overview.states[link] != LinkState::Down;
            report.incoming = counters.incoming(now).filter(|_| is_measured);
            report.queue_drops = counters.queue_drops;
        }
        report
    }

    /// Returns whether the agent at one end of a link finds no fault in its port or with its hellos.
    pub(crate) fn works_at(&self, link: LinkId, end: NodeId, overview: &Overview) -> bool {
        self.agents.get(&overview.names.switch(end)).is_some_and(|agent| {
            let mut cables = agent.observations.cables.iter();
            let cable = cables.find(|cable| cable.link == overview.substrate[link].name);
            !agent.observations.switch_lost
                && cable.is_some_and(|it| {
                    it.port_fault.is_empty() && it.cabling() == v1::Cabling::Verified
                })
        })
    }

    pub(crate) fn agent(&self, switch: SwitchKey) -> AgentInfo {
        self.agents.get(&switch).map(|agent| agent.clone()).unwrap_or_default()
    }

    pub(crate) fn cables<'a>(&self, overview: &'a Overview) -> Cables<'a> {
        let switches = overview.substrate.nodes().map(|node| overview.names.switch(node));
        let observed = switches.map(|switch| self.agent(switch).observations).collect();
        let of_link = |link: LinkId| {
            overview.substrate[link].ends.map(|end| self.end_report(link, end, overview))
        };
        Cables::new(overview, observed, overview.substrate.links().map(of_link).collect())
    }
}
