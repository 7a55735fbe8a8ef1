//! Keeps the bridge in line with the desired state, and watches its links.

use std::collections::{BTreeMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use sidestep_proto::v1;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use crate::backoff::Backoff;
use crate::bridge::{Bridge, PortEvent};
use crate::desired::Desired;
use crate::metrics::METRICS;
use crate::openflow::{Query, Request};
use crate::outbox::Outbox;
use crate::pipeline::Pipeline;
use crate::ports::Ports;
use crate::settings::Settings;
use crate::tables::Tables;
use crate::uplink::Delivery;

/// Entries installed between two looks at the ports.
const BATCH: usize = 256;
/// How often to check that the rules are still there, and to try refused entries again.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A bridge that is back within this time has only restarted, and its links have not failed.
const RESTART_GRACE: Duration = Duration::from_secs(3);

pub(crate) struct Agent<'a> {
    settings: &'a Settings,
    outbox: &'a Outbox,
    updates: mpsc::Receiver<Delivery>,
    desired: Desired,
    ports: Ports,
    tables: Tables,
    refusals: BTreeMap<u64, String>,
    /// The stream and version of the last update. Until there is one, no rule is touched.
    version: Option<(u64, u64)>,
    ack_due: bool,
}

impl<'a> Agent<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        outbox: &'a Outbox,
        updates: mpsc::Receiver<Delivery>,
    ) -> Self {
        let desired = Desired::new(Duration::from_millis(settings.wait_to_restore_ms.into()));
        let (ports, tables, refusals, version, ack_due) = Default::default();
        Self { settings, outbox, updates, desired, ports, tables, refusals, version, ack_due }
    }

    pub(crate) async fn run(mut self) {
        let (mut backoff, mut last_seen) = (Backoff::default(), Instant::now());
        loop {
            let error = match Bridge::connect(&self.settings.socket()).await {
                Ok((bridge, datapath_id)) => {
                    tracing::info!(
                        bridge = self.settings.bridge,
                        "connected to datapath {datapath_id:016x}"
                    );
                    self.outbox.datapath_id.send_replace(Some(datapath_id));
                    let Err(error) = self.serve(bridge).await;
                    (backoff, last_seen) = (Backoff::default(), Instant::now());
                    error
                }
                Err(error) => error,
            };
            if backoff.is_fresh() {
                tracing::warn!(bridge = self.settings.bridge, "no bridge: {error:#}");
            }
            self.endure(last_seen.elapsed() > RESTART_GRACE);
            let retry_at = Instant::now() + backoff.next();
            while let Ok(Some(delivery)) =
                tokio::time::timeout_at(retry_at, self.updates.recv()).await
            {
                self.take_update(delivery);
                self.endure(last_seen.elapsed() > RESTART_GRACE);
            }
        }
    }

    /// With no bridge, nothing is known to be in place. A failed switch counts as all its links.
    fn endure(&mut self, failed: bool) {
        const CAUSE: &str = "the agent cannot reach the bridge";
        for id in self.desired.ids() {
            self.ack_due |= self.refusals.insert(id, CAUSE.to_owned()).is_none();
        }
        self.ports = Ports::default();
        if failed {
            self.watch_links(CAUSE);
        }
        self.acknowledge();
    }

    async fn serve(&mut self, mut bridge: Bridge) -> Result<Infallible> {
        // The first events list the ports: take them all in before judging any link.
        while let Some(event) = bridge.next_port_event() {
            self.take_port_event(event);
        }
        self.read_back(&mut bridge).await?;
        let mut check_at = Instant::now() + CHECK_EVERY;
        loop {
            self.watch_links("port missing");
            if let Some(event) = bridge.next_port_event() {
                self.take_port_event(event);
            } else if !self.install(&mut bridge).await? && !self.collect(&mut bridge).await? {
                self.acknowledge();
                let restore_at =
                    self.desired.links.values().filter_map(|link| link.watch.deadline()).min();
                tokio::select! {
                    biased;
                    activity = bridge.port_activity() => activity?,
                    () = sleep_until(check_at) => {
                        self.check(&mut bridge).await?;
                        check_at = Instant::now() + CHECK_EVERY;
                    }
                    Some(delivery) = self.updates.recv() => self.take_update(delivery),
                    () = sleep_until(restore_at.unwrap_or(check_at)) => {}
                }
            }
        }
    }

    fn take_port_event(&mut self, event: PortEvent) {
        let renumbered = match event {
            PortEvent::Changed(port) => self.ports.put(port),
            PortEvent::Deleted(number) => {
                self.ports.remove(number);
                true
            }
        };
        if renumbered {
            self.desired.touch_all();
        }
    }

    fn take_update(&mut self, (stream, update): Delivery) {
        (self.version, self.ack_due) = (Some((stream, update.version)), true);
        for id in self.desired.apply(update) {
            self.tables.record(id, &[], true);
            self.refusals.remove(&id);
        }
        self.outbox.retain_links(|link| self.desired.links.contains_key(link));
    }

    fn watch_links(&mut self, if_missing: &'static str) {
        let (now, mut flipped) = (Instant::now(), Vec::new());
        for (name, link) in &mut self.desired.links {
            let fault = self.ports.find(&link.end.port).map_or(Some(if_missing), |port| port.fault);
            if link.watch.observe(fault.is_none(), now) {
                tracing::info!(link = name, up = link.watch.is_up(), cause = fault, "link changed");
                if link.watch.is_up() { &METRICS.restorations } else { &METRICS.flips }.inc();
                flipped.push(name.clone());
            }
            self.outbox.report(name, link.watch.is_up(), fault.unwrap_or("port alive"));
        }
        flipped.iter().for_each(|link| self.desired.touch_tunnels_of(link));
    }

    /// Installs one batch of stale entries. Returns whether there were any.
    async fn install(&mut self, bridge: &mut Bridge) -> Result<bool> {
        let stale = self.desired.take_stale(BATCH);
        let pipeline = Pipeline { ports: &self.ports, desired: &self.desired };
        let mut batch: Vec<_> =
            stale.iter().map(|&id| pipeline.compile(id, self.desired.entry(id))).collect();
        let (mut requests, mut origins, mut seen) = (Vec::new(), Vec::new(), HashSet::new());
        for (entry, compiled) in batch.iter().enumerate() {
            for rule in compiled.rules.iter().filter(|rule| seen.insert(rule.id)) {
                requests.extend(self.tables.request(rule));
                origins.resize(requests.len(), (entry, rule.id));
            }
        }
        let errors =
            if requests.is_empty() { Vec::new() } else { bridge.exchange(&requests).await?.errors };
        let mut complete = vec![true; batch.len()];
        for (position, error) in errors {
            let (entry, refused) = origins[position];
            batch[entry].rules.retain(|rule| rule.id != refused);
            batch[entry].refusal.get_or_insert(error);
            complete[entry] = false;
        }
        for ((&id, compiled), complete) in stale.iter().zip(batch).zip(complete) {
            self.tables.record(id, &compiled.rules, complete);
            if self.refusals.remove(&id) != compiled.refusal {
                if let Some(reason) = &compiled.refusal {
                    tracing::warn!(entry = id, "refused: {reason}");
                }
                self.ack_due = true;
            }
            self.refusals.extend(compiled.refusal.map(|reason| (id, reason)));
        }
        Ok(!stale.is_empty())
    }

    /// Deletes one batch of rules that no entry wants. Returns whether there were any.
    async fn collect(&mut self, bridge: &mut Bridge) -> Result<bool> {
        let requests =
            if self.version.is_some() { self.tables.take_garbage(BATCH) } else { Vec::new() };
        if !requests.is_empty() {
            bridge.ask(&requests).await?;
        }
        Ok(!requests.is_empty())
    }

    /// Losing a group or a meter loses its flows, so counting flows notices any wipe.
    async fn check(&mut self, bridge: &mut Bridge) -> Result<()> {
        let counted = bridge.ask(&[Request::Query(Query::FlowCount)]).await?.flow_count;
        METRICS.flows.set(counted as i64);
        if counted != self.tables.flow_count() {
            tracing::warn!(
                counted,
                expected = self.tables.flow_count(),
                "the flows have changed: mending"
            );
            return self.read_back(bridge).await;
        }
        if !self.refusals.is_empty() {
            // What was refused may refer to a group that went while it had no flows.
            let queries = [Query::Groups, Query::Meters].map(Request::Query);
            if !self.tables.holds_groups_and_meters(&bridge.ask(&queries).await?.rules) {
                return self.read_back(bridge).await;
            }
            self.refusals.keys().for_each(|&id| self.desired.touch(id));
        }
        Ok(())
    }

    async fn read_back(&mut self, bridge: &mut Bridge) -> Result<()> {
        let queries = [Query::Flows, Query::Groups, Query::Meters].map(Request::Query);
        self.tables.adopt(bridge.ask(&queries).await?.rules);
        self.desired.touch_all();
        Ok(())
    }

    fn acknowledge(&mut self) {
        if let (true, Some((stream, version))) = (std::mem::take(&mut self.ack_due), self.version) {
            METRICS.refusals.set(self.refusals.len() as i64);
            let refusals = self
                .refusals
                .iter()
                .map(|(&entry, reason)| v1::Refusal { entry, reason: reason.clone() });
            self.outbox.acknowledge(stream, v1::Ack { version, refusals: refusals.collect() });
        }
    }
}
