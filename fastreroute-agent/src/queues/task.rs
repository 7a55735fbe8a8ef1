//! The task that keeps the kernel's qdiscs as the agent wants them.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use rtnetlink::Handle;
use rtnetlink::packet_route::link::{InfoKind, LinkAttribute, LinkInfo};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_stream::StreamExt;

use super::link_qdisc::{self, LinkQdisc};
use super::shapers::InstalledShapers;
use super::state::{LinkStatus, QueueState, Status, Wanted, WantedLink};
use crate::dataplane::netlink::Namespace;
use crate::dataplane::tc::{Found, Tc};

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// The least time between two passes, so that a stream of small updates shares them.
const PAUSE: Duration = Duration::from_millis(10);

/// What the kernel says about an interface.
struct Device {
    index: u32,
    mtu: u32,
    address: u64,
    /// The kind of a virtual interface that hands its frames to another, such as `vlan`.
    stacked_kind: Option<InfoKind>,
}

struct Task {
    netlink: Handle,
    owner: u32,
    /// Whether links are to have queues.
    is_on: bool,
    /// The queues that this agent last tried to set up, by ifindex, and what came of that.
    attempts: BTreeMap<u32, (LinkQdisc, Result<(), String>)>,
    /// The interfaces that kept their queues at the last search for unwanted ones.
    kept: Option<Vec<u32>>,
    shapers: InstalledShapers,
}

pub(super) async fn run(
    namespace: Namespace,
    owner: u32,
    is_on: bool,
    mut wanted: watch::Receiver<Option<Wanted>>,
    status: watch::Sender<Status>,
) {
    let (netlink, (attempts, kept, shapers)) = (namespace.netlink.clone(), Default::default());
    let mut task = Task { netlink, owner, is_on, attempts, kept, shapers };
    loop {
        let latest = wanted.borrow_and_update().clone();
        if let Some(latest) = latest {
            let links = task.follow_links(&latest).await;
            // Only new readings count as a change.
            status.send_if_modified(|status| {
                status.links = links;
                false
            });
            task.follow_shapers(&latest, &status).await;
        }
        sleep(PAUSE).await;
        if let Ok(Err(_)) = timeout(CHECK_EVERY, wanted.changed()).await {
            return;
        }
    }
}

