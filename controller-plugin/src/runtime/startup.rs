//! From a store to an owner. No agent is connected yet, so this may wait for the store.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use prost::Message;
use sidestep_embedding::Substrate;
use sidestep_northbound::convert::substrate_to_proto;
use sidestep_store::{Records, Store, Term, record};

use super::allegiance::Allegiance;
use super::owner::Owner;
use super::writer::log_went_back;
use crate::control::{Control, Policy};
use crate::intent::{Change, Ticket, TopologyChange};

const NO_STORE: Term = Term { cluster: 0, number: 1, epoch: 1 };

/// What is stored, and then `topology` if it has changed: a restart must not undo `SetTopology`.
/// `last_state` is what this process had at the end of its last term, if it has led. It is cleared
/// unless a later try may still need it.
pub(super) fn start(
    mut store: Option<Box<dyn Store>>,
    last_state: &mut Option<Records>,
    topology: Option<Arc<Substrate>>,
    policy: Policy,
) -> Result<(Owner, Allegiance)> {
    let went_back = store.as_mut().is_some_and(|store| store.has_gone_back());
    // Unless the store went back, it is the authority: another controller may have led meanwhile.
    last_state.take_if(|_| !went_back);
    if let Some(store) = store.as_mut().filter(|_| went_back) {
        rewrite(store.as_mut(), last_state.as_ref())?;
    }
    let mut records = store.as_mut().map(|store| store.load()).transpose()?.unwrap_or_default();
    let mut control = Control::restore(&records, policy, fastrand::u64(..))
        .context("the stored state does not hold together")?;
    control.note_start(SystemTime::now());
    let is_new = records.is_empty();
    let [identity, last_given] =
        [record::IDENTITY, record::TOPOLOGY_OPTION].map(|key| records.remove(key));
    drop(records);

    let identity = match (&mut store, identity) {
        (None, _) => 0,
        (Some(_), Some(identity)) => record::Identity::decode(&identity[..])?.number,
        (Some(store), None) => {
            let identity = record::Identity::random();
            store.commit(&vec![(record::IDENTITY.to_owned(), Some(identity.encode_to_vec()))])?;
            if is_new {
                tracing::warn!(
                    "no state was found, so starting a new one: {:012x}",
                    identity.number
                );
            }
            identity.number
        }
    };
    let given = topology.as_ref().map(|substrate| substrate_to_proto(substrate).encode_to_vec());
    let identity_record = record::Identity { number: identity }.encode_to_vec();
    let mut startup_records = Records::from([(record::IDENTITY.to_owned(), identity_record)]);
    if let Some(option) = given.as_ref().or(last_given.as_ref()) {
        startup_records.insert(record::TOPOLOGY_OPTION.to_owned(), option.clone());
    }
    if let Some(substrate) = topology.filter(|_| given != last_given) {
        let own = substrate.edited(substrate.topology().clone());
        let substrate = own.and_then(|it| it.following(control.engine().substrate()));
        let substrate = Arc::new(substrate.context("--topology does not fit the stored one")?);
        let change = TopologyChange { substrate, expected: None, rebuilt: None, last_try: true };
        control.submit(Ticket(0), Change::SetTopology(change));
        come_to_rest(&mut control, &mut store)?;
        control.take_answer().transpose().context("--topology does not fit the stored networks")?;
        if let Some(store) = &mut store {
            store.commit(&vec![(record::TOPOLOGY_OPTION.to_owned(), given)])?;
        }
    }
    come_to_rest(&mut control, &mut store)?;
    *last_state = None;
    let term = store.as_ref().map_or(NO_STORE, |store| store.term());
    Ok((Owner::new(control, store, startup_records, term.number)?, Allegiance::new(term, identity)))
}

/// Rewrites a store that has gone back with the last term's state, or else accepts what it holds.
fn rewrite(store: &mut dyn Store, last_state: Option<&Records>) -> Result<()> {
    if let Some(records) = last_state {
        log_went_back();
        return store.rewrite(records);
    }
    tracing::error!("The store has gone back in time. Apply the latest changes again.");
    let records = store.load()?;
    store.rewrite(&records)
}

fn come_to_rest(control: &mut Control, store: &mut Option<Box<dyn Store>>) -> Result<()> {
    control.work(|| true);
    while let Some(commit) = control.take_commit() {
        if let Some(store) = store.as_mut().filter(|_| !commit.is_empty()) {
            store.commit(&commit.encode())?;
        }
        control.conclude(Ok(()));
        control.work(|| true);
    }
    Ok(())
}
