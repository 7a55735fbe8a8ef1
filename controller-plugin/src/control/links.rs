//! Link states. A link is down while any witness says so, so that repeated, doubled and late
//! reports of one failure make one change.

use std::collections::BTreeMap;
use std::time::Duration;

use sidestep_embedding::{LinkId, LinkState, Substrate};

use super::{Control, Event, Refusal};
use crate::fabric::{Entry, Name, Names, Session};
use crate::store::record;

/// What an agent saw.
#[derive(Clone, Debug)]
pub(crate) struct Report {
    pub link: String,
    pub up: bool,
    pub cause: String,
}

/// Who says that a link is down.
#[derive(Clone, Debug, Default)]
pub(super) struct Witnesses {
    /// By their switch's name.
    agents: Vec<Name>,
    operator: bool,
    pub drained: bool,
    down_since: Option<Duration>,
}

impl Witnesses {
    pub(super) fn state(&self) -> LinkState {
        match (self.operator || !self.agents.is_empty(), self.drained) {
            (true, _) => LinkState::Down,
            (false, true) => LinkState::Drained,
            (false, false) => LinkState::Up,
        }
    }

    /// Since when the link has been down, which is `now` if nobody asked before.
    pub(super) fn down_since(&mut self, now: Duration) -> Option<Duration> {
        self.down_since = (self.state() == LinkState::Down).then(|| self.down_since.unwrap_or(now));
        self.down_since
    }

    pub(super) fn save(&self) -> Option<record::Link> {
        let agents = self.agents.iter().map(|switch| switch.to_string()).collect();
        (self.state() != LinkState::Up).then_some(record::Link {
            agents,
            reported_down: self.operator,
            drained: self.drained,
        })
    }

    pub(super) fn restore(saved: record::Link) -> Self {
        let agents = saved.agents.into_iter().map(Name::from).collect();
        Self { agents, operator: saved.reported_down, drained: saved.drained, down_since: None }
    }
}

impl Control {
    pub(super) fn link_named(&self, name: &str) -> Result<LinkId, Refusal> {
        let unknown = || Refusal::NotFound { kind: "link", name: name.to_owned() };
        self.engine.substrate().link_named(name).ok_or_else(unknown)
    }

    /// Takes an operator's or a host controller's word, and returns the link's state.
    pub(crate) fn report(&mut self, link: &str, up: bool) -> Result<LinkState, Refusal> {
        let link = self.link_named(link)?;
        let before = self.witnesses[link].state();
        self.witnesses[link].operator = !up;
        if up {
            self.witnesses[link]
                .agents
                .retain(|switch| self.fabric.switches.session(switch).is_some());
        }
        self.announce(link, before, None, "reported".to_owned());
        self.reverify([link]);
        Ok(self.witnesses[link].state())
    }

    /// Takes an agent's reports, oldest first. Each change is an event, but only the states that
    /// they end in are acted on.
    pub(crate) fn hear(&mut self, session: &Session, reports: Vec<Report>) {
        let (substrate, switch) = (self.engine.substrate().clone(), &session.switch);
        if !self.fabric.switches.is_current(session) {
            return;
        }
        let is_own = |&link: &LinkId| {
            substrate[link].ends.iter().any(|&end| self.names.switches[end] == *switch)
        };
        let own: Vec<_> = reports
            .into_iter()
            .filter_map(|r| Some((substrate.link_named(&r.link).filter(is_own)?, r)))
            .collect();
        for (link, report) in &own {
            let before = self.witnesses[*link].state();
            let agents = &mut self.witnesses[*link].agents;
            agents.retain(|other| other != switch);
            agents.extend((!report.up).then(|| switch.clone()));
            self.announce(*link, before, Some(switch.clone()), report.cause.clone());
        }
        self.reverify(own.into_iter().map(|(link, _)| link));
    }

    /// Follows every change of what is said of a link.
    pub(super) fn announce(
        &mut self,
        link: LinkId,
        before: LinkState,
        reporter: Option<Name>,
        cause: String,
    ) {
        let (state, link) = (self.witnesses[link].state(), self.names.links[link].clone());
        if state != LinkState::Up || before != LinkState::Up {
            self.effects.unsaved.links.insert(link.clone());
        }
        if state != before {
            self.effects.events.push(Event::Link { link, state, reporter, cause });
        }
    }

    pub(super) fn reverify(&mut self, links: impl IntoIterator<Item = LinkId>) {
        let states = links.into_iter().map(|link| (link, self.witnesses[link].state()));
        let changed: BTreeMap<_, _> = states
            .filter(|&(link, state)| self.engine.link_states()[link.index()] != state)
            .collect();
        if !changed.is_empty() {
            self.engine.set_link_states(changed.clone());
            changed.into_keys().for_each(|link| self.link_changed(link));
        }
    }

    /// Follows a change of a link's state in the engine.
    pub(super) fn link_changed(&mut self, link: LinkId) {
        self.put_link_entry(link);
        self.rollouts.links_changed = true;
        self.repairs.due = true;
    }

    pub(super) fn put_link_entries(&mut self) {
        self.engine.substrate().links().for_each(|link| self.put_link_entry(link));
    }

    fn put_link_entry(&mut self, link: LinkId) {
        let avoid = self.engine.link_states()[link.index()] != LinkState::Up;
        for (switch, entry) in link_entries(self.engine.substrate(), &self.names, link, avoid) {
            self.fabric.switches.put(switch, entry);
        }
    }

    /// After a change of topology: keeps what was said of the links that remain.
    pub(super) fn carry_links_over(&mut self, old: &Substrate, old_names: &Names) {
        let new = self.engine.substrate().clone();
        let said =
            std::mem::replace(&mut self.witnesses, vec![Witnesses::default(); new.links().len()]);
        for (link, mut witnesses) in old.links().zip(said) {
            let same = new.link_named(&old[link].name);
            let is_end = |switch: &Name| {
                same.is_some_and(|same| {
                    new[same].ends.iter().any(|&end| self.names.switches[end] == *switch)
                })
            };
            for (switch, entry) in
                link_entries(old, old_names, link, false).filter(|end| !is_end(end.0))
            {
                self.fabric.switches.remove(switch, entry.id());
            }
            self.effects
                .unsaved
                .links
                .extend(witnesses.save().map(|_| old_names.links[link].clone()));
            witnesses.agents.retain(is_end);
            if let Some(same) = same {
                self.witnesses[same] = witnesses;
            }
        }
        self.reverify(new.links());
        self.put_link_entries();
    }
}

fn link_entries<'a>(
    substrate: &'a Substrate,
    names: &'a Names,
    link: LinkId,
    avoid: bool,
) -> impl Iterator<Item = (&'a Name, Entry)> {
    substrate[link].ends.into_iter().map(move |end| {
        let port = substrate.port(link, end).into();
        (&names.switches[end], Entry::Link { link: names.links[link].clone(), port, avoid })
    })
}
