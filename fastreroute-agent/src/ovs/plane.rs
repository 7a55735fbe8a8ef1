//! The connection to one bridge: how it is set up, the state of its ports, and the agent's own
//! frames.

use std::collections::HashSet;
use std::time::Duration;

use anyhow::Result;
use sidestep_forwarding::{Desired, Installed, Resolver, ShapedIngress};
use sidestep_proto::v1;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use super::bridge::Bridge;
use super::inventory::{self, Inventory};
use super::openflow::{Action, ControllerId, Request, Rule};
use super::pipeline::{self, RuleBuilder};
use super::ports::Ports;
use super::vtep_monitor::{self, VtepHealth};
use super::{findings, front, setup};
use crate::dataplane::netlink::Namespace;
use crate::dataplane::wire_format::Counts;
use crate::dataplane::{
    Arrival, KernelDevices, KernelInterface, LivePort, PacketIo, PolicerReading, PortStatus, Setup,
    SwitchChange,
};
use crate::settings::Settings;

/// How long to wait for the database, before going by OpenFlow's port names alone.
const INVENTORY_TIMEOUT: Duration = Duration::from_secs(2);

/// How far the audit has got in reading the flows back.
#[derive(Default)]
pub(super) struct AuditRound {
    /// The number of slices, which is a power of two. The low bits of a flow's cookie are its
    /// slice.
    pub slices: u64,
    pub next_slice: u64,
    pub next_at: Option<Instant>,
}

pub(crate) struct OvsPlane {
    /// The name of the operator's bridge.
    pub(super) served: String,
    /// The bridge that holds the rules, which is the operator's bridge or its front bridge.
    pub(super) bridge: Bridge,
    pub(super) ports: Ports,
    pub(super) installed: Installed<Rule>,
    pub(super) audit_round: AuditRound,
    pub(super) readings: Vec<PolicerReading>,
    pub(super) has_foreign_flows: bool,
    /// Whether flows have been missing, so that the datapath may have cached drops in their place.
    pub(super) needs_cache_purge: bool,
    inventory: watch::Receiver<Option<Inventory>>,
    vtep_health: watch::Receiver<VtepHealth>,
    /// Whether the flows for the VTEP and the front bridge may be missing, or name the wrong ports.
    pub(super) needs_own_flows: bool,
    /// Tells the front bridge's task which ports are alive.
    liveness: watch::Sender<front::Liveness>,
    /// The entries that may have been refused only because the database could not be read.
    pub(super) awaiting_inventory: HashSet<u64>,
    pub(super) store_id: u64,
    pub(super) pending: Option<SwitchChange>,
    _tasks: JoinSet<()>,
}

impl OvsPlane {
    /// Encodes a desired entry for a look at its flows. An entry that is refused has none.
    pub(super) fn inspect(&self, id: u64, desired: &Desired) -> RuleBuilder {
        let resolved = Resolver { desired, ports: &self.ports }.resolve(id);
        resolved.and_then(|it| pipeline::encode(id, &it, self.ports.vtep)).unwrap_or_default()
    }
}

impl Setup for OvsPlane {
    async fn connect(settings: &Settings) -> Result<Self> {
        let Settings { ovs_rundir: rundir, bridge: served, .. } = settings;
        let mut bridge = front::connect(rundir, served).await?;
        bridge.ask(&[Request::Identify(ControllerId::Probes)]).await?;
        let name = bridge.name.clone();
        let mut tasks = JoinSet::new();
        let (inventory_sender, mut inventory) = watch::channel(None);
        tasks.spawn(inventory::follow(rundir.clone(), name.clone(), inventory_sender));
        _ = tokio::time::timeout(INVENTORY_TIMEOUT, inventory.changed()).await;
        let (health_sender, vtep_health) = watch::channel(VtepHealth::Unknown);
        tasks.spawn(vtep_monitor::run(rundir.clone(), name.clone(), health_sender));
        let (liveness, alive) = watch::channel(None);
        if name != *served {
            tracing::info!(bridge = served, "its ports are on {name}");
            let (rundir, served) = (rundir.clone(), served.clone());
            tasks.spawn(async move {
                // An agent that ran while the ports were being taken may have put its rules back
                // there.
                _ = setup::clear(&rundir, &served).await;
                front::follow(rundir, served, alive).await;
            });
        }

        let first_inventory = inventory.borrow_and_update().clone();
        let mut plane = Self {
            served: served.clone(),
            ports: Ports::read(&mut bridge, first_inventory).await,
            bridge,
            installed: Installed::default(),
            audit_round: AuditRound::default(),
            readings: Vec::new(),
            has_foreign_flows: true,
            needs_cache_purge: false,
            inventory,
            vtep_health,
            needs_own_flows: true,
            liveness,
            awaiting_inventory: HashSet::new(),
            store_id: 0,
            pending: None,
            _tasks: tasks,
        };
        plane.read_back().await.map(|()| plane)
    }

    async fn take_ports(settings: &Settings) -> Result<()> {
        setup::take_ports(&settings.ovs_rundir, &settings.bridge, &settings.take_ports).await
    }

    async fn remove(settings: &Settings) -> Result<()> {
        setup::remove(&settings.ovs_rundir, &settings.bridge).await
    }

