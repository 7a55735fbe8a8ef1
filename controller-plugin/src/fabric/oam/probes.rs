//! Judges the probes of each primary and each tunnel.
//!
//! A path is verified ("proved" in the API) once a probe has come back along it. An agent reports
//! every lost probe, but a loss counts only if nothing else explains it: every switch has confirmed
//! its part, both ends echo probes, and no link on the way is down.

use std::collections::HashMap;
use std::sync::Arc;

use super::location::{FaultLocation, Sightings};
use crate::fabric::model::{Label, LabelPair, LinkKey, Path, PseudowireId, SwitchKey};
use crate::fabric::switch::Switches;

/// A path fails after this many losses in a row, which an agent takes 2 s to report.
const LOSSES_TO_FAIL: u32 = 8;

/// What a pair of labels belongs to.
#[derive(Clone, Copy)]
pub(crate) enum LabelUser {
    Pseudowire(PseudowireId),
    Tunnel { protects: LinkKey },
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ProbeResult {
    Answered,
    /// The probe was lost while this many links of its primary were on their bypasses.
    Lost {
        links_bypassed: usize,
    },
    /// The probe was lost for a known cause, such as a link that is down.
    LostAsExpected,
}

/// What the result of a probe has changed.
#[derive(Default)]
pub(crate) struct ProbeOutcome {
    /// The pseudowire whose primary has begun or ceased to fail, or has the answer that it awaited.
    pub pseudowire: Option<PseudowireId>,
    /// The head of a tunnel that has been verified for the first time.
    pub verified_at: Option<SwitchKey>,
    /// The head of a tunnel that has begun or ceased to fail.
    pub changed_at: Option<SwitchKey>,
    pub new_fault: Option<Arc<FaultLocation>>,
    pub cleared_faults: Vec<Arc<FaultLocation>>,
}

struct ProbedPath {
    user: LabelUser,
    is_verified: bool,
}

/// The probes that one end has lost since its last answer.
#[derive(Default)]
struct Losses {
    count: u32,
    links_bypassed: usize,
    sightings: Sightings,
    fault: Option<Arc<FaultLocation>>,
}

#[derive(Default)]
pub(crate) struct Probes {
    paths: HashMap<LabelPair, ProbedPath>,
    /// The losses from each end, for the few paths that have any.
    losses: HashMap<LabelPair, [Losses; 2]>,
}

/// Whether a path crosses a link, and both its ends echo probes.
pub(crate) fn can_probe(path: &Path, switches: &Switches) -> bool {
    !path.links.is_empty() && path.ends().iter().all(|&it| switches.echoes_probes(it) == Some(true))
}

impl Probes {
    pub(crate) fn add(&mut self, labels: LabelPair, user: LabelUser) {
        self.paths.insert(labels, ProbedPath { user, is_verified: false });
    }

    pub(crate) fn remove(&mut self, labels: LabelPair) {
        self.paths.remove(&labels);
        self.losses.remove(&labels);
    }

    pub(crate) fn user(&self, labels: LabelPair) -> Option<LabelUser> {
        Some(self.paths.get(&labels)?.user)
    }

    pub(crate) fn is_verified(&self, labels: LabelPair) -> bool {
        self.paths.get(&labels).is_some_and(|path| path.is_verified)
    }

    /// Returns where a path's probes are lost, if it fails them.
    pub(crate) fn fault(&self, labels: LabelPair) -> Option<&Arc<FaultLocation>> {
        self.losses.get(&labels)?.iter().find_map(|losses| losses.fault.as_ref())
    }

    /// Records that a switch has seen another switch's probe pass.
    pub(crate) fn record_sighting(&mut self, switch: SwitchKey, label: Label, returning: bool) {
        if let Some(losses) = self.losses.get_mut(&label.pair()) {
            losses[label.end()].sightings.insert((switch, returning));
        }
    }

    /// Records the result of a probe along `path`. `is_awaited` says whether its pseudowire is
    /// waiting for its primary to be verified.
    pub(crate) fn record(
        &mut self,
        label: Label,
        path: &Path,
        result: ProbeResult,
        switches: &Switches,
        is_awaited: bool,
    ) -> ProbeOutcome {
        let fault_before = self.fault(label.pair()).cloned();
        let mut outcome = self.count_losses(label, path, result, switches);
        let fault_changed = fault_before.as_ref() != self.fault(label.pair());
        let Some(probed) = self.paths.get_mut(&label.pair()) else { return outcome };
        let is_first_answer = result == ProbeResult::Answered && !probed.is_verified;
        probed.is_verified |= is_first_answer;
        if let LabelUser::Pseudowire(id) = probed.user {
            outcome.pseudowire = (fault_changed || is_first_answer && is_awaited).then_some(id);
        } else {
            outcome.verified_at = is_first_answer.then_some(path.end(0));
            outcome.changed_at = fault_changed.then_some(path.end(0));
        }
        outcome
    }

    /// Returns an outcome that has only the faults that this result raises or clears.
    fn count_losses(
        &mut self,
        label: Label,
        path: &Path,
        result: ProbeResult,
        switches: &Switches,
    ) -> ProbeOutcome {
        let (mut outcome, end) = (ProbeOutcome::default(), label.end());
        let by_end = self.losses.entry(label.pair()).or_default();
        let losses = &mut by_end[end];
        if result == ProbeResult::Answered || !can_probe(path, switches) {
            outcome.cleared_faults.extend(std::mem::take(losses).fault);
            // An answer shows that both directions work. If the far end has no agent to report its
            // own probes, this result clears its fault too.
            if !switches.reports_probes(path.end(1 - end)) {
                outcome.cleared_faults.extend(std::mem::take(&mut by_end[1 - end]).fault);
            }
        } else if let ProbeResult::Lost { links_bypassed } = result {
            // The earlier losses say nothing about a path that has since failed over.
            if links_bypassed != losses.links_bypassed {
                *losses =
                    Losses { links_bypassed, fault: losses.fault.take(), ..Losses::default() };
            }
            losses.count += 1;
            if losses.count == LOSSES_TO_FAIL {
                let sightings = std::mem::take(losses).sightings;
                let location = path.locate_fault(end, &sightings, |at| switches.reports_probes(at));
                losses.fault = location.map(Arc::new);
                outcome.new_fault.clone_from(&losses.fault);
            }
        } else {
            *losses = Losses { fault: losses.fault.take(), ..Losses::default() };
        }
        if by_end.iter().all(|losses| losses.count == 0 && losses.fault.is_none()) {
            self.losses.remove(&label.pair());
        }
        outcome
    }
}
