//! Keeps each link's entry up to date at both its ends, and tracks what they have yet to confirm.
//!
//! The entry gives a switch the link's port, and may order it to avoid the link.

use std::sync::Arc;

use sidestep_embedding::internal::LinkState;

use super::FabricState;
use crate::fabric::model::{Entry, LinkKey, Names, PendingReason, SwitchKey, stamp};
use crate::fabric::switch::{LinkEnd, PortMtu};

impl FabricState {
    pub(crate) fn link_state(&self, link: LinkKey) -> LinkState {
        self.links[link.index()].state
    }

    /// Tells the switches at a link's ends of its ports, and whether to avoid it. Returns the
    /// switches on which the link has moved to another port.
    pub(crate) fn set_link_state(&mut self, key: LinkKey, state: LinkState) -> Vec<SwitchKey> {
        let link = &mut self.links[key.index()];
        let order_changes = (link.state == LinkState::Up) != (state == LinkState::Up);
        link.state = state;
        let version = self.switches.next_version();
        let (old_ends, mut moved) = (std::mem::take(&mut link.ends), Vec::new());
        for (switch, port) in self.names.ports(key) {
            let old = old_ends.iter().find(|end| end.switch == switch);
            let mut end = match old {
                Some(old) if *old.port == *port => old.clone(),
                Some(_) => {
                    moved.push(switch);
                    LinkEnd { has_moved: true, ..LinkEnd::new(switch, port, version) }
                }
                None => LinkEnd::new(switch, port, version),
            };
            if old.is_some() && order_changes {
                end.order_since = version;
            }
            link.ends.push(end);
            self.switches.set_link_port(switch, key, port);
        }
        self.refresh_link(key);
        self.send_link(key);
        moved
    }

    /// Records whether a link is down without the switches knowing it, as when only the API has
    /// reported it. Returns whether that changed.
    pub(crate) fn set_undetected(&mut self, link: LinkKey, undetected: bool) -> bool {
        std::mem::replace(&mut self.links[link.index()].is_undetected, undetected) != undetected
    }

    /// Tells the switches at a link's ends whether their order to avoid it may lapse.
    pub(crate) fn set_avoid_may_lapse(&mut self, link: LinkKey, may_lapse: bool) {
        if self.links[link.index()].avoid_may_lapse != may_lapse {
            self.links[link.index()].avoid_may_lapse = may_lapse;
            self.refresh_link(link);
            self.send_link(link);
        }
    }

    /// After a change of topology, removes the entries of links that are gone, renamed or moved.
    pub(crate) fn withdraw_old_links(&mut self, old: &Names) {
        for link in old.links() {
            let (ends, is_renamed) = (self.names.ends(link), old[link] != self.names[link]);
            for switch in old.ends(link).into_iter().flatten() {
                if is_renamed || ends.is_none_or(|ends| !ends.contains(&switch)) {
                    self.switches.remove_shared(switch, Entry::link_id(&old[link]));
                }
                // Any of the switch's entries may contain the link's old name, so all are sent
                // again.
                if is_renamed {
                    self.switches.queue_whole(switch);
                }
            }
            if ends.is_none() {
                self.links[link.index()].state = LinkState::Down;
            }
        }
    }

    /// Takes in what a switch has just confirmed of its links. Returns the links with an end that
    /// has come into sync, as the status of their pseudowires may have changed.
    pub(crate) fn refresh_links(&mut self, switch: SwitchKey) -> Vec<LinkKey> {
        let mut links: Vec<_> = self.switches.links(switch).collect();
        links.retain(|&link| self.names.link_id(link).is_some() && self.refresh_link(link));
        links
    }

