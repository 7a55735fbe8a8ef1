//! Injects faults of every kind, alone and in pairs, and checks each status against real packets.

use std::time::{Duration, Instant, SystemTime};

use nix::sys::signal::Signal;
use sidestep_lab::{Circuit, Cut, Daemon};
use sidestep_proto::v1::{self, Status};

use crate::harness::frames::*;
use crate::harness::*;

/// The time within which the manual says that a fault is noticed.
const NOTICED_WITHIN: Duration = Duration::from_secs(10);
/// The time that a probe's result may take to reach the controller. The controller dates a result
/// on arrival, so one that is slightly newer than a fault may come from before it.
const PROOF_IN_TRANSIT: Duration = Duration::from_secs(1);
const KINDS: usize = 16;
const PAIRS: usize = 8;
const SWITCHES: [&str; 4] = ["a", "b", "c", "d"];

struct Trial<'a> {
    bed: &'a Testbed,
    networks: Vec<(&'static str, Circuit)>,
    random: fastrand::Rng,
    cuts: usize,
}

/// `SIDESTEP_SEED` gives another schedule.
#[test]
#[ignore = "needs root and Open vSwitch"]
pub(crate) fn no_status_is_better_than_the_truth_whatever_is_broken() {
    let bed = Testbed::up(MESH, hold_for(500));
    let circuits = [
        ("gold", "a", "b", "protection: required"),
        ("cd", "c", "d", "from_vlan: 7"),
        ("bd", "b", "d", r#"from_port: "2", to_port: "2""#),
        ("ac", "a", "c", "protection: none"),
        ("local", "c", "c", r#"from_vlan: 5, to_port: "2", to_vlan: 6"#),
    ];
    let networks = circuits.map(|(name, from, to, more)| {
        (name, bed.install(point_to_point(name, from, to, &format!("bandwidth: 10M, {more}"))).1)
    });
    let seed = std::env::var("SIDESTEP_SEED").map_or(1, |seed| seed.parse().unwrap());
    let random = fastrand::Rng::with_seed(seed);
    let mut trial = Trial { bed: &bed, networks: networks.into(), random, cuts: 0 };
    (0..KINDS).for_each(|kind| trial.run(&[kind]));
    // Whether a network is protected enough to cut depends on how far its repair has got. So further
    // pairs of faults make up for any cuts that are missing.
    for pair in 0..6 * PAIRS {
        if pair >= PAIRS && trial.cuts >= KINDS + PAIRS {
            break;
        }
        // The last two kinds kill an agent, and with both its agents dead nothing probes a bypass.
        let first = trial.random.usize(..KINDS);
        let second = (first + trial.random.usize(1..KINDS - 2)) % (KINDS - 2);
        trial.run(&[second, first]);
    }
    assert!(
        trial.cuts >= KINDS + PAIRS,
        "only {} networks were protected enough to cut",
        trial.cuts
    );
}

impl<'a> Trial<'a> {
    fn run(&mut self, kinds: &[usize]) {
        let faults: Vec<_> = kinds.iter().map(|&kind| self.choose(kind)).collect();
        faults.iter().for_each(|&fault| self.bed.inject(fault));
        // The second pass checks the statuses again, after the first cut and the repairs that it
        // caused.
        for margin in [PROOF_IN_TRANSIT, Duration::ZERO] {
            let protected = self.await_truth(&faults, margin);
            if let Some(position) = self.random.choice(protected) {
                self.cut_under(position, &faults);
            }
        }
        faults.iter().rev().for_each(|&fault| self.bed.undo(fault));
        let recovered = sidestep_lab::wait_until("every network has recovered", || {
            Ok(self.problems().is_empty())
        });
        assert!(recovered.is_ok(), "after undoing {faults:?}: {:#?}", self.problems());
    }

    fn problems(&self) -> Vec<String> {
        let is_well = |link: &v1::LinkStatus| {
            link.cabling() == v1::Cabling::Verified && link.state() == v1::LinkState::Up
        };
        let links = self.bed.client.topology().unwrap().links.into_iter();
        let mut problems: Vec<_> =
            links.filter(|it| !is_well(it)).map(|it| format!("{it:?}")).collect();
        for (name, circuit) in &self.networks {
            let reason = self.bed.client.network(name).unwrap().reason;
            if !reason.is_empty() {
                problems.push(format!("{name}: {reason}"));
            } else if problems.is_empty() && !carries_full_size(circuit) {
                problems.push(format!("{name} loses frames"));
            }
        }
        problems
    }

    fn await_truth(&self, faults: &[Fault], margin: Duration) -> Vec<usize> {
        let (began, since) = (Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap() + margin);
        loop {
            let is_late = began.elapsed() > NOTICED_WITHIN;
            match self.examine(since) {
                Ok(protected) => {
                    println!("{faults:?}: true after {:.1?}", began.elapsed());
                    return protected;
                }
                Err(untruth) => assert!(!is_late, "after {faults:?}: {untruth}"),
            }
            sidestep_lab::pause(Duration::from_millis(50)).unwrap();
        }
    }

    /// Returns a fault of this kind, at a place where it affects a network.
    fn choose(&mut self, kind: usize) -> Fault<'a> {
        let routes = self.bed.client.networks().unwrap().into_iter().flat_map(|it| it.links);
        let hops: Vec<_> = routes.flat_map(|route| route.hops).collect();
        let substrate = self.bed.substrate();
        let mut pick = |links: Vec<&String>| {
            let link = self.random.choice(links).unwrap_or(&hops[0].link);
            &*substrate[substrate.link_named(link).unwrap()].name
        };
        let primary = pick(hops.iter().map(|hop| &hop.link).collect());
        let bypass = pick(hops.iter().flat_map(|hop| &hop.bypass).collect());
        let link = if self.random.bool() { primary } else { bypass };
        let switch = SWITCHES[self.random.usize(..SWITCHES.len())];
        let all: [_; KINDS] = [
            Fault::CarrierCut(link),
            Fault::SilentCut(link),
            Fault::OneWayCut(link),
            Fault::SmallPorts(link, 1500),
            Fault::Narrowed(link, 1400),
            Fault::Miscabled(switch),
            Fault::TunnelsDropped(bypass),
            Fault::PathsDropped(primary),
            Fault::AccessPortDown(switch),
            Fault::AccessPortRemoved(switch),
            Fault::AccessPortFiltered(switch),
            Fault::FlowsEdited(switch),
            Fault::GroupsEdited(switch),
            Fault::TableFull(switch),
            Fault::AgentKilled(switch),
            Fault::SwitchDead(switch),
        ];
        match all[kind] {
            // An eBPF switch has no flow table that a foreign rule could enter or fill.
            Fault::AccessPortFiltered(_) | Fault::TableFull(_) if self.bed.is_ebpf(switch) => {
                Fault::HooksRemoved(switch)
            }
            fault => fault,
        }
    }

    /// Returns the positions of the networks whose status is protected. Returns an error if some
    /// status is better than the truth.
    fn examine(&self, since: Duration) -> Result<Vec<usize>, String> {
        let mut protected = Vec::new();
        for (position, (name, circuit)) in self.networks.iter().enumerate() {
            let network = self.bed.client.network(name).unwrap();
            let status = network.status();
            if ![Status::Planned, Status::Down].contains(&status) && !carries_full_size(circuit) {
                return Err(format!("{name} loses frames: {network:#?}"));
            }
            if status == Status::Protected && !path(&network).is_empty() {
                // Only a cut can test a bypass, and the cut must wait until the probes could have
                // found a fault.
                let proofs = self.bed.client.telemetry(name).unwrap().links.remove(0).bypasses;
                let since = Some(since.as_micros() as u64);
                if proofs.iter().any(|proof| proof.proved_unix_micros <= since) {
                    return Err(format!(
                        "{name} is protected by a bypass that is not proved: {network:#?}"
                    ));
                }
                protected.push(position);
            }
        }
        let is_attended = self.bed.client.topology().unwrap().agents.len() == SWITCHES.len();
        if is_attended && self.bed.has_edited_rules() {
            return Err("a rule is left as it was edited".to_owned());
        }
        Ok(protected)
    }

    /// Cuts a link of a protected network, and checks that its traffic survives. The controller is
    /// stopped meanwhile, so that only the bypass can save the traffic.
    fn cut_under(&mut self, position: usize, faults: &[Fault]) {
        let (bed, (name, circuit)) = (self.bed, &self.networks[position]);
        let network = bed.client.network(name).unwrap();
        if network.status() != Status::Protected {
            return;
        }
        let link = self.random.choice(path(&network)).unwrap();
        bed.signal(Daemon::Controller, Signal::SIGSTOP);
        bed.cut(link, Cut::Carrier).unwrap();
        let survived = sidestep_lab::wait_until("frames pass", || Ok(carries_full_size(circuit)));
        bed.heal(link).unwrap();
        bed.signal(Daemon::Controller, Signal::SIGCONT);
        assert!(survived.is_ok(), "after {faults:?}, a cut of {link} took down {network:#?}");
        self.cuts += 1;
    }
}
