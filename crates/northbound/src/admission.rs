//! Admits the networks of a client's call. A network that is embedded already, just as it is asked
//! for, counts as accepted, so that a client can safely repeat a call.

use std::collections::HashSet;
use std::sync::Arc;

use sidestep_embedding::internal::{EmbedError, Engine, Invalid, NetworkSpec, Request, Substrate};
use sidestep_proto::v1;

use crate::convert;
pub use crate::refusal::Declined;
use crate::refusal::{MAX_VIRTUAL_LINKS, Refusal};
use crate::rules::RuleBudget;

const MAX_BATCH: usize = 50_000;

/// The decision on one network of a call.
pub type Verdict = Result<(), Declined>;

/// The options of a call.
#[derive(Clone, Copy, Default)]
pub struct Mode {
    /// Whether a request may replace the network of the same name.
    pub update: bool,
    /// Whether one rejection leaves all the networks of the call as they were.
    pub all_or_nothing: bool,
}

/// Checks a batch as a whole, so that bad input embeds none of it.
pub fn check_batch(
    specs: Vec<NetworkSpec>,
    substrate: &Substrate,
) -> Result<Vec<Arc<Request>>, Refusal> {
    if specs.len() > MAX_BATCH {
        let problem =
            format!("has {} entries, and the limit for one call is {MAX_BATCH}", specs.len());
        return Err(Refusal::Invalid(Invalid::new("networks", problem)));
    }
    check_each(specs, substrate)
}

/// Works like [`check_batch`], with no limit on the number of networks, as for a file.
pub(crate) fn check_each(
    specs: Vec<NetworkSpec>,
    substrate: &Substrate,
) -> Result<Vec<Arc<Request>>, Refusal> {
    let check = |(position, spec): (usize, NetworkSpec)| match Request::new(spec, substrate) {
        Ok(request) => Ok(Arc::new(request)),
        Err(fault) => Err(Refusal::Invalid(fault.within("networks", position))),
    };
    specs.into_iter().enumerate().map(check).collect()
}

/// Checks a file of new networks, both by themselves and against the engine's networks.
pub(crate) fn check_new(
    engine: &Engine,
    specs: Vec<NetworkSpec>,
) -> Result<Vec<Arc<Request>>, Refusal> {
    let requests = check_each(specs, engine.substrate())?;
    check_against(engine, &requests, false)?;
    Ok(requests)
}

/// Checks that a batch asks for no name or attachment that is taken, and that each `diverse_from`
/// names a known network.
pub fn check_against(
    engine: &Engine,
    requests: &[Arc<Request>],
    update: bool,
) -> Result<(), Refusal> {
    check_diversity(engine, requests)?;
    check_names(engine, requests, update).map_err(Refusal::Taken)?;
    engine.check(requests).map_err(Refusal::Taken)
}

/// Works like [`check_against`], but lets the networks of an update swap attachments. Returns
/// whether the networks must be admitted together.
pub fn check_end_state(
    engine: &Engine,
    requests: &[Arc<Request>],
    mode: Mode,
) -> Result<bool, Refusal> {
    check_diversity(engine, requests)?;
    check_names(engine, requests, mode.update).map_err(Refusal::Taken)?;
    match engine.check(requests) {
        Ok(()) => Ok(mode.all_or_nothing),
        Err(_) if mode.update => {
            engine.check_together(requests).map(|()| true).map_err(Refusal::Taken)
        }
        Err(fault) => Err(Refusal::Taken(fault)),
    }
}

/// Checks that no request has the name of a different embedded network, unless this is an update.
pub fn check_names(
    engine: &Engine,
    requests: &[Arc<Request>],
    update: bool,
) -> Result<(), Invalid> {
    for (position, request) in requests.iter().enumerate() {
        if !update && engine.network(request.name()).is_some() && !is_embedded(engine, request) {
            let problem = format!(
                "{:?} is already the name of a different network: ask for an update to change it",
                request.name()
            );
            return Err(Invalid::new("name", problem).within("networks", position));
        }
    }
    Ok(())
}

/// Checks that each `diverse_from` names an embedded network, or one of the batch.
fn check_diversity(engine: &Engine, requests: &[Arc<Request>]) -> Result<(), Refusal> {
    let names: HashSet<_> = requests.iter().map(|request| request.name()).collect();
    for (position, request) in requests.iter().enumerate() {
        let mut others = request.spec().all_constraints().flat_map(|it| &it.diverse_from);
        let unknown =
            others.find(|other| !names.contains(other.as_str()) && engine.network(other).is_none());
        if let Some(other) = unknown.filter(|_| !is_embedded(engine, request)) {
            let fault =
                Invalid::new("diverse_from", format!("there is no network named {other:?}"));
            return Err(Refusal::Invalid(fault.within("networks", position)));
        }
    }
    Ok(())
}

/// Returns whether the engine has a network with exactly this request's spec.
pub fn is_embedded(engine: &Engine, request: &Request) -> bool {
    engine.network(request.name()).is_some_and(|network| network.request.spec() == request.spec())
}

/// Checks that the engine would have at most `MAX_VIRTUAL_LINKS` with `requests` in place.
pub fn check_limit(engine: &Engine, requests: &[Arc<Request>]) -> Result<(), Declined> {
    let olds = requests.iter().filter_map(|request| engine.network(request.name()));
    let replaced: usize = olds.map(|network| network.routes.len()).sum();
    let added: usize = requests.iter().map(|request| request.demands().len()).sum();
    if engine.virtual_links() - replaced + added > MAX_VIRTUAL_LINKS {
        return Err(Declined::Limit);
    }
    Ok(())
}

