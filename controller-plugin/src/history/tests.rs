//! Tests of the reports, on transitions that are written out by hand.

use std::ops::Range;

use sidestep_proto::v1;
use sidestep_store::history::State::{self, Down, Ended, OnBypass, Protected, Unprotected};
use sidestep_store::history::{Batch, Counts, IngressCounters, Observed, Sample, Transition};

use super::SECOND;
use super::report::{Recorded, availability};
use super::samples::{Ingress, Sampler, thinned, within};

fn at(time: u64, state: State) -> Recorded {
    let cause = if state == Down { format!("cause {time}") } else { String::new() };
    let transition = Transition { state: state.into(), cause, ..Transition::default() };
    Recorded { time, tenant: String::new(), transition }
}

fn created(time: u64, state: State) -> Recorded {
    let mut recorded = at(time, state);
    recorded.transition.is_new = true;
    recorded
}

fn backdated(by: u64, mut recorded: Recorded) -> Recorded {
    recorded.transition.backdated_by = by;
    recorded
}

/// Returns terms that each begin with a snapshot.
fn terms(all: &[(u64, u64)]) -> Vec<Observed> {
    all.iter().map(|&(since, until)| Observed { since, until, snapshot: since }).collect()
}

/// Returns the times up, down and unknown.
fn times(report: &v1::Availability) -> [u64; 3] {
    [report.up_micros, report.down_micros, report.unknown_micros]
}

fn outages(report: &v1::Availability) -> Vec<(Range<u64>, &str)> {
    let times = |it: v1::Period| it.since_unix_micros..it.until_unix_micros;
    report.outages.iter().map(|it| (times(it.period.unwrap()), &*it.cause)).collect()
}

#[test]
fn time_between_terms_is_unknown_and_splits_an_outage() {
    let transitions =
        [created(10, Protected), at(20, OnBypass), at(30, Down), at(60, Down), at(70, Unprotected)];
    let [report] = &availability(&transitions, &terms(&[(0, 40), (60, 90)]), &(0..100))[..] else {
        panic!("there is one tenant");
    };
    assert_eq!(times(report), [40, 20, 30]);
    assert_eq!((report.on_bypass_micros, report.unprotected_micros), (10, 20));
    assert_eq!(outages(report), [(30..40, "cause 30"), (60..70, "cause 60")]);
    assert_eq!(report.availability, Some(40.0 / 60.0));
}

#[test]
fn a_backdated_state_overrides_those_before_it_but_not_the_network_s_creation() {
    let observed = terms(&[(0, 100)]);
    let transitions = [
        created(10, Protected),
        at(28, Unprotected),
        backdated(5, at(30, Down)),
        backdated(1, at(30, Protected)),
        backdated(2, at(31, Down)),
        backdated(6, at(50, Protected)),
    ];
    let report = &availability(&transitions, &observed, &(0..100))[0];
    assert_eq!(outages(report), [(25..44, "cause 30; cause 31")]);
    assert_eq!(times(&availability(&transitions, &observed, &(0..27))[0]), [15, 2, 0]);
    let transitions = [created(10, Protected), backdated(9, at(12, Down))];
    assert_eq!(times(&availability(&transitions, &observed, &(0..20))[0]), [0, 10, 0]);
}

#[test]
fn a_network_is_unknown_before_its_history_and_ends_at_a_snapshot_that_lacks_it() {
    let observed = terms(&[(10, 40), (50, 100)]);
    assert_eq!(times(&availability(&[at(10, Protected)], &observed, &(0..100))[0]), [30, 0, 20]);
    assert!(availability(&[at(10, Protected)], &observed, &(60..100)).is_empty());
    assert_eq!(availability(&[at(10, Protected)], &observed, &(0..5))[0].availability, None);
}

#[test]
fn each_tenant_of_a_name_gets_only_its_own_time() {
    let of = |tenant: &str, recorded| Recorded { tenant: tenant.into(), ..recorded };
    let transitions =
        [of("x", created(10, Down)), of("x", at(20, Ended)), of("y", created(20, Protected))];
    let reports = availability(&transitions, &terms(&[(0, 50)]), &(0..50));
    let found: Vec<_> = reports.iter().map(|it| (&*it.tenant, times(it))).collect();
    assert_eq!(found, [("x", [0, 10, 0]), ("y", [30, 0, 0])]);
}

#[test]
fn samples_add_up_to_the_counters_and_weigh_the_loss_by_the_frames() {
    let (mut sampler, mut batch) = (Sampler::default(), Batch::default());
    for step in 1..=100 {
        let total = Counts { frames: 10 * step, bytes: 1000 * step, policed_frames: step };
        let counters = IngressCounters { total, end: 1, ..IngressCounters::default() };
        let ingress =
            Ingress { counters, loss: (step > 50).then_some(0.1), predates_history: false };
        let period = (step - 1) * 10 * SECOND..step * 10 * SECOND;
        sampler.add(("n", None), vec![ingress], period, &mut batch);
    }
    sampler.remove("n", &mut batch);
    let decode = |body: &[u8]| prost::Message::decode(body).unwrap();
    let samples: Vec<Sample> = batch.entries.iter().map(|entry| decode(&entry.body)).collect();
    assert_eq!(Vec::from_iter(samples.iter().map(|it| it.frames)), [300, 300, 300, 100]);
    assert_eq!(within(samples[0], &(0..30 * SECOND)).unwrap().reverse_bytes, 3000);
    let [all] = thinned(samples, &(0..1000 * SECOND), 1)[..] else { panic!("one is left") };
    assert_eq!((all.reverse_bytes, all.policed_frames, all.lost_frames), (100_000, 100, 50.0));
    assert_eq!(batch.counters["n"], None);
}
