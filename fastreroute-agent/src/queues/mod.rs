//! The queues that deliver what was booked: a shaper at each ingress, and priority queues on each
//! link. Both are the kernel's qdiscs, so they work with no agent.
//!
//! ```text
//! tenant --> shaper --> policer --> primary or bypass --> link_qdisc --> cable
//! ```
//!
//! The agent says what it wants, and a task of its own brings the kernel in line. That
//! can take seconds on a large switch, and the agent's loop runs between the task's requests.

mod link_qdisc;
mod shapers;
mod state;
mod task;

use std::collections::BTreeMap;

use anyhow::Result;
use sidestep_forwarding::{Desired, Reconciler};
use sidestep_proto::v1;
use tokio::sync::watch;
use tokio::task::JoinSet;

pub(crate) use self::link_qdisc::QueueDrops;
use self::shapers::Shaper;
use self::state::{QueueState, Status, Wanted, WantedLink};
use crate::dataplane::netlink::Namespace;
use crate::dataplane::tc::Tc;
use crate::dataplane::{KernelDevices, KernelInterface, Setup};
use crate::settings::Settings;

pub(crate) struct Queues {
    /// This is `None` if the agent cannot reach the switch's network namespace.
    namespace: Option<Namespace>,
    /// The task does nothing while this is `None`, so that a restarted agent removes no queue.
    wanted: watch::Sender<Option<Wanted>>,
    status: watch::Receiver<Status>,
    /// The link whose traffic is kept on its bypasses while its queues are set up.
    interrupted: Option<String>,
    /// Whether that link's traffic has had the time to leave it.
    has_had_time: bool,
    /// Whether the switch had no tenants' rules when the agent connected, and the task has yet to be
    /// told of its links. They can then be interrupted at no cost.
    is_new_switch: bool,
    _task: JoinSet<()>,
}

impl Queues {
    pub(crate) fn start(settings: &Settings, plane: &(impl KernelDevices + Setup)) -> Self {
        let (wanted, wanted_receiver) = watch::channel(None);
        let (status_sender, status) = watch::channel(Status::default());
        let namespace = plane.namespace();
        let (owner, is_on) = (link_qdisc::owner(&settings.bridge), !settings.no_queues);
        // The task has a connection of its own, as the kernel serves one dump at a time on each.
        let own = namespace.as_ref().and_then(|namespace| namespace.reopen().ok());
        let task = own.map(|own| task::run(own, owner, is_on, wanted_receiver, status_sender));
        Self {
            namespace,
            wanted,
            status,
            interrupted: None,
            has_had_time: false,
            is_new_switch: plane.store_id() == 0,
            _task: JoinSet::from_iter(task),
        }
    }

    /// Removes the queues that this switch's agent has put on links.
    pub(crate) async fn remove<Plane: Setup>(settings: &Settings) -> Result<()> {
        let namespace = Plane::find_namespace(settings).await?;
        Ok(link_qdisc::remove_all(&namespace.netlink, link_qdisc::owner(&settings.bridge), |_| {
            false
        })
        .await?)
    }

    /// Tells the task what the desired state calls for.
    pub(crate) fn follow(&mut self, reconciler: &mut Reconciler, plane: &impl KernelDevices) {
        if reconciler.take_shaper_change() || self.wanted.borrow().is_none() {
            self.follow_shapers(reconciler.desired(), plane);
        }
        self.follow_links(reconciler.desired(), plane);
    }

    fn follow_links(&mut self, desired: &Desired, plane: &impl KernelDevices) {
        self.is_new_switch &= self.status.borrow().links.is_empty();
        let mut links = BTreeMap::new();
        for (name, link) in &desired.links {
            let may_interrupt = self.is_new_switch
                || self.has_had_time && self.interrupted() == Some(name)
                || !desired.has_bypass(name);
            for KernelInterface { name, address } in plane.interfaces(&link.end.port) {
                let line_rate_bps = link.end.line_rate_bps;
                links.insert(name, WantedLink { line_rate_bps, address, may_interrupt });
            }
        }
        let device = plane.shaper_device();
        self.wanted.send_if_modified(|wanted| {
            let wanted = wanted.get_or_insert_default();
            let has_changed = (&wanted.links, &wanted.shaper_device) != (&links, &device);
            (wanted.links, wanted.shaper_device) = (links, device);
            has_changed
        });
    }

