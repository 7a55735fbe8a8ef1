//! The loaded programs: how they are set up, the state of their ports, and the agent's own frames.

use anyhow::{Result, bail};
use aya::maps::{Array, MapData, PerCpuArray};
use sidestep_forwarding::{Desired, Resolved, Resolver, RuleUser, ShapedIngress};
use sidestep_proto::findings::BFD_DOWN;
use sidestep_proto::v1;

use super::bfd::BfdSessions;
use super::events::{Event, EventQueue};
use super::hitless::HitlessLines;
use super::hooks::{self, Hooks};
use super::interfaces::{Interface, Ports};
use super::layout::{Clock, DISCOVERY_PORT, FAILED, Key, ProgramSettings};
use super::link_counters::LinkCounters;
use super::pins::Pins;
use super::rule::MapRule;
use super::sites::SiteMaps;
use super::sys::PacketSocket;
use super::tables::Tables;
use super::veth_pairs::VethPairs;
use super::{findings, maps};
use crate::dataplane::netlink::{LinkEvent, Namespace};
use crate::dataplane::wire_format::{Counts, VXLAN_OVERHEAD};
use crate::dataplane::{
    Arrival, KernelDevices, KernelInterface, LivePort, PacketIo, PortStatus, Setup, SwitchChange,
    Unsupported,
};
use crate::metrics::METRICS;
use crate::settings::Settings;

pub(crate) struct EbpfPlane {
    pub(super) bridge: String,
    pub(super) pins: Pins,
    pub(super) socket: PacketSocket,
    pub(super) ports: Ports,
    pub(super) tables: Tables,
    pub(super) hitless: HitlessLines,
    pub(super) sites: SiteMaps,
    pub(super) sessions: BfdSessions,
    pub(super) link_counters: LinkCounters,
    /// The ifindex of the interface that holds the shapers.
    pub(super) shaper_device: Array<MapData, u32>,
    /// The number of dropped frames, by reason.
    pub(super) drops: PerCpuArray<MapData, u64>,
    pub(super) veth_pairs: VethPairs,
    pub(super) hooks: Hooks,
    pub(super) event_queue: EventQueue,
    pub(super) settings: Array<MapData, ProgramSettings>,
    pub(super) clock: Array<MapData, Clock>,
    /// The state of BFD's timer at the last check, or `None` if the timer was started then.
    pub(super) clock_seen: Option<Clock>,
    /// Whether an earlier agent's programs still forward, from other maps, until these have every
    /// rule.
    pub(super) is_takeover_pending: bool,
    /// Whether entries have come or gone since the trunks were last written.
    pub(super) needs_trunks: bool,
    /// Whether netlink has dropped events, so that the next check must read the interfaces again.
    pub(super) needs_interfaces: bool,
    /// Whether there may be hooks or BFD sessions that no rule needs.
    pub(super) needs_sweep: bool,
    /// What was wrong with the interfaces at the last check.
    pub(super) interface_findings: Vec<v1::Finding>,
    pub(super) pending: Option<SwitchChange>,
}

