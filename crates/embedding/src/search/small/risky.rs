//! Carries a search on over risky links, where the open ones join no path.
//!
//! A side that has nowhere left to go crosses the least risky links of its border, so all of its
//! frontier has one risk, and floats still order it. The two sides then meet on a path of least risk,
//! unless a single link joins places where both were stuck.

use super::{Graph, Label, Side, Small, link_of, switch_of};
use crate::LinkId;
use crate::search::Cost;

/// The risky links that lead out of all that one side has left.
#[derive(Clone, Debug, Default)]
pub(super) struct Border {
    /// Of the side's frontier.
    risk: u64,
    /// A bit for each switch whose links have been looked at.
    surveyed: u128,
    /// The risk and the label beyond each link.
    crossings: Vec<(u64, Label)>,
}

impl Border {
    fn clear(&mut self) {
        (self.risk, self.surveyed) = (0, 0);
        self.crossings.clear();
    }

    /// Brings the crossings up to date, for a side that is stuck.
    fn survey(&mut self, side: &Side, graph: &Graph, price: impl Fn(LinkId) -> Option<Cost>) {
        let is_left = |switch: usize| side.frontier[switch] == Label::LEFT;
        let left = (0..graph.size).rev().fold(0, |bits, at| bits << 1 | u128::from(is_left(at)));
        self.crossings.retain(|(_, label)| !is_left(label.switch()));
        let mut new = left & !std::mem::replace(&mut self.surveyed, left);
        while new != 0 {
            let here = side.left[new.trailing_zeros() as usize];
            new &= new - 1;
            for &step in graph.steps(here.switch()).iter().filter(|&&it| !is_left(switch_of(it))) {
                self.crossings.extend(price(link_of(step)).map(|price| {
                    (self.risk + price.risk(), Label::new(here.cost() + price.resources(), step))
                }));
            }
        }
    }

    fn leads_into(&self, other: &Self) -> bool {
        self.crossings.iter().any(|(_, label)| other.surveyed >> label.switch() & 1 == 1)
    }
}

impl Small {
    /// Follows a [`Self::find`] that found nothing. `price` is asked about the links that were closed
    /// to it. `None`: this search cannot tell. `Some(None)`: there is no path.
    pub(crate) fn find_risky(
        &mut self,
        price: impl Fn(LinkId) -> Option<Cost>,
    ) -> Option<Option<&[LinkId]>> {
        self.borders.iter_mut().for_each(Border::clear);
        // Each round gives a side a switch that it had not reached.
        loop {
            let Self { graph, sides, progress, borders, .. } = self;
            let stuck = usize::from(progress.next[0] != Label::UNREACHED);
            borders[stuck].survey(&sides[stuck], graph, &price);
            if borders[stuck].leads_into(&borders[1 - stuck]) {
                return None;
            }
            let Border { risk, crossings, .. } = &mut borders[stuck];
            let Some(least) = crossings.iter().map(|&(risk, _)| risk).min() else {
                return Some(None);
            };
            *risk = least;
            for (_, label) in crossings.extract_if(.., |(risk, _)| *risk == least) {
                sides[stuck].reach(label.switch(), label);
                progress.next[stuck] = label.lesser(progress.next[stuck]);
                progress.meet(label, &sides[1 - stuck]);
            }
            if self.advance() {
                return Some(Some(&self.path));
            }
        }
    }
}
