//! A model switch with its agent. It runs the agent's own resolver and reconciler, as a third data
//! plane.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use anyhow::Result;
use sidestep_forwarding::{
    Desired, Installed, Next, NextHop, PortLookup, Reconciler, Refusal, Resolved, Rule, RuleSet,
    RuleWriter,
};

use crate::fabric::{Session, Update, WireFormat};
use crate::messages;

#[derive(Default)]
pub(super) struct Switch {
    reconciler: Reconciler,
    installed: Installed<ModelRule>,
    pub rules: BTreeMap<RuleId, Resolved<String>>,
    pub session: Option<Session>,
    /// The version of the last update on this stream.
    pub version: Option<u64>,
    /// Whether the agent knows only MPLS.
    pub old: bool,
    /// Whether VXLAN LSPs are unable to end on this switch.
    pub edge_broken: bool,
    /// Whether the switch cannot be the end of a hitless line.
    pub cannot_eliminate: bool,
    /// Whether the agent stays disconnected until the test brings it back.
    pub away: bool,
    /// Whether the switch refuses every new or changed rule, except those for links.
    pub full: bool,
    /// The most rules that the switch takes, counted as `Survey.max_rules` says.
    pub max_rules: Option<u32>,
    pub has_refused: bool,
    /// Whether the agent is running, and has been without a controller for some time.
    pub is_alone: bool,
    /// Whether the controller cannot know what the switch holds, because one of them has lost its
    /// state.
    pub unknown: bool,
    /// Whether a rule or a link has changed since the last call of `install`.
    has_changed: bool,
}

impl Switch {
    pub(super) fn desired(&self) -> &Desired {
        self.reconciler.desired()
    }

    pub(super) fn apply(&mut self, update: Update) {
        self.has_changed |= update.entries.iter().any(|entry| entry.format().is_none());
        let vxlan = update.entries.iter().find(|entry| entry.format() == Some(WireFormat::Vxlan));
        assert!(!self.old || vxlan.is_none(), "an old agent was sent {vxlan:?}");
        let update = messages::update(update);
        self.version = Some(update.version);
        let mut reconciler = std::mem::take(&mut self.reconciler);
        reconciler.apply(update, Some(self));
        self.reconciler = reconciler;
    }

    /// Installs what it can, and returns the refusals and whether any rule changed.
    pub(super) fn install(&mut self) -> (BTreeMap<u64, Arc<str>>, bool) {
        let mut reconciler = std::mem::take(&mut self.reconciler);
        // The second pass is the agent's periodic retry, which finds the room that deletions have
        // freed.
        for _ in 0..2 {
            reconciler.retry_refused();
            while now(reconciler.step(self)).unwrap() {}
        }
        self.reconciler = reconciler;
        let refusals = self.reconciler.refusals();
        self.has_refused |= !refusals.is_empty();
        let refusals = refusals.iter().map(|(&id, reason)| (id, reason.as_str().into()));
        (refusals.collect(), std::mem::take(&mut self.has_changed))
    }

    pub(super) fn holds_all_it_was_sent(&self) -> bool {
        self.version.is_some() && self.reconciler.refusals().is_empty()
    }

    /// Returns the links that the switch does not know, although some of its entries use them.
    pub(super) fn missing_links(&self) -> impl Iterator<Item = &str> {
        self.reconciler.refusals().values().filter_map(|it| it.strip_prefix("it has no link "))
    }

    /// Returns whether the switch has no rule but those for its links, and avoids none of those.
    pub(super) fn is_idle(&self) -> bool {
        self.rules.values().all(|rule| matches!(rule, Resolved::Link { .. }))
            && self.desired().links.values().all(|link| !link.end.avoid)
    }
}

/// Returns the output of a future that never waits.
fn now<T>(future: impl Future<Output = T>) -> T {
    match std::pin::pin!(future).poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(output) => output,
        Poll::Pending => panic!("a model switch has nothing to wait for"),
    }
}

/// A model switch has a port of every name. The port of a link has the link's own name.
impl PortLookup for Switch {
    type Port = String;

    fn lookup(&self, name: &str) -> Option<String> {
        Some(name.to_owned())
    }

    fn names<'a>(&'a self, port: &'a String) -> impl Iterator<Item = &'a str> {
        std::iter::once(port.as_str())
    }

    fn overlaps(&self, name: &str, port: &String) -> bool {
        name == port
    }
}

/// Tunnel heads are found by label, as other rules refer to them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RuleId {
    Entry(u64),
    TunnelHead(u32),
}

pub(super) struct ModelRule(RuleId, Resolved<String>);

impl Rule for ModelRule {
    type Id = RuleId;
    type Content = Resolved<String>;
    const IS_SHARED: bool = false;

    fn id(&self) -> RuleId {
        self.0
    }

    fn content(&self) -> Resolved<String> {
        self.1.clone()
    }
}

impl RuleWriter for Switch {
    type Port = String;
    type Rule = ModelRule;

    fn ports(&self) -> &impl PortLookup<Port = String> {
        self
    }

    fn installed(&mut self) -> &mut Installed<ModelRule> {
        &mut self.installed
    }

    fn encode(&self, id: u64, entry: Resolved<String>) -> Result<Vec<ModelRule>, Refusal> {
        Ok(vec![match &entry {
            Resolved::TunnelHead(head) => ModelRule(RuleId::TunnelHead(head.label), entry),
            _ => ModelRule(RuleId::Entry(id), entry),
        }])
    }

    async fn write(&mut self, batch: &mut [RuleSet<ModelRule>], _: &Desired) -> Result<()> {
        let mut used: u32 = self.rules.values().map(size).sum();
        for RuleSet { user, rules, refusal } in batch {
            let written =
                self.installed.write_each(*user, rules, |installed, ModelRule(id, rule)| {
                    let needed = used + size(rule) - self.rules.get(id).map_or(0, size);
                    let has_room = needed <= used || self.max_rules.is_none_or(|max| needed <= max);
                    if (self.full || !has_room) && !matches!(rule, Resolved::Link { .. }) {
                        return Err("flow table full".into());
                    }
                    if tunnel(rule).is_some_and(|it| !installed.is_in_use(RuleId::TunnelHead(it))) {
                        return Err("its tunnel is not in place".into());
                    }
                    self.rules.insert(*id, rule.clone());
                    (used, self.has_changed) = (needed, true);
                    Ok(())
                });
            *refusal = refusal.take().or(written.err());
        }
        Ok(())
    }

    async fn delete(&mut self, ids: &[RuleId]) -> Result<()> {
        ids.iter().for_each(|id| self.has_changed |= self.rules.remove(id).is_some());
        Ok(())
    }

    async fn finish_writing(&mut self) -> Result<bool> {
        Ok(true)
    }
}

fn tunnel(rule: &Resolved<String>) -> Option<u32> {
    match rule {
        Resolved::MplsIngress { next_hop: NextHop::Protected { tunnel }, .. }
        | Resolved::VxlanHead { next_hop: NextHop::Protected { tunnel }, .. }
        | Resolved::LspHop { next: Next::Forward(NextHop::Protected { tunnel }), .. } => {
            Some(*tunnel)
        }
        _ => None,
    }
}

/// Returns how much of `max_rules` a rule takes. An ingress that polices takes one more for that.
fn size(rule: &Resolved<String>) -> u32 {
    1 + u32::from(matches!(
        rule,
        Resolved::MplsIngress { .. }
            | Resolved::CrossConnect { .. }
            | Resolved::SiteCrossConnect { .. }
    ))
}