impl Task {
    async fn device(&self, name: &str) -> Option<Device> {
        let mut answers = self.netlink.link().get().match_name(name.to_owned()).execute();
        let message = answers.next().await?.ok()?;
        let mut device =
            Device { index: message.header.index, mtu: 0, address: 0, stacked_kind: None };
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Mtu(mtu) => device.mtu = mtu,
                LinkAttribute::Address(bytes) => {
                    device.address = bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
                }
                LinkAttribute::LinkInfo(info) => {
                    device.stacked_kind = info.into_iter().find_map(|item| match item {
                        LinkInfo::Kind(kind) if kind != InfoKind::Veth => Some(kind),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        Some(device)
    }

    async fn follow_links(&mut self, wanted: &Wanted) -> BTreeMap<String, LinkStatus> {
        let mut links = BTreeMap::new();
        for (name, &link) in &wanted.links {
            // If the switch is in a namespace that the agent cannot see, an interface of the same
            // name here is another one. The address of one that is known already may change.
            let device = self.device(name).await.filter(|device| {
                link.address.is_none_or(|it| it == device.address)
                    || self.attempts.contains_key(&device.index)
            });
            let state = match &device {
                None => QueueState::Unavailable(format!(
                    "{name} is not a kernel interface that the agent can see"
                )),
                Some(_) if !self.is_on => {
                    QueueState::Unavailable("the agent runs with --no-queues".into())
                }
                Some(device) => {
                    self.follow_link(name, device, link).await.unwrap_or_else(|error| {
                        QueueState::Unavailable(format!(
                            "the qdiscs of {name} cannot be read: {error}"
                        ))
                    })
                }
            };
            links.insert(name.clone(), LinkStatus { index: device.map(|it| it.index), state });
        }
        let keep = links.values().filter_map(|link| link.index.filter(|_| self.is_on));
        let keep: Vec<_> = keep.collect();
        if self.kept.as_ref() != Some(&keep) {
            self.attempts.retain(|index, _| keep.contains(index));
            let is_kept = |index| keep.contains(&index);
            if link_qdisc::remove_all(&self.netlink, self.owner, is_kept).await.is_ok() {
                self.kept = Some(keep);
            }
        }
        links
    }

    async fn follow_link(
        &mut self,
        name: &str,
        device: &Device,
        WantedLink { line_rate_bps, may_interrupt, .. }: WantedLink,
    ) -> io::Result<QueueState> {
        let tc = Tc { netlink: &self.netlink, index: device.index };
        let (root, qdisc) = (tc.root().await?, LinkQdisc { line_rate_bps, mtu: device.mtu });
        let has_own_root = root.as_ref().is_some_and(link_qdisc::is_own);
        let classes = if has_own_root { tc.classes().await? } else { Vec::new() };
        let foreign = if has_own_root {
            link_qdisc::have_foreign_child(&classes).then(|| "child".to_owned())
        } else {
            foreign_qdisc(tc, root).await?.map(|qdisc| qdisc.kind)
        };
        if let Some(kind) = foreign {
            let reason = format!("{name} has a {kind} qdisc that is not Sidestep's");
            return Ok(QueueState::Unavailable(reason));
        }
        match self.attempts.get(&device.index).filter(|(tried, _)| *tried == qdisc) {
            Some((_, Ok(()))) if link_qdisc::are_complete(&classes) => {}
            // Each attempt interrupts the link, so one that has failed is not repeated.
            Some((_, Err(refusal))) => return Ok(QueueState::Unavailable(refusal.clone())),
            _ if !has_own_root && !may_interrupt => return Ok(QueueState::Waiting),
            _ => {
                let outcome = qdisc.install(tc, self.owner).await.map_err(|error| {
                    format!(
                        "the kernel refused the queues on {name}, which need CAP_NET_ADMIN and the \
                         modules sch_tbf, sch_htb and cls_u32: {error}"
                    )
                });
                self.attempts.insert(device.index, (qdisc, outcome.clone()));
                if let Err(refusal) = outcome {
                    return Ok(QueueState::Unavailable(refusal));
                }
            }
        }
        Ok(match &device.stacked_kind {
            // Such an interface takes frames at any rate, so the queue builds somewhere below it.
            Some(kind) if line_rate_bps == 0 => QueueState::Unavailable(format!(
                "{name} is a {kind} interface, so the link needs a line_rate"
            )),
            _ => QueueState::Working,
        })
    }

    async fn follow_shapers(&mut self, wanted: &Wanted, status: &watch::Sender<Status>) {
        let Some(name) = &wanted.shaper_device else { return };
        let Some(Device { index, .. }) = self.device(name).await else { return };
        let outcome =
            self.shapers.follow(Tc { netlink: &self.netlink, index }, &wanted.shapers).await;
        status.send_if_modified(|status| {
            status.shaper_fault = outcome.as_ref().err().map(io::Error::to_string);
            let Ok(Some(readings)) = outcome else { return false };
            status.shaper_readings = readings;
            true
        });
    }
}

/// Returns a qdisc that someone has installed on an interface whose root is not Sidestep's.
async fn foreign_qdisc(tc: Tc<'_>, root: Option<Found>) -> io::Result<Option<Found>> {
    if root.as_ref().is_some_and(link_qdisc::is_installed_by_hand) {
        return Ok(root);
    }
    // The default root of a NIC with several queues may have the operator's children.
    let all = Tc::all_qdiscs(tc.netlink).await?.into_iter();
    Ok(all.filter(|qdisc| qdisc.index == tc.index).find(link_qdisc::is_installed_by_hand))
}
