//! Keeps the reports about each link, and applies the resulting state to the plan and the fabric.

use std::collections::BTreeMap;
use std::sync::Arc;

use sidestep_embedding::internal::{LinkId, LinkState, Substrate};
use sidestep_northbound::Refusal;
use sidestep_store::record;

use super::outages::PastOutages;
use crate::control::context::{
    Action, Audit, Cause, Context, Event, EventKind, LinkEvent, OnCommit,
};
use crate::fabric::{Name, SwitchKey};
use crate::intent::{AgentReport, Author, LinkReports, Reply, Timing};

pub(crate) struct LinkMonitor {
    /// The reports about each link, by id.
    pub reports: Vec<LinkReports>,
    past_outages: PastOutages,
}

/// Where a change to the reports about a link comes from.
#[derive(Default)]
struct Source {
    reporter: Option<Name>,
    cause: String,
    timing: Option<Timing>,
    author: Option<Arc<Author>>,
}

impl LinkMonitor {
    pub(crate) fn restore(cx: &mut Context, saved: Vec<record::Link>) -> Self {
        let reports = saved.into_iter().map(LinkReports::restore).collect();
        let monitor = Self { reports, past_outages: PastOutages::default() };
        cx.plan.engine.substrate().clone().links().for_each(|link| monitor.program(cx, link));
        monitor
    }

    pub(crate) fn take_api_report(
        &mut self,
        cx: &mut Context,
        link: &str,
        up: bool,
        reply: Reply<LinkState>,
    ) {
        let link = match cx.link_named(link) {
            Ok(link) => link,
            Err(refusal) => return cx.publisher.answer_now(reply.answer(Err(refusal))),
        };
        let names = cx.fabric.names().clone();
        let mut connected =
            cx.plan.engine.substrate()[link].ends.map(|it| names.switch(it)).to_vec();
        connected.retain(|&end| cx.fabric.state.switches.session(end).is_some());
        let is_connected = |switch: &str| connected.iter().any(|&end| *names[end] == *switch);
        let (cause, author) = ("reported".to_owned(), reply.author.clone());
        let source = Source { cause, author, ..Source::default() };
        self.record(cx, link, source, |it| it.record_api_report(up, is_connected));
        self.apply(cx, link);
        if up {
            // An agent that is gone cannot withdraw its report of loss either.
            let substrate = names.substrate();
            let ends = substrate[link].ends.map(|end| names.switch(end));
            for end in ends.into_iter().filter(|end| !connected.contains(end)) {
                let switches = &mut cx.fabric.state.switches;
                substrate.names_of_link(link).for_each(|name| switches.forget_loss(end, name));
            }
            self.update_degradation(cx, link, None);
        }

        let late = || Refusal::NotStored("the store does not answer".to_owned());
        match cx.journal.refusal().or_else(|| cx.journal.is_late(cx.now).then(late)) {
            Some(refusal) => cx.publisher.answer_now(reply.answer(Err(refusal))),
            None => {
                cx.journal.push(OnCommit::AnswerNow(reply.answer(Ok(self.reports[link].state()))))
            }
        }
    }

    /// Takes an agent's reports, oldest first. Each change is an event, but only the state in which
    /// a link ends up is acted on.
    pub(super) fn take_agent_reports(
        &mut self,
        cx: &mut Context,
        switch: SwitchKey,
        reports: Vec<AgentReport>,
    ) {
        let (substrate, names) = (cx.plan.engine.substrate().clone(), cx.fabric.names().clone());
        let is_own =
            |&link: &LinkId| substrate[link].ends.iter().any(|&it| names.switch(it) == switch);
        let mut by_link = BTreeMap::<_, Vec<_>>::new();
        for report in reports {
            if let Some(link) = substrate.link_named(&report.link).filter(is_own) {
                by_link.entry(link).or_default().push(report);
            }
        }
        by_link
            .iter()
            .for_each(|(&link, reports)| self.record_from_agent(cx, link, switch, reports));
        by_link.into_keys().for_each(|link| self.apply(cx, link));
    }

