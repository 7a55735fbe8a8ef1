//! Equations 4 and 5 for one link, once it is known which demands cross it.

use std::cmp::Reverse;
use std::sync::Arc;

use super::model::bypasses;
use super::problem::Problem;
use super::program::{Answer, Program};
use crate::ledger::Loads;
use crate::model::{Backing, Bandwidth, LinkId};
use crate::search::Bfs;
use crate::strategies::deadline::{Deadline, Undecided};

/// A bypass for each of the demands that were asked about, in the same order.
pub(super) type Paths = Vec<Arc<[LinkId]>>;

impl Problem<'_> {
    /// Returns a bypass around `link` for each of `demands`, if they can all have one at once.
    pub(super) fn pack(
        &self,
        link: LinkId,
        demands: &[usize],
        deadline: &Deadline,
    ) -> Result<Option<Paths>, Undecided> {
        if let Some(paths) = self.accept(link, demands, |_, open| {
            Bfs::default()
                .find(self.substrate, self.substrate[link].ends, |over, _| open(over))
                .map(<[_]>::to_vec)
        }) {
            return Ok(Some(paths));
        }
        let mut program = Program::default();
        let wanted: Vec<_> = demands.iter().map(|&demand| (demand, None)).collect();
        let flows = bypasses(&mut program, self, link, &wanted);
        match program.minimise(&Vec::new(), deadline.time_left()) {
            Answer::Optimal(values) | Answer::Feasible(values) => {
                let path = |position: usize, _: &dyn Fn(LinkId) -> bool| {
                    flows[position].path(&values, self.substrate, self.substrate[link].ends)
                };
                self.accept(link, demands, path).map(Some).ok_or(Undecided)
            }
            Answer::Infeasible => Ok(None),
            Answer::Unknown => Err(Undecided),
        }
    }

    /// Takes a path from `choose` for each demand, widest first, and checks it in whole bit/s.
    fn accept(
        &self,
        link: LinkId,
        demands: &[usize],
        choose: impl Fn(usize, &dyn Fn(LinkId) -> bool) -> Option<Vec<LinkId>>,
    ) -> Option<Paths> {
        let mut loads = Loads::default();
        let residuals = self.ledger.against(link, Backing::Pooled, &mut loads);
        let mut room: Vec<Bandwidth> =
            self.substrate.links().map(|over| residuals.room(over)).collect();
        let bandwidth = |position: usize| self.demands[demands[position]].bandwidth;
        let mut order: Vec<_> = (0..demands.len()).collect();
        order.sort_by_key(|&position| Reverse(bandwidth(position)));
        let mut paths = vec![Arc::default(); demands.len()];
        for position in order {
            let open = |over| room[over] >= bandwidth(position);
            let path = choose(position, &open).filter(|path| path.iter().copied().all(open))?;
            path.iter().for_each(|&over| room[over] -= bandwidth(position));
            paths[position] = path.into();
        }
        Some(paths)
    }

    /// Given `demands` that cannot all have a bypass, returns a minimal subset that cannot either.
    pub(super) fn clash(
        &self,
        link: LinkId,
        demands: &[usize],
        deadline: &Deadline,
    ) -> Result<Vec<usize>, Undecided> {
        let mut clash = demands.to_vec();
        clash.sort_by_key(|&demand| self.demands[demand].bandwidth);
        for demand in clash.clone() {
            let others: Vec<_> = clash.iter().copied().filter(|&other| other != demand).collect();
            if self.pack(link, &others, deadline)?.is_none() {
                clash = others;
            }
        }
        Ok(clash)
    }
}
