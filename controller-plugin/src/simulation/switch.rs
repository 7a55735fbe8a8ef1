//! Model switches, which forward as `southbound.proto` says.

use std::collections::{BTreeMap, BTreeSet};

use sidestep_embedding::{Attachment, Substrate};

use crate::fabric::{Entry, Name, Next, Session, Update};

#[derive(Default)]
pub(super) struct Switch {
    pub entries: BTreeMap<u64, Entry>,
    pub session: Option<Session>,
    pub version: u64,
}

impl Switch {
    pub(super) fn apply(&mut self, update: &Update) {
        self.entries.retain(|id, _| !update.whole && !update.removed.contains(id));
        self.entries.extend(update.entries.iter().map(|entry| (entry.id(), entry.clone())));
        self.version = update.version;
    }
}

pub(super) struct Plane<'a> {
    pub substrate: &'a Substrate,
    pub switches: &'a BTreeMap<Name, Switch>,
    pub cut: &'a BTreeSet<Name>,
}

impl<'a> Plane<'a> {
    fn find<T>(&self, switch: &str, pick: impl FnMut(&'a Entry) -> Option<T>) -> Option<T> {
        self.switches.get(switch)?.entries.values().find_map(pick)
    }

    fn cross(&self, here: &str, link: &Name) -> Option<&'a str> {
        let far = self.substrate[self.substrate.link_named(link)?]
            .across(self.substrate.node_named(here)?);
        (!self.cut.contains(link)).then_some(&self.substrate[far].name)
    }

    fn forward(
        &self,
        here: &'a str,
        link: &Name,
        tunnel: Option<crate::fabric::Label>,
    ) -> Option<&'a str> {
        let avoided = self.find(here, |entry| {
            matches!(entry, Entry::Link { link: own, avoid: true, .. } if own == link).then_some(())
        });
        let Some(tunnel) = tunnel.filter(|_| avoided.is_some() || self.cut.contains(link)) else {
            return self.cross(here, link);
        };
        let mut at = here;
        for _ in 0..self.switches.len() {
            let (onward, last) = self.find(at, |entry| match entry {
                Entry::TunnelHead { label, link, last, .. }
                | Entry::TunnelHop { label, link, last }
                    if *label == tunnel =>
                {
                    Some((link, *last))
                }
                _ => None,
            })?;
            at = self.cross(at, onward)?;
            if last {
                return Some(at);
            }
        }
        None
    }

    /// Where a frame that enters at an attachment comes out.
    pub(super) fn trace(
        &self,
        mut here: &'a str,
        from: &Attachment,
    ) -> Option<(&'a str, &'a Attachment)> {
        let (label, owner, mut next) = self.find(here, |entry| match entry {
            Entry::Ingress { label, owner, attachment, next, .. } if **attachment == *from => {
                Some((label, owner, next))
            }
            _ => None,
        })?;
        for _ in 0..=self.switches.len() {
            match next {
                Next::Deliver(to) => return Some((here, to)),
                Next::Forward { link, tunnel } => here = self.forward(here, link, *tunnel)?,
            }
            next = self.find(here, |entry| match entry {
                Entry::PathHop { label: own, owner: its, next } if (own, its) == (label, owner) => {
                    Some(next)
                }
                _ => None,
            })?;
        }
        None
    }
}
