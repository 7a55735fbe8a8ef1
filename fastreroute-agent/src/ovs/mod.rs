//! The Open vSwitch data plane, for the kernel and the userspace datapath alike.
//!
//! ```text
//! entries --> pipeline --> tables --> bridge ----OpenFlow----> the operator's bridge
//!                ^                       |                            | patch port
//!              ports <--- port status ---+                            |
//!                ^                                                    |
//!            inventory <--- database <--- edge --OpenFlow, netlink--> the edge's bridge
//! ```
//!
//! `pipeline` (entries to rules) and `tables` (what the switch holds) do no I/O. `inventory` and
//! `edge` are tasks of their own, so that a slow database never delays a flip. `audit` and `trace`
//! check that the rules are as they were sent, and that nothing outranks them. Where ports were taken
//! from the operator's bridge, all this is on its `front` instead.

mod audit;
mod bridge;
mod database;
mod dormancy;
mod edge;
mod findings;
mod front;
mod inventory;
mod namespace;
mod openflow;
mod pipeline;
mod ports;
mod rpc;
mod setup;
mod tables;
mod trace;

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use sidestep_proto::v1;
use tokio::sync::watch;
use tokio::task::JoinSet;

use self::audit::{Audit, Outcome};
use self::bridge::{Answers, Bridge};
use self::edge::Health;
use self::inventory::{Datapath, Inventory};
use self::openflow::{Action, Listener, Query, Request, Rule, RuleId, meter_label};
use self::pipeline::{Compiled, Pipeline};
use self::ports::Ports;
use self::rpc::Rpc;
use self::tables::{Purpose, Tables};
use crate::desired::Desired;
use crate::metrics::METRICS;
use crate::plane::{Arrival, Change, DataPlane, LivePort, Reading};
use crate::settings::Settings;

/// Rules deleted between two looks at the ports.
const BATCH: usize = 256;
/// How long to wait for the database, before going by OpenFlow's port names alone.
const INVENTORY_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct OpenVSwitch {
    rundir: PathBuf,
    /// The operator's bridge, and the one that holds the rules: that, or its front.
    served: String,
    name: String,
    /// The release of Open vSwitch.
    software: String,
    bridge: Bridge,
    /// The daemon's control socket, once it has been needed.
    daemon: Option<Rpc>,
    ports: Ports,
    tables: Tables,
    audit: Audit,
    has_foreign_flows: bool,
    /// Flows have been missing, so the datapath may have cached drops in their place.
    cache_in_doubt: bool,
    inventory: watch::Receiver<Option<Inventory>>,
    edge_health: watch::Receiver<Health>,
    /// The flows of the edge and the hand-offs may be missing, or name the wrong ports.
    plumbing_stale: bool,
    /// For the stand-ins.
    liveness: watch::Sender<front::Liveness>,
    /// Entries that may be refused only because the database has not been read.
    in_doubt: HashSet<u64>,
    /// What the stamp on the bridge says.
    store: u64,
    pending: Option<Change>,
    _tasks: JoinSet<()>,
}

impl DataPlane for OpenVSwitch {
    const WIRE_FORMATS: &[v1::WireFormat] = &[v1::WireFormat::Mpls, v1::WireFormat::Vxlan];

    async fn connect(settings: &Settings) -> Result<Self> {
        let Settings { ovs_rundir: rundir, bridge: served, .. } = settings;
        let (mut bridge, name) = front::connect(rundir, served).await?;
        let opening = [Request::Identify(Listener::Probes), Request::Query(Query::Description)];
        let software = bridge.ask(&opening).await?.software;
        let mut tasks = JoinSet::new();
        let (inventory_sender, mut inventory) = watch::channel(None);
        tasks.spawn(inventory::follow(rundir.clone(), name.clone(), inventory_sender));
        _ = tokio::time::timeout(INVENTORY_PATIENCE, inventory.changed()).await;
        let (health_sender, edge_health) = watch::channel(Health::Unknown);
        tasks.spawn(edge::keep(rundir.clone(), name.clone(), health_sender));
        let (liveness, alive) = watch::channel(None);
        if name != *served {
            tracing::info!(bridge = served, "its ports are on {name}");
            let (rundir, served) = (rundir.clone(), served.clone());
            tasks.spawn(async move {
                // An agent that was running as the ports were taken may have mended its rules there.
                _ = setup::clear(&rundir, &served).await;
                front::follow(rundir, served, alive).await;
            });
        }

        let mut ports = Ports::of(&bridge).await;
        ports.set_inventory(inventory.borrow_and_update().clone());
        while ports.follow(&mut bridge).is_some() {}
        let mut plane = Self {
            rundir: rundir.clone(),
            served: served.clone(),
            name,
            software,
            bridge,
            daemon: None,
            ports,
            tables: Tables::default(),
            audit: Audit::default(),
            has_foreign_flows: true,
            cache_in_doubt: false,
            inventory,
            edge_health,
            plumbing_stale: true,
            liveness,
            in_doubt: HashSet::new(),
            store: 0,
            pending: None,
            _tasks: tasks,
        };
        plane.read_back().await?;
        Ok(plane)
    }