impl EbpfPlane {
    async fn open(settings: &Settings) -> Result<Self> {
        let (bridge, max_rules) = (settings.bridge.clone(), settings.ebpf.max_rules);
        let (pins, mut ports) = (Pins::of(settings), Ports::open(settings).await?);
        let mut ebpf = maps::load(&pins, max_rules)?;
        let socket = ports.namespace.enter(PacketSocket::open)?;
        let ring = maps::take(&mut ebpf, "notices")?;
        let mut plane = Self {
            is_takeover_pending: !maps::superseded(&pins, max_rules).is_empty(),
            tables: Tables::adopt(&mut ebpf, max_rules)?,
            hitless: HitlessLines::adopt(&mut ebpf)?,
            sites: SiteMaps::adopt(&mut ebpf)?,
            sessions: BfdSessions::new(maps::take(&mut ebpf, "sessions")?, settings.ebpf.bfd_ms),
            link_counters: LinkCounters(maps::take(&mut ebpf, "link_counts")?),
            shaper_device: maps::take(&mut ebpf, "shaper_device")?,
            drops: maps::take(&mut ebpf, "drops")?,
            settings: maps::take(&mut ebpf, "settings")?,
            clock: maps::take(&mut ebpf, "clock")?,
            hooks: Hooks::load(ebpf, pins.clone(), ports.namespace.clone())?,
            veth_pairs: VethPairs::build(&bridge, &mut ports, &socket).await?,
            event_queue: EventQueue::open(ring, ports.namespace.follow_links()?)?,
            // No real token matches this one, so the first check starts the timer.
            clock_seen: Some(Clock { token: u64::MAX, ticked_at: 0, early_ticks: 0 }),
            needs_trunks: false,
            needs_interfaces: false,
            needs_sweep: true,
            interface_findings: Vec::new(),
            pending: Some(SwitchChange::Everything),
            bridge,
            pins,
            socket,
            ports,
        };
        // The interfaces are read after subscribing to their events, so that no change is missed.
        plane.ports.read_again().await?;
        plane.repair().await.map(|_| plane)
    }
}

impl Setup for EbpfPlane {
    async fn connect(settings: &Settings) -> Result<Self> {
        findings::check_machine(settings)?;
        let plane = Self::open(settings).await.map_err(|error| {
            error.downcast().unwrap_or_else(|error| Unsupported {
                problem: format!("the eBPF data plane cannot start: {error:#}"),
                remedy: "see its needs in docs/ebpf.md".into(),
            })
        })?;
        tracing::info!("the eBPF programs are pinned in {}", plane.pins.folder.display());
        METRICS.edge_working.set(1);
        Ok(plane)
    }

    async fn take_ports(_: &Settings) -> Result<()> {
        bail!("--take-ports is for Open vSwitch: the eBPF programs already come before any bridge")
    }

    async fn remove(settings: &Settings) -> Result<()> {
        findings::check_machine(settings)?;
        let (pins, ports) = (Pins::of(settings), Ports::open(settings).await?);
        for hook in hooks::recorded(&pins).into_iter().rev() {
            hooks::detach(hook, &pins, &ports).await?;
        }
        VethPairs::remove(&settings.bridge, &ports).await?;
        Ok(pins.remove_all()?)
    }

    async fn find_namespace(settings: &Settings) -> Result<Namespace> {
        Ok(Ports::open(settings).await?.namespace)
    }

    async fn preflight(settings: &Settings) -> Vec<v1::Finding> {
        if let Err(Unsupported { problem, remedy }) = findings::check_machine(settings) {
            return vec![v1::Finding::error(problem, remedy)];
        }
        findings::of_machine(settings).await.unwrap_or_else(|error| {
            vec![v1::Finding::error(format!("{error:#}"), "check --bpf-dir and --switch")]
        })
    }

    fn datapath_id(&self) -> Option<u64> {
        None
    }

    fn store_id(&self) -> u64 {
        self.pins.store()
    }

    async fn set_store_id(&mut self, store_id: u64) -> Result<()> {
        Ok(self.pins.set_store(store_id)?)
    }
}

