//! Brings a switch in line with the desired state, one batch at a time. New rules are installed
//! before old ones are deleted (make before break).
//!
//! 1. Entries are written in stages, so that a rule never refers to one that is yet to come.
//! 2. If the switch refuses a changed entry, the previous version of that entry stays in place.
//! 3. Unused rules are deleted only when nothing is left to write, and never before the first
//!    update. So a restarted agent leaves the rules that it finds until it knows which are wanted.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use sidestep_proto::v1::{self, entry::Kind};

use crate::desired::{Desired, DesiredLink};
use crate::entry::{self, Refusal};
use crate::installed::{Installed, Rule, RuleUser};
use crate::resolved::{Resolved, TunnelHead};
use crate::resolver::{PortLookup, Resolver};
use crate::selector::VlanSelector;

/// The most entries to write, or rules to delete, in one step. The agent checks its links between
/// steps.
const BATCH: usize = 256;

/// The rules for one user, each after the rules that it refers to.
pub struct RuleSet<R> {
    pub user: RuleUser,
    pub rules: Vec<R>,
    /// The first reason why the user does not get all that it needs.
    pub refusal: Option<Refusal>,
}

/// The part of a data plane that encodes and writes rules. An error means that the switch is lost.
#[expect(async_fn_in_trait, reason = "every writer runs on one thread")]
pub trait RuleWriter {
    type Port;
    type Rule: Rule;

    fn ports(&self) -> &impl PortLookup<Port = Self::Port>;

    fn installed(&mut self) -> &mut Installed<Self::Rule>;

    fn encode(&self, id: u64, entry: Resolved<Self::Port>) -> Result<Vec<Self::Rule>, Refusal>;

    /// Writes the rules that the switch lacks, records the outcome in [`Self::installed`], and adds
    /// the switch's refusals to the batch. Each step calls this, even with an empty batch.
    async fn write(&mut self, batch: &mut [RuleSet<Self::Rule>], desired: &Desired) -> Result<()>;

    /// Tells the data plane that the controller has removed an entry.
    fn on_removed(&mut self, _id: u64) {}

    /// Runs when every entry has been written. Returns whether unused rules may be deleted now.
    async fn finish_writing(&mut self) -> Result<bool>;

    /// Deletes rules from the switch. An empty list means that no garbage is left.
    async fn delete(&mut self, ids: &[<Self::Rule as Rule>::Id]) -> Result<()>;
}

/// The order of installation. An entry may refer to those of earlier stages.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    TunnelHeads,
    Transit,
    Ingress,
}

fn queue_key(entry: &v1::Entry) -> (Stage, u64) {
    match entry.kind {
        Some(Kind::TunnelHead(_)) => (Stage::TunnelHeads, entry.id),
        Some(Kind::Ingress(_)) => (Stage::Ingress, entry.id),
        _ => (Stage::Transit, entry.id),
    }
}

#[derive(Default)]
pub struct Reconciler {
    desired: Desired,
    /// The version of the last update.
    version: Option<u64>,
    /// The entries that are yet to be written, or to be written again.
    queue: BTreeSet<(Stage, u64)>,
    /// The previous version of each changed LSP entry, until the new version is in place.
    superseded: BTreeMap<u64, v1::Entry>,
    /// The entries with a [`VlanSelector::Rest`] attachment. Their rules depend on the port's other
    /// attachments, so they are written again whenever an attachment changes.
    rests: BTreeSet<(Stage, u64)>,
    refusals: BTreeMap<u64, Refusal>,
    is_ack_due: bool,
}

impl Reconciler {
    pub fn desired(&self) -> &Desired {
        &self.desired
    }

    pub fn refusals(&self) -> &BTreeMap<u64, Refusal> {
        &self.refusals
    }

    /// Returns the labels whose [`Desired::origin`] may have changed since the last call.
    pub fn take_changed_origins(&mut self) -> BTreeSet<u32> {
        std::mem::take(&mut self.desired.changed_origins)
    }

    /// Returns whether [`Desired::shaped_ingresses`] may have changed since the last call.
    pub fn take_shaper_change(&mut self) -> bool {
        std::mem::take(&mut self.desired.shaper_ids.has_changed)
    }

