//! The event loop, which keeps the switch in line with the desired state and watches its links.

use std::collections::BTreeSet;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::Result;
use sidestep_forwarding::Reconciler;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until, timeout_at};

use crate::backoff::Backoff;
use crate::controller::southbound::Received;
use crate::controller::{Outbox, UpdateSource};
use crate::dataplane::{DataPlane, SwitchChange, Unsupported};
use crate::link::Links;
use crate::metrics::METRICS;
use crate::oam::Oam;
use crate::queues::Queues;
use crate::settings::Settings;

/// How often to check that the rules are still there, and to try refused entries again.
const CHECK_EVERY: Duration = Duration::from_secs(1);
/// A bridge that is back within this time has only restarted, and its links have not failed.
const RESTART_GRACE: Duration = Duration::from_secs(3);
/// How long acknowledgements wait for the port survey, which the controller needs to choose a wire
/// format.
const SURVEY_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Agent<'a> {
    settings: &'a Settings,
    outbox: &'a Outbox,
    updates: mpsc::Receiver<Received>,
    state: State,
    /// The id of the controller's store that the tenants' rules came from, or 0 if there are none.
    store_id: u64,
}

/// All that the agent has taken from a controller's updates.
#[derive(Default)]
struct State {
    reconciler: Reconciler,
    links: Links,
    oam: Oam,
    source: UpdateSource,
    /// The number of the stream that brought the last update.
    stream: Option<u64>,
}

impl<'a> Agent<'a> {
    pub(crate) fn new(
        settings: &'a Settings,
        outbox: &'a Outbox,
        updates: mpsc::Receiver<Received>,
    ) -> Self {
        Self { settings, outbox, updates, state: State::default(), store_id: 0 }
    }

