//! Solves the integer program in two stages: first for the least risk, and then for the least
//! resources.
//!
//! The heuristics give a first answer. Each stage then solves for the primaries with the backup
//! equations relaxed, and checks those equations link by link. Where they fail, the combination of
//! demands that clash is ruled out, and the stage is solved again. The relaxation never loses a
//! solution, so a solution that passes the check is optimal.

use std::time::Duration;

use super::model::{Flow, Model};
use super::problem::{Problem, Routes};
use super::program::{Answer, Relation, Terms};
use crate::ledger::Ledger;
use crate::model::{
    Bandwidth, Bypass, Hop, LinkId, NodeId, Rejection, Request, Strategy, unprotected_links,
};
use crate::routing::{JointSolution, Router, RoutingStrategy};
use crate::search::Cost;
use crate::strategies::deadline::{Deadline, Undecided};
use crate::strategies::{basic::Basic, mf_vf::MfVf, sp_vf::SpVf};

/// The solver works in floating point, and cannot tell apart risks whose ratio is closer to one
/// than this.
pub(super) const TOLERANCE: f64 = 1e-7;
/// The objective is scaled to about this size, which is well clear of the solver's absolute
/// tolerances.
const OBJECTIVE_SIZE: f64 = 1e3;

pub(super) fn solve(
    ledger: &Ledger,
    request: &Request,
    hosts: &[NodeId],
    limit: Duration,
) -> Result<JointSolution, Rejection> {
    let deadline = Deadline::after(limit);
    let problem = Problem::new(ledger, request, hosts);
    let mut search = Search { problem: &problem, deadline, best: None };
    let rejection = search.try_heuristics();
    let proved = search.least_risk().and_then(|()| search.least_resources()).is_ok();
    match (search.best, rejection) {
        (Some((_, routes)), _) => Ok(JointSolution { routes, is_optimal: proved }),
        (None, Some(rejection)) if proved => Err(rejection),
        (None, rejection) => {
            Err(Rejection::Unproved(Box::new(rejection.expect("a heuristic failed"))))
        }
    }
}

struct Search<'a> {
    problem: &'a Problem<'a>,
    deadline: Deadline,
    /// The best solution so far.
    best: Option<(Cost, Routes)>,
}

