//! The random steps of a schedule.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime};

use sidestep_embedding::internal::Severity;
use sidestep_northbound::rules::RuleLimit;
use sidestep_store::Records;

use super::plane::Plane;
use super::switch::Switch;
use super::world::{LINKS, SWITCHES, Store, Weather, World};
use crate::control::{AgentMessage, Control};
use crate::fabric::{Capabilities, Observations, ObservedLoss, SwitchInventory};
use crate::plan::drain::Target;

/// The sum of the weights of all steps, without and with those that make links lose frames.
const CHOICES: u32 = 148;
const CHOICES_WITH_LOSS: u32 = 155;
/// How many links are cut or healed in one outage.
const CHANGES: usize = 6;

impl World {
    /// Takes one random step. `choice` is drawn evenly from `..CHOICES`, so the width of an arm's
    /// range is the weight of its step. A step whose guard fails delivers messages instead. To
    /// change a range or the order of the draws is to change what every seed plays.
    pub(super) fn step(&mut self) {
        let switch = self.random.usize(..SWITCHES).to_string();
        let link = format!("l{}", self.random.usize(..LINKS));
        let network = format!("n{}", self.random.u32(..6));
        let choices = if self.has_loss { CHOICES_WITH_LOSS } else { CHOICES };
        let (choice, flag) = (self.random.u32(..choices), self.random.bool());
        let is_stormy = self.weather == Weather::Stormy;
        self.say(|| {
            format!("step {choice} with switch {switch}, link {link}, network {network}, {flag}")
        });
        match choice {
            // A client embeds, updates or releases a network.
            0..14 => self.embed(network),
            14..17 => self.release(network),
            // One link, or every link of a switch, fails or recovers.
            17..24 if is_stormy => self.set_cut(link, flag),
            24 if is_stormy => {
                let cabling = self.cabling.clone();
                let links = cabling.links_at(cabling.node_named(&switch).unwrap());
                links.for_each(|link| self.set_cut(cabling[link].name.clone(), flag));
            }
            // An operator reports a link, drains or undrains, or edits the topology.
            25..27 if is_stormy => {
                self.clients.ordered_out.insert(link.clone());
                self.report_link(&link, flag);
            }
            27..31 => {
                let force = is_stormy && self.random.bool();
                let target = match self.random.usize(..3 * SWITCHES) {
                    switch @ ..SWITCHES => Target::Switch(switch.to_string()),
                    _ => Target::Link(link),
                };
                self.drain(target, flag, force);
                if self.random.bool() {
                    self.reoptimise();
                }
            }
            31..33 => self.edit_topology(flag.then_some(link)),
            // The controller crashes, or its store is backed up or restored.
            33..35 => self.crash(),
            35 | 129 if is_stormy => self.backups.push(self.disk.clone()),
            36 if is_stormy && !self.backups.is_empty() => {
                let backup = self.backups[self.random.usize(..self.backups.len())].clone();
                self.restore(backup);
            }
            // An agent loses its stream, goes away or returns, reboots, or is upgraded.
            37..40 => self.disconnect(&switch),
            40..42 => {
                self.disconnect(&switch);
                self.switch(&switch).away = flag;
            }
            42 if is_stormy => self.reboot(&switch, flag),
            43 => {
                self.disconnect(&switch);
                self.switch(&switch).old = false;
            }
            // A switch's tables fill up, or its VTEP breaks, or either is repaired.
            44..46 if is_stormy => {
                self.switch(&switch).full = flag;
                self.acknowledge(&switch);
            }
            46 => {
                if self.has_hitless && self.random.bool() {
                    self.switch(&switch).cannot_eliminate = flag;
                } else {
                    self.switch(&switch).edge_broken = flag;
                }
                self.survey(&switch);
            }
            // The store fails or recovers.
            47..49 if is_stormy => self.store = if flag { Store::Stalled } else { Store::Full },
            49..55 => self.store = Store::Working,
            // Time passes, with or without the system running.
            55..62 => self.wait(),
            62..68 => {
                self.connect_all();
                let time = Duration::from_millis(self.random.u64(..2000));
                self.run_for(time);
            }
            // An agent connects. At 68 it does so even if it has a session already.
            68..80
                if !self.switches[&switch].away
                    && (choice == 68 || self.switches[&switch].session.is_none()) =>
            {
                self.connect(&switch);
            }
            80..100 => self.answer_from_store(),
            // The tenants of the trunk ports change.
            130..143 => self.change_trunks(),
            143 => {
                let tenant = self.random.u8(..3);
                self.release(format!("t{tenant}"));
            }
            // Links fail and recover while there is no controller.
            144..146 if is_stormy => self.outage(),
            // The store goes back to a backup under the running controller.
            146..148 if is_stormy && !self.backups.is_empty() => {
                self.disk = self.backups[self.random.usize(..self.backups.len())].clone();
                self.went_back = true;
            }
            // A link starts to lose frames, or one that loses them proves clean.
            148..153 => {
                let severity = if is_stormy && flag { Severity::Heavy } else { Severity::Light };
                self.set_loss(link, Some(severity));
            }
            153..155 => {
                let clean = self.random.choice(self.lossy.keys()).cloned();
                self.set_loss(clean.unwrap_or(link), None);
            }
            // All other choices deliver messages that are in flight.
            _ => (0..4).for_each(|_| self.deliver(true)),
        }
    }

