//! Keeps the switch in line with the desired state, and watches its links.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use sidestep_proto::v1;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::allegiance::Source;
use crate::assurance::Assurance;
use crate::backoff::Backoff;
use crate::desired::{Desired, Link};
use crate::metrics::METRICS;
use crate::outbox::Outbox;
use crate::plane::{Change, DataPlane, Unfit};
use crate::settings::Settings;
use crate::uplink::Delivery;

/// Entries installed between two looks at the ports.
const BATCH: usize = 256;
/// How often to check that the rules are still there, and to try refused entries again.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A bridge that is back within this time has only restarted, and its links have not failed.
const RESTART_GRACE: Duration = Duration::from_secs(3);
/// How long to hold acknowledgements for the survey, lest a new path start in the wrong format.
const SURVEY_PATIENCE: Duration = Duration::from_secs(10);

pub(crate) struct Agent<'a> {
    settings: &'a Settings,
    outbox: &'a Outbox,
    updates: mpsc::Receiver<Delivery>,
    desired: Desired,
    assurance: Assurance,
    refusals: BTreeMap<u64, String>,
    /// The stream and version of the last update. Until there is one, no rule is deleted.
    version: Option<(u64, u64)>,
    ack_due: bool,
    source: Source,
    /// The store that the switch's rules for tenants came from. 0: none.
    store: u64,
}

