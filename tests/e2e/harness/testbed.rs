//! Runs a lab of real switches for one test, and defines the topologies that the tests share.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Deref;
use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sidestep_client::Client;
use sidestep_lab::{Circuit, Daemon, DataPlane, Lab, Options};
use sidestep_proto::v1;

use super::{
    Run, TIMEOUT, embed, ensure_programs_are_current, file, program, require_root, wait_until,
};

/// A ring of four switches, with one diagonal.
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

/// A ring of four switches. Each link has one bypass, over all the other links.
pub(crate) const RING: &str = "
nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
  - {from: c, to: d, capacity: 1G}
  - {from: d, to: a, capacity: 1G}
";

/// Four switches, each joined to all the others.
pub(crate) const MESH: &str = "
nodes: [{name: a}, {name: b}, {name: c}, {name: d}]
links:
  - {from: a, to: b, capacity: 1G}
  - {from: a, to: c, capacity: 1G}
  - {from: a, to: d, capacity: 1G}
  - {from: b, to: c, capacity: 1G}
  - {from: b, to: d, capacity: 1G}
  - {from: c, to: d, capacity: 1G}
";

/// The smallest topology that has a bypass: a-c and b-c protect a-b.
pub(crate) const TRIANGLE: &str = "
tau: 0.5
nodes: [{name: a}, {name: b}, {name: c}]
links: [{from: a, to: b, capacity: 10G}, {from: a, to: c, capacity: 10G}, {from: b, to: c, capacity: 10G}]
";

/// Waits until no other test runs switches, and keeps them out until the guard is dropped. Labs
/// take turns because one that is starved of CPU drops packets with no fault.
pub(crate) fn exclusive() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    require_root();
    // A lab starts the programs itself, so they must be up to date by then.
    ensure_programs_are_current();
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Returns the interfaces of an emulated cable for each link of the [`TRIANGLE`]. Outside
/// scripts/guest there are none.
pub(crate) fn guest_cables() -> BTreeMap<String, [String; 2]> {
    let listed = std::env::var("SIDESTEP_GUEST_CABLES").unwrap_or_default();
    let cable = |cable: &str| <[&str; 2]>::from(cable.split_once(':').unwrap()).map(String::from);
    ["a-b", "a-c", "b-c"]
        .map(String::from)
        .into_iter()
        .zip(listed.split_whitespace().map(cable))
        .collect()
}

/// Keeps primaries where they are, so that only bypasses can save traffic.
pub(crate) fn no_reroute(options: &mut Options) {
    options.controller_args.push("--no-reroute".into());
}

/// Makes every virtual link use MPLS, on the userspace datapath. The kernel datapath drops too many
/// kinds of MPLS frame for these tests.
pub(crate) fn mpls_only(options: &mut Options) {
    options.controller_args.push("--mpls-only".into());
    options.datapath = Some(sidestep_lab::Datapath::Userspace);
}

/// Makes a testbed's switches eBPF switches, and keeps primaries where they are.
pub(crate) fn ebpf(options: &mut Options) {
    no_reroute(options);
    options.data_plane = DataPlane::Ebpf;
}

/// Sets how long the controller waits after a failure before it moves primaries.
pub(crate) fn hold_for(milliseconds: u32) -> impl Fn(&mut Options) {
    move |options| options.controller_args.push(format!("--hold-time-ms={milliseconds}"))
}

thread_local! {
    static PLANE: Cell<DataPlane> = const { Cell::new(DataPlane::Ovs) };
}

/// Runs a test whose testbeds all have this data plane.
pub(crate) fn on_plane(plane: DataPlane, test: fn()) {
    let before = PLANE.replace(plane);
    test();
    PLANE.set(before);
}

pub(crate) struct Testbed {
    lab: Lab,
    pub client: Client,
    _turn: MutexGuard<'static, ()>,
}