    async fn take_ports(settings: &Settings) -> Result<()> {
        setup::take_ports(&settings.ovs_rundir, &settings.bridge, &settings.take_ports).await
    }

    async fn remove(settings: &Settings) -> Result<()> {
        setup::remove(&settings.ovs_rundir, &settings.bridge).await
    }

    async fn examine(settings: &Settings) -> Vec<v1::Finding> {
        findings::of_machine(settings).await.unwrap_or_else(|error| {
            let cure = "start Open vSwitch, allow OpenFlow13, and check --bridge and --ovs-rundir";
            vec![v1::Finding::error(format!("{error:#}"), cure)]
        })
    }

    fn datapath_id(&self) -> Option<u64> {
        Some(self.bridge.datapath_id)
    }

    fn store(&self) -> u64 {
        self.store
    }

    async fn set_store(&mut self, store: u64) -> Result<()> {
        let rules = Vec::from_iter((store != 0).then(|| Rule::stamp(store)));
        if let [Some(refusal)] = &self.put(vec![(Purpose::Stamp, rules.into())]).await?[..] {
            tracing::warn!("cannot record whose the rules are: {refusal}");
        }
        self.store = store;
        Ok(())
    }

    fn fault(&self, port: &str) -> Option<&'static str> {
        self.ports.fault(port)
    }

    fn mtu(&self, port: &str) -> Option<u32> {
        self.ports.rows(port).filter_map(|row| row.mtu).min()
    }

    fn findings(&self, link_ports: &[&str]) -> Vec<v1::Finding> {
        findings::of_settings(&self.name, &self.software, &self.ports, link_ports)
    }

    fn survey(&self) -> Option<v1::Survey> {
        let edge_fault = match &*self.edge_health.borrow() {
            Health::Unknown => return None,
            Health::Working => String::new(),
            Health::Broken(fault) => fault.clone(),
        };
        let kernel_datapath =
            self.ports.inventory().is_some_and(|known| known.datapath == Datapath::Kernel);
        let ports_option = if self.name == self.served { "" } else { "--take-ports" }.to_owned();
        Some(v1::Survey {
            ports: self.ports.survey(),
            edge_fault,
            kernel_datapath,
            ports_option,
            max_rules: self.ports.inventory().and_then(pipeline::max_rules),
            max_rules_setting: format!("the flow_limit of the tables of the bridge {}", self.name),
        })
    }

    async fn install(&mut self, entries: &[u64], desired: &Desired) -> Result<Vec<Option<String>>> {
        if std::mem::take(&mut self.plumbing_stale) {
            let edge = self.ports.edge().map(pipeline::edge_rules).unwrap_or_default();
            let handoffs = pipeline::handoff_rules(&self.ports);
            let batch = vec![(Purpose::Edge, edge.into()), (Purpose::Front, handoffs.into())];
            self.plumbing_stale = self.put(batch).await?.iter().any(Option::is_some);
        }
        let pipeline = Pipeline { ports: &self.ports, desired };
        let (mut batch, mut bare_links) = (Vec::new(), Vec::new());
        for &id in entries {
            let compiled = pipeline.compile(id);
            let is_link = desired.links.values().any(|link| link.entry == id);
            bare_links.push(is_link && compiled.rules.iter().any(|rule| !self.tables.has(rule.id)));
            batch.push((Purpose::Entry(id), compiled));
        }
        let refusals = self.put(batch).await?;
        self.cache_in_doubt |=
            bare_links.into_iter().zip(&refusals).any(|(bare, refusal)| bare && refusal.is_none());
        // An edge shows that an earlier agent could read the database.
        let blind = self.ports.inventory().is_none() && self.ports.edge().is_some();
        for (id, refusal) in entries.iter().zip(&refusals) {
            if blind && refusal.is_some() {
                self.in_doubt.insert(*id);
            } else {
                self.in_doubt.remove(id);
            }
        }
        Ok(refusals)
    }

    fn forget(&mut self, entry: u64) {
        self.tables.record(Purpose::Entry(entry), &[], true);
        self.in_doubt.remove(&entry);
    }

    async fn collect(&mut self) -> Result<bool> {
        // The rules that an earlier agent made for a bond may well be working.
        if !self.in_doubt.is_empty() {
            return Ok(false);
        }
        let mut requests = Vec::new();
        for deletion in self.tables.take_garbage(BATCH) {
            if let Request::Delete(RuleId::Meter(id)) = deletion {
                requests.push(Request::Query(Query::MeterCounts(meter_label(id))));
            }
            requests.push(deletion);
        }
        if !requests.is_empty() {
            // A meter may be gone already, and a flow that has stayed shows in the count.
            self.audit.note_counts(self.bridge.exchange(&requests).await?.meter_counts, true);
        }
        Ok(!requests.is_empty())
    }

    /// Losing a group or a meter loses its flows, so counting flows notices any wipe.
    async fn check(&mut self, thorough: bool) -> Result<()> {
        ensure!(front::in_use(&self.rundir, &self.served) == self.name, "its ports have moved");
        let counted = self.bridge.ask(&[Request::Query(Query::FlowCount)]).await?.flow_count;
        METRICS.flows.set(counted as i64);
        let all = self.bridge.ask(&[Request::Query(Query::Tables)]).await?.flow_count;
        self.has_foreign_flows = all > counted;
        let expected = self.tables.flow_count();
        if counted != expected {
            tracing::warn!(counted, expected, "the flows have changed: mending");
            self.cache_in_doubt = true;
            return self.read_back().await;
        }
        if std::mem::take(&mut self.cache_in_doubt) {
            self.purge_cache().await;
        }
        if thorough || self.plumbing_stale {
            // What was refused may refer to a group that went while it had no flows.
            let queries = [Query::Groups, Query::Meters].map(Request::Query);
            if !self.tables.holds_groups_and_meters(&self.bridge.ask(&queries).await?.rules) {
                return self.read_back().await;
            }
        }
        Ok(())
    }

    async fn audit(&mut self) -> Result<()> {
        match self.audit.step(&mut self.bridge, &mut self.tables).await? {
            Outcome::Sound => {}
            Outcome::Edited => self.pending = Some(Change::Everything),
            Outcome::GroupMissing => self.read_back().await?,
        }
        Ok(())
    }

    fn take_readings(&mut self) -> Vec<Reading> {
        std::mem::take(&mut self.audit.readings)
    }

    fn has_foreign_rules(&self) -> bool {
        self.has_foreign_flows
    }

    async fn obstruction(&mut self, entry: u64, desired: &Desired) -> Option<String> {
        let gates = Pipeline { ports: &self.ports, desired }.compile(entry).gates;
        let mut daemon = self.take_daemon().await?;
        let mut rival = None;
        for fields in gates {
            rival = rival.or(trace::rival(&mut daemon, &self.name, &fields).await.ok()?);
        }
        self.daemon = Some(daemon);
        rival
    }

    async fn send(&mut self, frames: Vec<(u64, Vec<u8>)>, desired: &Desired) -> Result<()> {
        let pipeline = Pipeline { ports: &self.ports, desired };
        let request =
            |(entry, frame)| Request::Send { actions: pipeline.compile(entry).onward, frame };
        // A frame that the switch refuses is lost like any other.
        self.bridge.exchange(&frames.into_iter().map(request).collect::<Vec<_>>()).await.map(drop)
    }

    fn live_ports(&self) -> Vec<LivePort> {
        self.ports.live()
    }

    async fn greet(&mut self, frames: Vec<(u32, Vec<u8>)>) -> Result<()> {
        let (mut rules, mut requests) = (Vec::new(), Vec::new());
        for (number, frame) in frames {
            let Some(port) = self.ports.holding(number) else { continue };
            rules.extend(pipeline::greeting_rules(port));
            let actions = port.members.iter().map(|&member| Action::Output(member)).collect();
            requests.push(Request::Send { actions, frame });
        }
        self.put(vec![(Purpose::Discovery, rules.into())]).await?;
        self.bridge.exchange(&requests).await.map(drop)
    }

    fn take_arrivals(&mut self) -> Vec<Arrival> {
        std::mem::take(&mut self.bridge.arrivals)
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
            Ok(()) = self.edge_health.changed() => self.pending = Some(Change::Ports),
        }
        Ok(())
    }

    fn take_change(&mut self) -> Option<Change> {
        let change = self.pending.take().or_else(|| self.ports.follow(&mut self.bridge))?;
        self.plumbing_stale |= change == Change::Everything;
        let served = self.ports.handoffs().map(|(_, number)| number);
        let is_alive =
            |&number: &u32| self.ports.holding(number).is_some_and(|it| self.ports.is_alive(it));
        let alive = Some(served.filter(is_alive).collect());
        self.liveness.send_if_modified(|known| std::mem::replace(known, alive) != *known);
        Some(change)
    }
}

