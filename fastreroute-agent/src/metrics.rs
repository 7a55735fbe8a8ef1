//! Prometheus metrics, served over plain HTTP when asked for.

use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, ensure};
use axum::http::header;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;
use sidestep_program::{Credentials, Renewed};

use crate::settings::Settings;

#[derive(Default)]
pub(crate) struct Metrics {
    pub flips: Counter,
    pub restorations: Counter,
    pub flows: Gauge,
    pub refusals: Gauge,
    pub connected: Gauge,
    pub foreign_controller: Gauge,
    pub edge_working: Gauge,
    pub dropped_frames: Family<[(&'static str, &'static str); 1], Counter>,
}

pub(crate) static METRICS: LazyLock<Metrics> = LazyLock::new(Metrics::default);

/// Returns only on an error.
pub(crate) async fn serve(settings: &Settings, credentials: Renewed) -> Result<()> {
    let Some(address) = settings.metrics_listen else { return std::future::pending().await };
    ensure!(
        settings.insecure || address.ip().is_loopback(),
        "metrics have no TLS: serving them on {address} needs --insecure"
    );
    let mut registry = Registry::with_prefix("fastreroute");
    registry.register(
        "flips",
        "Link failures that moved traffic to bypasses",
        METRICS.flips.clone(),
    );
    registry.register(
        "restorations",
        "Links trusted again after the wait",
        METRICS.restorations.clone(),
    );
    registry.register(
        "flows",
        "Sidestep's flows on the bridge, or its eBPF rules",
        METRICS.flows.clone(),
    );
    registry.register("refusals", "Entries that are not in place", METRICS.refusals.clone());
    registry.register(
        "connected",
        "Whether there is a stream to a controller",
        METRICS.connected.clone(),
    );
    registry.register(
        "foreign_controller",
        "Whether the rules are being kept from a controller that they are not from",
        METRICS.foreign_controller.clone(),
    );
    registry.register(
        "edge_working",
        "Whether frames can be wrapped in VXLAN here, and unwrapped",
        METRICS.edge_working.clone(),
    );
    registry.register(
        "dropped_frames",
        "Frames that the eBPF programs have dropped, apart from policed ones",
        METRICS.dropped_frames.clone(),
    );
    let expiries = Family::<[(&str, &str); 1], Gauge>::default();
    registry.register(
        "certificate_expiry_timestamp_seconds",
        "When the certificates that were last read expire",
        expiries.clone(),
    );
    let registry = Arc::new(registry);
    let scrape = async move || {
        for (name, time) in credentials.borrow().iter().flat_map(Credentials::expiries) {
            expiries.get_or_create(&[("certificate", name)]).set(time);
        }
        let mut text = String::new();
        _ = prometheus_client::encoding::text::encode(&mut text, &registry);
        (
            [(header::CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
            text,
        )
    };
    let listener = tokio::net::TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}"))?;
    println!("metrics on http://{}/metrics", listener.local_addr()?);
    Ok(axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(scrape)))
        .await?)
}
