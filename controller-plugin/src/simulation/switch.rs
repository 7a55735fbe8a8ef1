//! A model switch with its agent.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_proto::v1::{self, entry::Kind, next, selection};

use super::plane::UNTAGGED;
use crate::fabric::{Session, Update, WireFormat};
use crate::messages;

#[derive(Default)]
pub(super) struct Switch {
    wanted: BTreeMap<u64, v1::Entry>,
    /// An entry that is refused leaves the one before it in place.
    pub rules: BTreeMap<u64, v1::Entry>,
    pub session: Option<Session>,
    /// The last on this stream.
    pub version: Option<u64>,
    /// Its agent knows only MPLS.
    pub old: bool,
    /// No path in VXLAN can end on it.
    pub edge_broken: bool,
    /// Its agent does not come back of its own accord.
    pub away: bool,
    /// It takes no new rule but for a link.
    pub full: bool,
    /// It takes no more rules than this, counted as `Survey.max_rules` says.
    pub max_rules: Option<u32>,
    pub has_refused: bool,
    /// Its agent is running, and has lost the controller for some time.
    pub is_alone: bool,
    /// The controller cannot know what it holds: it has lost its rules, or the controller the
    /// record of them.
    pub unknown: bool,
}

impl Switch {
    pub(super) fn apply(&mut self, update: Update) {
        let vxlan = update.entries.iter().find(|entry| entry.format() == Some(WireFormat::Vxlan));
        assert!(!self.old || vxlan.is_none(), "an old agent was sent {vxlan:?}");
        let update = messages::update(update);
        self.wanted.retain(|id, _| !update.whole && !update.removed.contains(id));
        self.wanted.extend(update.entries.into_iter().map(|entry| (entry.id, entry)));
        self.version = Some(update.version);
    }

    /// Installs what it can, and returns the refusals and whether any rule changed.
    pub(super) fn install(&mut self) -> (BTreeMap<u64, Arc<str>>, bool) {
        let mut changed =
            self.rules.extract_if(.., |id, _| !self.wanted.contains_key(id)).count() > 0;
        let mut refusals = BTreeMap::new();
        let mut held: u32 = self.rules.values().map(rule_count).sum();
        for (&id, entry) in &self.wanted {
            if self.rules.get(&id) == Some(entry) {
                continue;
            }
            let needed = held + rule_count(entry) - self.rules.get(&id).map_or(0, rule_count);
            let has_room = needed <= held || self.max_rules.is_none_or(|max| needed <= max);
            if (self.full || !has_room) && !matches!(entry.kind, Some(Kind::Link(_))) {
                refusals.insert(id, "flow table full".into());
                self.has_refused = true;
            } else {
                self.rules.insert(id, entry.clone());
                held = needed;
                changed = true;
            }
        }
        (refusals, changed)
    }

    pub(super) fn holds_all_it_was_sent(&self) -> bool {
        self.version.is_some() && self.rules == self.wanted
    }

    /// Whether frames of a VLAN belong to an attachment. An entry claims its part of a port even
    /// while it is refused.
    pub(super) fn takes(&self, attachment: &v1::Attachment, vlan: u32) -> bool {
        let is_named_by = |at: &v1::Attachment| match at.selection.and_then(|it| it.kind) {
            None => at.vlan == Some(vlan),
            Some(selection::Kind::Range(range)) => (range.first..=range.last).contains(&vlan),
            Some(selection::Kind::Untagged(_)) => vlan == UNTAGGED,
            Some(selection::Kind::Rest(_)) => false,
        };
        if !matches!(attachment.selection.and_then(|it| it.kind), Some(selection::Kind::Rest(_))) {
            return is_named_by(attachment);
        }
        let mut claims = self.wanted.values().flat_map(attachments);
        !claims.any(|claim| claim.port == attachment.port && is_named_by(claim))
    }

    pub(super) fn kinds(&self) -> impl Iterator<Item = (&Kind, v1::WireFormat)> {
        self.rules.values().filter_map(|entry| Some((entry.kind.as_ref()?, entry.wire_format())))
    }
}

/// Those by which an entry takes frames in or hands them out.
fn attachments(entry: &v1::Entry) -> impl Iterator<Item = &v1::Attachment> {
    let (from, next) = match &entry.kind {
        Some(Kind::Ingress(ingress)) => (ingress.attachment.as_ref(), ingress.next.as_ref()),
        Some(Kind::PathHop(hop)) => (None, hop.next.as_ref()),
        _ => (None, None),
    };
    let to = match next.and_then(|next| next.kind.as_ref()) {
        Some(next::Kind::Deliver(to)) => Some(to),
        _ => None,
    };
    from.into_iter().chain(to)
}

/// An ingress has a rule for its policer too, unless that is in a `PathHead`.
fn rule_count(entry: &v1::Entry) -> u32 {
    let has_head = entry.wire_format() == v1::WireFormat::Vxlan && attachments(entry).count() == 1;
    if matches!(entry.kind, Some(Kind::Ingress(_))) && !has_head { 2 } else { 1 }
}