    /// Returns whether an end has come into sync.
    fn refresh_link(&mut self, link: LinkKey) -> bool {
        let avoid = self.link_state(link) != LinkState::Up;
        let mut ends = std::mem::take(&mut self.links[link.index()].ends);
        let (mut echoes_changed, mut came_into_sync) = (false, false);
        for end in &mut ends {
            // A connected switch may act on an order before it confirms it.
            let is_connected = self.switches.session(end.switch).is_some();
            if self.has_confirmed_order(end) || avoid && is_connected {
                end.may_avoid = avoid;
            }
            let is_installed = self.switches.has_confirmed(end.switch, end.port_since)
                && self.link_refusal(link, end).is_none();
            let echoes = self.switches.echoes_probes(end.switch).map(|it| it && is_installed);
            echoes_changed |= std::mem::replace(&mut end.echoes, echoes) != echoes;
            let is_in_sync = self.has_confirmed_order(end) && self.pending_at(link, end).is_none();
            came_into_sync |= is_in_sync && !end.is_in_sync;
            end.is_in_sync = is_in_sync;
        }
        self.links[link.index()].is_out_of_sync = ends.iter().any(|end| !end.is_in_sync);
        self.links[link.index()].ends = ends;
        if echoes_changed {
            self.send_link(link);
        }
        came_into_sync
    }

    /// Queues a link's entry at each end, unless the switch has that entry already.
    fn send_link(&mut self, key: LinkKey) {
        let link = &self.links[key.index()];
        let [a, b] = &link.ends[..] else { return };
        let attributes = self.names.substrate().te_attributes();
        let line_rate = self.names.link_id(key).and_then(|id| attributes[id.index()].line_rate);
        for (near, far) in [(a, b), (b, a)] {
            let entry = Entry::Link {
                link: self.names[key].clone(),
                port: near.port.clone(),
                avoid: link.state != LinkState::Up,
                avoid_may_lapse: link.avoid_may_lapse,
                stamps: [near, far].map(|end| stamp(self.names.first_name(end.switch), &end.port)),
                far_end_echoes: far.echoes,
                line_rate,
            };
            self.switches.put_shared(near.switch, entry);
        }
    }

    /// Whether a switch keeps sending into a link that is down until it is ordered to avoid it. A
    /// switch fails over by itself only for a dead port, because only an agent can act on lost
    /// hellos.
    pub(crate) fn needs_order(&self, key: LinkKey, switch: SwitchKey) -> bool {
        let link = &self.links[key.index()];
        let holds_down = |at| self.switches.observations(at).held_down.contains(&*self.names[key]);
        let only_far_end_knows = link.ends.iter().any(|end| holds_down(end.switch))
            && !holds_down(switch)
            && !self.dead_switches.contains_key(&switch);
        link.is_undetected || only_far_end_knows
    }

    pub(crate) fn has_confirmed_order(&self, end: &LinkEnd) -> bool {
        self.switches.has_confirmed(end.switch, end.order_since)
    }

    fn link_refusal(&self, link: LinkKey, end: &LinkEnd) -> Option<&Arc<str>> {
        let refusal = || self.switches.refusal(end.switch, Entry::link_id(&self.names[link]));
        self.switches.any_refusals().then(refusal)?
    }

    /// Returns why an end does not take in the link's frames, if it does not.
    pub(crate) fn pending_at(&self, link: LinkKey, end: &LinkEnd) -> Option<PendingReason> {
        let refusal = self.link_refusal(link, end);
        let has_old_port =
            end.has_moved && !self.switches.has_confirmed(end.switch, end.port_since);
        (refusal.is_some() || has_old_port).then(|| PendingReason::new(end.switch, refusal))
    }

    /// Returns both ends of each of `links` that has an end out of sync.
    pub(crate) fn out_of_sync_ends<'a>(
        &'a self,
        links: &'a [LinkKey],
    ) -> impl Iterator<Item = (LinkKey, &'a LinkEnd)> {
        let links = links.iter().filter(|link| self.links[link.index()].is_out_of_sync);
        links.flat_map(|&link| self.links[link.index()].ends.iter().map(move |end| (link, end)))
    }

    /// Returns a link's MTU at one end: the port's, or less if hellos have measured less.
    pub(crate) fn link_mtu(&self, link: LinkKey, switch: SwitchKey) -> PortMtu {
        let measured = self.switches.observations(switch).reduced_mtus.get(&*self.names[link]);
        match (self.switches.port_mtu(switch, link), measured) {
            (PortMtu::Known(port), Some(&measured)) => PortMtu::Known(port.min(measured)),
            (PortMtu::Unknown, Some(&measured)) => PortMtu::Known(measured),
            (port, _) => port,
        }
    }
}
