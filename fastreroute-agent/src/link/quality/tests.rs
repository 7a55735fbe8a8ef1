//! Runs the two ends of a link against each other, in simulated time.

use super::*;

const TICK_MS: u32 = 250;

/// What one tick's frames from the first end add to the second end's count, and their reports.
type Arrivals = (u32, Vec<Report>);

/// A link that carries `per_second` frames from its first end to its second, and none back.
struct Cable {
    ends: [Quality; 2],
    counts: [Counts; 2],
    basis: Basis,
    per_second: u32,
    /// The share of the frames from the first end that are lost.
    loss: f64,
    /// The share of the traffic that the second end's interface does not count, though it arrives.
    uncounted: f64,
    /// The frames that are on their way whenever a counter is read.
    in_flight: u32,
    /// The ticks for which the first end's frames wait in its queue, and those that wait now.
    queue_ticks: usize,
    queue: VecDeque<Arrivals>,
    queue_drops: u32,
    /// How far the second end's clock is ahead, in microseconds.
    clock_offset: u32,
    now: Instant,
    ticks: u32,
    random: fastrand::Rng,
}

impl Cable {
    fn new(basis: Basis, per_second: u32, seed: u64) -> Self {
        let mut cable = Self {
            ends: Default::default(),
            // The counts are about to wrap around.
            counts: [Counts { sent: u32::MAX - 9000, received: u32::MAX - 3000 }; 2],
            basis,
            per_second,
            loss: 0.0,
            uncounted: 0.0,
            in_flight: 0,
            queue_ticks: 0,
            queue: VecDeque::new(),
            queue_drops: 0,
            clock_offset: 0,
            now: Instant::now(),
            ticks: 0,
            random: fastrand::Rng::with_seed(seed),
        };
        cable.run(20);
        cable
    }

    fn reading(&self, end: usize) -> Reading {
        let counts = Some(self.counts[end]);
        Reading {
            frames: counts.filter(|_| self.basis == Basis::Frames),
            interface: counts.filter(|_| self.basis != Basis::None),
            queue_drops: self.queue_drops,
        }
    }

    /// Counts a frame that one end sends, and returns whether it arrives.
    fn carry(&mut self, from: usize, is_counted: bool) -> bool {
        let arrives = from == 1 || self.random.f64() >= self.loss;
        let [sent, received] = [is_counted, is_counted && arrives].map(u32::from);
        self.counts[from].sent = self.counts[from].sent.wrapping_add(sent);
        self.counts[1 - from].received = self.counts[1 - from].received.wrapping_add(received);
        arrives
    }

    /// Holds back what has just arrived from the first end, and lets through what has waited enough.
    fn pass_queue(&mut self, received_before: u32, reports: Vec<Report>) -> Vec<Report> {
        self.queue.push_front((self.counts[1].received.wrapping_sub(received_before), reports));
        let is_due = self.queue.len() > self.queue_ticks;
        let (frames, reports) = self.queue.pop_back_if(|_| is_due).unwrap_or_default();
        self.counts[1].received = received_before.wrapping_add(frames);
        reports
    }

    fn tick(&mut self) {
        self.ticks += 1;
        self.now += Duration::from_millis(TICK_MS.into());
        let received_before = self.counts[1].received;
        for _ in 0..self.per_second * TICK_MS / 1000 {
            self.carry(0, true);
            let is_missed = self.random.f64() < self.uncounted;
            self.counts[1].received = self.counts[1].received.wrapping_sub(is_missed.into());
        }
        for (from, delay_micros) in [(0, 3000), (1, 1000)] {
            let clocks =
                [0, self.clock_offset].map(|it| it.wrapping_add(self.ticks * TICK_MS * 1000));
            let (reading, end) = (self.reading(from), v1::LinkEnd::default());
            let is_routine = self.ticks.is_multiple_of(4);
            let mut reports = self.ends[from].next_batch(reading, &end, is_routine, clocks[from]);
            reports.retain(|_| self.carry(from, self.basis == Basis::Interface));
            if from == 0 {
                reports = self.pass_queue(received_before, reports);
            }
            for report in reports {
                let report = Report::parse(&report.payload()).unwrap();
                let clock = clocks[1 - from].wrapping_add(delay_micros);
                self.ends[1 - from].on_report(report, self.now, clock);
            }
            (0..self.random.u32(..=self.in_flight)).for_each(|_| _ = self.carry(0, true));
            if self.ends[1 - from].needs_reading() {
                let reading = self.reading(1 - from);
                self.ends[1 - from].after_report(reading, LossThresholds::DEFAULT);
            }
        }
    }

