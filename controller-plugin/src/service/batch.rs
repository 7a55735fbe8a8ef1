//! Embeds a batch of networks without holding up failure events.

use std::sync::Arc;

use sidestep_embedding::{Invalid, NetworkSpec, Request, Strategy, Substrate};
use tonic::Status;

use crate::control::{self, Control, Declined, Outcome, Refusal, check_batch, rehearse};
use crate::handle::Handle;

/// The most networks embedded in one turn of the owner's.
const NETWORKS_PER_TURN: usize = 32;
/// How often to solve for a network whose answer keeps being overtaken.
const SOLVES: usize = 3;

/// Checked requests, and the results of those tried so far.
struct Batch {
    substrate: Arc<Substrate>,
    requests: Vec<Arc<Request>>,
    results: Vec<Result<(), Declined>>,
    update: bool,
    /// The strategy may take long, so the owner must not run it.
    slow: bool,
}

impl Batch {
    fn begin(
        control: &mut Control,
        specs: Vec<NetworkSpec>,
        update: bool,
    ) -> Result<Self, Refusal> {
        let engine = control.engine();
        let (substrate, slow) = (engine.substrate().clone(), engine.strategy() == Strategy::Exact);
        let batch = Self {
            substrate,
            requests: check_batch(engine, specs, update)?,
            update,
            results: Vec::new(),
            slow,
        };
        Ok(if slow { batch } else { batch.take_turn(control) })
    }

    fn take_turn(mut self, control: &mut Control) -> Self {
        let count = if self.slow { 1 } else { NETWORKS_PER_TURN };
        for request in self.requests[self.results.len()..].iter().take(count) {
            self.results.push(control.embed(request, &self.substrate, self.update));
        }
        self
    }
}

impl Handle {
    pub(super) async fn rehearse(
        &self,
        specs: Vec<NetworkSpec>,
        update: bool,
    ) -> Result<Vec<Outcome>, Status> {
        Ok(self
            .on_copy(move |mut engine| {
                check_batch(&engine, specs, update)
                    .map(|requests| rehearse(&mut engine, &requests, update, |_, _| ()))
            })
            .await??)
    }

    pub(super) async fn embed_all(
        &self,
        specs: Vec<NetworkSpec>,
        update: bool,
    ) -> Result<Vec<Outcome>, Status> {
        let mut batch = self.change(move |control| Batch::begin(control, specs, update)).await??;
        while let Some(next) = batch.requests.get(batch.results.len()) {
            // An update keeps what it can and routes the rest by heuristic, which is quick.
            if batch.slow && !(update && self.published.network(next.name()).is_some()) {
                batch.results.push(self.solve_aside(next, &batch.substrate).await?);
            } else {
                batch = self.change(|control| batch.take_turn(control)).await?;
            }
        }
        let results = batch.requests.iter().zip(batch.results);
        Ok(results
            .map(|(request, result)| {
                Outcome::new(request.name(), result, |name| self.published.network(name))
            })
            .collect())
    }

    async fn solve_aside(
        &self,
        request: &Arc<Request>,
        substrate: &Arc<Substrate>,
    ) -> Result<Result<(), Declined>, Status> {
        // Two solves at once would each spoil the other's answer.
        let _turn = self.solving.lock().await;
        for _ in 0..SOLVES {
            let (request, substrate, name) =
                (request.clone(), substrate.clone(), request.name().to_owned());
            match self
                .on_copy(move |mut copy| {
                    control::embed(&mut copy, &request, &substrate, false).map(|()| copy)
                })
                .await?
            {
                Ok(copy) => {
                    if self.change(move |control| control.adopt(&copy, &name)).await? {
                        return Ok(Ok(()));
                    }
                }
                Err(declined) => return Ok(Err(declined)),
            }
        }
        Ok(Err(Declined::Conflict(Invalid::new(
            "links",
            "the substrate kept changing under the solver: try again",
        ))))
    }
}
