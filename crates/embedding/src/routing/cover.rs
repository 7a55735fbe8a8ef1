//! Bypasses for a virtual link with terms: round the next switch, clear of the hop's risk groups, and
//! within its limits. Where all of that cannot be had, a detour covers what it can.

use std::time::Duration;

use smallvec::SmallVec;

use super::Router;
use crate::detour::{Detours, skips};
use crate::ledger::{Claim, LaneRoom};
use crate::promise::neighbours;
use crate::search::Tree;
use crate::substrate::Lane;
use crate::terms::Limits;
use crate::{Backing, Bandwidth, Bypass, Demand, Hop, LinkId, NodeId, Substrate, Survives};

/// One direction of one hop.
#[derive(Clone, Copy)]
pub(super) struct Crossing {
    pub link: LinkId,
    /// The end of the link that traffic comes from.
    pub end: usize,
    /// The link after it on the path.
    pub next: Option<LinkId>,
}

/// What a search for a detour is after.
#[derive(Clone, Copy)]
pub(super) struct Goal<'a> {
    /// The most that it should cover, and the least.
    pub covers: &'a [Survives],
    /// How much longer than the primary it may take. `None`: any time.
    pub slack: Option<Duration>,
    /// It is to serve the other direction too.
    pub both_ways: bool,
    /// The other direction's detour, which is not booked yet.
    pub beside: &'a [LinkId],
}

/// Which lanes one detour may take.
struct Gate<'a, 'ledger> {
    substrate: &'a Substrate,
    residuals: &'a LaneRoom<'ledger>,
    bandwidth: Bandwidth,
    /// Those of the other direction's detour, which is not booked yet.
    beside: &'a [Lane],
    both_ways: bool,
    /// The switch that it is to go round.
    dead_switch: Option<NodeId>,
    /// The link whose risk groups it is to keep clear of.
    cut_link: Option<LinkId>,
    limits: Option<&'a Limits>,
    /// Its latency must be known.
    is_timed: bool,
}

impl Gate<'_, '_> {
    #[inline(always)]
    fn admits(&self, lane: Lane) -> bool {
        let (over, substrate) = (lane.link(), self.substrate);
        self.dead_switch.is_none_or(|switch| !substrate[over].ends.contains(&switch))
            && self.cut_link.is_none_or(|link| !substrate.share_a_risk_group(link, over))
            && self.limits.is_none_or(|limits| !limits.avoids(over, substrate))
            && (!self.is_timed || substrate[over].latency.is_some())
            && self.has_room(lane)
            && (!self.both_ways || self.has_room(lane.opposite()))
    }

    #[inline(always)]
    fn has_room(&self, lane: Lane) -> bool {
        let shared = if self.beside.contains(&lane) { self.bandwidth } else { Bandwidth::ZERO };
        self.residuals.fits(lane, self.bandwidth + shared)
    }
}

/// Whether a hop's bypass is booked against events, and not only against its link.
pub(super) fn has_detours(hop: &Hop, demand: &Demand) -> bool {
    demand.survives().any() && hop.backing() == Some(Backing::Firm)
}

impl Crossing {
    /// What a detour might cover here, best first.
    pub(super) fn ambitions(self, asked: Survives, substrate: &Substrate) -> &'static [Survives] {
        const BOTH: Survives = Survives { switch: true, risk_group: true };
        const SWITCH: Survives = Survives { switch: true, risk_group: false };
        const GROUP: Survives = Survives { switch: false, risk_group: true };
        const LINK: Survives = Survives { switch: false, risk_group: false };
        let switch = asked.switch && self.next.is_some();
        let risk_group = asked.risk_group && !substrate.risk_groups_of(self.link).is_empty();
        match (switch, risk_group) {
            (true, true) => &[BOTH, GROUP, SWITCH, LINK],
            (true, false) => &[SWITCH, LINK],
            (false, true) => &[GROUP, LINK],
            (false, false) => &[LINK],
        }
    }

    fn is_met_by(self, ambition: Survives, detour: &[LinkId], substrate: &Substrate) -> bool {
        let shares_a_risk = |&over: &LinkId| substrate.share_a_risk_group(self.link, over);
        let misses_switch = ambition.switch && !skips(self.link, self.end, detour, substrate);
        let misses_group = ambition.risk_group && detour.iter().any(shares_a_risk);
        !detour.is_empty() && !misses_switch && !misses_group
    }

    /// Whether a detour shares every one of the link's risk groups.
    fn clears_no_risk(self, detour: &[LinkId], substrate: &Substrate) -> bool {
        let is_shared =
            |group| detour.iter().any(|&over| substrate.risk_groups_of(over).contains(group));
        substrate.risk_groups_of(self.link).iter().all(is_shared)
    }

    /// How much longer a detour takes than the links that it stands in for.
    pub(super) fn delay(self, detour: &[LinkId], substrate: &Substrate) -> Option<Duration> {
        let skipped = self.next.filter(|_| skips(self.link, self.end, detour, substrate));
        let saved = substrate.latency([self.link].into_iter().chain(skipped))?;
        Some(substrate.latency(detour.iter().copied())?.saturating_sub(saved))
    }
}