    /// Records an agent's reports on one link, but no past failure that the other end has reported.
    fn record_from_agent(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        switch: SwitchKey,
        reports: &[AgentReport],
    ) {
        let (key, name) = (cx.fabric.names().link(link), cx.fabric.names()[switch].clone());
        for (position, report) in reports.iter().enumerate() {
            match reports.get(position + 1).and_then(|next| PastOutages::between(report, next)) {
                Some(outage) if self.past_outages.has(key, switch, &outage) => continue,
                // While the link is down already, this outage makes no event.
                Some(outage) if self.reports[link].state() != LinkState::Down => {
                    self.past_outages.insert(key, switch, outage);
                }
                _ => {}
            }
            let AgentReport { up, cause, timing, .. } = report.clone();
            let timing = timing.map(|timing| self.past_outages.in_order(key, up, timing));
            let source = Source { reporter: Some(name.clone()), cause, timing, author: None };
            self.record(cx, link, source, |reports| reports.record_agent_report(&name, up));
        }
    }

    /// Acts on the latest observations of a switch, as far as they bear on the loss of its links.
    pub(super) fn take_observed_loss(&mut self, cx: &mut Context, switch: SwitchKey) {
        let names = cx.fabric.names().clone();
        for link in names.node_id(switch).into_iter().flat_map(|it| names.substrate().links_at(it))
        {
            self.update_degradation(cx, link, Some(names[switch].clone()));
        }
    }

    fn update_degradation(&mut self, cx: &mut Context, link: LinkId, reporter: Option<Name>) {
        let degradation = cx.fabric.state.observed_degradation(link);
        if degradation == self.reports[link].degradation {
            return;
        }
        let cause = match degradation {
            Some(degradation) => format!("it {}", degradation.describe(cx.fabric.names())),
            None if reporter.is_some() => "it no longer loses frames".to_owned(),
            None => "reported".to_owned(),
        };
        let source = Source { reporter, cause, ..Source::default() };
        self.record(cx, link, source, |reports| reports.degradation = degradation);
        self.apply(cx, link);
    }

    /// Drains a link or returns it to service.
    pub(crate) fn set_drained(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        drained: bool,
        author: Option<Arc<Author>>,
    ) {
        let cause = if drained { "drained" } else { "back in service" }.to_owned();
        let source = Source { cause, author, ..Source::default() };
        self.record(cx, link, source, |reports| reports.set_drained(drained));
        self.apply(cx, link);
        if drained {
            cx.plan.repairs.note_drain(&cx.plan.engine.substrate()[link].name, cx.now);
            cx.publisher.begin_generation();
        }
    }

    /// Keeps the reports about the links that remain after a change of topology.
    pub(crate) fn carry_over(&mut self, cx: &mut Context, old: &Substrate, new: &Substrate) {
        let before =
            std::mem::replace(&mut self.reports, vec![Default::default(); new.links().len()]);
        for (link, mut reports) in old.links().zip(before).filter(|(_, it)| it.save().is_some()) {
            cx.journal.note_link(old[link].name.as_str().into());
            let Some(same) = new.link_named(&old[link].name) else { continue };
            cx.journal.note_link(new[same].name.as_str().into());
            reports.carry_over(same, new);
            self.reports[same] = reports;
        }
        cx.fabric.state.degraded_links.clear();
        for link in new.links() {
            self.reports[link].degradation = cx.fabric.state.observed_degradation(link);
            self.apply(cx, link);
            self.program(cx, link);
        }
    }

