//! What the controller wants of this switch, and which of it has yet to be installed.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use sidestep_proto::v1::entry::Kind;
use sidestep_proto::v1::{self, WireFormat, next};
use tokio::time::Instant;

use crate::avoidance::{Avoidance, Contact, Health};
use crate::cable::Cable;
use crate::entry;
use crate::links::Watch;
use crate::parts::{self, REST, UNTAGGED, WHOLE};
use crate::probes::Subject;

/// One of the switch's links.
pub(crate) struct Link {
    pub entry: u64,
    pub end: v1::LinkEnd,
    pub watch: Watch,
    pub cable: Cable,
    avoidance: Avoidance,
}

impl Link {
    /// Lets the order to avoid the link lapse, or puts it back in force. Returns whether it did either.
    pub(crate) fn review_avoidance(&mut self, contact: Contact, now: Instant) -> bool {
        if !self.end.avoid_may_lapse {
            return false;
        }
        let is_verified =
            self.cable.report(&self.end.link, None).cabling() == v1::Cabling::Verified;
        let health = if self.watch.is_up() {
            Health::Up { restored_at: self.watch.restored_at(), is_verified }
        } else {
            Health::Down
        };
        let has_changed = self.avoidance.review(contact, health, now);
        self.end.avoid = self.avoidance.is_in_force();
        has_changed
    }
}

/// A path or a tunnel that starts at this switch.
pub(crate) struct Origin {
    pub entry: u64,
    /// A tunnel's has only its label.
    pub path: v1::Path,
    pub format: WireFormat,
    /// `None`: it ends here too, so there is nothing to probe.
    pub subject: Option<Subject>,
}

/// A port, one of its [`parts`], an owner and an entry.
type Claim = (String, u32, u64, u64);

/// The order of installation: each stage may refer to those before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    Groups,
    Transit,
    Ingress,
}

pub(crate) struct Desired {
    /// By name.
    pub links: BTreeMap<String, Link>,
    entries: BTreeMap<u64, v1::Entry>,
    /// By id: the entry of a path that is still in place, while the one that changes it is not.
    superseded: BTreeMap<u64, v1::Entry>,
    attachments: BTreeSet<Claim>,
    /// By label: the entry.
    origins: BTreeMap<u32, u64>,
    changed_origins: BTreeSet<u32>,
    heads: BTreeSet<u64>,
    /// The entries for the rest of a port, whose rules depend on all its other attachments.
    rests: BTreeSet<u64>,
    stale: BTreeSet<(Stage, u64)>,
    wait_to_restore: Duration,
}

impl Desired {
    pub(crate) fn new(wait_to_restore: Duration) -> Self {
        let (links, entries, attachments, origins, changed_origins, heads, rests, stale) =
            Default::default();
        Self {
            links,
            entries,
            superseded: BTreeMap::new(),
            attachments,
            origins,
            changed_origins,
            heads,
            rests,
            stale,
            wait_to_restore,
        }
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = u64> {
        self.entries.keys().copied()
    }

    /// Whether there is anything to lose.
    pub(crate) fn serves_tenants(&self) -> bool {
        self.entries.len() > self.links.len()
    }

    pub(crate) fn entry(&self, id: u64) -> Option<&v1::Entry> {
        self.entries.get(&id)
    }

    fn claims(
        &self,
        port: &str,
        parts: RangeInclusive<u32>,
    ) -> impl Iterator<Item = &Claim> + use<'_> {
        let (first, last) = parts.into_inner();
        self.attachments
            .range((port.into(), first, 0, 0)..=(port.into(), last.max(first), u64::MAX, u64::MAX))
    }

    /// Those whose attachments overlap this one, by one spelling of its port.
    fn owners(&self, port: &str, attachment: &v1::Attachment) -> impl Iterator<Item = u64> {
        let parts = Some(parts::of(attachment)).filter(|parts| !parts.contains(&WHOLE));
        let overlapping = self.claims(port, parts.unwrap_or(WHOLE + 1..=u32::MAX));
        self.claims(port, WHOLE..=WHOLE).chain(overlapping).map(|&(_, _, owner, _)| owner)
    }

