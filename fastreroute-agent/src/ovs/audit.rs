//! Notices when someone else has deleted, edited or outranked the bridge's rules.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use sidestep_forwarding::Desired;
use tokio::time::Instant;

use super::openflow::{Query, Request, RuleId};
use super::plane::OvsPlane;
use super::{front, installed, pipeline, trace};
use crate::dataplane::{PolicerReading, RuleAudit, SwitchChange};
use crate::metrics::METRICS;

/// Flows are read back a slice at a time, so that no reply holds the switch up for long.
const FLOWS_PER_SLICE: usize = 512;
/// The least time from one round of slices to the next.
const ROUND: Duration = Duration::from_secs(2);

impl RuleAudit for OvsPlane {
    /// Deleting a group or a meter deletes its flows too, so counting the flows finds the deletion
    /// of any rule that a flow uses.
    async fn check(&mut self, has_refusals: bool) -> Result<()> {
        let in_use = front::in_use(&self.bridge.rundir, &self.served);
        ensure!(in_use == self.bridge.name, "its ports have moved to or from a front bridge");
        let counted = self.bridge.query(&[Query::FlowCount]).await?.flow_count;
        METRICS.flows.set(counted as i64);
        let tables = self.bridge.query(&[Query::Tables]).await?;
        self.has_foreign_flows = tables.flow_count > counted;
        let has_sites = self.installed.range(RuleId::FIRST_SITE_METER..).next().is_some();
        if tables.has_learnt_flows && !has_sites {
            // The switch learns once more from a site's last frames, after the site's flows have gone.
            self.bridge.ask(&[Request::DeleteLearnt]).await?;
        }
        let expected = self.installed.range(..RuleId::Group(0)).count();
        if counted != expected {
            tracing::warn!(
                counted,
                expected,
                "the number of flows is wrong, so they are being repaired"
            );
            self.needs_cache_purge = true;
            return self.read_back().await;
        }
        if std::mem::take(&mut self.needs_cache_purge) && !self.ports.is_kernel_datapath() {
            // The userspace datapath of Open vSwitch 3.1.0 can keep a cached drop after the flow
            // that was missing is back, for as long as frames keep coming.
            _ = self.bridge.appctl("revalidator/purge", &[]).await;
        }
        if has_refusals || self.needs_own_flows {
            // A refused flow may refer to a group that was deleted while it had no flows.
            let found = self.bridge.query(&[Query::Groups, Query::Meters]).await?.rules.len();
            if found != self.installed.range(RuleId::Group(0)..).count() {
                return self.read_back().await;
            }
        }
        Ok(())
    }

    async fn audit(&mut self) -> Result<()> {
        let (now, round) = (Instant::now(), &mut self.audit_round);
        let mut queries = Vec::new();
        let starts_round = round.next_slice == round.slices;
        if starts_round {
            if round.next_at.is_some_and(|time| now < time) {
                return Ok(());
            }
            let flows = self.installed.range(..RuleId::Group(0)).count();
            round.slices = flows.div_ceil(FLOWS_PER_SLICE).next_power_of_two() as u64;
            (round.next_slice, round.next_at) = (0, Some(now + ROUND));
            queries.push(Query::Groups);
        }
        queries.push(Query::Flows(round.next_slice, round.slices - 1));
        round.next_slice += 1;
        let mut found = self.bridge.query(&queries).await?.rules;

        let meters: BTreeSet<_> = found.iter().filter_map(|rule| rule.meter).collect();
        let queries = meters.iter().flat_map(|&it| [Query::Meter(it), Query::MeterCounts(it)]);
        if !meters.is_empty() {
            let replies =
                self.bridge.exchange(&Vec::from_iter(queries.map(Request::Query))).await?;
            found.extend(replies.rules);
            self.add_readings(replies.meter_counts, false);
        }

        let groups = found.iter().filter(|rule| matches!(rule.id, RuleId::Group(_))).count();
        if starts_round
            && groups != self.installed.range(RuleId::Group(0)..RuleId::Meter(0)).count()
        {
            return self.read_back().await;
        }
        let edited =
            found.iter().filter(|it| installed::note_edit(&mut self.installed, it)).count();
        if edited > 0 {
            tracing::warn!(edited, "someone has edited rules, so they are being written again");
            self.pending = Some(SwitchChange::Everything);
        }
        Ok(())
    }

    fn take_readings(&mut self) -> Vec<PolicerReading> {
        std::mem::take(&mut self.readings)
    }

    async fn learnt_addresses(&mut self, site: u64) -> Result<Vec<u64>> {
        let query = Query::Addresses(pipeline::own_addresses(site));
        Ok(self.bridge.query(&[query]).await?.addresses)
    }

    fn has_foreign_rules(&self) -> bool {
        self.has_foreign_flows
    }

    async fn shadowing_rule(&mut self, entry: u64, desired: &Desired) -> Option<String> {
        let mut found = None;
        for fields in self.inspect(entry, desired).first_matches {
            found = found.or(trace::shadowing_flow(&mut self.bridge, &fields).await.ok()?);
        }
        found
    }
}