impl PortStatus for EbpfPlane {
    fn fault(&self, port: &str) -> Option<&'static str> {
        let Some(interface) = self.ports.find(port) else {
            let unlisted = "port missing, as it is not in the agent's --ports";
            return Some(if self.ports.is_unlisted(port) { unlisted } else { "port missing" });
        };
        let has_failed = self.sessions.get(interface.index).status == FAILED;
        interface.fault.or(has_failed.then_some(BFD_DOWN))
    }

    fn mtu(&self, port: &str) -> Option<u32> {
        self.ports.find(port).map(|interface| interface.mtu)
    }

    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding> {
        let links: Vec<_> = link_ports.iter().filter_map(|port| self.ports.find(port)).collect();
        let bfd = findings::of_bfd(|port| self.sessions.get(port), &links);
        [bfd, self.interface_findings.clone()].concat()
    }

    fn survey(&self) -> Option<v1::Survey> {
        Some(v1::Survey {
            ports: self.ports.all().map(|(it, names)| v1::Port { names, mtu: it.mtu }).collect(),
            ports_option: if self.ports.are_listed() { "--ports" } else { "" }.to_owned(),
            max_rules: Some(self.tables.max_rules),
            max_rules_setting: "the agent's --max-rules".to_owned(),
            hitless_fault: Some(String::new()),
            lan_fault: Some(String::new()),
            ..Default::default()
        })
    }

    fn live_ports(&self) -> Vec<LivePort> {
        let live = self.ports.all().filter(|(interface, _)| interface.fault.is_none());
        let port = |(interface, names): (&Interface, _)| {
            let speed_bps = self.socket.speed_bps(&interface.name).unwrap_or(0);
            LivePort { names, number: interface.index, speed_bps }
        };
        live.map(port).collect()
    }

    async fn activity(&mut self) -> Result<()> {
        if self.pending.is_some() { Ok(()) } else { self.event_queue.activity().await }
    }

    fn take_change(&mut self) -> Option<SwitchChange> {
        let mut change = self.pending.take();
        while change.is_none() {
            match self.event_queue.events.pop_front()? {
                Event::Link(LinkEvent::Changed(link)) => change = self.ports.update(link),
                Event::Link(LinkEvent::Deleted(link)) => change = self.ports.delete(link),
                Event::Link(LinkEvent::Overrun) => self.needs_interfaces = true,
                Event::Bfd { port, status } => {
                    let Some(link) = self.ports.interface(port) else { continue };
                    self.sessions.set_status(link, status);
                    change = Some(SwitchChange::Ports);
                }
            }
        }
        change
    }
}

impl KernelDevices for EbpfPlane {
    fn namespace(&self) -> Option<Namespace> {
        Some(self.ports.namespace.clone())
    }

    fn interfaces(&self, port: &str) -> Vec<KernelInterface> {
        let names = self.ports.find(port).map(|interface| interface.name.clone()).into_iter();
        names.map(|name| KernelInterface { name, address: None }).collect()
    }

    fn shaper_device(&self) -> Option<String> {
        Some(self.veth_pairs.shaper.name.clone())
    }

    /// Frames are shaped before they are encapsulated. The policer also counts a VLAN tag that the
    /// kernel keeps outside the frame, so that is allowed for in either format.
    fn shaper_overhead(&self, ingress: &ShapedIngress) -> Option<u16> {
        const TAG_BYTES: u16 = 4;
        Some(if ingress.is_vxlan { VXLAN_OVERHEAD as u16 } else { TAG_BYTES })
    }

    fn frame_counts(&self, port: &str) -> Option<Counts> {
        self.link_counters.read(self.ports.find(port)?.index)
    }
}

impl PacketIo for EbpfPlane {
    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()> {
        for (entry, frame) in frames {
            let port = match (Resolver { desired, ports: &self.ports }).resolve(entry) {
                Ok(Resolved::Link { port, .. }) => port.map(|port| port.index),
                _ => Some(self.veth_pairs.segmenter.index),
            };
            port.inspect(|&port| self.socket.send(port, &frame));
        }
        self.event_queue.read_ring();
        Ok(())
    }

    async fn send_discovery(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        let rule = |&(port, _): &_| MapRule::new(Key::new(DISCOVERY_PORT, port), 0u32);
        let rules: Vec<_> = frames.iter().map(rule).collect();
        if let Err(refusal) = self.tables.write(RuleUser::DataPlane("discovery"), &rules) {
            tracing::warn!("discovery is incomplete: {refusal}");
        }
        let unused = self.tables.installed.take_garbage(Key::all_of(DISCOVERY_PORT), usize::MAX);
        if !unused.is_empty() {
            self.tables.delete(&unused);
            self.sweep().await?;
        }
        for (port, frame) in frames {
            if self.serve(port).await.is_ok() {
                self.socket.send(port, &frame);
            }
        }
        Ok(())
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.event_queue.arrivals)
    }
}