    fn follow_shapers(&mut self, desired: &Desired, plane: &impl KernelDevices) {
        let shapers = desired.shaped_ingresses().filter_map(|ingress| {
            let overhead = plane.shaper_overhead(&ingress)?;
            Some((
                ingress.shaper,
                Shaper { path: ingress.path, booking: ingress.booking, overhead },
            ))
        });
        let shapers = shapers.collect();
        self.wanted.send_modify(|wanted| wanted.get_or_insert_default().shapers = shapers);
    }

    /// Picks the next link that waits for its queues, once the last one has them. The caller moves
    /// that link's traffic to its bypasses, and calls this again in a second. One link goes at a
    /// time, as it may be another's bypass.
    pub(crate) fn interrupt_next(&mut self, desired: &Desired, plane: &impl KernelDevices) {
        let is_waiting = |name: &String| {
            let port = desired.links.get(name).map(|link| &link.end.port);
            port.is_some_and(|port| self.states(port, plane).contains(&Some(QueueState::Waiting)))
        };
        let next = self.interrupted.iter().chain(desired.links.keys()).find(|it| is_waiting(it));
        self.has_had_time = next == self.interrupted.as_ref();
        self.interrupted = next.cloned();
    }

    pub(crate) fn interrupted(&self) -> Option<&str> {
        self.interrupted.as_deref()
    }

    fn states(&self, port: &str, plane: &impl KernelDevices) -> Vec<Option<QueueState>> {
        let status = self.status.borrow();
        let state =
            |it: &KernelInterface| status.links.get(&it.name).map(|link| link.state.clone());
        plane.interfaces(port).iter().map(state).collect()
    }

    /// Returns the value of [`v1::Cable::queue_fault`] for a link, which is empty if its queues work
    /// and `None` if that is not known yet.
    pub(crate) fn fault(&self, end: &v1::LinkEnd, plane: &impl KernelDevices) -> Option<String> {
        if self.namespace.is_none() {
            return Some("the agent cannot enter the switch's network namespace".into());
        }
        let states = self.states(&end.port, plane);
        for state in &states {
            match state.as_ref()? {
                QueueState::Waiting => return None,
                QueueState::Working => {}
                QueueState::Unavailable(reason) => return Some(reason.clone()),
            }
        }
        // The burst of a tenant that is only policed can fill a queue, but only on a slow line.
        let can_shape = plane.shaper_device().is_some() && self.finding().is_none();
        if end.line_rate_bps > 0 && !can_shape {
            return Some(
                "the switch has no shapers, so one tenant's burst can cost another".into(),
            );
        }
        (!states.is_empty()).then(String::new)
    }

    /// Returns a warning if the shapers cannot be set up.
    pub(crate) fn finding(&self) -> Option<v1::Finding> {
        let fault = self.status.borrow().shaper_fault.clone()?;
        let problem = format!("it cannot shape traffic, so TCP may not reach its booking: {fault}");
        Some(v1::Finding::warning(problem, "load the modules sch_htb and sch_tbf"))
    }

    /// Returns the shapers' drops if they may have changed, or if `all` is set.
    pub(crate) fn take_shaper_readings(&mut self, all: bool) -> Vec<v1::ShaperReading> {
        let status = self.status.borrow_and_update();
        if all || status.has_changed() { status.shaper_readings.clone() } else { Vec::new() }
    }

    /// Returns the ifindexes of a port, or `None` if the kernel does not have all its interfaces.
    pub(crate) fn indexes(&self, port: &str, plane: &impl KernelDevices) -> Option<Vec<u32>> {
        let (status, interfaces) = (self.status.borrow(), plane.interfaces(port));
        let indexes = interfaces.iter().map(|it| status.links.get(&it.name)?.index);
        indexes.collect::<Option<Vec<_>>>().filter(|all| !all.is_empty())
    }

    pub(crate) fn namespace(&self) -> Option<&Namespace> {
        self.namespace.as_ref()
    }

    /// Returns what the queues of an interface have dropped up to now.
    pub(crate) async fn drops(&self, index: u32) -> Option<QueueDrops> {
        let netlink = &self.namespace.as_ref()?.netlink;
        link_qdisc::drops(Tc { netlink, index }).await.ok()?
    }
}
