//! Backup against the failure of a switch or a risk group, which is one event for several links.
//!
//! A bypass that is promised against such an event is booked as a detour for each direction, lane by
//! lane. It **guards** the lanes that it crosses: there, all the bypasses that the event would set off
//! must fit together, whoever they belong to. Events that cannot be the same still share the lane.

use std::sync::Arc;

use smallvec::SmallVec;

use super::shares::{Entry, Share, Shares, Table};
use super::{Booking, Ledger, Loads};
use crate::substrate::Lane;
use crate::{Backing, Bandwidth, Bypass, Failure, Hop, LinkId, NodeId, Substrate, Survives};

/// The hops that have the same detours, and ask the same of them.
#[derive(Clone, Debug)]
struct Detoured {
    hop: Hop,
    asked: Survives,
    bandwidth: Bandwidth,
}

#[derive(Clone, Debug)]
pub(super) struct Events {
    substrate: Arc<Substrate>,
    /// By protected link. All are firm.
    detours: Vec<Vec<Detoured>>,
    shares: Shares,
    /// By lane: the detours that carry traffic now. A link's `diverted` has the more of its two.
    live: Vec<Bandwidth>,
    /// Their bandwidth, each counted once.
    all_live: Bandwidth,
}

fn shift(amount: &mut Bandwidth, by: Bandwidth, rises: bool) {
    *amount = if rises { *amount + by } else { *amount - by };
}

/// Whose room is asked for.
#[derive(Clone, Copy)]
pub(crate) struct Claim {
    pub protects: LinkId,
    /// The switch that its traffic leaves. `None`: both ends of the link.
    pub start: Option<NodeId>,
    pub asked: Survives,
    /// The weakest bypasses that count.
    pub respects: Backing,
}

/// A failure that a claim must fit with.
#[derive(Clone, Copy)]
struct Rival<'a> {
    failure: Failure,
    table: &'a Table,
    /// The claim is against this failure. Otherwise only the lanes that others guard count.
    is_asked: bool,
}

impl Rival<'_> {
    fn load(self, share: &Share, weakest: Backing) -> Bandwidth {
        if self.is_asked || share.is_guarded() { share.standby(weakest) } else { Bandwidth::ZERO }
    }
}

impl Events {
    fn most_live(&self, link: LinkId) -> Bandwidth {
        let [one, other] = Lane::both(link).map(|lane| self.live[lane.index()]);
        one.max(other)
    }

    /// How much of its link's `diverted` does not flow in this lane.
    fn idle(&self, lane: Lane) -> Bandwidth {
        self.most_live(lane.link()) - self.live[lane.index()]
    }

    /// Counts a bypass of a link that is up, which is booked against that link alone.
    pub(super) fn count_plain(
        &mut self,
        link: LinkId,
        bypass: &Bypass,
        bandwidth: Bandwidth,
        rises: bool,
    ) {
        let hop = &Hop { link, bypass: Some(bypass.clone()) };
        let entry = Entry { hop, bandwidth, asked: None, is_standby: true };
        self.shares.count(entry, rises, &self.substrate);
    }

    fn count_detours(&mut self, detoured: &Detoured, is_standby: bool, rises: bool) {
        let &Detoured { ref hop, asked, bandwidth } = detoured;
        let entry = Entry { hop, bandwidth, asked: Some(asked), is_standby };
        self.shares.count(entry, rises, &self.substrate);
    }
}

impl Ledger {
    /// Makes ready for detours, or goes over to a larger substrate.
    pub(crate) fn open_events(&mut self, substrate: &Arc<Substrate>) {
        if self.events.as_ref().is_some_and(|events| Arc::ptr_eq(&events.substrate, substrate)) {
            return;
        }
        let is_new = self.events.is_none();
        let (detours, shares, live, all_live) = Default::default();
        let events = self.events.get_or_insert_with(|| Events {
            substrate: substrate.clone(),
            detours,
            shares,
            live,
            all_live,
        });
        events.substrate = substrate.clone();
        events.shares.extend(substrate);
        events.detours.resize(self.accounts.len(), Vec::new());
        events.live.resize(2 * self.accounts.len(), Bandwidth::ZERO);
        if is_new {
            let up: Vec<_> = substrate.links().filter(|&link| self.is_up(link)).collect();
            up.into_iter().for_each(|link| self.count_all_plain(link, true));
        }
    }