impl Testbed {
    /// Brings a lab up. `topology` is a built-in name, or the text of a topology file.
    pub(crate) fn up(topology: &str, adjust: impl FnOnce(&mut Options)) -> Self {
        let turn = exclusive();
        let text = file(topology);
        let source = if topology.contains(':') { text.path() } else { topology.as_ref() };
        let mut options = Options::named(format!("test{}", std::process::id()));
        options.wait_to_restore_ms = 10;
        options.data_plane = PLANE.get();
        adjust(&mut options);
        let lab = Lab::up(&sidestep_formats::read_topology(source).unwrap(), options).unwrap();
        Self { client: lab.client().unwrap(), lab, _turn: turn }
    }

    /// Embeds a network and waits for the switches. Returns it with its first virtual link.
    pub(crate) fn install(&self, spec: v1::NetworkSpec) -> (v1::Network, Circuit) {
        let network = self.client.confirmed(embed(&self.client, spec).name(), TIMEOUT).unwrap();
        let circuit = self.circuit(&network, &network.links[0]).unwrap();
        (network, circuit)
    }

    /// Returns whether pings through `circuit`, which must work, cross `link`. The pings outnumber
    /// the hellos and probes on the link.
    pub(crate) fn uses_link(&self, circuit: &Circuit, link: &str) -> bool {
        let before = self.frames_across(link).unwrap();
        (0..50).for_each(|_| assert!(circuit.ping(TIMEOUT).unwrap().is_some()));
        self.frames_across(link).unwrap() >= before + 100
    }

    /// Runs `during` under traffic both ways, and checks that each frame arrives exactly once.
    pub(crate) fn lossless(&self, network: &v1::Network, during: impl FnOnce()) {
        let circuit = || self.circuit(network, &network.links[0]).unwrap();
        let streams = [circuit().stream(1000), circuit().reversed().stream(1000)];
        streams[0].run_for(50).unwrap();
        during();
        streams[0].run_for(100).unwrap();
        let tallies = streams.map(|stream| stream.finish().unwrap());
        assert_eq!(tallies.map(|it| (it.lost, it.duplicated)), [(0, 0); 2], "(lost, duplicated)");
    }

    /// Returns how many rules a lab with no networks has. Open vSwitch has five flows at each end
    /// of each link, and on each switch four for its edge and two for probes. An eBPF switch has
    /// one rule for each link.
    pub(crate) fn idle_rule_count(&self) -> usize {
        let count = |switch| {
            let links = self.links_at(switch).count();
            if self.is_ebpf(switch) { links } else { 5 * links + 6 }
        };
        self.switches().map(count).sum()
    }

    pub(crate) fn switches(&self) -> impl Iterator<Item = &str> {
        self.substrate().topology().nodes.iter().map(|node| &*node.name)
    }