    /// Refuses an attachment whose port, by any of its spellings, is a link's or an earlier owner's.
    pub(crate) fn check_claim<'a>(
        &self,
        attachment: &v1::Attachment,
        owner: u64,
        mut spellings: impl Iterator<Item = &'a str>,
        is_its_port: impl Fn(&str) -> bool,
    ) -> entry::Result<()> {
        let asked = &attachment.port;
        if let Some(link) = self.links.values().find(|link| is_its_port(&link.end.port)) {
            return Err(format!("port {asked} carries the link {}", link.end.link));
        }
        match spellings.find(|name| self.owners(name, attachment).any(|other| other < owner)) {
            Some(other) => Err(format!("port {asked} is in use as {other}")),
            None => Ok(()),
        }
    }

    /// Each part of a port that is claimed, by one spelling of it, with the owner and the entry.
    #[cfg(feature = "ebpf")]
    pub(crate) fn claimants(&self, port: &str) -> impl Iterator<Item = (u32, u64, &v1::Entry)> {
        self.claims(port, WHOLE..=REST)
            .map(|(_, part, owner, id)| (*part, *owner, &self.entries[id]))
    }

    /// The parts of a port that are not left for the rest, by one spelling of it.
    pub(crate) fn taken_parts(&self, port: &str) -> impl Iterator<Item = u32> + use<'_> {
        self.claims(port, WHOLE + 1..=UNTAGGED).map(|&(_, part, ..)| part)
    }

    /// Each port that a tenant is attached to, once.
    pub(crate) fn attached_ports(&self) -> impl Iterator<Item = &str> {
        let next_port = |(port, ..): &&Claim| {
            self.attachments
                .range((port.clone(), u32::MAX, u64::MAX, u64::MAX)..)
                .find(|c| c.0 != *port)
        };
        std::iter::successors(self.attachments.first(), next_port).map(|(port, ..)| &**port)
    }

    /// The entries at which a path starts or ends, each with its owner, from an id on.
    pub(crate) fn path_ends_from(&self, id: u64) -> impl Iterator<Item = (u64, u64)> {
        self.entries.range(id..).filter_map(|(&id, entry)| match &entry.kind {
            Some(Kind::PathHead(head)) => Some((id, head.path?.owner)),
            kind => attachments(id, kind).next().map(|(_, _, owner, _)| (id, owner)),
        })
    }

    pub(crate) fn origin(&self, label: u32) -> Option<Origin> {
        origin(self.entries.get(self.origins.get(&label)?)?)
    }

    pub(crate) fn take_changed_origins(&mut self) -> BTreeSet<u32> {
        std::mem::take(&mut self.changed_origins)
    }

    /// Returns the ids of the entries that are gone.
    pub(crate) fn apply(&mut self, update: v1::StateUpdate) -> Vec<u64> {
        let mut removed = update.removed;
        if update.whole {
            let kept: BTreeSet<_> = update.entries.iter().map(|entry| entry.id).collect();
            removed.extend(self.ids().filter(|id| !kept.contains(id)));
        }
        for &id in &removed {
            self.superseded.remove(&id);
            if let Some(Some(Kind::Link(end))) = self.take(id) {
                self.links.remove(&end.link);
                self.touch_all();
            }
        }
        for mut entry in update.entries {
            entry::canonicalise_ports(&mut entry);
            if self.entries.get(&entry.id) != Some(&entry) {
                self.keep_superseded(&entry);
                self.take(entry.id);
                self.put(entry);
            }
        }
        removed
    }

    /// Keeps the entry that `new` changes, in case `new` is refused. Another owner's is not kept.
    fn keep_superseded(&mut self, new: &v1::Entry) {
        let old = self.superseded.remove(&new.id).or_else(|| self.entries.get(&new.id).cloned());
        let owner = entry::owner(new);
        if let Some(old) = old.filter(|old| owner.is_some() && entry::owner(old) == owner) {
            self.superseded.insert(new.id, old);
        }
    }

    /// Called when an entry is in place, so that the one before it is no longer needed.
    pub(crate) fn note_installed(&mut self, id: u64) {
        self.superseded.remove(&id);
    }

    /// Makes [`Self::entry`] give the superseded entry in place of the present one, or the reverse.
    /// Returns whether there is one.
    pub(crate) fn swap_superseded(&mut self, id: u64) -> bool {
        let both = self.entries.get_mut(&id).zip(self.superseded.get_mut(&id));
        both.map(|(present, superseded)| std::mem::swap(present, superseded)).is_some()
    }

    fn take(&mut self, id: u64) -> Option<Option<Kind>> {
        let entry = self.entries.remove(&id)?;
        if let Some(Origin { path, .. }) = origin(&entry)
            && self.origins.get(&path.label) == Some(&id)
        {
            self.origins.remove(&path.label);
            self.changed_origins.insert(path.label);
        }
        let kind = entry.kind;
        attachments(id, &kind).for_each(|attachment| _ = self.attachments.remove(&attachment));
        self.heads.remove(&id);
        self.rests.remove(&id);
        self.touch_rests(id, &kind);
        self.stale.remove(&(stage(&kind), id));
        Some(kind)
    }

    fn put(&mut self, entry: v1::Entry) {
        let v1::Entry { id, ref kind, .. } = entry;
        match kind {
            Some(Kind::Link(end)) => self.put_link(id, end.clone()),
            Some(Kind::TunnelHead(_)) => _ = self.heads.insert(id),
            _ => {}
        }
        if let Some(Origin { path, .. }) = origin(&entry) {
            self.origins.insert(path.label, id);
            self.changed_origins.insert(path.label);
        }
        self.attachments.extend(attachments(id, kind));
        self.touch_rests(id, kind);
        self.rests.extend(attachments(id, kind).any(|(_, part, ..)| part == REST).then_some(id));
        self.stale.insert((stage(kind), id));
        self.entries.insert(id, entry);
    }

    /// After an entry of this kind has come or gone.
    fn touch_rests(&mut self, id: u64, kind: &Option<Kind>) {
        if !self.rests.is_empty() && attachments(id, kind).next().is_some() {
            self.stale
                .extend(self.rests.iter().map(|&rest| (stage(&self.entries[&rest].kind), rest)));
        }
    }

    fn put_link(&mut self, entry: u64, end: v1::LinkEnd) {
        let (name, echoes) = (end.link.clone(), end.far_end_echoes);
        match self.links.get_mut(&name).filter(|link| link.end.port == end.port) {
            Some(link) => {
                link.avoidance.update(&end, Instant::now());
                link.end = end;
                self.touch_tunnels_of(&name);
            }
            None => {
                let (watch, cable) = (Watch::new(self.wait_to_restore), Cable::default());
                let avoidance = Avoidance::new(&end, Instant::now());
                self.links.insert(name.clone(), Link { entry, end, watch, cable, avoidance });
                self.touch_all();
            }
        }
        if let Some((link, echoes)) = self.links.get_mut(&name).zip(echoes) {
            link.cable.set_far_end_echoes(echoes);
        }
    }

    /// A flip rewrites these groups and nothing else, however many virtual links they carry.
    pub(crate) fn touch_tunnels_of(&mut self, link: &str) {
        let protects = |id: &&u64| matches!(&self.entries[id].kind, Some(Kind::TunnelHead(head)) if head.protects == link);
        self.stale.extend(self.heads.iter().filter(protects).map(|&id| (Stage::Groups, id)));
    }

    pub(crate) fn touch(&mut self, id: u64) {
        self.stale.extend(self.entries.get(&id).map(|entry| (stage(&entry.kind), id)));
    }

    pub(crate) fn touch_all(&mut self) {
        self.stale = self.entries.iter().map(|(&id, entry)| (stage(&entry.kind), id)).collect();
    }

    /// Up to `count` entries to install next.
    pub(crate) fn take_stale(&mut self, count: usize) -> Vec<u64> {
        std::iter::from_fn(|| self.stale.pop_first()).take(count).map(|(_, id)| id).collect()
    }
}