    pub(super) fn switch(&mut self, name: &str) -> &mut Switch {
        self.switches.get_mut(name).unwrap()
    }

    /// Lets time pass. Under [`Weather::Calm`] the store answers first, so that it is never late.
    fn wait(&mut self) {
        while self.weather == Weather::Calm && (self.writing.is_some() || !self.at_rest) {
            self.answer_from_store();
            self.turn();
        }
        let time = Duration::from_millis(self.random.u64(..2500));
        self.pass(time);
    }

    pub(super) fn set_cut(&mut self, link: String, cut: bool) {
        let ends = self.cabling[self.cabling.link_named(&link).unwrap()].ends;
        _ = if cut { self.cut.insert(link) } else { self.cut.remove(&link) };
        ends.into_iter().for_each(|end| self.report(&self.cabling[end].name.clone()));
    }

    pub(super) fn set_loss(&mut self, link: String, severity: Option<Severity>) {
        let ends = self.cabling[self.cabling.link_named(&link).unwrap()].ends;
        match severity {
            Some(severity) => self.lossy.insert(link, severity),
            None => self.lossy.remove(&link),
        };
        ends.into_iter().for_each(|end| self.observe(&self.cabling[end].name.clone()));
    }

    /// Sends a switch's observations of loss. An old agent measures none.
    fn observe(&mut self, name: &str) {
        if !self.has_loss {
            return;
        }
        let (node, mut observations) = (self.cabling.node_named(name), Observations::default());
        for link in self.cabling.links_at(node.unwrap()).filter(|_| !self.switches[name].old) {
            let link = &self.cabling[link].name;
            if let Some(&severity) = self.lossy.get(link) {
                let is_heavy = severity == Severity::Heavy;
                let loss = ObservedLoss { is_heavy, outgoing: 0.01, incoming: 0.01 };
                observations.degraded.insert(link.clone(), loss);
            }
        }
        self.send(name, AgentMessage::Observations(observations));
    }

    /// Connects every agent that is not away.
    pub(super) fn connect_all(&mut self) {
        let absent =
            self.switches.iter().filter(|(_, switch)| switch.session.is_none() && !switch.away);
        let absent: Vec<_> = absent.map(|(name, _)| name.clone()).collect();
        absent.iter().for_each(|name| self.connect(name));
    }

    pub(super) fn connect(&mut self, name: &str) {
        let capabilities = Capabilities { vxlan: !self.switches[name].old, probes: false };
        let session = self.control.connect(name, capabilities).unwrap();
        self.switch(name).session = Some(session);
        self.switch(name).version = None;
        self.survey(name);
        self.report(name);
        self.observe(name);
    }

    pub(super) fn survey(&mut self, name: &str) {
        let switch = &self.switches[name];
        let vtep_fault = switch.edge_broken.then(|| "a fault".into());
        let hitless_fault = switch.cannot_eliminate.then(|| "a fault".into());
        let rule_limit =
            switch.max_rules.map(|max_rules| RuleLimit { max_rules, setting: "it".into() });
        if !switch.old {
            let inventory =
                SwitchInventory { vtep_fault, hitless_fault, rule_limit, ..Default::default() };
            self.send(name, AgentMessage::Inventory(inventory));
        }
    }

    /// Breaks a switch's stream, and loses the last of the messages that were on it.
    pub(super) fn disconnect(&mut self, name: &str) {
        self.switch(name).version = None;
        let Some(session) = self.switch(name).session.take() else { return };
        self.control.disconnect(session, SystemTime::UNIX_EPOCH + self.now);
        let channel = (self.starts, name.to_owned(), session, false);
        if let Some(queue) = self.in_flight.get_mut(&channel) {
            queue.truncate(self.random.usize(..=queue.len()));
        }
        self.in_flight.retain(|_, queue| !queue.is_empty());
    }

