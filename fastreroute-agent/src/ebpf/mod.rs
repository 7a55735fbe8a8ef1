//! The eBPF data plane: the tc programs of bpf/switch.c, on plain Linux interfaces.
//!
//! ```text
//! entries --> pipeline --> tables --> maps <--> programs <-- hooks, on each port and on the loop
//!                ^                     |
//!           interfaces <-- netlink     +--> notices: probes that came back, and BFD's changes
//! ```
//!
//! All that the programs need is in `pins`, so they forward, fail over and run BFD with no agent.

mod bfd;
mod findings;
mod hooks;
mod interfaces;
mod loop_pair;
mod maps;
mod namespace;
mod news;
mod pins;
mod pipeline;
mod rule;
mod switch;
mod sys;
mod tables;

use anyhow::{Result, bail, ensure};
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1::{self, entry::Kind};

use self::bfd::Standing;
use self::interfaces::Ports;
use self::loop_pair::Loop;
use self::namespace::Namespace;
use self::news::{Event, Listener};
use self::pins::Pins;
use self::pipeline::Pipeline;
use self::rule::{GREETED, Rule};
use self::switch::Switch;
use self::sys::Ethtool;
use self::tables::Purpose;
use crate::desired::Desired;
use crate::metrics::METRICS;
use crate::plane::{Arrival, Change, DataPlane, LivePort, Reading, Unfit};
use crate::settings::Settings;

pub(crate) struct Programs {
    switch: Switch,
    listener: Listener,
    /// Entries have come or gone since the trunks were worked out.
    trunks_stale: bool,
    /// Hooks or sessions may be left that no rule needs.
    needs_sweep: bool,
    /// What was amiss with the interfaces at the last check.
    interface_findings: Vec<v1::Finding>,
    pending: Option<Change>,
}

impl DataPlane for Programs {
    const WIRE_FORMATS: &[v1::WireFormat] = &[v1::WireFormat::Mpls, v1::WireFormat::Vxlan];

    async fn connect(settings: &Settings) -> Result<Self> {
        findings::check_machine(settings)?;
        let (switch, listener) = Switch::open(settings).await.map_err(|error| {
            error.downcast().unwrap_or_else(|error| Unfit {
                problem: format!("the eBPF data plane cannot start: {error:#}"),
                cure: "see its needs in docs/ebpf.md".into(),
            })
        })?;
        tracing::info!("the eBPF programs are pinned in {}", switch.pins.folder().display());
        METRICS.edge_working.set(1);
        Ok(Self {
            switch,
            listener,
            trunks_stale: false,
            needs_sweep: true,
            interface_findings: Vec::new(),
            pending: Some(Change::Everything),
        })
    }

    async fn take_ports(_: &Settings) -> Result<()> {
        bail!("--take-ports is for Open vSwitch: the eBPF programs already come before any bridge")
    }

    async fn remove(settings: &Settings) -> Result<()> {
        findings::check_machine(settings)?;
        let namespace = Namespace::open(settings)?;
        let (pins, ports) = (Pins::of(settings), Ports::read(&namespace.netlink, &[]).await?);
        for hook in hooks::recorded(&pins).into_iter().rev() {
            hooks::detach(hook, &pins, &ports, &namespace).await?;
        }
        Loop::remove(&settings.bridge, &namespace.netlink, &ports).await?;
        Ok(pins.remove_all()?)
    }

    async fn examine(settings: &Settings) -> Vec<v1::Finding> {
        if let Err(Unfit { problem, cure }) = findings::check_machine(settings) {
            return vec![v1::Finding::error(problem, cure)];
        }
        findings::of_machine(settings).await.unwrap_or_else(|error| {
            vec![v1::Finding::error(format!("{error:#}"), "check --bpf-dir and --switch")]
        })
    }

    fn datapath_id(&self) -> Option<u64> {
        None
    }

    fn store(&self) -> u64 {
        self.switch.pins.store()
    }

    async fn set_store(&mut self, store: u64) -> Result<()> {
        Ok(self.switch.pins.set_store(store)?)
    }

