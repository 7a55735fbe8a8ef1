//! The limit on a constrained search. It counts steps and not time, so that the same input always
//! gives the same result.

use crate::model::Rejection;

const STEPS: usize = 20_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct SearchBudget {
    steps_left: usize,
    is_cut_short: bool,
}

impl Default for SearchBudget {
    fn default() -> Self {
        Self { steps_left: STEPS, is_cut_short: false }
    }
}

impl SearchBudget {
    /// Returns `None`, and marks the search as cut short, if fewer than `steps` are left.
    pub(in crate::routing) fn spend(&mut self, steps: usize) -> Option<()> {
        self.is_cut_short |= self.steps_left < steps;
        self.steps_left = self.steps_left.checked_sub(steps)?;
        Some(())
    }

    pub(crate) fn cut_short(&mut self) {
        self.is_cut_short = true;
    }

    /// Returns whether the search has left some possibilities untried.
    pub(crate) fn is_cut_short(self) -> bool {
        self.is_cut_short
    }

    /// Wraps a rejection in [`Rejection::CutShort`] if the search was cut short.
    pub(crate) fn qualify(self, rejection: Rejection) -> Rejection {
        match rejection {
            Rejection::CutShort(_) => rejection,
            _ if self.is_cut_short => Rejection::CutShort(rejection.into()),
            _ => rejection,
        }
    }
}