fn stage(kind: &Option<Kind>) -> Stage {
    match kind {
        Some(Kind::TunnelHead(_)) => Stage::Groups,
        Some(Kind::Ingress(_)) => Stage::Ingress,
        _ => Stage::Transit,
    }
}

fn attachments(id: u64, kind: &Option<Kind>) -> impl Iterator<Item = Claim> {
    let (owner, ends) = entry::attachments(kind);
    ends.into_iter()
        .flatten()
        .flat_map(move |at| parts::of(at).map(move |part| (at.port.clone(), part, owner, id)))
}

fn origin(entry: &v1::Entry) -> Option<Origin> {
    let format = entry.wire_format();
    let (path, subject) = match entry.kind.as_ref()? {
        Kind::TunnelHead(head) => {
            (v1::Path { label: head.label, ..Default::default() }, Some(Subject::Tunnel))
        }
        Kind::PathHead(head) => (head.path?, Some(Subject::Path)),
        Kind::Ingress(ingress) => match ingress.next.as_ref()?.kind.as_ref()? {
            next::Kind::Deliver(_) => (ingress.path?, None),
            next::Kind::Forward(_) if format == WireFormat::Vxlan => return None,
            next::Kind::Forward(_) => (ingress.path?, Some(Subject::Path)),
        },
        _ => return None,
    };
    Some(Origin { entry: entry.id, path, format, subject })
}