impl Router {
    /// A firm bypass for the hop at `position`, whose own is not booked. It has the `kept` detours,
    /// unless better ones are found while they carry nothing.
    pub(super) fn cover(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
        kept: Detours,
    ) -> Option<Bypass> {
        let (substrate, link, mut detours) = (self.substrate.clone(), hops[position].link, kept);
        let beyond = neighbours(hops, position, &substrate);
        let both_ways = !demand.survives().switch || beyond == [None; 2];
        let limit = demand.limits.as_ref().and_then(|limits| limits.max_latency);
        // A primary that is over the limit already is the better for any bypass.
        let slack = limit
            .and_then(|it| it.checked_sub(substrate.latency(hops.iter().map(|hop| hop.link))?));
        let is_live = !self.ledger.is_up(link);
        for end in 0..if both_ways { 1 } else { 2 } {
            let crossing = Crossing { link, end, next: beyond[1 - end] };
            let covers = crossing.ambitions(demand.survives(), &substrate);
            let met =
                covers.iter().position(|&it| crossing.is_met_by(it, &detours[end], &substrate));
            // Only the first ambition has all that any other has.
            let is_plain =
                met == Some(covers.len() - 1) && crossing.clears_no_risk(&detours[end], &substrate);
            let worth_trying = match met {
                None => covers.len(),
                Some(_) if is_live => 0,
                Some(met) if is_plain => met,
                Some(met) => met.min(1),
            };
            let beside = if both_ways { &[][..] } else { &detours[1 - end] };
            let goal = Goal { covers: &covers[..worth_trying], slack, both_ways, beside };
            if let Some(better) = self.detour(crossing, goal, demand, false) {
                detours[end] = better;
            }
        }
        if both_ways {
            detours[1] = detours[0].iter().rev().copied().collect();
        }
        self.firm_bypass(link, &detours)
    }

    /// `None`: a direction that may have traffic has no detour.
    fn firm_bypass(&self, link: LinkId, detours: &Detours) -> Option<Bypass> {
        let is_of_use =
            |end: usize| !detours[end].is_empty() || self.may_be_dead(link, end, detours);
        Bypass::of_detours(link, detours, Backing::Firm, &self.substrate)
            .filter(|_| is_of_use(0) && is_of_use(1))
    }

    /// The best bypass for a hop whose own is booked, which may be that one. Nothing is booked or freed.
    pub(crate) fn better_cover(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
    ) -> Option<Bypass> {
        let hop = &hops[position];
        let is_firm = hop.backing() == Some(Backing::Firm);
        self.free_bypass(hop, demand);
        let covering = self.cover(
            hops,
            position,
            demand,
            if is_firm { hop.detours() } else { Detours::default() },
        );
        let may_be_plain = !demand.binds_bypasses() || !self.ledger.is_up(hop.link);
        let plain = hop.bypass.clone().filter(|_| !is_firm && may_be_plain);
        let best = covering.or(plain).or_else(|| self.fall_back(hop.link, demand));
        self.book_bypass(hop, demand);
        best
    }

    /// Whether the switch at an end of `link` has lost a link, and the other end's detour goes round it.
    /// No detour leaves a dead switch, and the one that goes round it must stay.
    fn may_be_dead(&self, link: LinkId, end: usize, detours: &Detours) -> bool {
        let mut links = self.substrate.links_at(self.substrate[link].ends[end]);
        skips(link, 1 - end, &detours[1 - end], &self.substrate)
            && links.any(|it| !self.ledger.is_up(it))
    }

