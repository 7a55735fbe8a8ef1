//! A lab for one test.

use std::ops::Deref;
use std::sync::{Mutex, MutexGuard, PoisonError};

use sidestep_client::Client;
use sidestep_lab::{Circuit, Lab, Options};
use sidestep_proto::v1;

use super::{PATIENCE, can_run, embed, file, name};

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
        let network = self.client.confirmed(name(&embed(&self.client, spec)), PATIENCE).unwrap();
        let circuit = self.circuit(&network, &network.links[0]).unwrap();
        (network, circuit)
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