    /// Runs for some seconds, and returns the worst grade that either end had meanwhile.
    fn run(&mut self, seconds: u32) -> Grade {
        let grades = (0..seconds * 1000 / TICK_MS).map(|_| {
            self.tick();
            self.ends[0].grade().max(self.ends[1].grade())
        });
        grades.max().unwrap()
    }

    /// Returns the seconds until both ends have this grade.
    fn seconds_until(&mut self, grade: Grade) -> f64 {
        let ticks = (1..4000).find(|_| {
            self.tick();
            self.ends.iter().all(|end| end.grade() == grade)
        });
        f64::from(ticks.unwrap() * TICK_MS) / 1000.0
    }

    fn measured(&self, end: usize) -> v1::Quality {
        self.ends[end].incoming(self.now).unwrap()
    }
}

fn busy_cables() -> impl Iterator<Item = Cable> {
    [Basis::Frames, Basis::Interface]
        .into_iter()
        .flat_map(|basis| (0..5).map(move |seed| Cable::new(basis, 1000, seed)))
}

#[test]
fn both_ends_find_heavy_loss_within_two_seconds_and_light_loss_within_ten() {
    for (loss, grade, limit) in [(0.2, Grade::Heavy, 1.75), (0.01, Grade::Light, 10.0)] {
        for mut cable in busy_cables() {
            cable.loss = loss;
            let seconds = cable.seconds_until(grade);
            assert!(seconds <= limit, "{seconds} s at {loss}, by {:?}", cable.basis);
            assert_eq!(cable.run(30), grade);
            let [first, second] = cable.ends.each_ref().map(|end| end.degradation().unwrap());
            assert_eq!((first.outgoing_loss, first.incoming_loss), (second.incoming_loss, 0.0));
            assert!((loss / 2.0..2.0 * loss).contains(&first.outgoing_loss), "{first:?}");
        }
    }
}

#[test]
fn one_frame_in_a_thousand_is_reported_within_a_minute_and_degrades_nothing() {
    for mut cable in busy_cables() {
        cable.loss = 0.001;
        assert_eq!(cable.run(55), Grade::Clean);
        assert!((0.0005..0.002).contains(&cable.measured(1).loss), "{:?}", cable.measured(1));
        assert_eq!(cable.measured(0).loss, 0.0);
    }
}

#[test]
fn a_long_queue_neither_looks_like_loss_nor_hides_it() {
    for mut cable in busy_cables() {
        cable.queue_ticks = 4;
        assert_eq!(cable.run(20), Grade::Clean);
        cable.loss = 0.2;
        cable.run(10);
        for _ in 0..20 {
            cable.run(1);
            assert!((0.1..0.4).contains(&cable.measured(1).loss), "{:?}", cable.measured(1));
        }
    }
}

#[test]
fn the_figures_show_a_repair_long_before_the_link_returns() {
    for mut cable in busy_cables() {
        cable.loss = 0.4;
        cable.run(10);
        (cable.loss, cable.per_second) = (0.0, 0);
        cable.run(10);
        assert_eq!(cable.measured(1).loss, 0.0);
        let expected = v1::Degradation { heavy: true, outgoing_loss: 0.0, incoming_loss: 0.0 };
        assert_eq!(cable.ends[0].degradation(), Some(expected));
    }
}

#[test]
fn synthetic_frames_find_the_loss_of_an_idle_link_and_of_one_with_no_counters() {
    for basis in [Basis::Frames, Basis::Interface, Basis::None] {
        let mut cable = Cable::new(basis, 0, 1);
        cable.loss = 0.2;
        assert!(cable.seconds_until(Grade::Heavy) <= 20.0, "by {basis:?}");
    }
}