    fn count_all_plain(&mut self, link: LinkId, rises: bool) {
        let Some(events) = &mut self.events else { return };
        for Booking { bypass, bandwidth } in &self.backup[link] {
            events.count_plain(link, bypass, *bandwidth, rises);
        }
    }

    pub(crate) fn has_events(&self) -> bool {
        self.events.is_some()
    }

    /// The other links of each guarded event that takes `link`, as far as they have bypasses that a firm
    /// one may displace. One may be named more than once.
    pub(crate) fn companions(&self, link: LinkId) -> Vec<LinkId> {
        let Some(Events { substrate, shares, .. }) = &self.events else { return Vec::new() };
        let guarded = substrate.failures_of(link).skip(1).filter(|&it| shares.of(it).is_guarded());
        let is_weak =
            |other: LinkId| self.backup[other].iter().any(|it| it.bypass.backing > Backing::Firm);
        guarded.flat_map(|it| it.links(substrate)).filter(|&it| it != link && is_weak(it)).collect()
    }

    /// In no order.
    pub(super) fn detour_links(&self, link: LinkId) -> impl Iterator<Item = LinkId> {
        let shares =
            self.events.iter().flat_map(move |it| it.shares.of(Failure::Link(link)).iter());
        shares.filter(|(_, shares)| shares.iter().any(Share::is_guarded)).map(|(link, _)| link)
    }

    /// Books a hop's detours or, unless it is `booked`, frees them.
    pub(crate) fn set_detours(
        &mut self,
        hop: &Hop,
        asked: Survives,
        bandwidth: Bandwidth,
        booked: bool,
    ) {
        let is_up = self.is_up(hop.link);
        let events = self.events.as_mut().expect("events are opened before a detour is booked");
        let detoured = Detoured { hop: hop.clone(), asked, bandwidth };
        events.count_detours(&detoured, is_up, booked);
        let known = &mut events.detours[hop.link];
        match known.iter().position(|it| it.asked == asked && it.hop == *hop) {
            Some(position) if !booked && known[position].bandwidth == bandwidth => {
                _ = known.swap_remove(position)
            }
            Some(position) => shift(&mut known[position].bandwidth, bandwidth, booked),
            None => known.push(detoured),
        }
        if !is_up {
            self.set_live(hop, bandwidth, booked);
        }
    }

    /// After `link` has left service or returned to it. Returns the links under its detours.
    pub(super) fn divert_detours(&mut self, link: LinkId) -> Vec<LinkId> {
        let is_up = self.is_up(link);
        self.count_all_plain(link, is_up);
        let Some(events) = &mut self.events else { return Vec::new() };
        let detours = events.detours[link].clone();
        for detoured in &detours {
            events.count_detours(detoured, !is_up, false);
            events.count_detours(detoured, is_up, true);
        }
        detours.iter().for_each(|it| self.set_live(&it.hop, it.bandwidth, !is_up));
        self.detour_links(link).collect()
    }

    fn set_live(&mut self, hop: &Hop, bandwidth: Bandwidth, is_live: bool) {
        let Some(events) = &mut self.events else { return };
        let lanes: Vec<_> = hop.detour_lanes(&events.substrate).into_iter().flatten().collect();
        shift(&mut events.all_live, bandwidth, is_live);
        for lane in &lanes {
            let Some(events) = &mut self.events else { return };
            let before = events.most_live(lane.link());
            shift(&mut events.live[lane.index()], bandwidth, is_live);
            let after = events.most_live(lane.link());
            self.change(lane.link(), |account| {
                account.diverted = account.diverted - before + after
            });
        }
        self.note_fall(bandwidth, lanes.len());
    }