impl Search<'_> {
    fn offer(&mut self, routes: Routes) {
        let cost = self.problem.cost(&routes);
        if self.best.as_ref().is_none_or(|(best, _)| cost < *best) {
            self.best = Some((cost, routes));
        }
    }

    fn risk(&self) -> Option<u64> {
        self.best.as_ref().map(|(cost, _)| cost.risk())
    }

    /// Offers the solution of each of the paper's heuristics. Returns the first rejection, if any.
    fn try_heuristics(&mut self) -> Option<Rejection> {
        let (problem, mut rejection) = (self.problem, None);
        let heuristics: [(_, Box<dyn RoutingStrategy>); 3] = [
            (Strategy::SpVf, Box::new(SpVf::new(problem.ledger))),
            (Strategy::MfVf, Box::new(MfVf::new(problem.ledger))),
            (Strategy::Basic, Box::new(Basic(SpVf::new(problem.ledger)))),
        ];
        for (name, heuristic) in heuristics {
            let mut router = Router::new(problem.ledger.clone(), name, heuristic);
            let demands = problem.demands.iter().zip(&problem.ends);
            match demands
                .map(|(demand, &ends)| router.route(demand, ends, &mut Default::default()))
                .collect()
            {
                Ok(routes) => self.offer(routes),
                Err(refused) => _ = rejection.get_or_insert(refused),
            }
        }
        rejection
    }

    /// Solves the first stage. Risks are scaled to the best solution so far, so if a far better one
    /// turns up, the stage is solved again on that scale.
    fn least_risk(&mut self) -> Result<(), Undecided> {
        let substrate = self.problem.substrate;
        let mut bound = self.risk().unwrap_or(
            substrate.links().map(|link| substrate.risk_units(link)).sum::<u64>().max(1),
        );
        while bound > 0 {
            let mut model = Model::new(self.problem, bound);
            let objective = scaled(model.risk(bound), OBJECTIVE_SIZE);
            self.run(&mut model, &objective)?;
            match self.risk() {
                Some(risk) if risk < bound / 1000 => bound = risk,
                _ => break,
            }
        }
        Ok(())
    }

    /// Solves the second stage, which keeps the risk that the first has found.
    fn least_resources(&mut self) -> Result<(), Undecided> {
        let Some(&(cost, _)) = self.best.as_ref().filter(|(cost, _)| cost.resources() > 0.0) else {
            return Ok(());
        };
        let mut model = Model::new(self.problem, cost.risk());
        model.program.require(model.risk(cost.risk()), Relation::AtMost, 1.0 + TOLERANCE);
        let objective = model.resources(OBJECTIVE_SIZE / cost.resources());
        while let Some(unprotected) = self.run(&mut model, &objective)? {
            if unprotected.iter().map(|&link| self.problem.substrate.risk_units(link)).sum::<u64>()
                <= cost.risk()
            {
                break;
            }
            // The tolerance let a slightly greater risk through.
            let terms =
                unprotected.iter().filter_map(|&link| Some((model.unprotected[link]?, 1.0)));
            model.program.require(
                terms.collect(),
                Relation::AtMost,
                unprotected.len() as f64 - 1.0,
            );
        }
        Ok(())
    }

    /// Solves one stage. Returns the links that its optimum leaves unprotected, if it has one.
    fn run(
        &mut self,
        model: &mut Model,
        objective: &Terms,
    ) -> Result<Option<Vec<LinkId>>, Undecided> {
        loop {
            let (values, proved) =
                match model.program.minimise(objective, self.deadline.time_left()) {
                    Answer::Optimal(values) => (values, true),
                    Answer::Feasible(values) => (values, false),
                    Answer::Infeasible if self.best.is_none() => return Ok(None),
                    Answer::Infeasible | Answer::Unknown => return Err(Undecided),
                };
            let unprotected = self.add_bypasses(model, &values)?.map(|routes| {
                let unprotected = unprotected_links(routes.iter().flatten());
                self.offer(routes);
                unprotected
            });
            match (proved, unprotected) {
                (false, _) => return Err(Undecided),
                (true, None) => {}
                (true, unprotected) => return Ok(unprotected),
            }
        }
    }

    /// Finds bypasses for a solution's primaries. If some cannot be had, rules that solution out in
    /// the model and returns `None`.
    fn add_bypasses(
        &self,
        model: &mut Model,
        values: &[bool],
    ) -> Result<Option<Routes>, Undecided> {
        let Problem { substrate, demands, ends, ledger, .. } = self.problem;
        let path = |(flow, &ends): (&Flow, _)| flow.path(values, substrate, ends);
        let paths: Vec<_> =
            model.primaries.iter().zip(ends).map(path).collect::<Option<_>>().ok_or(Undecided)?;
        let unprotected = |path: &Vec<_>| path.iter().copied().map(Hop::unprotected).collect();
        let mut routes: Routes = paths.iter().map(unprotected).collect();
        let is_required = |demand: &usize| demands[*demand].requires_protection();
        let mut is_feasible = true;
        for link in substrate.links() {
            let mut crossing: Vec<_> =
                (0..demands.len()).filter(|&demand| paths[demand].contains(&link)).collect();
            if crossing.iter().map(|&demand| demands[demand].bandwidth).sum::<Bandwidth>()
                > ledger.primary_room(link)
            {
                model.forbid(link, &crossing, false);
                is_feasible = false;
            }
            if model.unprotected[link].is_some_and(|var| values[var.0]) {
                crossing.retain(is_required);
            }
            let Some(bypasses) = self.problem.pack(link, &crossing, &self.deadline)? else {
                let clash = self.problem.clash(link, &crossing, &self.deadline)?;
                model.forbid(link, &clash, !clash.iter().all(is_required));
                is_feasible = false;
                continue;
            };
            for (demand, path) in crossing.into_iter().zip(bypasses) {
                let bypass =
                    demands[demand].backing().map(|backing| Bypass::Symmetric { path, backing });
                let hops = routes[demand].iter_mut().filter(|hop| hop.link == link);
                hops.for_each(|hop| hop.bypass = bypass.clone());
            }
        }
        Ok(is_feasible.then(|| self.protect_the_rest(routes)))
    }

    /// Adds bypasses where they fit, because a link that counts as unprotected may still have room
    /// for some of its hops.
    fn protect_the_rest(&self, mut routes: Routes) -> Routes {
        let Problem { ledger, demands, .. } = *self.problem;
        let mut router = Router::new(ledger.clone(), Strategy::SpVf, Box::new(SpVf::new(ledger)));
        routes.iter().zip(demands).for_each(|(hops, demand)| router.book(hops, demand));
        for (hops, demand) in routes.iter_mut().zip(demands) {
            router.protect(hops, demand);
        }
        routes
    }
}

fn scaled(terms: Terms, scale: f64) -> Terms {
    terms.into_iter().map(|(var, factor)| (var, factor * scale)).collect()
}