    /// The shortest detour that covers the most or, if it is to be `quickest`, the quickest.
    pub(super) fn detour(
        &mut self,
        crossing: Crossing,
        goal: Goal,
        demand: &Demand,
        quickest: bool,
    ) -> Option<Vec<LinkId>> {
        goal.covers.first()?;
        self.ledger.open_events(&self.substrate);
        let Self { substrate, ledger, bypasses, detours: search, .. } = self;
        let Crossing { link, end, next } = crossing;
        let [start, far] = [end, 1 - end].map(|end| substrate[link].ends[end]);
        let claim = Claim {
            protects: link,
            start: (!goal.both_ways).then_some(start),
            asked: demand.survives(),
            respects: bypasses.respects(),
        };
        let residuals = ledger.against_events(claim, Backing::Firm);
        let beside: SmallVec<[_; 8]> = substrate.lanes(far, goal.beside.iter().copied()).collect();
        let limits = demand.limits.as_ref()?;
        goal.covers.iter().find_map(|covers| {
            let rejoins =
                next.filter(|_| covers.switch).map_or(far, |it| substrate[it].across(far));
            let gate = Gate {
                substrate,
                residuals: &residuals,
                bandwidth: demand.bandwidth,
                beside: &beside,
                both_ways: goal.both_ways,
                dead_switch: covers.switch.then_some(far),
                cut_link: covers.risk_group.then_some(link),
                limits: limits.bind_bypasses().then_some(limits),
                is_timed: goal.slack.is_some(),
            };
            let is_in_time = |detour: &Vec<LinkId>| {
                goal.slack.is_none_or(|slack| {
                    crossing.delay(detour, substrate).is_some_and(|it| it <= slack)
                })
            };
            // From the same end for both directions, so that they tend to share a tunnel.
            let backwards = rejoins < start;
            let ends = if backwards { [rejoins, start] } else { [start, rejoins] };
            let open = |over, forward: bool| gate.admits(Lane::new(over, forward != backwards));
            let mut shortest = search.find(substrate, ends, open)?.to_vec();
            if backwards {
                shortest.reverse();
            }
            Some(shortest).filter(|it| !quickest && is_in_time(it)).or_else(|| {
                let price = |lane: Lane| {
                    Some(substrate[lane.link()].latency.filter(|_| gate.admits(lane))?.as_nanos())
                };
                Tree::towards(rejoins, substrate, price).path(start, substrate).filter(is_in_time)
            })
        })
    }

    /// A plain bypass of the link, with nothing set aside against events. It breaks a limit only for
    /// traffic that has lost its link.
    pub(super) fn fall_back(&mut self, link: LinkId, demand: &Demand) -> Option<Bypass> {
        let Self { substrate, ledger, bypasses, elastic, .. } = self;
        if demand.binds_bypasses() && ledger.is_up(link) {
            return None;
        }
        match elastic {
            Some(elastic) => elastic.spare_bypass(link, demand.bandwidth, substrate, ledger),
            None => {
                let path = bypasses.find(link, demand.bandwidth, substrate, ledger)?;
                Some(Bypass { path, backing: Backing::Pooled })
            }
        }
    }

    /// A booked hop's bypass, less the detours that no longer hold within the limit of `level`.
    /// `None`: it has no detours, and is judged as a whole.
    pub(crate) fn sound_detours(
        &mut self,
        hops: &[Hop],
        position: usize,
        demand: &Demand,
        level: Backing,
    ) -> Option<Option<Bypass>> {
        let Self { substrate, ledger, .. } = self;
        let hop = &hops[position];
        let mut detours = has_detours(hop, demand).then(|| hop.detours())?;
        let beyond = neighbours(hops, position, substrate);
        for (end, detour) in detours.iter_mut().enumerate() {
            let [start, far] = [end, 1 - end].map(|end| substrate[hop.link].ends[end]);
            // Traffic that goes round the next switch leaves the detour that it has from there.
            let next =
                beyond[1 - end].filter(|&it| !ledger.is_up(it) && hop.skips_from(end, substrate));
            let next = hops.iter().find(|it| Some(it.link) == next && has_detours(it, demand));
            let vacated = next
                .into_iter()
                .flat_map(|it| substrate.lanes(far, it.bypass_from(far, substrate)));
            let vacated: Vec<_> = vacated.collect();
            let freed =
                |lane| if vacated.contains(&lane) { demand.bandwidth } else { Bandwidth::ZERO };
            let asked = demand.survives();
            let claim = Claim { protects: hop.link, start: Some(start), asked, respects: level };
            let residuals = ledger.against_events(claim, level);
            if substrate
                .lanes(start, detour.iter().copied())
                .any(|lane| residuals.fails(lane, freed(lane)))
            {
                detour.clear();
            }
        }
        Some(self.firm_bypass(hop.link, &detours))
    }
}
