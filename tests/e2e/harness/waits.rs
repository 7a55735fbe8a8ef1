//! Waits for a condition, and fails the test if it does not come about in time.

use std::time::Duration;

use sidestep_client::{Client, Events};
use sidestep_proto::v1;

/// How long to wait for something that should happen.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(20);

pub(crate) fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    sidestep_lab::wait_until(what, || Ok(holds())).unwrap();
}

/// Waits until the switches have confirmed a network in this status.
pub(crate) fn await_status(client: &Client, name: &str, status: v1::Status) -> v1::Network {
    let mut last = None;
    let waited = sidestep_lab::wait_until("the status changes", || {
        last = client.network(name).ok();
        Ok(last
            .as_ref()
            .is_some_and(|network| network.status() == status && network.reason.is_empty()))
    });
    assert!(waited.is_ok(), "{name} never became {status:?}: {last:#?}");
    last.unwrap()
}

/// Waits until a network has this status, with a reason that contains `words`.
pub(crate) fn await_fault(
    client: &Client,
    name: &str,
    status: v1::Status,
    words: &str,
) -> v1::Network {
    let mut last = None;
    let waited = sidestep_lab::wait_until("the fault shows", || {
        let network = last.insert(client.network(name)?);
        Ok(network.status() == status && network.reason.contains(words))
    });
    assert!(waited.is_ok(), "{name} never became {status:?} for `{words}`: {last:#?}");
    last.unwrap()
}

/// Returns the events up to and including the first for which `last` holds.
pub(crate) fn events_until(
    events: &mut Events,
    last: impl Fn(&v1::event::Kind) -> bool,
) -> Vec<v1::event::Kind> {
    let mut kinds = Vec::new();
    while !kinds.last().is_some_and(&last) {
        let event = events
            .next(TIMEOUT)
            .unwrap()
            .unwrap_or_else(|| panic!("no such event after {kinds:#?}"));
        // The record of a change has no kind.
        kinds.extend(event.kind);
    }
    kinds
}