    /// Returns an acknowledgement if the version or the refusals have changed since the last one.
    pub fn take_ack(&mut self) -> Option<v1::Ack> {
        let is_due = std::mem::take(&mut self.is_ack_due);
        let version = self.version.filter(|_| is_due)?;
        let refusal =
            |(&entry, reason): (_, &Refusal)| v1::Refusal { entry, reason: reason.clone() };
        Some(v1::Ack { version, refusals: self.refusals.iter().map(refusal).collect() })
    }

    /// Takes an update into the desired state. `writer` is `None` while the switch is unreachable.
    pub fn apply(&mut self, update: v1::StateUpdate, mut writer: Option<&mut impl RuleWriter>) {
        self.version = Some(update.version);
        self.is_ack_due = true;
        let mut removed = update.removed;
        if update.whole {
            let kept: BTreeSet<_> = update.entries.iter().map(|entry| entry.id).collect();
            removed.extend(self.desired.entries.keys().filter(|id| !kept.contains(id)));
        }
        for id in removed {
            self.superseded.remove(&id);
            self.refusals.remove(&id);
            self.desired.shaper_ids.remove(id);
            if let Some(Kind::Link(end)) = self.remove(id).and_then(|entry| entry.kind) {
                self.desired.links.remove(&end.link);
                self.rewrite_all();
            }
            if let Some(writer) = &mut writer {
                writer.installed().record(RuleUser::Entry(id), &[], true);
                writer.on_removed(id);
            }
        }
        for mut entry in update.entries {
            entry::canonicalise_ports(&mut entry);
            if self.desired.entries.get(&entry.id) != Some(&entry) {
                self.replace(entry);
            }
        }
        let of_sites = self.desired.sites.take_changed_entries();
        self.queue.extend(of_sites.iter().map(|id| queue_key(&self.desired.entries[id])));
    }

    fn replace(&mut self, entry: v1::Entry) {
        let (id, owner) = (entry.id, entry::owner(&entry));
        let replaced = self.remove(id);
        // Another pseudowire's entry is never kept, as it would carry the wrong tenant's frames.
        if let Some(old) = self.superseded.remove(&id).or(replaced)
            && owner.is_some()
            && entry::owner(&old) == owner
        {
            self.superseded.insert(id, old);
        }
        if let Some(Kind::Link(end)) = &entry.kind {
            self.set_link(id, end.clone());
        }
        for attachment in entry::attachments(&entry) {
            self.queue.extend(&self.rests);
            if VlanSelector::of(attachment) == Ok(VlanSelector::Rest) {
                self.rests.insert(queue_key(&entry));
            }
        }
        self.queue.insert(queue_key(&entry));
        self.desired.insert(entry);
    }

    fn remove(&mut self, id: u64) -> Option<v1::Entry> {
        let entry = self.desired.remove(id)?;
        self.rests.remove(&queue_key(&entry));
        self.queue.remove(&queue_key(&entry));
        if entry::attachments(&entry).next().is_some() {
            self.queue.extend(&self.rests);
        }
        Some(entry)
    }

    fn set_link(&mut self, entry: u64, end: v1::LinkEnd) {
        let name = end.link.clone();
        if let Some(link) = self.desired.links.get_mut(&name).filter(|it| it.end.port == end.port) {
            link.end = end;
            self.rewrite_tunnel_heads(&name);
        } else {
            self.desired.links.insert(name, DesiredLink { entry, end, is_bypassed: false });
            self.rewrite_all();
        }
    }

    /// Moves a link's traffic to its bypasses, or back. Only the tunnel heads are written again,
    /// however many LSPs they protect.
    pub fn set_bypassed(&mut self, name: &str, is_bypassed: bool) {
        let Some(link) = self.desired.links.get_mut(name) else { return };
        if std::mem::replace(&mut link.is_bypassed, is_bypassed) != is_bypassed {
            self.rewrite_tunnel_heads(name);
        }
    }

    /// Moves the traffic of these links to those of their bypasses that seem to work, and that of
    /// all others back.
    pub fn set_disfavoured(&mut self, links: BTreeSet<String>, failing_tunnels: BTreeSet<u32>) {
        let desired = &mut self.desired;
        if (&desired.disfavoured, &desired.failing_tunnels) != (&links, &failing_tunnels) {
            (desired.disfavoured, desired.failing_tunnels) = (links, failing_tunnels);
            self.queue.extend(desired.tunnel_heads.keys().map(|&id| (Stage::TunnelHeads, id)));
        }
    }