    /// Connects to the switch, again after each error. Returns only if the data plane cannot work
    /// here.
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
                    self.check_ownership(plane.store_id());
                    self.outbox.datapath_id.send_replace(plane.datapath_id());
                    let Err(error) = self.serve(plane).await;
                    backoff = Backoff::default();
                    last_seen = Instant::now();
                    error
                }
                Err(error) if error.is::<Unsupported>() => return Err(error),
                Err(error) => error,
            };
            if backoff.is_fresh() {
                tracing::warn!(bridge, "no bridge: {error:#}");
            }
            self.outbox.store_id.send_replace(Some(self.store_id));
            self.on_switch_unreachable(last_seen);
            let retry_at = Instant::now() + backoff.next();
            while let Ok(Some(received)) = timeout_at(retry_at, self.updates.recv()).await {
                self.on_update(received, None::<&mut Plane>);
                self.on_switch_unreachable(last_seen);
            }
        }
    }

    /// Compares the store id on the switch with the source of the desired state. Updates that came
    /// while the switch was unreachable are dropped if they may not replace its rules.
    fn check_ownership(&mut self, on_switch: u64) {
        let is_owner = on_switch == self.store_id || self.state.source.may_replace(on_switch);
        if !is_owner && let Some(stream) = self.state.stream {
            self.state = State::default();
            self.outbox.refused_stream.send_replace(stream);
        }
        if self.state.stream.is_none() {
            self.store_id = on_switch;
        }
        self.outbox.store_id.send_replace(Some(self.store_id));
    }

    /// Refuses every entry, and after [`RESTART_GRACE`] reports every link as down.
    fn on_switch_unreachable(&mut self, last_seen: Instant) {
        const CAUSE: &str = "the agent cannot reach the bridge";
        let State { reconciler, links, .. } = &mut self.state;
        reconciler.refuse_all(CAUSE);
        if last_seen.elapsed() > RESTART_GRACE {
            links.review(reconciler, self.outbox, |_| Some(CAUSE));
            self.outbox.note_switch_lost();
        }
        self.acknowledge();
    }

    /// Serves one connection to the switch. Link changes come first, then rules, and then OAM.
    async fn serve(&mut self, mut plane: impl DataPlane) -> Result<Infallible> {
        self.state.reconciler.rewrite_all();
        let survey_deadline = Instant::now() + SURVEY_TIMEOUT;
        let mut check_at = Instant::now() + CHECK_EVERY;
        let (mut written_store_id, mut has_survey, mut has_run_oam) = (None, false, false);
        let (mut queues, mut are_queues_due) = (Queues::start(self.settings, &plane), true);
        loop {
            while let Some(change) = plane.take_change() {
                if change == SwitchChange::Everything {
                    self.state.reconciler.rewrite_all();
                    written_store_id = None;
                }
                are_queues_due = true;
                self.review_links(&plane, &queues);
                if let Some(survey) = plane.survey() {
                    self.outbox.survey(survey);
                    has_survey = true;
                }
            }
            self.review_links(&plane, &queues);
            if self.state.stream.is_some() && written_store_id != Some(self.store_id) {
                plane.set_store_id(self.store_id).await?;
                written_store_id = Some(self.store_id);
            }
            if self.state.reconciler.step(&mut plane).await? {
                continue;
            }
            if self.state.stream.is_some() && std::mem::take(&mut are_queues_due) {
                queues.follow(&mut self.state.reconciler, &plane);
            }
            self.report(&plane, &queues, has_survey || survey_deadline <= Instant::now());
            let State { reconciler, links, oam, .. } = &mut self.state;
            // OAM may find that a link has changed, so the loop runs once more before it waits.
            has_run_oam = !has_run_oam;
            if has_run_oam {
                oam.update_targets(reconciler);
                let (desired, thresholds) = (reconciler.desired(), self.settings.loss);
                oam.step(&mut plane, desired, links, &mut queues, thresholds, self.outbox).await?;
                continue;
            }
            let wake_at = links.restore_deadlines().fold(oam.deadline(), Instant::min);
            tokio::select! {
                biased;
                activity = plane.activity() => activity?,
                () = sleep_until(check_at) => {
                    plane.check(!reconciler.refusals().is_empty()).await?;
                    reconciler.retry_refused();
                    queues.interrupt_next(reconciler.desired(), &plane);
                    are_queues_due = true;
                    check_at = Instant::now() + CHECK_EVERY;
                }
                Some(received) = self.updates.recv() => {
                    self.on_update(received, Some(&mut plane));
                    are_queues_due = true;
                }
                () = sleep_until(wake_at) => {}
            }
        }
    }

    fn on_update(&mut self, received: Received, plane: Option<&mut impl DataPlane>) {
        let (Received { stream, update }, state) = (received, &mut self.state);
        // An `aside` carries only orders and receipts, and does not change the desired state.
        if let Some(aside) = update.aside {
            return state.oam.queue_orders(aside);
        }
        let source = UpdateSource::of(&update);
        if !source.may_replace(self.store_id) || stream <= *self.outbox.refused_stream.borrow() {
            self.outbox.refused_stream.send_replace(stream);
            return;
        }
        state.oam.on_update(&update);
        state.reconciler.apply(update, plane);
        let desired = state.reconciler.desired();
        state.links.follow(desired, Duration::from_millis(self.settings.wait_to_restore_ms.into()));
        self.store_id = if desired.serves_tenants() { source.store_id } else { 0 };
        (state.source, state.stream) = (source, Some(stream));
        self.outbox.store_id.send_replace(Some(self.store_id));
        self.outbox.retain_links(|link| desired.links.contains_key(link));
    }

    fn review_links(&mut self, plane: &impl DataPlane, queues: &Queues) {
        let State { reconciler, links, oam, .. } = &mut self.state;
        links.review(reconciler, self.outbox, |link| oam.link_fault(link, plane));
        let disfavoured = links.heavily_degraded().chain(queues.interrupted());
        let disfavoured: BTreeSet<_> = disfavoured.map(str::to_owned).collect();
        let failing = if disfavoured.is_empty() { BTreeSet::new() } else { oam.failing_tunnels() };
        reconciler.set_disfavoured(disfavoured, failing);
    }

    fn report(&mut self, plane: &impl DataPlane, queues: &Queues, may_acknowledge: bool) {
        let State { reconciler, links, oam, .. } = &self.state;
        if let Some(observations) = oam.observations(plane, reconciler.desired(), links, queues) {
            self.outbox.observe(observations);
        }
        if may_acknowledge {
            self.acknowledge();
        }
    }

    fn acknowledge(&mut self) {
        if let Some((stream, ack)) = self.state.stream.zip(self.state.reconciler.take_ack()) {
            METRICS.refusals.set(ack.refusals.len() as i64);
            self.outbox.acknowledge(stream, ack);
        }
    }
}
