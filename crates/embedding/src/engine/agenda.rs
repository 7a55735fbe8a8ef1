//! What a change leaves to be done, in steps that each take one link or one virtual link.
//!
//! ```text
//! links that are out of service   their bypasses carry traffic, and change the others' room
//! virtual links that must move    the strongest claims first
//! links that all this reaches     once, however many moves reach them
//! ```
//!
//! The bookings add up between any two steps, but a bypass may not hold until its link's turn.

use std::cmp::Reverse;
use std::collections::{BTreeSet, BinaryHeap};

use super::Engine;
use super::reroute::Move;
use crate::{Backing, LinkId};

/// What to do about one link's bypasses.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Chore {
    /// Replace them if they no longer hold.
    Check,
    /// Share out again the room that they have.
    Repack,
    /// Both.
    Mend,
    /// Both, and look for those that are missing.
    Improve,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Chores {
    /// By link, as far as any has had one.
    by_link: Vec<Option<Chore>>,
    /// The links that have one.
    due: BinaryHeap<Reverse<LinkId>>,
    /// Links that bypasses have less room on, whatever their backing.
    pub narrowed: BTreeSet<LinkId>,
    /// Links that they have more room on, in any order.
    pub widened: Vec<LinkId>,
    /// Links with more room in the backup pool itself.
    pub repaid: BTreeSet<LinkId>,
    /// Links whose bypasses may have taken room from those of the links that fail with them.
    pub crowding: BTreeSet<LinkId>,
    /// Links where a hop that covers less than was asked may get more.
    pub turns: BTreeSet<LinkId>,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Agenda {
    /// Links that are out of service.
    live: BTreeSet<LinkId>,
    /// Those of them that have had their turn. They get another only if a bypass fails.
    improved: BTreeSet<LinkId>,
    pub chores: Chores,
    /// The virtual links that must move have yet to be listed.
    pub review: bool,
    /// The links that primaries are to leave even if a bypass carries them.
    pub vacating: BTreeSet<LinkId>,
    pub moves: BTreeSet<Move>,
    /// They are to be listed again after the chores, which can drop a bypass or make room.
    review_again: bool,
}

impl Chores {
    pub(super) fn add(&mut self, link: LinkId, chore: Chore) {
        if link.index() >= self.by_link.len() {
            self.by_link.resize(link.index() + 1, None);
        }
        match &mut self.by_link[link] {
            Some(known) if *known == chore => {}
            Some(known) => *known = chore.max(*known).max(Chore::Mend),
            none => {
                *none = Some(chore);
                self.due.push(Reverse(link));
            }
        }
    }

    /// In order of link.
    fn take(&mut self) -> Option<(LinkId, Chore)> {
        let Reverse(link) = self.due.pop()?;
        Some((link, self.by_link[link].take()?))
    }

    fn is_empty(&self) -> bool {
        self.due.is_empty() && self.turns.is_empty() && self.have_spread()
    }

    fn have_spread(&self) -> bool {
        let sets = [&self.narrowed, &self.repaid, &self.crowding];
        self.widened.is_empty() && sets.into_iter().all(BTreeSet::is_empty)
    }
}

impl Agenda {
    pub(super) fn is_empty(&self) -> bool {
        self.live.is_empty() && self.chores.is_empty() && !self.is_moving()
    }

    pub(super) fn is_moving(&self) -> bool {
        self.review || !self.moves.is_empty() || self.review_again
    }

    pub(super) fn note_out_of_service(&mut self, link: LinkId) {
        self.live.insert(link);
    }
}

impl Engine {
    #[doc(hidden)]
    pub fn settle(&mut self) {
        while self.step() {}
    }

    /// Returns whether there was anything to do.
    #[doc(hidden)]
    pub fn step(&mut self) -> bool {
        let agenda = &mut self.agenda;
        if let Some(link) = agenda.live.pop_first() {
            agenda.improved.insert(link);
            self.improve(link);
        } else if std::mem::take(&mut agenda.review) {
            agenda.review_again |= !agenda.chores.is_empty();
            self.list_moves();
        } else if let Some(next) = agenda.moves.pop_first() {
            self.make_move(next);
            self.agenda.review_again |= !self.agenda.chores.is_empty();
        } else if let Some(link) = agenda.chores.turns.pop_first() {
            self.give_turns(link);
        } else if !agenda.chores.have_spread() {
            self.spread();
        } else if let Some((link, chore)) = agenda.chores.take() {
            self.carry_out(link, chore);
        } else if std::mem::take(&mut agenda.review_again) {
            agenda.improved.clear();
            agenda.review = true;
        } else {
            return false;
        }
        if self.agenda.is_empty() {
            self.agenda.improved.clear();
            self.roster.newcomer = None;
        }
        true
    }

    fn carry_out(&mut self, link: LinkId, chore: Chore) {
        match chore {
            _ if !self.router.ledger().is_up(link) => self.check_live(link, chore),
            Chore::Check => self.check_bypasses(link),
            Chore::Repack if self.router.is_elastic() && !self.lacking_firm.contains(&link) => {
                self.repack(link);
            }
            Chore::Mend => {
                self.give_turns(link);
                self.mend(link);
            }
            Chore::Repack | Chore::Improve => self.improve(link),
        }
    }

    fn check_live(&mut self, link: LinkId, chore: Chore) {
        if (chore != Chore::Check && !self.agenda.improved.contains(&link)) || self.fails(link) {
            self.agenda.live.insert(link);
        }
    }

    /// Turns changes of room into chores for the links that they reach.
    fn spread(&mut self) {
        let (ledger, chores) = (self.router.ledger(), &mut self.agenda.chores);
        let [narrowed, repaid] = [&mut chores.narrowed, &mut chores.repaid].map(std::mem::take);
        let mut widened = std::mem::take(&mut chores.widened);
        for link in std::mem::take(&mut chores.crowding) {
            let companions = ledger.companions(link);
            let is_overbooked = |level| ledger.is_overbooked(link, level, &mut self.loads);
            if !companions.is_empty()
                && [Backing::Pooled, Backing::Borrowed].into_iter().any(is_overbooked)
            {
                companions.into_iter().for_each(|other| chores.add(other, Chore::Check));
            }
        }
        if !narrowed.is_empty() {
            ledger
                .protected_over(&narrowed)
                .into_iter()
                .for_each(|link| chores.add(link, Chore::Check));
        }
        if !repaid.is_empty() {
            let borrowers = repaid.iter().flat_map(|&link| ledger.borrowers(link));
            borrowers.chain(&self.lacking_firm).for_each(|&link| chores.add(link, Chore::Repack));
            self.wanting.keys().for_each(|&link| chores.add(link, Chore::Improve));
            widened.extend(repaid);
        }
        widened.sort_unstable();
        for (&link, obstacles) in self.exposed.iter().filter(|_| !widened.is_empty()) {
            if obstacles.is_empty() || obstacles.iter().any(|it| widened.binary_search(it).is_ok())
            {
                chores.add(link, Chore::Repack);
            }
        }
    }
}
