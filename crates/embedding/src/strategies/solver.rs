//! Chooses the solver of linear and integer programs.

#[cfg(not(feature = "highs"))]
pub(crate) use good_lp::microlp as solver;

#[cfg(feature = "highs")]
pub(crate) fn solver(
    problem: good_lp::variable::UnsolvedProblem,
) -> good_lp::solvers::highs::HighsProblem {
    good_lp::highs(problem)
        .set_option("mip_rel_gap", 0.0)
        .set_option("mip_abs_gap", 1e-9)
        .set_threads(1)
}
