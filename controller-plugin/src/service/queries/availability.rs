//! The calls that report on a period: `GetAvailability` and `GetTrafficHistory`.

use std::collections::BTreeMap;
use std::ops::Range;

use prost::Message;
use sidestep_northbound::Refusal;
use sidestep_proto::v1;
use sidestep_store::history::{
    Filter, Found, History, Kind, NetworkCounters, Observed, Order, Sample, Transition,
};
use tonic::{Result, Status};

use super::history::{HistoryReader, PAGE_BYTES, name, period, tenant};
use crate::history::report::{self, Recorded};
use crate::history::{MAX_BACKDATING, SECOND, samples};
use crate::messages::redact_reason;
use crate::runtime::Handle;

const DAY: u64 = 24 * 3600 * SECOND;
const NETWORKS_PER_PAGE: usize = 500;
const MAX_SAMPLES: usize = 1000;
const NO_LIMIT: usize = u32::MAX as usize;

/// The part of the history that a call asks for.
struct Scope {
    period: Range<u64>,
    tenant: Option<String>,
}

pub(crate) async fn availability(
    leader: &Handle,
    request: v1::GetAvailabilityRequest,
) -> Result<v1::GetAvailabilityResponse> {
    let (network, tenant) = (name("network", request.network)?, tenant(leader, request.tenant)?);
    let after = name("page_token", request.page_token)?.unwrap_or_default();
    let scope =
        Scope { period: period(request.period, leader.observe_now().await?, 30 * DAY)?, tenant };
    let named = network.clone();
    let read = move |history: &History| {
        let names = match named {
            Some(name) if !scope.has_existed(history, &name)? => return Ok(None),
            Some(name) => vec![name],
            None => history.networks(scope.tenant.as_deref(), &after, NETWORKS_PER_PAGE + 1)?,
        };
        scope.page(history, &names).map(Some)
    };
    let page = HistoryReader::of(leader).read(read).await?;
    let mut page = page.ok_or_else(|| not_found(network.unwrap_or_default()))?;
    if leader.tenant.is_some() {
        let outages = page
            .networks
            .iter_mut()
            .chain(&mut page.sites)
            .flat_map(|network| &mut network.outages);
        outages.for_each(|outage| redact_reason(&mut outage.cause));
    }
    Ok(page)
}

pub(crate) async fn traffic(
    leader: &Handle,
    request: v1::GetTrafficHistoryRequest,
) -> Result<v1::GetTrafficHistoryResponse> {
    let network = name("network", request.network)?;
    let network = network.ok_or_else(|| Status::invalid_argument("network: is missing"))?;
    let period = period(request.period, leader.observe_now().await?, DAY)?;
    let (scope, name) = (Scope { period, tenant: tenant(leader, String::new())? }, network.clone());
    let read = move |history: &History| {
        if !scope.has_existed(history, &name)? {
            return Ok(None);
        }
        let all = scope.samples(history, &name)?.into_iter().map(|(_, sample)| sample).collect();
        let samples = samples::thinned(all, &scope.period, MAX_SAMPLES);
        let samples = samples.into_iter().map(samples::message).collect();
        Ok(Some(v1::GetTrafficHistoryResponse { period: scope.message(), samples }))
    };
    HistoryReader::of(leader).read(read).await?.ok_or_else(|| not_found(network))
}

fn not_found(name: String) -> Status {
    Refusal::NotFound { kind: "network", name }.into()
}

impl Scope {
    fn message(&self) -> Option<v1::Period> {
        let Range { start, end } = self.period;
        Some(v1::Period { since_unix_micros: start, until_unix_micros: end })
    }

    fn entries(
        &self,
        history: &History,
        (network, kind): (&str, Kind),
        times: Range<u64>,
        limit: usize,
    ) -> anyhow::Result<Vec<Found>> {
        let (network, tenant) = (Some(network.to_owned()), self.tenant.clone());
        let filter = Filter { kind, times, network, tenant, ..Filter::default() };
        history.entries(&filter, Order::OldestFirst, limit)
    }

