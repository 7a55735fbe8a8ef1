//! What `elastic` adds to the paper: best-effort bypasses that borrow idle primary capacity, and
//! that are given, moved and taken away as the load changes. Primaries never move for this.

mod board;
mod headroom;
mod packing;
mod usage;

use std::sync::Arc;

use headroom::Headroom;
pub(crate) use packing::{Packer, Packing};
use smallvec::SmallVec;

use crate::ledger::{Ledger, Loads};
use crate::search::Shortest;
use crate::{Backing, Bandwidth, Bypass, LinkId, Substrate};

/// A list with an entry for each of a link's hops, which on most links needs no allocation.
pub(crate) type ByHop<T> = SmallVec<[T; 96]>;

#[derive(Clone, Debug)]
pub(crate) struct Elastic {
    /// The weakest backing that may be given.
    pub reach: Backing,
    pub headroom: Headroom,
    pub packer: Packer,
    /// By link, once it is asked for: the shortest way round it.
    ways_round: Vec<Option<Arc<[LinkId]>>>,
    search: Shortest,
    loads: [Loads; 2],
}

impl Elastic {
    pub(crate) fn new(reach: Backing, links: usize) -> Self {
        let (packer, search, loads) = Default::default();
        let (headroom, ways_round) = (Headroom::new(reach, links), vec![None; links]);
        Self { reach, headroom, packer, ways_round, search, loads }
    }

    /// Takes in new links, which may give any other a better way round.
    pub(crate) fn extend(&mut self, links: usize) {
        if links > self.ways_round.len() {
            self.headroom.extend(links);
            self.ways_round = vec![None; links];
        }
    }

    /// A bypass that displaces nothing: from the pools if it can be, which no primary takes back.
    pub(crate) fn spare_bypass(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Option<Bypass> {
        let ends = substrate[link].ends;
        if ledger.is_light(link, bandwidth, Backing::Pooled) && !ledger.has_events() {
            let known = &mut self.ways_round[link];
            if known.is_none() {
                *known = self.search.find(substrate, ends, |over, _| over != link).map(Arc::from);
            }
            return Some(Bypass { path: known.clone()?, backing: Backing::Pooled });
        }
        let [pooled, all] = &mut self.loads;
        let all = ledger.against(link, self.reach, all);
        let pooled = match ledger.borrows(link) || ledger.has_events() {
            true => ledger.against(link, Backing::Pooled, pooled),
            false => all.within(Backing::Pooled),
        };
        let mut backings = [Backing::Pooled, Backing::Borrowed]
            .into_iter()
            .filter(|&backing| backing <= self.reach);
        backings.find_map(|backing| {
            let open = |over, _| {
                all.room(over) >= bandwidth
                    && (backing == Backing::Borrowed || pooled.room(over) >= bandwidth)
            };
            let path: Arc<_> = ledger.shared_path(link, self.search.find(substrate, ends, open)?);
            Some(Bypass { path, backing })
        })
    }
}