impl OpenVSwitch {
    /// The caller puts it back if it has worked.
    async fn take_daemon(&mut self) -> Option<Rpc> {
        match self.daemon.take() {
            Some(daemon) => Some(daemon),
            None => Rpc::to_daemon(&self.rundir, self.bridge.daemon()).await.ok(),
        }
    }

    /// The userspace datapath of Open vSwitch 3.1.0 can keep a cached drop after the flow that was
    /// missing is back, for as long as frames keep coming.
    async fn purge_cache(&mut self) {
        if self.ports.inventory().is_some_and(|known| known.datapath == Datapath::Kernel) {
            return;
        }
        if let Some(mut daemon) = self.take_daemon().await
            && daemon.call("revalidator/purge", serde_json::json!([])).await.is_ok()
        {
            self.daemon = Some(daemon);
        }
    }

    async fn read_back(&mut self) -> Result<()> {
        let found = self.bridge.rules().await?;
        self.store = Rule::stamped_store(&found);
        self.tables.adopt(found);
        self.pending = Some(Change::Everything);
        Ok(())
    }

    /// Sends the rules that the switch lacks. Returns for each purpose why it is not met, if so.
    async fn put(&mut self, batch: Vec<(Purpose, Compiled)>) -> Result<Vec<Option<String>>> {
        let mut seen = HashSet::new();
        let rules = batch.iter().flat_map(|(_, compiled)| &compiled.rules);
        let (ids, mut requests): (Vec<RuleId>, Vec<Request>) = rules
            .filter(|rule| seen.insert(rule.id))
            .filter_map(|rule| Some((rule.id, self.tables.request(rule)?)))
            .unzip();
        // Were a rewritten flow not read back at once, it could seem edited for ever.
        let rewritten = requests.iter().filter_map(|request| match request {
            Request::Modify(Rule { id: RuleId::Flow(cookie), .. }) => {
                Some(Query::Flows(*cookie, u64::MAX))
            }
            _ => None,
        });
        requests.extend(rewritten.map(Request::Query).collect::<Vec<_>>());
        let mut answers = Answers::default();
        if !requests.is_empty() {
            answers = self.bridge.exchange(&requests).await?;
        }
        let error_of = |rule: RuleId| {
            answers.errors.iter().find(|(position, _)| ids.get(*position) == Some(&rule))
        };
        let mut refusals = Vec::new();
        for (purpose, Compiled { mut rules, refusal, .. }) in batch {
            let error = rules.iter().find_map(|rule| error_of(rule.id));
            rules.retain(|rule| error_of(rule.id).is_none());
            self.tables.record(purpose, &rules, error.is_none());
            refusals.push(refusal.or(error.map(|(_, error)| error.clone())));
        }
        answers.rules.iter().for_each(|rule| self.tables.note_read_back(rule));
        Ok(refusals)
    }
}