    /// Returns a network's entries of one kind in `times`, and the first one after that.
    fn entries_and_next(
        &self,
        history: &History,
        series: (&str, Kind),
        times: Range<u64>,
    ) -> anyhow::Result<Vec<Found>> {
        let mut found = self.entries(history, series, times.clone(), NO_LIMIT)?;
        found.extend(self.entries(history, series, times.end..u64::MAX, 1)?);
        Ok(found)
    }

    fn has_existed(&self, history: &History, network: &str) -> anyhow::Result<bool> {
        Ok(!self.entries(history, (network, Kind::Transition), 0..u64::MAX, 1)?.is_empty())
    }

    fn page(
        &self,
        history: &History,
        names: &[String],
    ) -> anyhow::Result<v1::GetAvailabilityResponse> {
        let observed = history.observed(self.period.start..self.period.end + MAX_BACKDATING)?;
        let mut page = v1::GetAvailabilityResponse { period: self.message(), ..Default::default() };
        let mut bytes = 0;
        for (position, name) in names.iter().enumerate() {
            let reports = self.reports(history, name, &observed)?;
            bytes += reports.iter().map(Message::encoded_len).sum::<usize>();
            if position == NETWORKS_PER_PAGE || position > 0 && bytes > PAGE_BYTES {
                page.next_page_token.clone_from(&names[position - 1]);
                break;
            }
            let (whole, sites): (Vec<_>, _) =
                reports.into_iter().partition(|it| it.site.is_empty());
            page.networks.extend(whole);
            page.sites.extend(sites);
        }
        Ok(page)
    }

    fn reports(
        &self,
        history: &History,
        network: &str,
        observed: &[Observed],
    ) -> anyhow::Result<Vec<v1::Availability>> {
        let start = observed.first().map_or(u64::MAX, |it| it.snapshot).min(self.period.start);
        let times = start..self.period.end + MAX_BACKDATING;
        let found = self.entries_and_next(history, (network, Kind::Transition), times)?;
        let recorded = |Found { at, tenant, body }| {
            let (tenant, transition) = (tenant.unwrap_or_default(), Transition::decode(&*body)?);
            anyhow::Ok(Recorded { time: at.time, tenant, transition })
        };
        // The transitions of the whole network have no site.
        let mut by_site = BTreeMap::<_, Vec<_>>::new();
        for found in found {
            let recorded = recorded(found)?;
            by_site.entry(recorded.transition.site.clone()).or_default().push(recorded);
        }
        let mut reports = Vec::new();
        for (site, transitions) in by_site {
            let own = report::availability(&transitions, observed, &self.period).into_iter();
            let named = |it| v1::Availability { network: network.into(), site: site.clone(), ..it };
            reports.extend(own.map(named));
        }
        let samples = if reports.is_empty() { Vec::new() } else { self.samples(history, network)? };
        for report in reports.iter_mut().filter(|report| report.site.is_empty()) {
            let own = samples.iter().filter(|(tenant, _)| *tenant == report.tenant);
            let whole =
                Sample { since: self.period.start, until: self.period.end, ..Sample::default() };
            report.traffic =
                Some(samples::message(own.map(|(_, it)| *it).fold(whole, samples::sum)));
        }
        Ok(reports)
    }

    /// Returns the parts of a network's samples that lie in the period, each with its tenant.
    fn samples(&self, history: &History, network: &str) -> anyhow::Result<Vec<(String, Sample)>> {
        // The open sample is read first. If it is closed meanwhile, it is then among the entries.
        let counters = history.counters(Some(network))?.pop();
        let counters = counters.map(|(_, body)| NetworkCounters::decode(&*body)).transpose()?;
        let mut samples = Vec::new();
        for found in self.entries_and_next(history, (network, Kind::Sample), self.period.clone())? {
            samples.push((found.tenant, Sample::decode(&*found.body)?));
        }
        if let Some(NetworkCounters { open: Some(open), tenant, .. }) = counters
            && (self.tenant.is_none() || self.tenant == tenant)
            && samples.last().is_none_or(|(_, last)| last.since < open.since)
        {
            samples.push((tenant, open));
        }
        let parts = samples.into_iter().filter_map(|(tenant, sample)| {
            Some((tenant.unwrap_or_default(), samples::within(sample, &self.period)?))
        });
        Ok(parts.collect())
    }
}
