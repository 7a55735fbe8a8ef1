//! The Prometheus metrics. The gauges are computed from the published snapshots at each scrape.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use sidestep_embedding::internal::{Bandwidth, Condition, LinkId};
use sidestep_program::{Credentials, Renewed};
use sidestep_proto::json::{link_state, word};
use sidestep_proto::v1::{Cabling, LinkStatus};

use super::network_metrics;
use super::usage::{bypasses_in_use, usage};
use crate::control::{Overview, View};
use crate::runtime::{Handle, MetricLabel, Published};

type Gauges = Family<MetricLabel, Gauge>;
/// A metric that has the label `link`, and one more.
type ByLink<M> = Family<[(&'static str, String); 2], M>;

/// Renders the metrics in the text format. A standby has only its role and its certificates to
/// show.
pub(super) fn render(
    leader: Option<&Handle>,
    credentials: &Renewed,
    network_limit: usize,
) -> String {
    let mut registry = Registry::with_prefix("sidestep");
    registry.register("leader", "Whether this controller leads", gauge(leader.is_some().into()));
    if let Some(expiries) = credentials.borrow().as_ref().map(Credentials::expiries) {
        let expiries = expiries.map(|(name, time)| (name.to_owned(), time as u64));
        let help = "When the certificates in use expire";
        let expiries = gauges("certificate", expiries);
        registry.register("certificate_expiry_timestamp_seconds", help, expiries);
    }
    if let Some(leader) = leader {
        register(&mut registry, leader, network_limit);
    }
    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    text
}

fn gauge(value: usize) -> Gauge {
    let gauge = Gauge::default();
    gauge.set(value as i64);
    gauge
}

/// Returns one gauge for each label, with the sum of that label's values.
fn gauges(key: &'static str, values: impl IntoIterator<Item = (String, u64)>) -> Gauges {
    let family = Gauges::default();
    for (label, value) in values {
        family.get_or_create(&[(key, label)]).inc_by(value as i64);
    }
    family
}

/// Counts the occurrences of each label. The labels in `all` are shown even if they never occur.
fn counts(
    key: &'static str,
    all: impl IntoIterator<Item = String>,
    occurrences: impl Iterator<Item = String>,
) -> Gauges {
    gauges(key, all.into_iter().map(|label| (label, 0)).chain(occurrences.map(|label| (label, 1))))
}

fn register(registry: &mut Registry, leader: &Handle, network_limit: usize) {
    use Condition::{Down, OnBypass, PartlyProtected, Protected, Unprotected};
    let published = &leader.published;
    let (overview, views, metrics) =
        (published.overview(), published.networks(), &published.metrics);
    let (substrate, usage) = (&overview.substrate, usage(&overview, &views));
    let all = [Protected, PartlyProtected, Unprotected, OnBypass, Down].map(Some);
    let status = |status: Option<Condition>| status.map_or("planned".into(), word);
    let statuses = views.iter().map(|view| status(view.status));
    let statuses = counts("status", all.into_iter().chain([None]).map(status), statuses);
    registry.register("networks", "Networks by status", statuses);
    let cables = published.telemetry.cables(&overview);
    let links: Vec<_> = substrate.links().map(|link| cables.status(link)).collect();
    let states = links.iter().map(|link| link_state(link.state(), link.maintenance, false));
    registry.register("links", "Links by state", counts("state", [], states));

    // A switch that has been drained may be turned off with no alarm.
    let in_service = substrate.nodes().filter(|&node| !overview.is_drained(node));
    let excluded = in_service.filter(|&node| overview.faults[node].is_some()).count();
    let agents = overview.connected.iter().filter(|&&is_connected| is_connected).count();
    registry.register("agents", "Connected agents", gauge(agents));
    let help = "Switches that get no new paths, as their agent is away, silent or refuses rules";
    registry.register("shunned_switches", help, gauge(excluded));
    let help = "Switches that keep their rules and do not follow this controller";
    registry.register("foreign_switches", help, gauge(leader.ownership.foreign().len()));

    let mut by_link = |name, help, value: &dyn Fn(LinkId) -> Bandwidth| {
        let values = substrate.links().map(|link| (substrate[link].name.clone(), value(link).0));
        registry.register(name, help, gauges("link", values));
    };
    by_link("primary_pool_bps", "A link's primary pool", &|link| substrate[link].primary_pool);
    by_link("primary_booked_bps", "What primaries have booked on a link", &|it| {
        overview.primary[it]
    });
    by_link("backup_pool_bps", "A link's backup pool", &|link| substrate[link].backup_pool());
    let help = "The most that one failure would put on a link";
    by_link("backup_booked_bps", help, &|link| usage[link].backup);

    register_oam(registry, published, &overview, &views, &links);
    register_delivery(registry, &overview, &links);
    network_metrics::register(registry, published, &views, network_limit);
    let is_failing = gauge(published.history.fault.borrow().is_some().into());
    registry.register("history_failing", "Whether the history cannot be written", is_failing);
    registry.register("rejections", "Networks rejected, by cause", metrics.rejections.clone());
    registry.register("link_failures", "Links that went down", metrics.link_failures.clone());
    let help = "The time from an Embed call to its stored answer";
    registry.register("embed_seconds", help, metrics.embed_seconds.clone());
    let help = "The time from a network's failure until its new path is confirmed";
    registry.register("repair_seconds", help, metrics.repair_seconds.clone());
}

fn register_oam(
    registry: &mut Registry,
    published: &Published,
    overview: &Overview,
    views: &[Arc<View>],
    links: &[LinkStatus],
) {
    use Cabling::{Miscabled, OneWay, Silent, TooSmall, Unverified, Verified};
    let (telemetry, bypasses) = (&published.telemetry, bypasses_in_use(views));
    let all = [Unverified, Verified, Miscabled, OneWay, Silent, TooSmall].map(word);
    let each = links
        .iter()
        .map(|status| word(if status.maintenance { Unverified } else { status.cabling() }));
    let cabling = counts("cabling", all, each);
    registry.register("link_cabling", "Links by what hellos have shown", cabling);

    let all = ["proved", "unproved", "failing"].map(String::from);
    let each = bypasses.iter().map(|it| match (it.stop, telemetry.verified_at(it.labelled)) {
        (Some(_), _) => "failing".into(),
        (None, Some(_)) => "proved".into(),
        (None, None) => "unproved".into(),
    });
    registry.register("bypasses", "Bypasses by what probes have shown", counts("proof", all, each));

    let faulty = views.iter().filter(|view| !view.defects.is_empty()).count();
    let unobserved = views.iter().filter(|view| view.unobserved.is_some()).count();
    let dead = overview.dead.iter().filter(|&&(node, _)| !overview.is_drained(node)).count();
    let switches = overview.substrate.nodes();
    let missing = switches.filter(|&node| !overview.connected[node] && !overview.is_drained(node));
    let contested = published.streams.contested(overview).len();
    for (name, help, count) in [
        ("switches", "Switches in the topology", overview.connected.len()),
        ("dead_switches", "Switches that are taken for dead", dead),
        ("missing_agents", "Switches that have no agent and are not drained", missing.count()),
        ("contested_switches", "Switches that two agents claim", contested),
        ("suspect_links", "Links that probes have stopped on", overview.suspects.len()),
        ("faulty_networks", "Networks with a fault that an agent has seen", faulty),
        ("unobserved_networks", "Networks whose status rests on no live agent", unobserved),
    ] {
        registry.register(name, help, gauge(count));
    }
    let [frames, bytes, policed] = &telemetry.totals;
    for (name, help, counter) in [
        ("tenant_frames", "Frames that have entered virtual links", frames),
        ("tenant_bytes", "Bytes that have entered virtual links, with headers", bytes),
        ("policed_frames", "Frames dropped for being over their booking", policed),
        ("probes_answered", "Probes that came back", &telemetry.probes_answered),
        ("probes_lost", "Probes that did not come back", &telemetry.probes_lost),
    ] {
        registry.register(name, help, counter.clone());
    }
}

/// Registers the loss, delay and queues of the links. A figure that is not known is left out.
fn register_delivery(registry: &mut Registry, overview: &Overview, links: &[LinkStatus]) {
    let [loss, delay] = [(); 2].map(|()| ByLink::<Gauge<f64, AtomicU64>>::default());
    let drops = ByLink::<Counter>::default();
    for (link, status) in overview.substrate.links().zip(links) {
        let name = &overview.substrate[link].name;
        let labels = |key, value: &str| [("link", name.clone()), (key, value.to_owned())];
        for (direction, quality) in [("forward", status.forward), ("reverse", status.reverse)] {
            let (labels, Some(quality)) = (labels("direction", direction), quality) else {
                continue;
            };
            loss.get_or_create(&labels).set(quality.loss);
            if let Some(micros) = quality.delay_micros {
                delay.get_or_create(&labels).set(f64::from(micros) / 1e6);
            }
        }
        let dropped = status.queue_drops.unwrap_or_default();
        for (traffic, frames) in [("booked", dropped.booked), ("other", dropped.other)] {
            drops.get_or_create(&labels("traffic", traffic)).inc_by(frames);
        }
    }
    registry.register("link_loss_ratio", "The share of frames that a link loses", loss);
    registry.register("link_delay_seconds", "A link's one-way delay", delay);
    registry.register("link_queue_drops", "Frames that a link's queues have dropped", drops);
    let degraded = links.iter().filter(|link| link.degraded).count();
    registry.register("degraded_links", "Links that lose too many frames", gauge(degraded));
    let unguaranteed = links.iter().filter(|link| link.guaranteed == Some(false)).count();
    let help = "Links on which booked traffic is not kept ahead of other traffic";
    registry.register("unguaranteed_links", help, gauge(unguaranteed));
}
