//! A 0-1 linear program, to hand to a solver or to write out.

use std::fmt::{self, Write};
use std::time::Duration;

use good_lp::{
    Expression, ProblemVariables, ResolutionError, Solution, SolutionStatus, SolverModel,
    WithTimeLimit, variable,
};

use crate::strategies::solver::solver;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Var(pub usize);

pub(super) type Terms = Vec<(Var, f64)>;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Relation {
    Equals,
    AtMost,
}

#[derive(Clone, Default)]
pub(super) struct Program {
    names: Vec<String>,
    rows: Vec<(Terms, Relation, f64)>,
    /// Whether some row with no variables is false, which makes the program infeasible.
    contradicted: bool,
}

pub(super) enum Answer {
    Optimal(Vec<bool>),
    /// The best solution that was found in time, which may not be optimal.
    Feasible(Vec<bool>),
    Infeasible,
    Unknown,
}

impl Program {
    pub(super) fn variable(&mut self, name: fmt::Arguments) -> Var {
        self.names.push(name.to_string());
        Var(self.names.len() - 1)
    }

    pub(super) fn require(&mut self, terms: Terms, relation: Relation, bound: f64) {
        if terms.is_empty() {
            self.contradicted |= bound < 0.0 || (relation == Relation::Equals && bound != 0.0);
        } else {
            self.rows.push((terms, relation, bound));
        }
    }

    pub(super) fn minimise(&self, objective: &Terms, limit: Duration) -> Answer {
        if self.contradicted {
            return Answer::Infeasible;
        }
        if self.names.is_empty() {
            return Answer::Optimal(Vec::new());
        }
        if limit.is_zero() {
            return Answer::Unknown;
        }
        let mut variables = ProblemVariables::new();
        let vars = variables.add_vector(variable().binary(), self.names.len());
        let sum = |terms: &Terms| {
            terms.iter().map(|&(var, factor)| vars[var.0] * factor).sum::<Expression>()
        };
        let mut problem =
            solver(variables.minimise(sum(objective))).with_time_limit(limit.as_secs_f64());
        for (terms, relation, bound) in &self.rows {
            problem.add_constraint(match relation {
                Relation::Equals => sum(terms).eq(*bound),
                Relation::AtMost => sum(terms).leq(*bound),
            });
        }
        match problem.solve() {
            Ok(solution) => {
                let values = vars.iter().map(|&var| solution.value(var) > 0.5).collect();
                // HiGHS may report an optimum as `GapLimit`. The gap that it is allowed is only a
                // rounding error, so that status counts as a proof too.
                let proved =
                    matches!(solution.status(), SolutionStatus::Optimal | SolutionStatus::GapLimit);
                if proved { Answer::Optimal(values) } else { Answer::Feasible(values) }
            }
            Err(ResolutionError::Infeasible) => Answer::Infeasible,
            Err(_) => Answer::Unknown,
        }
    }

    /// Writes the program in the CPLEX LP format, which nearly every solver reads.
    pub(super) fn to_lp(&self, comment: &str, objective: &Terms) -> String {
        let sum = |terms: &Terms| {
            let term =
                |&(var, factor): &(Var, f64)| format!("\n  {factor:+e} {}", self.names[var.0]);
            // The format has no empty sum, so `zero` stands in for one.
            if terms.is_empty() { " zero".to_owned() } else { terms.iter().map(term).collect() }
        };
        let mut text: String = comment.lines().map(|line| format!("\\ {line}\n")).collect();
        _ = write!(text, "Minimize\n objective:{}\nSubject To\n", sum(objective));
        for (number, (terms, relation, bound)) in self.rows.iter().enumerate() {
            let relation = if *relation == Relation::Equals { "=" } else { "<=" };
            _ = writeln!(text, " r{number}:{} {relation} {bound:e}", sum(terms));
        }
        _ = writeln!(text, " nothing: zero = {}\nBinary", -i32::from(self.contradicted));
        self.names.iter().for_each(|name| _ = writeln!(text, " {name}"));
        text + " zero\nEnd\n"
    }
}