impl<'a> Agent<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        outbox: &'a Outbox,
        updates: mpsc::Receiver<Delivery>,
    ) -> Self {
        Self {
            settings,
            outbox,
            updates,
            desired: Desired::new(settings.wait_to_restore()),
            assurance: Assurance::new(),
            refusals: BTreeMap::new(),
            version: None,
            ack_due: false,
            source: Source::default(),
            store: 0,
        }
    }

    /// Returns only if the data plane cannot work here.
    pub(crate) async fn run<Plane: DataPlane>(mut self) -> Result<()> {
        let bridge = &self.settings.bridge;
        let mut backoff = Backoff::default();
        let mut last_seen = Instant::now();
        loop {
            let error = match Plane::connect(self.settings).await {
                Ok(plane) => {
                    if let Some(id) = plane.datapath_id() {
                        tracing::info!(bridge, "connected to datapath {id:016x}");
                    }
                    self.recognise(plane.store());
                    self.outbox.datapath_id.send_replace(plane.datapath_id());
                    let Err(error) = self.serve(plane).await;
                    backoff = Backoff::default();
                    last_seen = Instant::now();
                    error
                }
                Err(error) if error.is::<Unfit>() => return Err(error),
                Err(error) => error,
            };
            if backoff.is_fresh() {
                tracing::warn!(bridge, "no bridge: {error:#}");
            }
            self.outbox.store.send_replace(Some(self.store));
            self.endure(last_seen.elapsed() > RESTART_GRACE);
            let retry_at = Instant::now() + backoff.next();
            while let Ok(Some(delivery)) = timeout_at(retry_at, self.updates.recv()).await {
                self.take_update(delivery);
                self.endure(last_seen.elapsed() > RESTART_GRACE);
            }
        }
    }

    /// Takes note of whose rules a switch has. A state that came while the switch was out of reach
    /// may have no right to replace them.
    fn recognise(&mut self, stamped: u64) {
        let is_ours = stamped == self.store || self.source.may_replace(stamped);
        if let Some((stream, _)) = self.version.take_if(|_| !is_ours) {
            self.desired = Desired::new(self.settings.wait_to_restore());
            self.assurance = Assurance::new();
            self.refusals.clear();
            self.outbox.refused_stream.send_replace(stream);
        }
        if self.version.is_none() {
            self.store = stamped;
        }
        self.outbox.store.send_replace(Some(self.store));
    }

    /// With no bridge, nothing is known to be in place. A failed switch counts as all its links.
    fn endure(&mut self, failed: bool) {
        const CAUSE: &str = "the agent cannot reach the bridge";
        for id in self.desired.ids() {
            self.ack_due |= self.refusals.insert(id, CAUSE.to_owned()).is_none();
        }
        if failed {
            self.watch_links(|_, _| Some(CAUSE));
            self.outbox.note_switch_lost();
        }
        self.acknowledge();
    }

    async fn serve(&mut self, mut plane: impl DataPlane) -> Result<Infallible> {
        self.desired.touch_all();
        let survey_due = Instant::now() + SURVEY_PATIENCE;
        let mut surveyed = false;
        let mut check_at = Instant::now() + CHECK_EVERY;
        let (mut stamped, mut tested) = (None, false);
        loop {
            while let Some(change) = plane.take_change() {
                if change == Change::Everything {
                    self.desired.touch_all();
                    stamped = None;
                }
                self.watch_links(|assurance, link| assurance.judge(link, &plane));
                if let Some(survey) = plane.survey() {
                    self.outbox.survey(survey);
                    surveyed = true;
                }
            }
            self.watch_links(|assurance, link| assurance.judge(link, &plane));
            if self.version.is_some() && stamped.replace(self.store) != Some(self.store) {
                plane.set_store(self.store).await?;
            }
            if self.install(&mut plane).await? || self.version.is_some() && plane.collect().await? {
                continue;
            }
            self.report(&plane, surveyed || survey_due <= Instant::now());
            // What this finds may change a link, which is acted on before the next wait.
            if !std::mem::replace(&mut tested, true) {
                self.assurance.step(&mut plane, &mut self.desired, self.outbox).await?;
                continue;
            }
            tested = false;
            let restorations = self.desired.links.values().filter_map(|link| link.watch.deadline());
            let wake_at = restorations.fold(self.assurance.deadline(), Instant::min);
            tokio::select! {
                biased;
                activity = plane.activity() => activity?,
                () = sleep_until(check_at) => {
                    plane.check(!self.refusals.is_empty()).await?;
                    self.refusals.keys().for_each(|&id| self.desired.touch(id));
                    check_at = Instant::now() + CHECK_EVERY;
                }
                Some(delivery) = self.updates.recv() => {
                    self.take_update(delivery).into_iter().for_each(|id| plane.forget(id));
                }
                () = sleep_until(wake_at) => {}
            }
        }
    }

    /// Returns the ids of the entries that are gone.
    fn take_update(&mut self, (stream, update): Delivery) -> Vec<u64> {
        if let Some(aside) = update.aside {
            self.assurance.order(aside.pings);
            return Vec::new();
        }
        let source = Source::of(&update);
        if !source.may_replace(self.store) || stream <= *self.outbox.refused_stream.borrow() {
            self.outbox.refused_stream.send_replace(stream);
            return Vec::new();
        }
        self.version = Some((stream, update.version));
        self.ack_due = true;
        self.assurance.take_update(&update);
        let removed = self.desired.apply(update);
        self.store = if self.desired.serves_tenants() { source.store } else { 0 };
        self.source = source;
        self.outbox.store.send_replace(Some(self.store));
        for id in &removed {
            self.refusals.remove(id);
        }
        self.outbox.retain_links(|link| self.desired.links.contains_key(link));
        removed
    }

    fn watch_links(&mut self, fault_of: impl Fn(&Assurance, &mut Link) -> Option<&'static str>) {
        let now = Instant::now();
        let mut flipped = Vec::new();
        for (name, link) in &mut self.desired.links {
            let fault = fault_of(&self.assurance, link);
            if link.watch.observe(fault.is_none(), now) {
                tracing::info!(link = name, up = link.watch.is_up(), cause = fault, "link changed");
                if link.watch.is_up() { &METRICS.restorations } else { &METRICS.flips }.inc();
                flipped.push(name.clone());
            }
            if link.review_avoidance(self.outbox.contact.get(), now) {
                let obeyed = link.end.avoid;
                tracing::info!(link = name, obeyed, "the controller's order to avoid it changed");
                flipped.push(name.clone());
            }
            // An earlier agent may have found a fault that this one has yet to find.
            if !(link.watch.is_up() && link.end.avoid && link.cable.is_undecided()) {
                self.outbox.report(name, link.watch.is_up(), fault.unwrap_or("port alive"));
            }
        }
        flipped.iter().for_each(|link| self.desired.touch_tunnels_of(link));
    }

    /// Installs one batch of stale entries. Returns whether there were any.
    async fn install(&mut self, plane: &mut impl DataPlane) -> Result<bool> {
        let stale = self.desired.take_stale(BATCH);
        let refusals = plane.install(&stale, &self.desired).await?;
        let mut refused = Vec::new();
        for (&id, refusal) in stale.iter().zip(refusals) {
            match refusal {
                Some(_) => refused.push(id),
                None => self.desired.note_installed(id),
            }
            if self.refusals.remove(&id) != refusal {
                if let Some(reason) = &refusal {
                    tracing::warn!(entry = id, "refused: {reason}");
                }
                self.ack_due = true;
            }
            self.refusals.extend(refusal.map(|reason| (id, reason)));
        }
        self.reinstall_superseded(refused, plane).await?;
        Ok(!stale.is_empty())
    }

    /// Installs again the entries that these refused ones were to replace, so that their paths keep
    /// working. Their old rules are not simply left, as a port number in them may have been reused.
    async fn reinstall_superseded(
        &mut self,
        mut refused: Vec<u64>,
        plane: &mut impl DataPlane,
    ) -> Result<()> {
        refused.retain(|&id| self.desired.swap_superseded(id));
        if refused.is_empty() {
            return Ok(());
        }
        let installed = plane.install(&refused, &self.desired).await;
        for id in refused {
            self.desired.swap_superseded(id);
        }
        installed.map(drop)
    }

    fn report(&mut self, plane: &impl DataPlane, may_acknowledge: bool) {
        if let Some(observations) = self.assurance.observe(plane, &self.desired) {
            self.outbox.observe(observations);
        }
        if may_acknowledge {
            self.acknowledge();
        }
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
