//! Writes and deletes the programs' rules, and notices when someone else has changed them.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use sidestep_forwarding::{
    Booking, Desired, Installed, PortLookup, Refusal, Resolved, Rule, RuleSet, RuleWriter,
};
use sidestep_proto::v1;

use super::interfaces::Interface as Port;
use super::layout::{DROP_REASONS, Key, LINK, TUNNEL_HEAD, Trunk};
use super::plane::EbpfPlane;
use super::rule::{self, MapRule};
use super::{findings, maps};
use crate::dataplane::{PolicerReading, RuleAudit, SwitchChange};
use crate::metrics::METRICS;

impl RuleWriter for EbpfPlane {
    type Port = Port;
    type Rule = MapRule;

    fn ports(&self) -> &impl PortLookup<Port = Port> {
        &self.ports
    }

    fn installed(&mut self) -> &mut Installed<MapRule> {
        &mut self.tables.installed
    }

    fn encode(&self, _: u64, entry: Resolved<Port>) -> Result<Vec<MapRule>, Refusal> {
        Ok(rule::encode(entry))
    }

    async fn write(&mut self, batch: &mut [RuleSet<MapRule>], desired: &Desired) -> Result<()> {
        for RuleSet { user, rules, refusal } in &mut *batch {
            let mut lines = rules.iter().filter_map(|rule| rule.hitless_line);
            let prepared = lines.try_for_each(|(owner, booking)| {
                self.hitless.ensure(owner, booking, Duration::ZERO)
            });
            *refusal =
                refusal.take().or(prepared.and_then(|()| self.tables.write(*user, rules)).err());
            self.needs_trunks |= !matches!(&rules[..], [only] if only.id().kind == TUNNEL_HEAD);
        }
        // The trunks come after the classifiers, so no frame finds a selector that has no
        // classifier.
        let mut without_trunk = Vec::new();
        if std::mem::take(&mut self.needs_trunks) {
            without_trunk = self.tables.set_trunks(self.wanted_trunks(desired));
            self.hitless.set_wanted(desired.hitless_heads.keys().map(|&(owner, _)| owner));
            self.sites.set_peers(&desired.sites)?;
            self.needs_sweep = true;
        }
        for RuleSet { rules, refusal, .. } in batch {
            for port in rules.iter().rev().filter_map(|rule| rule.port) {
                if without_trunk.contains(&port) {
                    refusal.get_or_insert("its map of ports with attachments is full".into());
                } else if refusal.is_none() {
                    *refusal = self.serve(port).await.err().map(|error| format!("{error:#}"));
                }
            }
        }
        Ok(())
    }

    fn on_removed(&mut self, _: u64) {
        self.needs_trunks = true;
    }

    async fn finish_writing(&mut self) -> Result<bool> {
        self.take_over().await.map(|()| true)
    }

    async fn delete(&mut self, keys: &[Key]) -> Result<()> {
        self.tables.delete(keys);
        if !keys.is_empty() {
            self.needs_sweep = true;
        } else if std::mem::take(&mut self.needs_sweep) {
            self.sweep().await?;
        }
        Ok(())
    }
}

impl EbpfPlane {
    /// Returns, by ifindex, the table of each port that has attachments and carries no link.
    fn wanted_trunks(&self, desired: &Desired) -> BTreeMap<u32, Box<Trunk>> {
        let links =
            Vec::from_iter(desired.links.values().filter_map(|it| self.ports.find(&it.end.port)));
        let trunk = |port| rule::trunk(port, &desired.claims.by_vlan(self.ports.names(port)));
        let attached = desired.claims.ports().filter_map(|name| self.ports.find(name));
        attached.filter(|port| !links.contains(port)).map(|it| (it.index, trunk(it))).collect()
    }
}

/// The programs are attached ahead of any others, so no foreign rule can shadow them.
impl RuleAudit for EbpfPlane {
    async fn check(&mut self, _: bool) -> Result<()> {
        ensure!(maps::are_pinned(&self.pins, self.tables.max_rules), "its pins have been removed");
        if std::mem::take(&mut self.needs_interfaces) {
            self.ports.read_again().await?;
            self.pending = Some(SwitchChange::Everything);
        }
        // If a hook cannot be attached, writing the entries again finds those that must be refused.
        let change =
            if self.repair().await? { SwitchChange::Ports } else { SwitchChange::Everything };
        self.pending = self.pending.max(Some(change));
        let used = self.tables.ids(LINK).chain(self.tables.installed_trunks.keys().copied());
        let used: Vec<_> = used.filter_map(|port| self.ports.interface(port)).collect();
        self.interface_findings = findings::of_interfaces(&self.ports, &used, &self.socket);
        METRICS.flows.set(self.tables.installed.range(..).count() as i64);
        for (reason, counts) in DROP_REASONS.into_iter().zip(self.drops.iter()) {
            let counter = METRICS.dropped_frames.get_or_create(&[("reason", reason)]);
            counter.inc_by(counts?.iter().sum::<u64>().saturating_sub(counter.get()));
        }
        Ok(())
    }

    async fn audit(&mut self) -> Result<()> {
        self.tables.audit()
    }

    fn take_readings(&mut self) -> Vec<PolicerReading> {
        std::mem::take(&mut self.tables.meters.readings)
    }

    async fn learnt_addresses(&mut self, site: u64) -> Result<Vec<u64>> {
        self.sites.own_addresses(site)
    }

    fn review_hitless_line(
        &mut self,
        owner: u64,
        booking: Booking,
        delay_difference: Duration,
    ) -> Option<v1::EliminationReading> {
        let reading = self.hitless.read(owner)?;
        // If there is no room for a wider window, the count of late frames shows what that costs.
        _ = self.hitless.ensure(owner, booking, delay_difference);
        Some(reading)
    }
}
