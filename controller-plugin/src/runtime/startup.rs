//! The start of a term, which builds an event loop from the store. No agent is connected yet, so
//! this may wait for the store.

use std::sync::Arc;
use std::time::SystemTime;

use anyhow::{Context, Result};
use prost::Message;
use sidestep_embedding::internal::Substrate;
use sidestep_northbound::convert::substrate_to_proto;
use sidestep_store::{Records, Store, Term, record};

use super::agents::ownership::Ownership;
use super::event_loop::EventLoop;
use super::recorder::HistoryConfig;
use super::writer::log_went_back;
use crate::control::{Control, Policy};
use crate::intent::{Answer, Change, Reply, TopologyChange};

const NO_STORE: Term = Term { cluster: 0, number: 1, epoch: 1 };

/// Restores the stored state, and then applies `topology` only if that option has changed since the
/// last start, so that a restart does not undo a `SetTopology` call. `last_state` is the state that
/// this process had at the end of its last term, if it has led. It is cleared unless a later
/// attempt may still need it.
pub(super) fn start(
    mut store: Option<Box<dyn Store>>,
    last_state: &mut Option<Records>,
    topology: Option<Arc<Substrate>>,
    policy: Policy,
    history: HistoryConfig,
) -> Result<(EventLoop, Ownership)> {
    let went_back = store.as_mut().is_some_and(|store| store.has_gone_back());
    // Unless the store went back, it is the authority, as another controller may have led
    // meanwhile.
    last_state.take_if(|_| !went_back);
    if let Some(store) = store.as_mut().filter(|_| went_back) {
        rewrite(store.as_mut(), last_state.as_ref())?;
    }
    let mut records = store.as_mut().map(|store| store.load()).transpose()?.unwrap_or_default();
    let mut control = Control::restore(&records, policy, fastrand::u64(..))
        .context("the stored state is inconsistent")?;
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
                let id = identity.number;
                tracing::warn!("no state was found, so starting a new one: {id:012x}");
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
        replace_topology(&mut control, &mut store, &substrate)?;
        if let Some(store) = &mut store {
            store.commit(&vec![(record::TOPOLOGY_OPTION.to_owned(), given)])?;
        }
    }
    store_all(&mut control, &mut store)?;
    *last_state = None;
    let term = store.as_ref().map_or(NO_STORE, |store| store.term());
    let ownership = Ownership::new(term, identity);
    Ok((EventLoop::new(control, store, startup_records, term.number, history)?, ownership))
}

fn replace_topology(
    control: &mut Control,
    store: &mut Option<Box<dyn Store>>,
    given: &Substrate,
) -> Result<()> {
    let own = given.edited(given.topology().clone());
    let substrate = own.and_then(|it| it.following(control.engine().substrate()));
    let substrate = Arc::new(substrate.context("--topology does not fit the stored one")?);
    let (sender, outcome) = std::sync::mpsc::channel();
    let reply = Reply::new(move |result| _ = sender.send(result));
    control.submit(Change::SetTopology(TopologyChange::unconditional(substrate), reply));
    store_all(control, store)?;
    control.take_answers().into_iter().for_each(Answer::deliver);
    outcome.try_recv().ok().transpose().context("--topology does not fit the stored networks")?;
    Ok(())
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

/// Does all the work that is left, and waits for the store to take each commit.
fn store_all(control: &mut Control, store: &mut Option<Box<dyn Store>>) -> Result<()> {
    control.work(|| true);
    while let Some(commit) = control.take_commit() {
        if let Some(store) = store.as_mut().filter(|_| !commit.is_empty()) {
            store.commit(&commit.encode())?;
        }
        control.commit_finished(Ok(()));
        control.work(|| true);
    }
    Ok(())
}
