//! Keeps the hooks, the loop and the BFD sessions that the rules need, and no others.

use std::collections::BTreeSet;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result};
use aya::maps::{Array, MapData};
use nix::sys::socket::{setsockopt, sockopt};
use sidestep_proto::v1::Finding;

use super::bfd::{Sessions, Standing};
use super::findings;
use super::hooks::{self, Hook, Hooks, Program};
use super::interfaces::Ports;
use super::loop_pair::Loop;
use super::maps::{self, Drops};
use super::namespace::Namespace;
use super::news::Listener;
use super::pins::{MAPS, Pins};
use super::rule::{GREETED, LINK};
use super::tables::Tables;
use crate::settings::Settings;

/// `MARK(SEND, 0)` of bpf/frame.h, without which the programs take a frame for a forgery.
const OWN_MARK: u32 = 0x530 << 20;

pub(super) struct Switch {
    bridge: String,
    max_rules: u32,
    pub pins: Pins,
    pub namespace: Namespace,
    pub socket: OwnedFd,
    pub ports: Ports,
    pub tables: Tables,
    pub sessions: Sessions,
    pub drops: Drops,
    pub loop_pair: Loop,
    hooks: Hooks,
    settings: Array<MapData, [u32; 3]>,
    clock: Array<MapData, [u64; 3]>,
    /// The clock's token and the time of its last round, at the last look. `None`: it was just wound.
    clock_seen: Option<[u64; 2]>,
    /// An earlier agent's programs serve from other maps, until these have all the rules.
    is_heir: bool,
}

impl Switch {
    pub(super) async fn open(settings: &Settings) -> Result<(Self, Listener)> {
        let (bridge, max_rules) = (settings.bridge.clone(), settings.ebpf.max_rules);
        let pins = Pins::of(settings);
        let namespace = Namespace::open(settings)?;
        let (ebpf, maps) = maps::load(&pins, max_rules)?;
        let hooks = Hooks::load(ebpf, pins.clone(), namespace.clone())?;
        let socket = namespace.socket()?;
        setsockopt(&socket, sockopt::Mark, &OWN_MARK)?;
        Loop::build(&bridge, &namespace, &socket).await?;
        let listener = Listener::open(maps.notices, &namespace)?;
        let ports = Ports::read(&namespace.netlink, &settings.ebpf.ports).await?;
        let mut switch = Self {
            loop_pair: Loop::find(&bridge, &ports).context("the loop does not come up")?,
            is_heir: !maps::superseded(&pins, max_rules).is_empty(),
            tables: Tables::adopt(maps.rules, maps.meters, maps.trunks, max_rules)?,
            sessions: Sessions::new(maps.sessions, settings.ebpf.bfd_ms),
            drops: maps.drops,
            settings: maps.settings,
            clock: maps.clock,
            clock_seen: Some([u64::MAX; 2]),
            bridge,
            max_rules,
            pins,
            namespace,
            socket,
            ports,
            hooks,
        };
        switch.mend().await?;
        Ok((switch, listener))
    }

    pub(super) fn is_pinned(&self) -> bool {
        maps::are_pinned(&self.pins, self.max_rules)
    }

    fn wanted_hooks(&self) -> BTreeSet<Hook> {
        let ports = self.tables.ids(LINK).chain(self.tables.ids(GREETED));
        let ingress = ports.chain(self.tables.trunk_ports()).map(|port| (Program::PortIn, port));
        let egress = self.tables.ids(LINK).map(|port| (Program::LinkOut, port));
        ingress.chain(egress).chain(self.loop_hooks()).collect()
    }

    /// Each runs where its direction's frames come out.
    fn loop_hooks(&self) -> [Hook; 2] {
        let Loop { segmenter, clock } = &self.loop_pair;
        [(Program::LoopIn, clock.index), (Program::ClockIn, segmenter.index)]
    }

