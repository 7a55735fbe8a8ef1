//! Which links to report as down or up.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};

use sidestep_embedding::Substrate;
use sidestep_formats::found::{Dialect, Found};
use sidestep_proto::v1::{LinkState, LinkStatus};

use super::disagreements;
use super::evidence::{Hellos, PeerState, peer_states};

pub(super) struct States {
    dialect: Dialect,
    /// How long each sign of a failure must last.
    dead_port_time: Duration,
    inactive_time: Duration,
    /// By link: what the other controller says of it, and since when.
    peer_states: HashMap<String, (PeerState, Instant)>,
    told: HashMap<String, LinkState>,
    /// The links that the other controller has listed since `sync` started. The absence of any other
    /// says nothing, as the operator may have added a link that LLDP does not cross.
    once_listed: HashSet<String>,
}

#[derive(Default)]
pub(super) struct Judgement<'a> {
    pub reports: Vec<(&'a LinkStatus, LinkState)>,
    /// For each link whose state at the other controller has lasted long enough to believe: the disagreement about it, if any.
    pub disagreements: BTreeMap<String, Option<String>>,
}

impl States {
    pub(super) fn new(dialect: Dialect, dead_port_time: Duration, inactive_time: Duration) -> Self {
        let (peer_states, told, once_listed) = Default::default();
        Self { dialect, dead_port_time, inactive_time, peer_states, told, once_listed }
    }

    /// Nothing is known to have lasted across a round that failed.
    pub(super) fn interrupt(&mut self) {
        self.peer_states.clear();
    }

    pub(super) fn note_told(&mut self, link: &str, state: LinkState) {
        self.told.insert(link.to_owned(), state);
    }

    pub(super) fn judge<'a>(
        &mut self,
        found: &Found,
        known: &Substrate,
        statuses: &'a [LinkStatus],
        now: Instant,
    ) -> Judgement<'a> {
        let (earlier, peer_states) =
            (std::mem::take(&mut self.peer_states), peer_states(found, known));
        self.once_listed.retain(|name| known.link_named(name).is_some());
        let mut judgement = Judgement::default();
        for (link, status) in known.links().zip(statuses) {
            let Some(&peer_state) = peer_states.get(&link) else { continue };
            let unchanged = earlier.get(&status.name).filter(|(earlier, _)| *earlier == peer_state);
            let since = unchanged.map_or(now, |&(_, since)| since);
            self.peer_states.insert(status.name.clone(), (peer_state, since));
            if matches!(peer_state, PeerState::Working | PeerState::Inactive) {
                self.once_listed.insert(status.name.clone());
            }
            if now - since < self.time_to_believe(peer_state) {
                continue;
            }
            let hellos = Hellos::of(known, link, status);
            let disagreement = disagreements::describe(self.dialect, status, peer_state, hellos);
            judgement.disagreements.insert(status.name.clone(), disagreement);
            let Some(state) = self.state(&status.name, peer_state, hellos) else { continue };
            let is_down = status.state() == LinkState::Down;
            let told = self.told.entry(status.name.clone()).or_insert(LinkState::Unspecified);
            // Sidestep may have lost a report of a failure with its state.
            match (state, is_down) {
                (LinkState::Up, false) => *told = state,
                (_, true) if *told == state => {}
                _ => judgement.reports.push((status, state)),
            }
        }
        judgement
    }

    fn time_to_believe(&self, peer_state: PeerState) -> Duration {
        match peer_state {
            PeerState::Working => Duration::ZERO,
            PeerState::DeadPort | PeerState::MissingPort => self.dead_port_time,
            PeerState::Inactive | PeerState::Unlisted | PeerState::NoLinks => self.inactive_time,
        }
    }

    /// The state to report for what the other controller has kept saying, if any.
    fn state(&self, link: &str, peer_state: PeerState, hellos: Hellos) -> Option<LinkState> {
        let was_told_down = self.told.get(link) == Some(&LinkState::Down);
        // ONOS removes a link when its port is deleted or its LLDP stops. Kytos keeps every link, and
        // calls it active for as long as it has heard of no dead port.
        let removes_failed_links = self.dialect == Dialect::Onos;
        match (peer_state, hellos) {
            // Kytos may have missed the failure, and a report of "up" would erase what an agent saw
            // before it disconnected.
            (PeerState::Working, Hellos::Fail) if !removes_failed_links && !was_told_down => None,
            (PeerState::Working, _) => Some(LinkState::Up),
            (PeerState::Inactive | PeerState::DeadPort, _) => Some(LinkState::Down),
            // The remaining cases are only absences, which hellos outweigh.
            (_, Hellos::Cross) => was_told_down.then_some(LinkState::Up),
            (PeerState::NoLinks, _) => None,
            (PeerState::MissingPort | PeerState::Unlisted, _) => {
                (removes_failed_links && self.once_listed.contains(link)).then_some(LinkState::Down)
            }
        }
    }
}
