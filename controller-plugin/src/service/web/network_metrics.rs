//! The metrics of single networks. Each has seven series, so only so many networks get them.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use sidestep_proto::json::word;

use crate::control::View;
use crate::runtime::Published;

/// A metric that has the labels `network` and `tenant`, and one more.
type ByNetwork<M> = Family<[(&'static str, String); 3], M>;

/// Registers the series of the first `limit` of the `views`.
pub(super) fn register(
    registry: &mut Registry,
    published: &Published,
    views: &[Arc<View>],
    limit: usize,
) {
    let (status, loss) =
        (ByNetwork::<Gauge>::default(), ByNetwork::<Gauge<f64, AtomicU64>>::default());
    let [bytes, policed] = [(); 2].map(|()| ByNetwork::<Counter>::default());
    let overview = published.overview();
    for view in views.iter().take(limit) {
        let request = &view.network.request;
        let labels = |key, value: &str| {
            let tenant = request.tenant().unwrap_or_default();
            [("network", request.name()), ("tenant", tenant), (key, value)]
                .map(|(key, value)| (key, value.to_owned()))
        };
        status.get_or_create(&labels("status", &view.status.map_or("planned".into(), word))).set(1);
        for (end, direction) in ["forward", "reverse"].into_iter().enumerate() {
            let (labels, mut worst) = (labels("direction", direction), None::<f64>);
            for lsps in view.lsps_by_link() {
                let Some(lsp) = lsps.first() else { continue };
                let traffic = published.telemetry.traffic(lsp, end);
                let quality = published.telemetry.quality(&lsps, end, &overview);
                bytes.get_or_create(&labels).inc_by(traffic.bytes);
                policed.get_or_create(&labels).inc_by(traffic.policed_frames);
                worst = worst.into_iter().chain(quality.map(|it| it.loss)).reduce(f64::max);
            }
            worst.into_iter().for_each(|ratio| _ = loss.get_or_create(&labels).set(ratio));
        }
    }
    registry.register("network_status", "The status of a network", status);
    registry.register("network_bytes", "Bytes that have entered a network, with headers", bytes);
    let help = "Frames of a network that were dropped for being over their booking";
    registry.register("network_policed_frames", help, policed);
    let help = "The highest share of frames that one of a network's virtual links loses";
    registry.register("network_loss_ratio", help, loss);
    let omitted = ConstGauge::new(views.len().saturating_sub(limit) as i64);
    registry.register("networks_without_metrics", "Networks beyond --network-metrics", omitted);
}