    async fn attach(&mut self, (program, port): Hook) -> Result<()> {
        let Some(interface) = self.ports.interface(port).filter(|_| !self.is_heir) else {
            return Ok(());
        };
        let attached = self.hooks.attach(program, interface).await;
        attached.with_context(|| format!("its programs cannot be attached to {}", interface.name))
    }

    /// Has the programs take a port's frames, and run BFD on it if it is a link.
    pub(super) async fn serve(&mut self, port: u32) -> Result<()> {
        if self.tables.ids(LINK).any(|link| link == port) {
            self.attach((Program::LinkOut, port)).await?;
            let standing = self.sessions.keep(port).context("it has no room for a BFD session")?;
            self.note_bfd(port, standing);
        }
        self.attach((Program::PortIn, port)).await
    }

    pub(super) fn note_bfd(&mut self, port: u32, standing: Standing) {
        if let Some(interface) = self.ports.interface(port) {
            self.sessions.note(interface, standing);
        }
    }

    /// Puts back whatever someone has removed. Returns whether every hook is in place.
    pub(super) async fn mend(&mut self) -> Result<bool> {
        if Loop::find(&self.bridge, &self.ports).is_none() {
            tracing::warn!("the loop has changed: mending");
            Loop::build(&self.bridge, &self.namespace, &self.socket).await?;
            self.ports.read_again(&self.namespace.netlink).await?;
        }
        self.loop_pair =
            Loop::find(&self.bridge, &self.ports).context("the loop does not come up")?;
        self.hooks.doubt_all();
        for hook in self.loop_hooks() {
            self.attach(hook).await?;
        }
        let Loop { segmenter, clock } = &self.loop_pair;
        self.settings.set(
            0,
            [self.sessions.interval_ms * 1000, segmenter.index, clock.index],
            0,
        )?;
        // The timer must follow a new interval at once, as the next packet announces it.
        self.keep_time().await?;
        let mut is_whole = true;
        for (_, port) in self.wanted_hooks().into_iter().filter(|hook| hook.0 == Program::PortIn) {
            is_whole &= self.serve(port).await.is_ok();
        }
        self.tables.audit_trunks()?;
        Ok(is_whole)
    }

    /// A token that the programs had to replace may mean that the bucket is gone.
    async fn keep_time(&mut self) -> Result<()> {
        let [token, ticked_at, _] = self.clock.get(&0, 0)?;
        let before = self.clock_seen.replace([token, ticked_at]);
        let has_stopped = before.is_some_and(|before| before[0] != token || before[1] == ticked_at);
        if has_stopped && self.sessions.interval_ms > 0 {
            self.loop_pair
                .wind(self.sessions.interval_ms, &self.namespace.netlink, &self.socket)
                .await?;
            self.clock_seen = None;
        }
        Ok(())
    }

    /// Puts these programs in the place of an earlier agent's, now that their maps have every rule.
    pub(super) async fn take_over(&mut self) -> Result<()> {
        if std::mem::take(&mut self.is_heir) {
            self.mend().await?;
            for name in maps::superseded(&self.pins, self.max_rules) {
                self.pins.remove(MAPS, name)?;
            }
            tracing::info!("the programs now run on new maps");
        }
        Ok(())
    }

    /// Removes the hooks and the sessions that no rule needs.
    pub(super) async fn sweep(&mut self) -> Result<()> {
        if self.is_heir {
            return Ok(());
        }
        for &hook in hooks::recorded(&self.pins).difference(&self.wanted_hooks()) {
            self.hooks.detach(hook, &self.ports).await?;
        }
        self.sessions.end_all_but(&self.tables.ids(LINK).collect());
        Ok(())
    }

    pub(super) fn interface_findings(&self) -> Vec<Finding> {
        let used = self.tables.ids(LINK).chain(self.tables.trunk_ports());
        let used: Vec<_> = used.filter_map(|port| self.ports.interface(port)).collect();
        findings::of_interfaces(&self.ports, &used, &self.socket)
    }
}