    async fn find_namespace(settings: &Settings) -> Result<Namespace> {
        let bridge = front::connect(&settings.ovs_rundir, &settings.bridge).await;
        Namespace::of_process(bridge.ok().and_then(|bridge| bridge.daemon()))
    }

    async fn preflight(settings: &Settings) -> Vec<v1::Finding> {
        let remedy = "start Open vSwitch, allow OpenFlow13, and check --bridge and --ovs-rundir";
        let failure = |error| vec![v1::Finding::error(format!("{error:#}"), remedy)];
        findings::of_machine(settings).await.unwrap_or_else(failure)
    }

    fn datapath_id(&self) -> Option<u64> {
        Some(self.bridge.datapath_id)
    }

    fn store_id(&self) -> u64 {
        self.store_id
    }

    async fn set_store_id(&mut self, store_id: u64) -> Result<()> {
        let rules = if store_id == 0 { Vec::new() } else { vec![Rule::store_marker(store_id)] };
        if let Some(refusal) = self.write_own("store marker", rules).await? {
            tracing::warn!("cannot record which controller the rules belong to: {refusal}");
        }
        self.store_id = store_id;
        Ok(())
    }
}

impl PortStatus for OvsPlane {
    fn fault(&self, port: &str) -> Option<&'static str> {
        self.ports.fault(port)
    }

    fn mtu(&self, port: &str) -> Option<u32> {
        self.ports.rows(port).filter_map(|row| row.mtu).min()
    }

    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding> {
        findings::of_settings(&self.bridge, &self.ports, link_ports)
    }

    fn survey(&self) -> Option<v1::Survey> {
        let edge_fault = match &*self.vtep_health.borrow() {
            VtepHealth::Unknown => return None,
            VtepHealth::Working => String::new(),
            VtepHealth::Broken(fault) => fault.clone(),
        };
        let name = &self.bridge.name;
        Some(v1::Survey {
            ports: self.ports.survey(),
            edge_fault,
            hitless_fault: Some(pipeline::NO_HITLESS_LINES.to_owned()),
            lan_fault: Some(String::new()),
            kernel_datapath: self.ports.is_kernel_datapath(),
            ports_option: if *name == self.served { "" } else { "--take-ports" }.to_owned(),
            max_rules: self.ports.inventory.as_ref().and_then(pipeline::max_rules),
            max_rules_setting: format!("the flow_limit of the tables of the bridge {name}"),
        })
    }

    fn live_ports(&self) -> Vec<LivePort> {
        self.ports.live()
    }

    async fn activity(&mut self) -> Result<()> {
        if self.pending.is_some() {
            return Ok(());
        }
        tokio::select! {
            biased;
            activity = self.bridge.activity() => activity?,
            Ok(()) = self.inventory.changed() => {
                self.pending = Some(self.ports.set_inventory(self.inventory.borrow().clone()));
            }
            Ok(()) = self.vtep_health.changed() => self.pending = Some(SwitchChange::Ports),
        }
        Ok(())
    }

    fn take_change(&mut self) -> Option<SwitchChange> {
        let change = self.pending.take().or_else(|| self.ports.follow(&mut self.bridge))?;
        self.needs_own_flows |= change == SwitchChange::Everything;
        let alive = Some(
            self.ports.handoffs().map(|it| it.1).filter(|&it| self.ports.is_alive(it)).collect(),
        );
        self.liveness.send_if_modified(|known| std::mem::replace(known, alive) != *known);
        Some(change)
    }
}

impl KernelDevices for OvsPlane {
    fn namespace(&self) -> Option<Namespace> {
        Namespace::of_process(self.bridge.daemon()).ok()
    }

    fn interfaces(&self, port: &str) -> Vec<KernelInterface> {
        self.ports.kernel_interfaces(port)
    }

    fn shaper_device(&self) -> Option<String> {
        self.ports.vtep.filter(|vtep| vtep.can_shape()).map(|vtep| vtep.site.bridge())
    }

    /// Only the frames that cross the VTEP are shaped, and they are encapsulated by then.
    fn shaper_overhead(&self, ingress: &ShapedIngress) -> Option<u16> {
        ingress.is_vxlan.then_some(0)
    }

    /// The counters of flows lag behind the traffic by up to a second, which is too much.
    fn frame_counts(&self, _: &str) -> Option<Counts> {
        None
    }
}

impl PacketIo for OvsPlane {
    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()> {
        let request =
            |(entry, frame)| Request::Send { actions: self.inspect(entry, desired).onward, frame };
        let requests: Vec<_> = frames.into_iter().map(request).collect();
        // A frame that the switch refuses is lost like any other.
        self.bridge.exchange(&requests).await.map(drop)
    }

    async fn send_discovery(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        let (mut rules, mut requests) = (Vec::new(), Vec::new());
        for (number, frame) in frames {
            let Some(port) = self.ports.containing(number) else { continue };
            rules.extend(pipeline::discovery_rules(port));
            let actions = port.members.iter().map(|&member| Action::Output(member)).collect();
            requests.push(Request::Send { actions, frame });
        }
        self.write_own("discovery", rules).await?;
        self.bridge.exchange(&requests).await.map(drop)
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.bridge.arrivals)
    }
}