/// Checks a request again if the engine no longer has the `substrate` that it was checked against.
pub fn renew(
    request: &Arc<Request>,
    substrate: &Arc<Substrate>,
    engine: &Engine,
) -> Result<Arc<Request>, Invalid> {
    if Arc::ptr_eq(substrate, engine.substrate()) {
        return Ok(request.clone());
    }
    Request::new(request.spec().clone(), engine.substrate()).map(Arc::new)
}

/// Books a request, and leaves it to the caller to do the engine's queued work.
pub fn admit(
    engine: &mut Engine,
    rules: &mut RuleBudget,
    request: &Arc<Request>,
    update: bool,
) -> Verdict {
    if is_embedded(engine, request) {
        return Ok(());
    }
    let requests = std::slice::from_ref(request);
    check_limit(engine, requests)?;
    let book = |engine: &mut Engine| {
        let result =
            if update { engine.begin_update(request) } else { engine.begin_embed(request) };
        result.map_err(|error| match error {
            EmbedError::Taken(fault) => (0, Declined::Conflict(fault)),
            EmbedError::Rejected(rejection) => (0, Declined::Rejected(rejection)),
        })
    };
    rules.admit(engine, requests, book).map_err(|(_, why)| why)
}

/// Returns the reason for declining a network that was admitted, but that another call has since
/// released.
pub fn released() -> Declined {
    Declined::Conflict(Invalid::new("name", "another call released the network"))
}

/// Returns a copy of the engine with all of `requests` in place, or else a verdict on each.
pub fn admit_together(
    engine: &Engine,
    rules: &mut RuleBudget,
    requests: &[Arc<Request>],
) -> Result<Engine, Vec<Verdict>> {
    if check_limit(engine, requests).is_err() {
        return Err(requests.iter().map(|_| Err(Declined::Limit)).collect());
    }
    let changed: Vec<_> = requests.iter().filter(|it| !is_embedded(engine, it)).cloned().collect();
    let book = |copy: &mut Engine| {
        let rejected = |(position, rejection)| (position, Declined::Rejected(rejection));
        *copy = copy.with_updates(&changed).map_err(rejected)?;
        Ok(())
    };
    let mut copy = engine.clone();
    let Err((position, why)) = rules.admit(&mut copy, &changed, book) else { return Ok(copy) };
    let (rejected_name, mut why) = (changed[position].name(), Some(why));
    let verdict = |request: &Arc<Request>| match why.take_if(|_| request.name() == rejected_name) {
        Some(why) => Err(why),
        None if is_embedded(engine, request) => Ok(()),
        None => Err(Declined::Batch(rejected_name.to_owned())),
    };
    Err(requests.iter().map(verdict).collect())
}

/// Returns the positions of the updates that were rejected before a later one was accepted. That
/// later update may have made room for them.
pub fn worth_retrying(verdicts: &[Verdict]) -> Vec<usize> {
    let last_taken = verdicts.iter().rposition(Result::is_ok).unwrap_or_default();
    (0..last_taken)
        .filter(|&at| {
            matches!(verdicts[at], Err(Declined::Rejected(_) | Declined::SwitchFull { .. }))
        })
        .collect()
}

/// Embeds on an engine whose routes are not installed on any switch, and describes each network as
/// it stands at the end.
pub fn dry_run(
    engine: &mut Engine,
    rules: &mut RuleBudget,
    specs: Vec<NetworkSpec>,
    mode: Mode,
    observe: impl FnMut(&Engine, &Request),
) -> Result<Vec<v1::Outcome>, Refusal> {
    let requests = check_batch(specs, engine.substrate())?;
    let verdicts = admit_all(engine, rules, &requests, mode, observe)?;
    Ok(requests
        .iter()
        .zip(verdicts)
        .map(|(request, verdict)| outcome(engine, request, verdict))
        .collect())
}

pub(crate) fn admit_all(
    engine: &mut Engine,
    rules: &mut RuleBudget,
    requests: &[Arc<Request>],
    mode: Mode,
    mut observe: impl FnMut(&Engine, &Request),
) -> Result<Vec<Verdict>, Refusal> {
    Ok(if check_end_state(engine, requests, mode)? {
        let taken = admit_together(engine, rules, requests).map(|copy| *engine = copy);
        engine.settle();
        taken.err().unwrap_or_else(|| requests.iter().map(|_| Ok(())).collect())
    } else {
        let mut take = |request: &Arc<Request>| {
            observe(engine, request);
            let verdict = admit(engine, rules, request, mode.update);
            engine.settle();
            verdict
        };
        let mut verdicts: Vec<_> = requests.iter().map(&mut take).collect();
        for position in worth_retrying(&verdicts).into_iter().filter(|_| mode.update) {
            verdicts[position] = take(&requests[position]);
        }
        verdicts
    })
}

pub fn outcome(engine: &Engine, request: &Request, verdict: Verdict) -> v1::Outcome {
    let describe = |()| {
        let network = engine.network(request.name()).ok_or_else(released)?;
        let planned = network.condition(engine.substrate(), engine.link_states());
        let broken_limits = engine.broken_constraints(network);
        Ok(v1::Network { broken_limits, ..convert::network(network, engine.substrate(), planned) })
    };
    convert::outcome(request.name(), verdict.and_then(describe))
}
