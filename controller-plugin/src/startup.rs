//! The state that the controller starts with: what is stored, and then `--topology`.

use std::sync::Arc;

use anyhow::{Context, Result};
use prost::Message;
use sidestep_embedding::Substrate;

use crate::control::{Control, Policy};
use crate::convert::topology_to_proto;
use crate::owner::Owner;
use crate::store::Store;

const OPTION_KEY: &str = "topology-option";

/// The option counts only when it has changed, so that a restart does not undo `SetTopology`.
pub(crate) fn start(
    mut store: Option<Box<dyn Store>>,
    topology: Option<Arc<Substrate>>,
    policy: Policy,
) -> Result<Owner> {
    let records = store.as_mut().map(|store| store.load()).transpose()?.unwrap_or_default();
    let mut control =
        Control::restore(&records, policy).context("the stored state does not hold together")?;
    if let Some(substrate) = topology {
        let given = topology_to_proto(substrate.topology().clone()).encode_to_vec();
        if records.get(OPTION_KEY) != Some(&given) {
            control
                .set_topology(substrate)
                .context("--topology does not fit the stored networks")?;
            control.settle(std::time::Duration::ZERO);
            let mut changes = control.changes();
            changes.push((OPTION_KEY.to_owned(), Some(given)));
            store.iter_mut().try_for_each(|store| store.commit(&changes))?;
            control.mark_saved();
        }
    }
    Owner::new(control, store)
}
