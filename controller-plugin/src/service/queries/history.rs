//! What all the queries of the history share: the connection, and the checks of their filters.

use std::ops::Range;
use std::sync::Arc;

use sidestep_proto::v1;
use sidestep_store::history::{History, HistoryLocation};
use tokio::sync::Semaphore;
use tonic::{Result, Status};

use crate::runtime::{Handle, in_background};

/// A page stays under the 4 MiB that most gRPC clients accept by default.
pub(super) const PAGE_BYTES: usize = 3 << 20;

/// Reads the history. Unlike a handle, it does not keep a term alive.
pub(super) struct HistoryReader {
    location: HistoryLocation,
    permits: Arc<Semaphore>,
}

impl HistoryReader {
    pub(super) fn of(leader: &Handle) -> Self {
        let history = &leader.published.history;
        Self { location: history.location.clone(), permits: history.readers.clone() }
    }

    /// Runs queries in the background, on a connection of their own.
    pub(super) async fn read<T: Send + 'static>(
        &self,
        queries: impl FnOnce(&History) -> anyhow::Result<T> + Send + 'static,
    ) -> Result<T> {
        let (permit, location) =
            (self.permits.clone().acquire_owned().await, self.location.clone());
        let work = move || {
            let _permit = permit;
            queries(&location.open()?)
        };
        in_background(work).await?.map_err(|error| {
            tracing::warn!("the history cannot be read: {error:#}");
            Status::resource_exhausted("the history cannot be read: the controller's log says why")
        })
    }
}

/// Returns the times of a period, which ends at `latest` at the latest, and by default has this length.
pub(super) fn period(given: Option<v1::Period>, latest: u64, length: u64) -> Result<Range<u64>> {
    let v1::Period { since_unix_micros: since, until_unix_micros: until } =
        given.unwrap_or_default();
    if until > 0 && since > until {
        return Err(Status::invalid_argument("period: ends before it begins"));
    }
    let until = if until == 0 { latest } else { until.min(latest) };
    Ok(if since == 0 { until.saturating_sub(length) } else { since.min(until) }..until)
}

/// Returns the name in a filter, or `None` if it is empty.
pub(super) fn name(field: &str, name: String) -> Result<Option<String>> {
    if name.contains(char::is_control) {
        return Err(Status::invalid_argument(format!("{field}: has a control character")));
    }
    Ok(Some(name).filter(|name| !name.is_empty()))
}

/// Returns the tenant to filter by. A tenant may name only itself.
pub(super) fn tenant(leader: &Handle, asked_for: String) -> Result<Option<String>> {
    match (leader.tenant.as_deref(), name("tenant", asked_for)?) {
        (Some(own), Some(other)) if own != other => {
            Err(Status::permission_denied("a tenant may not read more than its own networks"))
        }
        (own, asked_for) => Ok(own.map(str::to_owned).or(asked_for)),
    }
}
