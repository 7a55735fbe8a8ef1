//! The linear program over the paths and the limits that are known so far, and its dual.
//!
//! The program sends as much as it can, with no more than each demand asks for, and within each limit.
//! Not every solver reports dual values, so the dual is solved as a program of its own.

use good_lp::{
    Expression, ProblemVariables, Solution, SolutionStatus, SolverModel, WithTimeLimit, variable,
};

use crate::model::LinkId;
use crate::strategies::{Deadline, solver};

/// Each hop lowers a path's worth by this much, so that of two equal solutions the shorter wins.
const HOP_PENALTY: f64 = 1e-5;

/// All that is asked for between two switches.
pub(super) struct Commodity {
    pub amount: f64,
    pub paths: Vec<Vec<LinkId>>,
}

/// The most that the primaries may put on some links together.
pub(super) struct Limit {
    pub links: Vec<LinkId>,
    pub amount: f64,
}

pub(super) struct Program {
    pub link_count: usize,
    pub commodities: Vec<Commodity>,
    pub limits: Vec<Limit>,
}

impl Program {
    /// Returns the flow on each path of each commodity, or `None` if the solver did not finish.
    pub(super) fn flows(&self, deadline: &Deadline) -> Option<Vec<Vec<f64>>> {
        let mut variables = ProblemVariables::new();
        let loads = variables.add_vector(variable().min(0), self.link_count);
        let add =
            |it: &Commodity| variables.add_vector(variable().min(0).max(it.amount), it.paths.len());
        let flows = Vec::from_iter(self.commodities.iter().map(add));
        let mut worth = Expression::default();
        let mut on_links = vec![Expression::default(); self.link_count];
        for (commodity, flows) in self.commodities.iter().zip(&flows) {
            for (path, &flow) in commodity.paths.iter().zip(flows) {
                worth += (1.0 - HOP_PENALTY * path.len() as f64) * flow;
                path.iter().for_each(|&link| on_links[link] += flow);
            }
        }
        let mut problem =
            solver(variables.maximise(worth)).with_time_limit(seconds_left(deadline)?);
        for (commodity, flows) in self.commodities.iter().zip(&flows).filter(|it| it.1.len() > 1) {
            problem.add_constraint(flows.iter().sum::<Expression>().leq(commodity.amount));
        }
        for (on_link, &load) in on_links.into_iter().zip(&loads) {
            problem.add_constraint(on_link.leq(load));
        }
        for Limit { links, amount } in &self.limits {
            problem
                .add_constraint(links.iter().map(|&it| loads[it]).sum::<Expression>().leq(*amount));
        }
        let solution = problem.solve().ok().filter(is_optimal)?;
        Some(flows.iter().map(|own| own.iter().map(|&it| solution.value(it)).collect()).collect())
    }

    /// Returns the price of each limit, which is how much more could be sent if it were one higher.
    pub(super) fn prices(&self, deadline: &Deadline) -> Option<Vec<f64>> {
        let mut variables = ProblemVariables::new();
        let [of_links, of_limits, surpluses] =
            [self.link_count, self.limits.len(), self.commodities.len()]
                .map(|count| variables.add_vector(variable().min(0), count));
        let mut total = Expression::default();
        let mut on_links = vec![Expression::default(); self.link_count];
        for (limit, &price) in self.limits.iter().zip(&of_limits) {
            total += limit.amount * price;
            limit.links.iter().for_each(|&link| on_links[link] += price);
        }
        self.commodities
            .iter()
            .zip(&surpluses)
            .for_each(|(it, &surplus)| total += it.amount * surplus);
        let mut problem =
            solver(variables.minimise(total)).with_time_limit(seconds_left(deadline)?);
        for (on_link, &price) in on_links.into_iter().zip(&of_links) {
            problem.add_constraint(on_link.geq(price));
        }
        for (commodity, &surplus) in self.commodities.iter().zip(&surpluses) {
            for path in &commodity.paths {
                let price: Expression = path.iter().map(|&link| of_links[link]).sum();
                problem.add_constraint((price + surplus).geq(1.0));
            }
        }
        let solution = problem.solve().ok().filter(is_optimal)?;
        Some(of_limits.iter().map(|&price| solution.value(price).max(0.0)).collect())
    }
}

fn seconds_left(deadline: &Deadline) -> Option<f64> {
    (!deadline.has_passed()).then(|| deadline.time_left().as_secs_f64())
}

fn is_optimal(solution: &impl Solution) -> bool {
    matches!(solution.status(), SolutionStatus::Optimal)
}