#[test]
fn late_readings_and_frames_that_an_interface_does_not_count_are_not_loss() {
    for mut cable in busy_cables() {
        cable.in_flight = 300;
        cable.uncounted = if cable.basis == Basis::Interface { 0.3 } else { 0.0 };
        assert_eq!(cable.run(30), Grade::Clean);
        assert_eq!(cable.measured(1).loss, 0.0);
    }
}

#[test]
fn one_brief_outage_and_drops_in_the_switch_itself_degrade_nothing() {
    for mut cable in busy_cables() {
        cable.loss = 1.0;
        cable.run(1);
        cable.loss = 0.0;
        assert_eq!(cable.run(40), Grade::Clean);
        cable.loss = 0.3;
        for _ in 0..40 {
            cable.queue_drops += 1;
            cable.tick();
        }
        cable.loss = 0.0;
        cable.queue_drops += 1;
        assert_eq!(cable.run(5), Grade::Clean);
        assert_eq!(cable.measured(1).loss, 0.0);
    }
}

#[test]
fn cuts_that_bfd_finds_are_not_loss_but_loss_that_makes_bfd_fail_is() {
    let fail = |cable: &mut Cable| {
        cable.tick();
        cable.ends.iter_mut().for_each(|end| end.note_fault(cable.now));
    };
    for mut cable in busy_cables() {
        for _ in 0..10 {
            cable.loss = 1.0;
            fail(&mut cable);
            cable.loss = 0.0;
            assert_eq!(cable.run(1), Grade::Clean);
        }
        cable.run(20);
        cable.loss = 0.2;
        (0..16).for_each(|_| fail(&mut cable));
        assert_eq!(cable.ends[0].grade(), Grade::Heavy);
    }
}

#[test]
fn a_link_that_traffic_has_left_returns_only_once_it_is_clean_and_later_each_time() {
    let mut cable = Cable::new(Basis::Frames, 1000, 1);
    cable.loss = 0.01;
    cable.seconds_until(Grade::Light);
    cable.per_second = 0;
    for _ in 0..300 {
        cable.run(1);
        assert_eq!(cable.ends[0].grade(), Grade::Light);
    }
    let waits = [(); 3].map(|()| {
        cable.loss = 0.2;
        cable.seconds_until(Grade::Heavy);
        cable.loss = 0.0;
        cable.seconds_until(Grade::Clean)
    });
    assert!(waits[0] >= 25.0 && waits.is_sorted_by(|a, b| a + 5.0 < *b), "{waits:?}");
}

#[test]
fn heavy_loss_that_falls_under_the_light_threshold_is_no_longer_heavy() {
    let mut cable = Cable::new(Basis::Frames, 1000, 1);
    cable.loss = 0.2;
    cable.seconds_until(Grade::Heavy);
    cable.loss = 0.02;
    cable.run(100);
    assert_eq!(cable.ends[0].grade(), Grade::Heavy);
    cable.loss = 0.001;
    assert!(cable.seconds_until(Grade::Light) < 120.0);
}

#[test]
fn an_agent_that_restarts_learns_the_verdict_from_the_far_end() {
    for restarted in 0..2 {
        let mut cable = Cable::new(Basis::Frames, 1000, 1);
        cable.loss = 0.2;
        cable.seconds_until(Grade::Heavy);
        (cable.loss, cable.per_second, cable.ends[restarted]) = (0.0, 0, Quality::default());
        cable.run(5);
        assert_eq!(cable.ends.each_ref().map(Quality::grade), [Grade::Heavy; 2]);
    }
}

#[test]
fn each_direction_has_its_own_delay_unless_the_clocks_disagree() {
    for (clock_offset, expected) in [(0, [1000, 3000]), (7_000_000, [2000, 2000])] {
        let mut cable = Cable::new(Basis::Frames, 0, 1);
        cable.clock_offset = clock_offset;
        cable.run(20);
        assert_eq!([0, 1].map(|end| cable.measured(end).delay_micros.unwrap()), expected);
    }
}
