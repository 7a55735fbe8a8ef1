//! Verifies one link with hellos: where it leads, and the largest frame that crosses it both ways.
//!
//! A hello goes out each second, and the far switch loops it back. A hello that does not confirm
//! the present verdict starts a series of quicker rounds, in several sizes, and only a whole series
//! can make the verdict worse. Rounds are counted, not timed, so a stall of this machine is not
//! taken for a fault.
//!
//! A full queue drops large frames and lets small ones through, just as a small MTU does. So an MTU
//! below the port's has to be confirmed by trials. Each sends a hello one byte larger than the
//! largest that has come back, and right behind it two of that largest size. A queue with room for
//! those two had room for the first, so only an MTU drops the first and passes both, time after
//! time.

use sidestep_proto::v1::{self, Cabling};

use crate::dataplane::wire_format::{Hello, MPLS_OVERHEAD, VXLAN_OVERHEAD};

/// The number of rounds in a series.
const SERIES: u32 = 8;
/// How many trials confirm an MTU, if no larger hello comes back meanwhile. At the worst rate of
/// random loss, a trial passes by chance about one time in five.
const TRIALS: u8 = 7;
/// The largest MTU that is tried, unless tenants need more. One series can search this range.
const JUMBO_MTU: u32 = 16_000;

/// What the controller and the data plane say about a link.
#[derive(Clone, Copy)]
pub(crate) struct Expected {
    pub far_stamp: u32,
    pub port_mtu: Option<u32>,
    pub tenant_mtu: u32,
}

impl Expected {
    /// Returns the MTU that the link needs for MPLS, which has the smaller overhead of the two
    /// formats.
    fn needed(self) -> u32 {
        self.tenant_mtu + MPLS_OVERHEAD
    }

    fn ceiling(self) -> u32 {
        self.port_mtu.unwrap_or(u32::MAX).min(JUMBO_MTU.max(self.tenant_mtu + VXLAN_OVERHEAD))
    }
}

/// The search for the MTU, which goes on from one series to the next until it is confirmed.
#[derive(Clone, Copy, Default)]
struct Search {
    rounds: u32,
    /// The size on trial, which is the largest that has come back lately.
    candidate: u32,
    /// How many hellos of that size have come back in this round.
    echoes: u8,
    trials_passed: u8,
    series: Series,
}

impl Search {
    fn set_candidate(&mut self, candidate: u32) {
        *self = Self { candidate, echoes: 0, trials_passed: 0, ..*self };
    }
}

/// What has come in since a series began.
#[derive(Clone, Copy, Default)]
struct Series {
    /// The size of the largest hello that has come back from the right port.
    largest: u32,
    /// The stamp of a wrong port that has answered, or 0.
    wrong_stamp: u32,
    far_end_heard: bool,
}

#[derive(Default)]
pub(crate) struct Adjacency {
    verdict: Option<Cabling>,
    found_stamp: u32,
    mtu: u32,
    /// Whether the measured MTU is below the largest size that is tried, or the port's own MTU is
    /// unknown.
    narrowed: bool,
    /// Whether the controller says that the far switch loops hellos back.
    far_end_echoes: bool,
    /// Whether the port has been dead since the last hello, so that it may lead elsewhere now.
    needs_recheck: bool,
    search: Search,
}

impl Adjacency {
    pub(crate) fn set_far_end_echoes(&mut self, echoes: bool) {
        if self.far_end_echoes && !echoes {
            *self = Self::default();
        }
        self.far_end_echoes = echoes;
    }

    pub(crate) fn note_port_dead(&mut self) {
        self.needs_recheck = self.far_end_echoes;
        self.search = Search::default();
    }

    /// Hellos go on while BFD is down, as they may show why. The link then waits for one to come
    /// back.
    pub(crate) fn note_bfd_down(&mut self) {
        self.needs_recheck = self.far_end_echoes;
    }

    pub(crate) fn far_end_echoes(&self) -> bool {
        self.far_end_echoes
    }

    pub(crate) fn is_verified(&self) -> bool {
        self.verdict == Some(Cabling::Verified)
    }

