//! A lab for one test.

use std::collections::BTreeSet;
use std::ops::Deref;
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_client::Client;
use sidestep_lab::{Circuit, Daemon, Lab, Options};
use sidestep_proto::v1;

use super::{PATIENCE, can_run, embed, file, wait_until};

/// A ring of four, and one diagonal.
pub(crate) const SQUARE: &str = "
tau: 0.5
nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
  - {from: c, to: d, capacity: 1G}
  - {from: a, to: d, capacity: 1G}
  - {from: a, to: c, capacity: 1G}
";

/// The right to run switches, if this is root. Labs take turns: one that is starved of CPU drops
/// packets of its own accord.
pub(crate) fn exclusive() -> Option<MutexGuard<'static, ()>> {
    static TURN: Mutex<()> = Mutex::new(());
    can_run("root", nix::unistd::geteuid().is_root())
        .then(|| TURN.lock().unwrap_or_else(PoisonError::into_inner))
}

/// Keeps primaries where they are, so that only bypasses can save traffic.
pub(crate) fn no_reroute(options: &mut Options) {
    options.controller_args.push("--no-reroute".into());
}

pub(crate) fn hold_for(milliseconds: u32) -> impl Fn(&mut Options) {
    move |options| options.controller_args.push(format!("--hold-time-ms={milliseconds}"))
}

pub(crate) struct Testbed {
    lab: Lab,
    pub client: Client,
    _turn: MutexGuard<'static, ()>,
}

impl Testbed {
    /// `topology` is a built-in name, or the text of a file.
    pub(crate) fn up(topology: &str, adjust: impl FnOnce(&mut Options)) -> Option<Self> {
        let turn = exclusive()?;
        let text = file(topology);
        let source = if topology.contains(':') { text.path() } else { topology.as_ref() };
        let mut options = Options::named(format!("test{}", std::process::id()));
        options.wait_to_restore_ms = 10;
        adjust(&mut options);
        let lab = Lab::up(&sidestep_formats::read_topology(source).unwrap(), options).unwrap();
        Some(Self { client: lab.client().unwrap(), lab, _turn: turn })
    }

    /// Embeds a network and waits for the switches. Returns it with its first virtual link.
    pub(crate) fn install(&self, spec: v1::NetworkSpec) -> (v1::Network, Circuit) {
        let network = self.client.confirmed(embed(&self.client, spec).name(), PATIENCE).unwrap();
        let circuit = self.circuit(&network, &network.links[0]).unwrap();
        (network, circuit)
    }

    /// Whether a ping through `circuit`, which must work, crosses `link`.
    pub(crate) fn rides_on(&self, circuit: &Circuit, link: &str) -> bool {
        let before = self.frames_across(link).unwrap();
        assert!(circuit.ping(PATIENCE).unwrap().is_some());
        self.frames_across(link).unwrap() > before
    }

    /// Runs `during` under traffic both ways, and checks that no frame is lost.
    pub(crate) fn lossless(&self, network: &v1::Network, during: impl FnOnce()) {
        let circuit = || self.circuit(network, &network.links[0]).unwrap();
        let streams = [circuit().stream(1000), circuit().reversed().stream(1000)];
        streams[0].run_for(50).unwrap();
        during();
        streams[0].run_for(100).unwrap();
        assert_eq!(streams.map(|stream| stream.finish().unwrap().lost), [0, 0]);
    }

    /// The rules of a lab with no networks: one flow for each end of each link.
    pub(crate) fn idle_rules(&self) -> Vec<String> {
        wait_until("the switches are idle", || {
            self.rules().len() == 2 * self.substrate().links().len()
        });
        self.rules()
    }

    /// Waits until the switches hold only the tunnels in use, each with a group at either end.
    pub(crate) fn await_cleanup(&self) {
        wait_until("replaced tunnels are removed", || {
            let hops = self
                .client
                .networks()
                .unwrap()
                .into_iter()
                .flat_map(|network| network.links)
                .flat_map(|route| route.hops);
            let tunnels: BTreeSet<_> = hops
                .filter(|hop| !hop.bypass.is_empty())
                .map(|hop| (hop.link, BTreeSet::from_iter(hop.bypass)))
                .collect();
            self.rules().iter().filter(|rule| rule.contains("type=ff")).count() == 2 * tunnels.len()
        });
    }

    pub(crate) fn signal(&self, daemon: Daemon, signal: Signal) {
        kill(Pid::from_raw(self.pid(daemon).unwrap()), signal).unwrap();
    }

    pub(crate) fn restart(&self, daemon: Daemon) {
        self.kill(daemon).unwrap();
        self.start(daemon).unwrap();
    }

    pub(crate) fn await_link(&self, link: &str, state: v1::LinkState) {
        let holds = |status: &v1::LinkStatus| status.name == link && status.state() == state;
        wait_until("the link changes", || {
            self.client.topology().is_ok_and(|topology| topology.links.iter().any(holds))
        });
    }

    /// Every flow, group and meter on every switch, sorted.
    pub(crate) fn rules(&self) -> Vec<String> {
        let mut rules = Vec::new();
        for switch in self.substrate().topology().nodes.iter().map(|node| &node.name) {
            let dump = |verb, args: &[&str]| self.ofctl(verb, switch, args).unwrap();
            let meters = dump("dump-meters", &[]).replace("bands=\n", "bands=");
            let text = dump("dump-flows", &["--no-stats"]) + &dump("dump-groups", &[]) + &meters;
            let lines = text
                .lines()
                .map(str::trim)
                .filter(|line| !line.is_empty() && !line.starts_with("OFPST"));
            rules.extend(lines.map(|line| format!("{switch}: {line}")));
        }
        rules.sort();
        rules
    }
}

impl Deref for Testbed {
    type Target = Lab;
    fn deref(&self) -> &Lab {
        &self.lab
    }
}