    pub(crate) fn idle_rules(&self) -> Vec<String> {
        wait_until("the switches are idle", || self.rules().len() == self.idle_rule_count());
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
            let is_head = |rule: &&String| rule.contains("type=ff") || rule.contains(": tunnel ");
            self.rules().iter().filter(is_head).count() == 2 * tunnels.len()
        });
    }

    /// Waits until a network's first virtual link is confirmed in a format. Returns the reason given.
    pub(crate) fn await_format(&self, name: &str, format: v1::WireFormat) -> String {
        let mut last = None;
        let waited = sidestep_lab::wait_until("the format changes", || {
            last = self.client.network(name).ok();
            Ok(last
                .as_ref()
                .is_some_and(|n| n.reason.is_empty() && n.links[0].wire_format() == format))
        });
        assert!(waited.is_ok(), "{name} never moved to {format:?}: {last:#?}");
        last.unwrap().links.remove(0).wire_format_reason
    }

    /// Runs a shell script in the switches' namespace, and returns what it prints.
    pub(crate) fn sh(&self, script: &str) -> String {
        Run(self.beside_switches("bash").args(["-euc", script]).output().unwrap()).text()
    }

    /// Returns a command that runs in the switches' namespace, and so shares their loopback
    /// interface.
    pub(crate) fn beside_switches(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace()]).arg(program);
        command
    }

    /// Adds a cable from the switches' namespace to a switch's host, where it has the same name.
    pub(crate) fn plug(&self, switch: &str, name: &str) -> sidestep_lab::Endpoint {
        let (host, _) = self.host(switch).unwrap();
        self.sh(&format!(
            "ip link add {name} mtu 1508 up type veth peer {name} mtu 1508 netns {host}
             ip -netns {host} link set {name} up"
        ));
        self.endpoint_on(switch, name).unwrap()
    }

    /// Returns the command for a switch's agent. The caller adds `--server`.
    pub(crate) fn agent(&self, switch: &str) -> Command {
        let mut agent = Command::new(program("fastreroute-agent"));
        agent.args(["--switch", switch, "--bridge", &self.bridge(switch).unwrap()]);
        if let Some(settings) = self.agent_settings(switch).unwrap() {
            agent.arg("--config").arg(settings);
        }
        agent.env("OVS_RUNDIR", self.folder()).env("RUST_LOG", "error");
        agent
    }

    /// Returns the name and the address of a switch's edge bridge, which terminates its VXLAN.
    pub(crate) fn edge(&self, switch: &str) -> (String, std::net::Ipv4Addr) {
        let serving = format!("external_ids:sidestep-edge-of={}", self.bridge(switch).unwrap());
        let name = self.vsctl(&format!("--bare --columns=name find Bridge {serving}")).unwrap();
        let shown = self.sh(&format!("ip -4 -brief address show {name}"));
        let address = shown.split([' ', '/']).find_map(|word| word.parse().ok()).unwrap();
        (name.trim().to_owned(), address)
    }

    /// Stalls the switches for longer than BFD allows, until the controller sees every link as
    /// down.
    pub(crate) fn raise_false_alarms(&self, between_stalls: impl Fn()) {
        wait_until("the controller sees every link as down", || {
            self.signal(Daemon::Switches, Signal::SIGSTOP);
            sidestep_lab::pause(std::time::Duration::from_millis(200)).unwrap();
            self.signal(Daemon::Switches, Signal::SIGCONT);
            between_stalls();
            let links = self.client.topology().unwrap().links;
            links.iter().all(|link| link.state() == v1::LinkState::Down)
        });
    }

    /// Lets a switch hold only so many rules, and returns the name of the setting that does that.
    pub(crate) fn limit_rules(&self, switch: &str, max_rules: u32) -> &'static str {
        if self.is_ebpf(switch) {
            self.reconfigure(switch, |text| format!("{text}max-rules = {max_rules}\n"));
            return "--max-rules";
        }
        let bridge = self.bridge(switch).unwrap();
        let table = format!("Flow_Table flow_limit={max_rules} overflow_policy=refuse");
        self.vsctl(&format!("--id=@t create {table} -- set Bridge {bridge} flow_tables:0=@t"))
            .unwrap();
        "flow_limit"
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

    pub(crate) fn await_cabling(&self, link: &str, cabling: v1::Cabling) -> v1::LinkStatus {
        let is_usable = [v1::Cabling::Verified, v1::Cabling::Unverified].contains(&cabling);
        let state = if is_usable { v1::LinkState::Up } else { v1::LinkState::Down };
        let mut last = None;
        let waited = sidestep_lab::wait_until("hellos have checked the cabling", || {
            last = self.client.topology()?.links.into_iter().find(|status| status.name == link);
            Ok(last.as_ref().is_some_and(|it| (it.cabling(), it.state()) == (cabling, state)))
        });
        assert!(waited.is_ok(), "{link} never became {cabling:?}: {last:#?}");
        last.unwrap()
    }

    pub(crate) fn sidestep(&self, args: &[&str]) -> Run {
        super::sidestep(&[&["--server", &self.server()], args].concat())
    }

    /// Returns every flow, group and meter on every switch, sorted.
    pub(crate) fn rules(&self) -> Vec<String> {
        let mut rules = Vec::new();
        for switch in self.switches() {
            if self.is_ebpf(switch) {
                rules.extend(self.ebpf_rules(switch));
                continue;
            }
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