    fn rivals<'a>(&self, events: &'a Events, claim: Claim) -> impl Iterator<Item = Rival<'a>> {
        // What a link that is out of service sends is counted as live already.
        let is_up = self.is_up(claim.protects);
        events.substrate.failures_of(claim.protects).filter_map(move |failure| {
            let (table, is_asked) = (events.shares.of(failure), claim.asked.includes(failure));
            let is_sending = is_up && claim.start.map(Failure::Switch) != Some(failure);
            (is_sending && (is_asked || table.is_guarded())).then_some(Rival {
                failure,
                table,
                is_asked,
            })
        })
    }

    /// Raises each link's load to that of the worst event that takes `failed`. Its `own` bypasses
    /// count no further down than those of the `others`.
    pub(super) fn add_events(
        &self,
        events: &Events,
        failed: LinkId,
        [own, others]: [Backing; 2],
        loads: &mut Loads,
    ) {
        let Loads { by_link, detoured, is_crowded, excused, .. } = loads;
        *is_crowded = true;
        let ends = events.substrate[failed].ends;
        excused.resize(events.live.len(), Bandwidth::ZERO);
        let is_excused = |it: &&Booking| own < it.bypass.backing && it.bypass.backing <= others;
        let mut excused_lanes = Vec::new();
        for Booking { bypass, bandwidth } in self.backup[failed].iter().filter(is_excused) {
            for lane in events.substrate.lanes(ends[0], bypass.path.iter().copied()) {
                excused[lane.index()] += *bandwidth;
                excused_lanes.push(lane);
            }
        }
        let has_relief = !excused_lanes.is_empty() || events.all_live > Bandwidth::ZERO;
        let claim =
            Claim { protects: failed, start: None, asked: Survives::default(), respects: others };
        for rival in self.rivals(events, claim) {
            let [forwards, backwards] = ends.map(|end| rival.failure != Failure::Switch(end));
            let relief = |lane: Lane| {
                let sent = [(forwards, lane), (backwards, lane.opposite())].into_iter();
                let excused = sent.filter(|it| it.0).map(|(_, lane)| excused[lane.index()]);
                excused.sum::<Bandwidth>() + events.idle(lane)
            };
            for (link, shares) in rival.table.iter() {
                let mut loads = shares.each_ref().map(|share| rival.load(share, others));
                if has_relief {
                    loads = Lane::both(link).map(|it| loads[it.index() % 2].less(relief(it)));
                }
                by_link[link] = by_link[link].max(loads[0]).max(loads[1]);
            }
        }
        excused_lanes.iter().for_each(|lane| excused[lane.index()] = Bandwidth::ZERO);
        detoured.extend(self.detour_links(failed));
    }

    /// The residuals for one detour, within the limit of a backing.
    pub(crate) fn against_events(&self, claim: Claim, limit: Backing) -> LaneRoom<'_> {
        let events = self.events.as_ref().expect("events are opened before a detour is sought");
        let mut rivals = SmallVec::new();
        self.rivals(events, claim).for_each(|rival| rivals.push(rival));
        LaneRoom { ledger: self, events, claim, limit, rivals }
    }
}

pub(crate) struct LaneRoom<'a> {
    ledger: &'a Ledger,
    events: &'a Events,
    claim: Claim,
    limit: Backing,
    rivals: SmallVec<[Rival<'a>; 4]>,
}

impl LaneRoom<'_> {
    /// What flows there now.
    fn live(&self, lane: Lane) -> Bandwidth {
        let diverted = self.ledger.accounts[lane.link()].diverted;
        if diverted == Bandwidth::ZERO { diverted } else { diverted - self.events.idle(lane) }
    }

    /// What each event would add.
    #[inline]
    fn loads(&self, lane: Lane) -> impl Iterator<Item = Bandwidth> {
        let load = move |it: &Rival| Some(it.load(it.table.get(lane)?, self.claim.respects));
        // Events of several links come last, and are the likeliest to be in the way.
        self.rivals.iter().rev().filter_map(load)
    }

    /// Whether a new detour may book `bandwidth`.
    #[inline(always)]
    pub(crate) fn fits(&self, lane: Lane, bandwidth: Bandwidth) -> bool {
        let link = lane.link();
        let taken = self.live(lane) + self.ledger.withheld(link, self.limit);
        let room = self.ledger.accounts[link].limit(self.limit).less(taken);
        link != self.claim.protects
            && bandwidth <= room
            && self.loads(lane).all(|load| load <= room - bandwidth)
    }

    /// Whether a lane that is booked is out of service, or overbooked even with `freed` freed.
    pub(crate) fn fails(&self, lane: Lane, freed: Bandwidth) -> bool {
        let limit = self.ledger.accounts[lane.link()].limit(self.limit);
        let load = self.live(lane) + self.loads(lane).max().unwrap_or_default();
        !self.ledger.is_up(lane.link()) || load > limit + freed
    }
}