    fn fault(&self, port: &str) -> Option<&'static str> {
        let interface = match self.switch.ports.find(port) {
            Some(interface) => interface,
            None if self.switch.ports.is_unlisted(port) => {
                return Some("port missing, as it is not in the agent's --ports");
            }
            None => return Some("port missing"),
        };
        let has_failed = self.switch.sessions.get(interface.index).standing == Standing::Failed;
        interface.fault.or(has_failed.then_some(BFD_DOWN))
    }

    fn mtu(&self, port: &str) -> Option<u32> {
        self.switch.ports.find(port).map(|interface| interface.mtu)
    }

    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding> {
        let links: Vec<_> =
            link_ports.iter().filter_map(|port| self.switch.ports.find(port)).collect();
        [findings::of_bfd(&self.switch.sessions, &links), self.interface_findings.clone()].concat()
    }

    fn survey(&self) -> Option<v1::Survey> {
        Some(v1::Survey {
            ports: self.switch.ports.survey(),
            ports_option: if self.switch.ports.are_listed() { "--ports" } else { "" }.to_owned(),
            max_rules: Some(self.switch.tables.max_rules),
            max_rules_setting: "the agent's --max-rules".to_owned(),
            ..Default::default()
        })
    }

    async fn install(&mut self, entries: &[u64], desired: &Desired) -> Result<Vec<Option<String>>> {
        let pipeline = Pipeline { ports: &self.switch.ports, desired };
        let mut batch = Vec::new();
        for &id in entries {
            let mut compiled = pipeline.compile(id);
            let written = self.switch.tables.put(Purpose::Entry(id), &compiled.rules);
            compiled.refusal = compiled.refusal.or(written.err());
            self.trunks_stale |= !matches!(compiled.rules[..], [Rule::Tunnel { .. }]);
            batch.push(compiled);
        }
        // The gates are there by now, so no frame finds its part and then no gate.
        let mut crowded_out = Vec::new();
        if std::mem::take(&mut self.trunks_stale) {
            crowded_out = self.switch.tables.set_trunks(pipeline.trunks());
            self.needs_sweep = true;
        }
        let mut refusals = Vec::new();
        for compiled in batch {
            let mut refusal = compiled.refusal;
            for port in compiled.ports {
                if crowded_out.contains(&port) {
                    refusal
                        .get_or_insert_with(|| "its map of ports with attachments is full".into());
                } else if refusal.is_none() {
                    refusal = self.switch.serve(port).await.err().map(|error| format!("{error:#}"));
                }
            }
            refusals.push(refusal);
        }
        Ok(refusals)
    }

    fn forget(&mut self, entry: u64) {
        // With no rules, there is nothing to refuse.
        _ = self.switch.tables.put(Purpose::Entry(entry), &[]);
        self.trunks_stale = true;
    }

    async fn collect(&mut self) -> Result<bool> {
        self.switch.take_over().await?;
        if self.switch.tables.collect(0..u32::MAX) {
            self.needs_sweep = true;
            return Ok(true);
        }
        if std::mem::take(&mut self.needs_sweep) {
            self.switch.sweep().await?;
        }
        Ok(false)
    }

    async fn check(&mut self, _thorough: bool) -> Result<()> {
        ensure!(self.switch.is_pinned(), "its pins have been removed");
        if self.listener.take_missed() {
            self.switch.ports.read_again(&self.switch.namespace.netlink).await?;
            self.pending = Some(Change::Everything);
        }
        // What is mended or refused here shows in the ports, or as the entries are installed again.
        let change = if self.switch.mend().await? { Change::Ports } else { Change::Everything };
        self.pending = self.pending.max(Some(change));
        self.interface_findings = self.switch.interface_findings();
        METRICS.flows.set(self.switch.tables.len() as i64);
        self.switch.drops.publish()
    }

    async fn audit(&mut self) -> Result<()> {
        self.switch.tables.audit()
    }

    fn take_readings(&mut self) -> Vec<Reading> {
        std::mem::take(&mut self.switch.tables.readings)
    }

    /// The programs are attached ahead of any others.
    fn has_foreign_rules(&self) -> bool {
        false
    }

    async fn obstruction(&mut self, _: u64, _: &Desired) -> Option<String> {
        None
    }

    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()> {
        for (entry, frame) in frames {
            let port = match desired.entry(entry).and_then(|entry| entry.kind.as_ref()) {
                Some(Kind::Link(end)) => self.switch.ports.find(&end.port).map(|it| it.index),
                _ => Some(self.switch.loop_pair.segmenter.index),
            };
            // A frame that the kernel refuses is lost like any other.
            _ = port.map(|port| sys::send(&self.switch.socket, port, &frame));
        }
        self.listener.read_notices();
        Ok(())
    }

    fn live_ports(&self) -> Vec<LivePort> {
        let live = self.switch.ports.all().filter(|(interface, _)| interface.fault.is_none());
        let port = |(interface, names): (&interfaces::Interface, _)| {
            let answer = sys::ethtool(&self.switch.socket, &interface.name, Ethtool::GetSettings);
            LivePort { names, number: interface.index, speed_bps: answer.map_or(0, sys::speed_bps) }
        };
        live.map(port).collect()
    }

    async fn greet(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        let rules: Vec<_> = frames.iter().map(|&(port, _)| Rule::Greeted { port }).collect();
        if let Err(refusal) = self.switch.tables.put(Purpose::Discovery, &rules) {
            tracing::warn!("discovery is incomplete: {refusal}");
        }
        if self.switch.tables.collect(GREETED..GREETED + 1) {
            self.switch.sweep().await?;
        }
        for (port, frame) in frames {
            if self.switch.serve(port).await.is_ok() {
                _ = sys::send(&self.switch.socket, port, &frame);
            }
        }
        Ok(())
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.listener.arrivals)
    }

    async fn activity(&mut self) -> Result<()> {
        if self.pending.is_some() { Ok(()) } else { self.listener.activity().await }
    }

    /// One at a time, so that a failure is seen however soon the recovery follows it.
    fn take_change(&mut self) -> Option<Change> {
        self.pending.take().or_else(|| {
            Some(match self.listener.events.pop_front()? {
                Event::Changed(interface) => self.switch.ports.put(interface),
                Event::Deleted(index) => self.switch.ports.delete(index),
                Event::Bfd(port, standing) => {
                    self.switch.note_bfd(port, standing);
                    Change::Ports
                }
            })
        })
    }
}