    fn reboot(&mut self, name: &str, old: bool) {
        self.disconnect(name);
        let has_refused = std::mem::take(self.switch(name)).has_refused;
        self.switch(name).has_refused = has_refused;
        self.switch(name).old = old;
        self.switch(name).unknown = true;
    }

    /// Restarts the controller. The commit that is under way may or may not have reached the disk.
    pub(super) fn crash(&mut self) {
        let is_written = self.random.bool();
        if let Some(commit) = self.writing.take().filter(|it| is_written && self.accepts(it)) {
            self.write(commit);
        }
        if self.went_back { self.start_from(self.disk.clone()) } else { self.start() }
    }

    /// Starts the controller on records that may lack what clients were promised.
    pub(super) fn start_from(&mut self, records: Records) {
        self.disk = records;
        self.went_back = false;
        self.writing = None;
        self.clients.possible.clear();
        self.start();
        self.rights.note_stored(self.control.engine());
        for network in self.control.engine().networks() {
            let spec = network.request.spec().clone();
            self.clients.possible.insert(spec.name.clone(), vec![(0, Some(spec))]);
        }
    }

    fn restore(&mut self, backup: Records) {
        // One agent stays disconnected after the restore, so its switch keeps rules that the backup
        // does not have.
        let lost = self.random.usize(..SWITCHES).to_string();
        self.switch(&lost).away = true;
        self.start_from(backup);
        // New networks arrive while that switch still has the rules of those that the backup lacks.
        self.connect_all();
        (0..4).for_each(|n| self.embed(format!("n{n}")));
        self.run_for(Duration::ZERO);
    }

    fn start(&mut self) {
        self.control = Control::restore(&self.disk, self.policy, self.random.u64(..)).unwrap();
        self.starts += 1;
        self.started_at = self.now;
        self.at_rest = false;
        self.views.clear();
        self.clients.unanswered.clear();
        for switch in self.switches.values_mut() {
            switch.session = None;
            switch.unknown = true;
        }
    }

    /// Kills the controller, and starts it again once the agents have handled some failures alone.
    fn outage(&mut self) {
        let is_up_to_date = self.switches.keys().all(|switch| self.is_up_to_date(switch));
        let overview = self.control.overview();
        let drained =
            overview.reports.iter().filter(|(_, reports)| is_up_to_date && reports.is_drained());
        let drained = drained.map(|(&link, _)| overview.substrate[link].name.clone()).collect();
        self.switches.values_mut().for_each(|switch| switch.is_alone = !switch.away && !switch.old);
        for _ in 0..CHANGES {
            let healed = self.random.choice(&self.cut).cloned().filter(|_| self.random.bool());
            _ = match healed {
                Some(link) => self.cut.remove(&link),
                None => self.cut.insert(format!("l{}", self.random.usize(..LINKS))),
            };
            self.check_unattended(&drained);
        }
        self.switches.values_mut().for_each(|switch| switch.is_alone = false);
        // Most of the new cuts heal, as few networks would outlive them all.
        self.cut.retain(|_| self.random.u8(..3) == 0);
        self.crash();
    }

    /// Checks that frames take every primary that is intact, unless a client has ordered them off
    /// it.
    fn check_unattended(&self, drained: &BTreeSet<String>) {
        let plane = self.plane();
        let is_free = |link: &&str| {
            let ends = self.cabling[self.cabling.link_named(link).unwrap()].ends;
            ends.iter().all(|&end| self.switches[&self.cabling[end].name].is_alone)
                && !self.clients.ordered_out.contains(*link)
        };
        for frame in plane.entrances() {
            let unordered = Plane { obeys_orders: false, ..plane.clone() }.walk(frame);
            let Some(primary) = unordered.filter(|it| it.bypass.is_empty()) else { continue };
            if primary.primary.iter().all(is_free) {
                let taken = plane.walk(frame).map(|journey| journey.primary);
                assert_eq!(taken, Some(primary.primary), "{frame:?} is kept off its whole primary");
            }
        }
        for link in drained {
            for end in self.cabling[self.cabling.link_named(link).unwrap()].ends {
                let switch = &self.cabling[end].name;
                assert_eq!(plane.avoids(switch, link), Some(true), "{link} is drained");
            }
        }
    }
}
