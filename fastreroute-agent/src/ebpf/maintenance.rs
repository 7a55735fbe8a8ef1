//! Keeps in place the hooks, the veth pairs and the BFD sessions that the rules need, and removes
//! the hooks and sessions that no rule needs.

use std::collections::BTreeSet;

use anyhow::{Context, Result};

use super::hooks::{self, Hook, Program};
use super::layout::{DISCOVERY_PORT, LINK, ProgramSettings};
use super::maps;
use super::pins::MAPS;
use super::plane::EbpfPlane;
use super::veth_pairs::VethPairs;

impl EbpfPlane {
    fn wanted_hooks(&self) -> BTreeSet<Hook> {
        let ports = self.tables.ids(LINK).chain(self.tables.ids(DISCOVERY_PORT));
        let ports = ports.chain(self.tables.installed_trunks.keys().copied());
        let ingress = ports.map(|port| (Program::PortIn, port));
        let egress = self.tables.ids(LINK).map(|port| (Program::LinkOut, port));
        ingress.chain(egress).chain(self.pair_hooks()).collect()
    }

    /// Each program of a veth pair runs on the end where its direction's frames come out. Only
    /// flooded copies are taken as they go in.
    fn pair_hooks(&self) -> [Hook; 4] {
        let VethPairs { segmenter, clock, shaped, .. } = &self.veth_pairs;
        [
            (Program::LoopIn, clock.index),
            (Program::CopyOut, segmenter.index),
            (Program::ClockIn, segmenter.index),
            (Program::ShaperIn, shaped.index),
        ]
    }

    async fn attach(&mut self, (program, port): Hook) -> Result<()> {
        let Some(interface) = self.ports.interface(port) else { return Ok(()) };
        if self.is_takeover_pending {
            return Ok(());
        }
        let attached = self.hooks.attach(program, interface).await;
        attached.with_context(|| format!("its programs cannot be attached to {}", interface.name))
    }

    /// Attaches the programs to a port, and if it is a link, runs BFD on it and counts its frames.
    pub(super) async fn serve(&mut self, port: u32) -> Result<()> {
        let is_link = self.tables.ids(LINK).any(|link| link == port);
        if is_link {
            self.attach((Program::LinkOut, port)).await?;
            let session = self.ports.interface(port).map(|link| self.sessions.ensure(link));
            session.transpose().context("it has no room for a BFD session")?;
        }
        self.attach((Program::PortIn, port)).await?;
        // The programs of an earlier agent may count no frames, so counting starts only now.
        if is_link && !self.is_takeover_pending {
            self.link_counters.ensure(port);
        }
        Ok(())
    }

    /// Puts back whatever someone has removed. Returns whether every hook is in place.
    pub(super) async fn repair(&mut self) -> Result<bool> {
        if let Some(found) = VethPairs::find(&self.bridge, &self.ports) {
            self.veth_pairs = found;
        } else {
            tracing::warn!(
                "a veth pair of the agent's is missing or down, and is being set up again"
            );
            self.veth_pairs = VethPairs::build(&self.bridge, &mut self.ports, &self.socket).await?;
        }
        self.hooks.current.clear();
        for hook in self.pair_hooks() {
            self.attach(hook).await?;
        }
        let VethPairs { segmenter, clock, shaper, .. } = &self.veth_pairs;
        self.shaper_device.set(0, shaper.index, 0)?;
        let bfd_us = self.sessions.interval_ms * 1000;
        let settings = ProgramSettings { bfd_us, segmenter: segmenter.index, clock: clock.index };
        self.settings.set(0, settings, 0)?;
        // The timer must follow a new interval at once, as the next packet announces it.
        self.check_timer().await?;
        let mut is_complete = true;
        for (_, port) in self.wanted_hooks().into_iter().filter(|hook| hook.0 == Program::PortIn) {
            is_complete &= self.serve(port).await.is_ok();
        }
        self.tables.audit_trunks()?;
        Ok(is_complete)
    }

    /// Starts BFD's timer if it has stopped, or if the programs have had to replace its token,
    /// which may mean that the token bucket is gone.
    async fn check_timer(&mut self) -> Result<()> {
        let (now, interval_ms) = (self.clock.get(&0, 0)?, self.sessions.interval_ms);
        let before = self.clock_seen.replace(now);
        let has_stopped =
            before.is_some_and(|it| it.token != now.token || it.ticked_at == now.ticked_at);
        if has_stopped && interval_ms > 0 {
            let netlink = &self.ports.namespace.netlink;
            self.veth_pairs.start_timer(interval_ms, netlink, &self.socket).await?;
            self.clock_seen = None;
        }
        Ok(())
    }

    /// Replaces an earlier agent's programs with these, now that the new maps hold every rule.
    pub(super) async fn take_over(&mut self) -> Result<()> {
        if std::mem::take(&mut self.is_takeover_pending) {
            self.repair().await?;
            for name in maps::superseded(&self.pins, self.tables.max_rules) {
                self.pins.remove(MAPS, name)?;
            }
            tracing::info!("the programs now run on new maps");
        }
        Ok(())
    }

    /// Removes the hooks, the sessions, the counters, the windows and the addresses that no rule needs.
    pub(super) async fn sweep(&mut self) -> Result<()> {
        if self.is_takeover_pending {
            return Ok(());
        }
        for &hook in hooks::recorded(&self.pins).difference(&self.wanted_hooks()) {
            self.hooks.current.remove(&hook);
            hooks::detach(hook, &self.pins, &self.ports).await?;
        }
        let links = self.tables.ids(LINK).collect();
        self.sessions.retain(&links);
        self.link_counters.retain(&links);
        self.hitless.remove_unwanted();
        self.sites.remove_unwanted();
        Ok(())
    }
}