    /// Queues the tunnel heads that depend on the state of a link. The tunnels of a disfavoured link
    /// may start on it.
    fn rewrite_tunnel_heads(&mut self, link: &str) {
        let Desired { tunnel_heads, disfavoured, .. } = &self.desired;
        let heads = tunnel_heads.iter().filter(|(_, it)| *it == link || disfavoured.contains(*it));
        self.queue.extend(heads.map(|(&id, _)| (Stage::TunnelHeads, id)));
    }

    /// Queues every entry, because ports have changed or rules may have been lost.
    pub fn rewrite_all(&mut self) {
        self.queue = self.desired.entries.values().map(queue_key).collect();
    }

    pub fn retry_refused(&mut self) {
        let refused = self.refusals.keys().filter_map(|id| self.desired.entries.get(id));
        self.queue.extend(refused.map(queue_key));
    }

    /// Marks every entry as refused, because the switch is unreachable.
    pub fn refuse_all(&mut self, reason: &str) {
        for &id in self.desired.entries.keys() {
            self.is_ack_due |= self.refusals.insert(id, reason.to_owned()).is_none();
        }
    }

    /// Writes one batch of entries, or else deletes one batch of garbage. Returns `false` if there
    /// was nothing to do.
    pub async fn step(&mut self, writer: &mut impl RuleWriter) -> Result<bool> {
        if self.write_batch(writer).await? {
            return Ok(true);
        }
        if self.version.is_none() || !writer.finish_writing().await? {
            return Ok(false);
        }
        let garbage = writer.installed().take_garbage(.., BATCH);
        writer.delete(&garbage).await?;
        Ok(!garbage.is_empty())
    }

    async fn write_batch(&mut self, writer: &mut impl RuleWriter) -> Result<bool> {
        let queued = std::iter::from_fn(|| self.queue.pop_first());
        let ids: Vec<_> = queued.take(BATCH).map(|(_, id)| id).collect();
        let entries = ids.iter().map(|id| &self.desired.entries[id]);
        let mut batch: Vec<_> = entries.map(|entry| self.encode(entry, writer)).collect();
        writer.write(&mut batch, &self.desired).await?;
        for (&id, RuleSet { refusal, .. }) in ids.iter().zip(batch) {
            self.record_outcome(id, refusal);
        }
        // An entry is still superseded only if its new version was refused. The old version is
        // resolved and written again, because a port number in its rules may have been reused.
        let kept = ids.iter().filter_map(|id| self.superseded.get(id));
        let mut batch: Vec<_> = kept.map(|entry| self.encode(entry, writer)).collect();
        if !batch.is_empty() {
            writer.write(&mut batch, &self.desired).await?;
        }
        Ok(!ids.is_empty())
    }

    fn encode<W: RuleWriter>(&self, entry: &v1::Entry, writer: &W) -> RuleSet<W::Rule> {
        let user = RuleUser::Entry(entry.id);
        let resolver = Resolver { desired: &self.desired, ports: writer.ports() };
        let resolved = resolver.resolve_entry(entry);
        let refusal = match &resolved {
            Ok(Resolved::TunnelHead(TunnelHead { bypass: Err(reason), .. })) => {
                Some(reason.clone())
            }
            _ => None,
        };
        match resolved.and_then(|resolved| writer.encode(entry.id, resolved)) {
            Ok(rules) => RuleSet { user, rules, refusal },
            Err(refusal) => RuleSet { user, rules: Vec::new(), refusal: Some(refusal) },
        }
    }

    fn record_outcome(&mut self, id: u64, refusal: Option<Refusal>) {
        let Some(reason) = refusal else {
            self.superseded.remove(&id);
            self.is_ack_due |= self.refusals.remove(&id).is_some();
            return;
        };
        if self.refusals.get(&id) != Some(&reason) {
            tracing::warn!(entry = id, "refused: {reason}");
            self.refusals.insert(id, reason);
            self.is_ack_due = true;
        }
    }
}