    /// Returns whether no hello of any size comes back from the right port.
    pub(crate) fn is_cut(&self) -> bool {
        matches!(self.verdict, Some(Cabling::Miscabled | Cabling::OneWay | Cabling::Silent))
    }

    /// Returns whether hellos are going out, and have yet to show anything.
    pub(crate) fn is_undecided(&self) -> bool {
        self.far_end_echoes && self.verdict.is_none()
    }

    /// Returns whether the next round is due at the next tick, and not only after a second.
    pub(crate) fn needs_quick_rounds(&self) -> bool {
        self.search.rounds > 0 || self.needs_recheck || self.is_undecided()
    }

    /// Returns why the link must not be used, if so.
    pub(crate) fn fault(&self) -> Option<&'static str> {
        match self.verdict {
            Some(Cabling::Miscabled) => Some("miscabled"),
            Some(Cabling::OneWay) => Some("frames cross one way only"),
            Some(Cabling::Silent) => Some("no hello comes back"),
            Some(Cabling::TooSmall) => Some("MTU too small"),
            _ => self.needs_recheck.then_some("no hello has come back yet"),
        }
    }

    /// Checks the port's own MTU, which takes no hello.
    pub(crate) fn check_port(&mut self, expected: Expected) {
        match expected.port_mtu.filter(|&mtu| mtu < expected.needed()) {
            Some(mtu) => self.decide(Some(Cabling::TooSmall), 0, mtu, expected),
            None if !self.far_end_echoes => self.decide(None, 0, 0, expected),
            None => {}
        }
    }

    /// Ends the last round, and returns the sizes of the hellos to send now, in order.
    pub(crate) fn next_round(&mut self, expected: Expected) -> Vec<u32> {
        let ceiling = expected.ceiling();
        if !self.far_end_echoes || ceiling < expected.needed() {
            return Vec::new();
        }
        if self.search.rounds == 0 {
            self.search = Search::default();
        } else {
            self.end_round(expected);
            if self.search.rounds == 0 {
                return Vec::new();
            }
        }
        self.search.rounds += 1;
        let mut sizes = match self.search.rounds {
            1 if self.narrowed => vec![self.mtu + 1, self.mtu],
            1 => vec![ceiling],
            _ => self.sizes_to_search(expected),
        };
        sizes.iter_mut().for_each(|size| *size = ceiling.min(*size));
        sizes
    }

    /// Returns the sizes for one round of the search: a trial of the candidate, and three larger
    /// sizes whose spacing shrinks to a quarter with each round of a series.
    fn sizes_to_search(&self, expected: Expected) -> Vec<u32> {
        let (ceiling, floor) = (expected.ceiling(), self.search.candidate.max(Hello::LEAST_MTU));
        let step = ceiling.div_ceil(1 << (2 * ((self.search.rounds - 1) % SERIES)));
        let mut others = Vec::from([1, 2, 3].map(|steps| floor + steps * step));
        // These are the likeliest answers.
        others.extend([self.mtu, expected.needed(), expected.tenant_mtu + VXLAN_OVERHEAD]);
        others.retain(|size| (floor + 2..ceiling).contains(size));
        others.sort_unstable();
        others.dedup();
        // The smallest hello shows that a congested link is alive. It goes first, because Open
        // vSwitch's userspace datapath drops the rest of a batch once its port's queue has refused
        // one frame.
        [Hello::LEAST_MTU, ceiling, floor + 1, floor, floor].into_iter().chain(others).collect()
    }

    pub(crate) fn on_far_end_hello(&mut self) {
        self.search.series.far_end_heard = true;
    }

    pub(crate) fn on_echo(&mut self, stamp: u32, mtu: u32, expected: Expected) {
        if stamp != expected.far_stamp {
            self.search.series.wrong_stamp = stamp;
            return;
        }
        let search = &mut self.search;
        search.series.largest = search.series.largest.max(mtu);
        if mtu >= expected.ceiling() {
            self.take_mtu(mtu, expected);
        } else if mtu > search.candidate {
            search.set_candidate(mtu);
        } else if mtu == search.candidate {
            search.echoes = search.echoes.saturating_add(1);
        }
    }

    /// Ends the search if the hellos so far allow a verdict.
    fn end_round(&mut self, expected: Expected) {
        let search = &mut self.search;
        // The smallest hello, which leads each round, is no part of a trial.
        let wanted = if search.candidate == Hello::LEAST_MTU { 3 } else { 2 };
        search.trials_passed += u8::from(std::mem::take(&mut search.echoes) >= wanted);
        let Search { rounds, candidate, trials_passed, .. } = *search;
        let is_measured = self.found_stamp == expected.far_stamp && self.mtu > 0;
        if trials_passed == TRIALS || is_measured && self.narrowed && candidate == self.mtu {
            return self.take_mtu(candidate, expected);
        }
        if !rounds.is_multiple_of(SERIES) {
            return;
        }
        let Series { largest, wrong_stamp, far_end_heard } = std::mem::take(&mut search.series);
        match largest {
            0 if wrong_stamp != 0 => {
                self.decide(Some(Cabling::Miscabled), wrong_stamp, 0, expected)
            }
            0 if far_end_heard => self.decide(Some(Cabling::OneWay), 0, 0, expected),
            0 => self.decide(Some(Cabling::Silent), 0, 0, expected),
            _ if largest < candidate => search.set_candidate(largest),
            _ => {}
        }
        // Two series confirm any MTU, unless frames are being lost for another reason.
        if largest > 0 && rounds >= 2 * SERIES {
            self.needs_recheck = false;
            if !is_measured || largest > self.mtu {
                self.leave_unmeasured(largest, expected);
            }
        }
    }

    /// Gives a verdict on a link that leads to the right port, and whose MTU is only known to be at
    /// least `largest`.
    fn leave_unmeasured(&mut self, largest: u32, expected: Expected) {
        let is_enough = largest >= expected.needed();
        let verdict = if is_enough { Cabling::Verified } else { Cabling::Unverified };
        let search = self.search;
        self.decide(Some(verdict), expected.far_stamp, 0, expected);
        self.search = search;
    }

    fn take_mtu(&mut self, mtu: u32, expected: Expected) {
        let verdict = if mtu < expected.needed() { Cabling::TooSmall } else { Cabling::Verified };
        self.decide(Some(verdict), expected.far_stamp, mtu, expected);
    }

    fn decide(&mut self, verdict: Option<Cabling>, found_stamp: u32, mtu: u32, expected: Expected) {
        let narrowed = mtu > 0 && (mtu < expected.ceiling() || expected.port_mtu.is_none());
        let far_end_echoes = self.far_end_echoes;
        *self = Self { verdict, found_stamp, mtu, narrowed, far_end_echoes, ..Self::default() };
    }

    pub(crate) fn report(&self, link: &str, port_fault: Option<&str>) -> v1::Cable {
        v1::Cable {
            link: link.to_owned(),
            cabling: self.verdict.unwrap_or(Cabling::Unverified).into(),
            found_stamp: self.found_stamp,
            mtu: self.mtu,
            narrowed: self.narrowed,
            port_fault: port_fault.unwrap_or_default().to_owned(),
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EXPECTED: Expected = Expected { far_stamp: 7, port_mtu: Some(9000), tenant_mtu: 1500 };

    fn adjacency() -> Adjacency {
        let mut adjacency = Adjacency::default();
        adjacency.set_far_end_echoes(true);
        adjacency
    }

    /// Runs one round over a link that returns, with this stamp, the hellos that `passes` lets
    /// through.
    fn round(
        adjacency: &mut Adjacency,
        stamp: u32,
        passes: impl FnMut(&u32) -> bool,
    ) -> (Cabling, u32) {
        for size in adjacency.next_round(EXPECTED).into_iter().filter(passes) {
            adjacency.on_echo(stamp, size, EXPECTED);
        }
        let report = adjacency.report("l", None);
        (report.cabling(), report.mtu)
    }

    /// Runs rounds over a link that returns frames up to `limit`.
    fn run(adjacency: &mut Adjacency, rounds: u32, stamp: u32, limit: u32) -> (Cabling, u32) {
        (0..rounds).map(|_| round(adjacency, stamp, |&size| size <= limit)).last().unwrap()
    }

    #[test]
    fn two_series_find_any_mtu_exactly() {
        for limit in Hello::LEAST_MTU..=9000 {
            let verdict = if limit < 1522 { Cabling::TooSmall } else { Cabling::Verified };
            assert_eq!(run(&mut adjacency(), 2 * SERIES, 7, limit), (verdict, limit));
        }
    }

    #[test]
    fn only_a_whole_series_makes_a_verdict_worse_and_one_round_mends_it() {
        for (stamp, limit, verdict) in
            [(7, 0, Cabling::Silent), (8, 9000, Cabling::Miscabled), (7, 1500, Cabling::TooSmall)]
        {
            let mut adjacency = adjacency();
            assert_eq!(run(&mut adjacency, 1, 7, 9000), (Cabling::Verified, 9000));
            assert_eq!(run(&mut adjacency, SERIES, stamp, limit), (Cabling::Verified, 9000));
            let more = if verdict == Cabling::TooSmall { SERIES } else { 1 };
            assert_eq!(run(&mut adjacency, more, stamp, limit).0, verdict);
            assert_eq!(run(&mut adjacency, 2, 7, 9000), (Cabling::Verified, 9000));
        }
    }

    #[test]
    fn a_full_queue_is_never_taken_for_a_small_mtu() {
        let mut random = fastrand::Rng::with_seed(1);
        // Each round finds this much room in the queue, and never enough for the largest hello.
        for rooms in [136..137, 300..301, 1443..1444, 140..1500, 1000..8000] {
            for is_measured in [false, true] {
                let mut adjacency = adjacency();
                if is_measured {
                    run(&mut adjacency, 1, 7, 9000);
                }
                for _ in 0..10_000 {
                    let mut room = random.u32(rooms.clone());
                    let fits =
                        |size: &u32| room.checked_sub(*size).map(|left| room = left).is_some();
                    let (_, mtu) = round(&mut adjacency, 7, fits);
                    assert_eq!(
                        (adjacency.fault(), adjacency.narrowed),
                        (None, false),
                        "{rooms:?}: {mtu}"
                    );
                }
                assert!(!adjacency.is_undecided());
            }
        }
    }

    #[test]
    fn a_link_stays_up_if_each_hello_that_is_dropped_takes_the_rest_of_its_round_with_it() {
        let mut adjacency = adjacency();
        run(&mut adjacency, 1, 7, 9000);
        for _ in 0..10 * SERIES {
            let mut is_open = true;
            let passes = |&size: &u32| {
                is_open &= size <= 300;
                is_open
            };
            assert_eq!(round(&mut adjacency, 7, passes), (Cabling::Verified, 9000));
        }
    }

    #[test]
    fn random_loss_neither_makes_up_a_small_mtu_nor_hides_one() {
        let mut random = fastrand::Rng::with_seed(1);
        for loss in [0.01, 0.2, 0.4] {
            for limit in [9000, 1537, 1111] {
                let (mut adjacency, mut found) = (adjacency(), 0);
                for _ in 0..5000 {
                    found =
                        round(&mut adjacency, 7, |&size| size <= limit && random.f32() > loss).1;
                    assert!(
                        [0, limit].contains(&found),
                        "{found} for {limit}, at a loss of {loss}"
                    );
                }
                assert_eq!(found, limit, "at a loss of {loss}");
            }
        }
    }

    #[test]
    fn a_link_whose_port_was_dead_is_not_used_until_a_hello_is_back() {
        let mut adjacency = adjacency();
        run(&mut adjacency, 1, 7, 9000);
        adjacency.note_port_dead();
        assert!(adjacency.fault().is_some());
        run(&mut adjacency, 1, 7, 9000);
        assert_eq!(adjacency.fault(), None);
    }
}
