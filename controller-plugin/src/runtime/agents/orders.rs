//! Sends orders for pings and for lists of addresses to the agents, and returns their replies to the call that asked.

use std::sync::atomic::{AtomicU32, Ordering};

use dashmap::DashMap;
use sidestep_proto::v1;
use tokio::sync::mpsc;

use crate::fabric::SwitchKey;

const REPORTS_QUEUED: usize = 1 << 16;

pub(crate) enum Reply {
    Result(v1::ProbeResult),
    Sighting(v1::Sighting),
    Addresses(v1::AddressList),
}

pub(crate) struct Orders {
    /// The queue of asides for each switch's agent, through which orders are sent.
    pub agents: DashMap<SwitchKey, mpsc::Sender<v1::Aside>>,
    /// The queue of each call that is under way, by its id.
    callers: DashMap<u32, mpsc::Sender<(SwitchKey, Reply)>>,
    last_id: AtomicU32,
}

/// A call that has sent orders, and waits for the replies. It ends when it is dropped.
pub(crate) struct Call<'a> {
    orders: &'a Orders,
    id: u32,
    pub reports: mpsc::Receiver<(SwitchKey, Reply)>,
}

impl Orders {
    /// Ids start at random, because an agent may still be answering the last leader's pings.
    pub(crate) fn new() -> Self {
        Self { agents: DashMap::new(), callers: DashMap::new(), last_id: fastrand::u32(..).into() }
    }

    pub(crate) fn begin(&self) -> Call<'_> {
        // Ids are odd, because 0 marks a routine probe.
        let id = self.last_id.fetch_add(2, Ordering::Relaxed) | 1;
        let (caller, reports) = mpsc::channel(REPORTS_QUEUED);
        self.callers.insert(id, caller);
        Call { orders: self, id, reports }
    }

    pub(crate) fn record(&self, switch: SwitchKey, measured: &v1::Measurements) {
        let sightings = measured.sightings.iter().map(|&it| (it.ping, Reply::Sighting(it)));
        let results = measured.results.iter().map(|&it| (it.ping, Reply::Result(it)));
        let lists = measured.addresses.iter().map(|it| (it.id, Reply::Addresses(it.clone())));
        for (id, report) in sightings.chain(results).chain(lists).filter(|&(id, _)| id != 0) {
            _ = self.callers.get(&id).map(|caller| caller.try_send((switch, report)));
        }
    }
}

impl Call<'_> {
    /// Tells a switch to send `count` probes on each label. An order that cannot be sent goes
    /// unanswered.
    pub(crate) fn order_pings(&self, switch: SwitchKey, labels: &[u32], count: u32) {
        let pings =
            labels.iter().map(|&label| v1::PingOrder { id: self.id, label, count }).collect();
        self.send(switch, v1::Aside { pings, ..Default::default() });
    }

    /// Asks a switch for the addresses of the sites that have these ids.
    pub(crate) fn order_addresses(&self, switch: SwitchKey, sites: &[u64]) {
        let addresses = sites.iter().map(|&site| v1::AddressOrder { id: self.id, site }).collect();
        self.send(switch, v1::Aside { addresses, ..Default::default() });
    }

    fn send(&self, switch: SwitchKey, aside: v1::Aside) {
        _ = self.orders.agents.get(&switch).map(|agent| agent.try_send(aside));
    }
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.orders.callers.remove(&self.id);
    }
}
