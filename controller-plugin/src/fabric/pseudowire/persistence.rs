//! Converts a pseudowire to and from its record in the store. The record has the labels, so after a
//! restart the switches are sent the entries that they already have.
//!
//! The records use other names: a `Wire` is a pseudowire, a `Circuit` is an LSP, and a `Trail` is a
//! labelled path. `serving` is the active LSP, and `target` is the next one.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use prost::Message;
use sidestep_embedding::internal::Bandwidth;
use sidestep_store::record;

use super::state::{Pseudowire, RetiringLsp, State};
use crate::fabric::lsp::{Lsp, Tunnel};
use crate::fabric::model::HopProtection::{self, BothDirections, PerDirection, Unprotected};
use crate::fabric::model::{CopyId, LabelPair, Names, Path, WireFormat};
use crate::fabric::state::FabricState;

/// The meaning of each value of [`record::Circuit::copy`].
const COPIES: [Option<CopyId>; 3] = [None, Some(CopyId::First), Some(CopyId::Second)];

/// A pseudowire's LSPs at one moment. It is cheap to take, and the store's thread encodes it.
pub(crate) struct PseudowireSnapshot {
    state: State,
    retiring: Vec<Arc<Lsp>>,
    old_rate: Option<Bandwidth>,
}

impl PseudowireSnapshot {
    pub(crate) fn encode(&self, names: &Names) -> Vec<u8> {
        let Some(target) = self.state.target() else { return Vec::new() };
        let record = record::Wire {
            owner: target.service_id,
            target: self.state.next().map(|lsp| save_lsp(lsp, names)),
            serving: self.state.active().map(|lsp| save_lsp(lsp, names)),
            retiring: self.retiring.iter().map(|lsp| save_lsp(lsp, names)).collect(),
            policed_bps: self.old_rate.unwrap_or_default().0,
        };
        record.encode_to_vec()
    }
}

fn save_lsp(lsp: &Lsp, names: &Names) -> record::Circuit {
    let save_path = |labels: LabelPair, path: &Path| record::Trail {
        labels: labels.0,
        switches: path.switches.iter().map(|&switch| names[switch].to_string()).collect(),
        links: path.links.iter().map(|&link| names[link].to_string()).collect(),
    };
    let save_tunnels = |end| {
        let tunnels = lsp.protection.iter().map(|hop| hop.bypass(end));
        tunnels.map(|it| it.map(|it| save_path(it.labels, &it.path)).unwrap_or_default()).collect()
    };
    let is_per_direction = lsp.protection.iter().any(HopProtection::is_per_direction);
    record::Circuit {
        path: save_path(lsp.labels, &lsp.path),
        tunnels: save_tunnels(0),
        reverse_tunnels: if is_per_direction { save_tunnels(1) } else { Vec::new() },
        bandwidth_bps: lsp.bandwidth.0,
        burst_bytes: lsp.burst,
        vxlan: lsp.format == WireFormat::Vxlan,
        copy: COPIES.iter().position(|&copy| copy == lsp.copy).unwrap_or_default() as u32,
        numbered: lsp.is_numbered,
        sites: lsp.sites.as_deref().map(Vec::from).unwrap_or_default(),
    }
}

impl Pseudowire {
    pub(crate) fn snapshot(&self) -> PseudowireSnapshot {
        let retiring = self.retiring.iter().map(|old| old.lsp.clone()).collect();
        PseudowireSnapshot { state: self.state.clone(), retiring, old_rate: self.old_rate }
    }

    /// Gives a newly opened pseudowire the LSPs of its record. All of them start as unconfirmed.
    pub(in crate::fabric) fn restore(
        &mut self,
        record: &[u8],
        fabric: &mut FabricState,
    ) -> Result<()> {
        let saved = record::Wire::decode(record)?;
        // A first copy that was stored with no LSP has been given a new service id.
        let is_orphaned = self.is_second_copy && saved.owner != self.service_id;
        if saved.target.is_none() && saved.serving.is_none() || is_orphaned {
            return Ok(());
        }
        fabric.service_ids.free(self.service_id);
        fabric.service_ids.reserve(saved.owner);
        self.service_id = saved.owner;

        let active = saved.serving.as_ref().map(|lsp| self.restore_lsp(lsp, fabric)).transpose()?;
        let (mut retiring, mut successor) = (Vec::new(), active.clone());
        for record in retiring_newest_first(&saved) {
            let lsp = self.restore_lsp(record, fabric)?;
            let later = successor.replace(lsp.clone()).unwrap_or(lsp.clone());
            let primary_replaced = lsp.labels != later.labels || lsp.path != later.path;
            retiring.insert(0, RetiringLsp::new(lsp, primary_replaced, &later));
        }
        let rates = saved.retiring.iter().map(|lsp| lsp.bandwidth_bps);
        let highest = Bandwidth(rates.fold(saved.policed_bps, u64::max));
        self.old_rate = active.as_ref().is_some_and(|it| highest > it.bandwidth).then_some(highest);
        let state = match &saved.target {
            Some(next) => State::Preparing { active, next: self.restore_lsp(next, fabric)? },
            None => active.map_or(State::Uninstalled, |active| State::Switching { active }),
        };
        self.apply(fabric, |this| (this.state, this.retiring) = (state, retiring));
        Ok(())
    }