    /// Edits the reports about a link, and tells the store and watchers of any change.
    fn record(
        &mut self,
        cx: &mut Context,
        link: LinkId,
        Source { reporter, cause, timing, author }: Source,
        edit: impl FnOnce(&mut LinkReports),
    ) {
        let (reports, names) = (&mut self.reports[link], cx.fabric.names());
        let (before, link) = (reports.clone(), names[names.link(link)].clone());
        edit(reports);
        if reports.save() != before.save() {
            cx.journal.note_link(link.clone());
        }
        let shown = |it: &LinkReports| (it.state(), it.is_under_maintenance(), it.is_degraded());
        let action = match (reports.is_drained(), reports.is_down_by_api()) {
            (drained, _) if drained != before.is_drained() => Action::Drain { drained },
            (_, down) => Action::Report { link: link.clone(), down },
        };
        let (state, maintenance, degraded) = shown(reports);
        let event = LinkEvent { link, state, maintenance, degraded, reporter, cause, timing };
        let kind = (shown(reports) != shown(&before)).then_some(EventKind::Link(event));
        // A client's report is on record even while an agent's hides its effect.
        let has_effect = kind.is_some() || reports.is_down_by_api() != before.is_down_by_api();
        let audit = author.filter(|_| has_effect).map(|author| Audit { author, action });
        if kind.is_some() || audit.is_some() {
            cx.publisher.outbox.events.push(Event { kind, audit });
        }
    }

    /// Brings the engine and the switches in line with the reports about a link.
    fn apply(&self, cx: &mut Context, link: LinkId) {
        let (reports, key) = (&self.reports[link], cx.fabric.names().link(link));
        cx.schedule.node_failure_check_due = true;
        self.apply_degradation(cx, link);
        if reports.forwarding_state() == cx.plan.engine.link_states()[link.index()] {
            // The state is the same, but its sources may have changed.
            if cx.fabric.state.set_undetected(key, reports.is_down_by_api_only()) {
                cx.mark_views_stale(link);
            }
            cx.fabric.state.set_avoid_may_lapse(key, reports.is_self_restoring());
            return;
        }
        // A link that is down explains the probes that were lost on it.
        cx.plan.suspects.remove(&cx.fabric.names()[key], &mut cx.plan.engine);
        cx.plan.engine.begin_link_state(link, reports.forwarding_state());
        self.program(cx, link);
        cx.publisher.begin_generation();
        cx.mark_views_stale(link);
        let end = cx.fabric.names().switch(cx.plan.engine.substrate()[link].ends[0]);
        cx.invalidate_around(end, Cause::Link);
    }

    /// Tells the engine how badly a link is degraded, and the views what it loses.
    fn apply_degradation(&self, cx: &mut Context, link: LinkId) {
        let (reports, key) = (&self.reports[link], cx.fabric.names().link(link));
        if reports.severity() != cx.plan.engine.degradation(link) {
            cx.plan.engine.set_degradation(link, reports.severity());
            cx.plan.repairs.review_by(cx.now);
        }
        let degradation = reports.degradation.filter(|_| reports.is_degraded());
        let before = match degradation {
            Some(degradation) => cx.fabric.state.degraded_links.insert(key, degradation),
            None => cx.fabric.state.degraded_links.remove(&key),
        };
        if degradation != before {
            cx.publisher.begin_generation();
            cx.mark_views_stale(link);
            // The traffic of a link that is out of service may cross this one on a bypass.
            for other in cx.plan.engine.substrate().links() {
                if cx.plan.engine.link_states()[other.index()] != LinkState::Up {
                    cx.mark_views_stale(other);
                }
            }
        }
    }

    /// Gives a link's state to the switches at its ends, and to the timers of the repairs.
    fn program(&self, cx: &mut Context, link: LinkId) {
        let (reports, key) = (&self.reports[link], cx.fabric.names().link(link));
        cx.fabric.state.set_undetected(key, reports.is_down_by_api_only());
        for switch in cx.fabric.state.set_link_state(key, reports.forwarding_state()) {
            cx.invalidate_around(switch, Cause::Switch);
        }
        cx.fabric.state.set_avoid_may_lapse(key, reports.is_self_restoring());
        cx.plan.repairs.note_state(&cx.plan.engine.substrate()[link].name, reports.state(), cx.now);
    }
}
