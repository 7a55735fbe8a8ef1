//! Embeds and releases on a client's behalf, so that a retry does no harm.

use std::sync::Arc;

use sidestep_embedding::{EmbedError, Engine, Invalid, NetworkSpec, Rejection, Request, Substrate};

use super::{Control, Refusal, View};

/// Each takes a pair of labels, and two while it moves. That leaves a fifth of them for tunnels.
const MAX_VIRTUAL_LINKS: usize = 200_000;
const MAX_BATCH: usize = 50_000;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Declined {
    #[error(transparent)]
    Rejected(Rejection),
    #[error(transparent)]
    Conflict(Invalid),
    #[error("the controller holds its limit of {MAX_VIRTUAL_LINKS} virtual links")]
    Limit,
}

pub(crate) enum Outcome {
    Embedded(Arc<View>),
    Declined { network: String, why: Declined },
}

/// Checks a batch as a whole, so that bad input embeds none of it.
pub(crate) fn check_batch(
    engine: &Engine,
    specs: Vec<NetworkSpec>,
    update: bool,
) -> Result<Vec<Arc<Request>>, Refusal> {
    if specs.len() > MAX_BATCH {
        let problem =
            format!("has {} entries, and the limit for one call is {MAX_BATCH}", specs.len());
        return Err(Refusal::Invalid(Invalid::new("networks", problem)));
    }
    let check = |(position, spec): (usize, NetworkSpec)| {
        let request = Request::new(spec, engine.substrate())
            .map_err(|fault| Refusal::Invalid(fault.within("networks", position)))?;
        if !update && engine.network(request.name()).is_some() && !is_embedded(engine, &request) {
            let problem = format!(
                "{:?} is already the name of a different network: ask for an update to change it",
                request.name()
            );
            return Err(Refusal::Taken(Invalid::new("name", problem).within("networks", position)));
        }
        Ok(Arc::new(request))
    };
    let requests = specs.into_iter().enumerate().map(check).collect::<Result<Vec<_>, _>>()?;
    engine.check(&requests).map_err(Refusal::Taken)?;
    Ok(requests)
}

fn is_embedded(engine: &Engine, request: &Request) -> bool {
    engine.network(request.name()).is_some_and(|network| network.request.spec() == request.spec())
}

fn admit(engine: &mut Engine, request: &Arc<Request>, update: bool) -> Result<(), Declined> {
    if is_embedded(engine, request) {
        return Ok(());
    }
    let replaced = engine.network(request.name()).map_or(0, |network| network.routes.len());
    if engine.virtual_links() - replaced + request.demands().len() > MAX_VIRTUAL_LINKS {
        return Err(Declined::Limit);
    }
    let result = if update { engine.update(request) } else { engine.embed(request) };
    result.map(drop).map_err(|error| match error {
        EmbedError::Taken(fault) => Declined::Conflict(fault),
        EmbedError::Rejected(rejection) => Declined::Rejected(rejection),
    })
}

/// Embeds on an engine that no switch follows.
pub(crate) fn rehearse(
    engine: &mut Engine,
    requests: &[Arc<Request>],
    update: bool,
    mut observe: impl FnMut(&Engine, &Request),
) -> Vec<Outcome> {
    let results: Vec<_> = requests
        .iter()
        .map(|request| {
            observe(engine, request);
            admit(engine, request, update)
        })
        .collect();
    let view =
        |name: &str| Some(Arc::new(View::planned(engine, Arc::new(engine.network(name)?.clone()))));
    requests
        .iter()
        .zip(results)
        .map(|(request, result)| Outcome::new(request.name(), result, view))
        .collect()
}

impl Outcome {
    /// The outcome of an embedding, with the network as `view` now finds it.
    pub(crate) fn new(
        name: &str,
        result: Result<(), Declined>,
        view: impl FnOnce(&str) -> Option<Arc<View>>,
    ) -> Self {
        let released =
            || Declined::Conflict(Invalid::new("name", "another call released the network"));
        match result.and_then(|()| view(name).ok_or_else(released)) {
            Ok(view) => Self::Embedded(view),
            Err(why) => Self::Declined { network: name.to_owned(), why },
        }
    }
}

/// Embeds a request that was checked against `substrate`, which may since have been replaced.
pub(crate) fn embed(
    engine: &mut Engine,
    request: &Arc<Request>,
    substrate: &Arc<Substrate>,
    update: bool,
) -> Result<(), Declined> {
    if Arc::ptr_eq(substrate, engine.substrate()) {
        return admit(engine, request, update);
    }
    let request = Request::new(request.spec().clone(), engine.substrate());
    admit(engine, &Arc::new(request.map_err(Declined::Conflict)?), update)
}

impl Control {
    pub(crate) fn embed(
        &mut self,
        request: &Arc<Request>,
        substrate: &Arc<Substrate>,
        update: bool,
    ) -> Result<(), Declined> {
        embed(&mut self.engine, request, substrate, update)?;
        self.repairs.freed |= update;
        self.rollouts.stir(request.name());
        Ok(())
    }

    /// Takes over the network that a copy of the engine embedded. False: it no longer fits.
    pub(crate) fn adopt(&mut self, copy: &Engine, name: &str) -> bool {
        let network =
            copy.network(name).filter(|_| Arc::ptr_eq(copy.substrate(), self.engine.substrate()));
        let adopted =
            network.is_some_and(|n| is_embedded(&self.engine, &n.request) || self.engine.adopt(n));
        if adopted {
            self.rollouts.stir(name);
        }
        adopted
    }

    /// Returns whether there was such a network.
    pub(crate) fn release(&mut self, name: &str) -> bool {
        self.rollouts.close(name, &mut self.fabric, &mut self.effects);
        self.repairs.freed = true;
        self.engine.release(name).is_some()
    }
}