    fn restore_lsp(&self, saved: &record::Circuit, fabric: &mut FabricState) -> Result<Arc<Lsp>> {
        let path = restore_path(&saved.path, fabric)?;
        ensure!(saved.tunnels.len() == path.links.len(), "a path's tunnels do not match its hops");
        fabric.labels.reserve(saved.path.labels);
        let format = if saved.vxlan { WireFormat::Vxlan } else { WireFormat::Mpls };
        let mut restore = |saved| restore_tunnel(saved, &path, format, fabric);
        let protection = saved.tunnels.iter().enumerate().map(|(hop, forward)| {
            Ok(match saved.reverse_tunnels.get(hop).filter(|reverse| *reverse != forward) {
                Some(reverse) => PerDirection([restore(forward)?, restore(reverse)?].into()),
                None => restore(forward)?.map_or(Unprotected, BothDirections),
            })
        });
        let protection = protection.collect::<Result<_>>()?;
        let (labels, bandwidth) = (LabelPair(saved.path.labels), Bandwidth(saved.bandwidth_bps));
        let (service_id, burst) = (self.service_id, saved.burst_bytes);
        let copy = *COPIES.get(saved.copy as usize).context("a path is for an unknown copy")?;
        let is_numbered = saved.numbered;
        Ok(Arc::new(Lsp {
            service_id,
            labels,
            format,
            path,
            protection,
            bandwidth,
            burst,
            copy,
            is_numbered,
            sites: saved.sites.first_chunk().map(|&sites| Arc::new(sites)),
        }))
    }
}

/// Leaves out each LSP that differs from its successor only in its rate. Version 1 of the store's
/// format kept such LSPs.
fn retiring_newest_first(saved: &record::Wire) -> impl Iterator<Item = &record::Circuit> {
    let mut successor = saved.serving.as_ref();
    saved.retiring.iter().rev().filter(move |lsp| {
        successor.replace(lsp).is_none_or(|later| {
            (&lsp.path, &lsp.tunnels, &lsp.reverse_tunnels)
                != (&later.path, &later.tunnels, &later.reverse_tunnels)
        })
    })
}

/// Returns `None` for the empty record that stands for an unprotected hop.
fn restore_tunnel(
    saved: &record::Trail,
    primary: &Path,
    format: WireFormat,
    fabric: &mut FabricState,
) -> Result<Option<Arc<Tunnel>>> {
    if saved.links.is_empty() {
        return Ok(None);
    }
    let bypass = restore_path(saved, fabric)?;
    let ends = bypass.ends();
    let rejoins = ends[0] != ends[1] && ends.iter().all(|end| primary.switches.contains(end));
    ensure!(rejoins, "a tunnel does not rejoin its path");
    Ok(Some(fabric.acquire_tunnel(primary, bypass, format, Some(LabelPair(saved.labels)))))
}

fn restore_path(saved: &record::Trail, fabric: &mut FabricState) -> Result<Path> {
    let is_whole = saved.switches.len() == saved.links.len() + 1;
    ensure!(is_whole, "a path's switches do not match its links");
    let names = Arc::make_mut(&mut fabric.names);
    let switches = saved.switches.iter().map(|name| names.intern_switch(name)).collect();
    let links = saved.links.iter().map(|name| names.intern_link(name)).collect();
    fabric.resize_tables();
    Ok(Path { switches, links })
}

impl FabricState {
    pub(crate) fn counters(&self, last_serial: u64) -> record::Counters {
        let (last_owner, last_labels) = (self.service_ids.last, self.labels.last);
        record::Counters { last_serial, last_owner, last_labels }
    }

    /// Advances the pools, so that new labels and service ids start well past the stored ones.
    pub(crate) fn resume_counters(&mut self, counters: &record::Counters, seed: u64) {
        let mut random = fastrand::Rng::with_seed(seed);
        self.service_ids.resume(counters.last_owner, &mut random);
        self.labels.resume(counters.last_labels, &mut random);
    }
}
