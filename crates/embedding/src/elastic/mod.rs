//! What `elastic` adds to the paper: best-effort bypasses that borrow idle primary capacity, and
//! that are given, moved and taken away as the load changes. Primaries never move for this.

mod board;
mod headroom;
mod packing;
mod usage;

use std::sync::Arc;

use headroom::Headroom;
pub(crate) use packing::{Packer, Packing};

use crate::ledger::{Ledger, Loads};
use crate::search::Shortest;
use crate::{Backing, Bandwidth, Bypass, LinkId, Substrate};

#[derive(Clone, Debug)]
pub(crate) struct Elastic {
    /// The weakest backing that may be given.
    pub reach: Backing,
    pub headroom: Headroom,
    pub packer: Packer,
    search: Shortest,
    loads: [Loads; 2],
}

impl Elastic {
    pub(crate) fn new(reach: Backing, links: usize) -> Self {
        let (packer, search, loads) = Default::default();
        Self { reach, headroom: Headroom::new(reach, links), packer, search, loads }
    }

    /// A bypass that displaces nothing: from the pools if it can be, which no primary takes back.
    pub(crate) fn spare_bypass(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> Option<Bypass> {
        let [pooled, all] = &mut self.loads;
        let (pooled, all) =
            (ledger.against(link, Backing::Pooled, pooled), ledger.against(link, self.reach, all));
        let mut backings = [Backing::Pooled, Backing::Borrowed]
            .into_iter()
            .filter(|&backing| backing <= self.reach);
        backings.find_map(|backing| {
            let open = |over, _| {
                all.room(over) >= bandwidth
                    && (backing == Backing::Borrowed || pooled.room(over) >= bandwidth)
            };
            let path: Arc<_> =
                ledger.shared_path(link, self.search.find(substrate, substrate[link].ends, open)?);
            Some(Bypass { path, backing })
        })
    }
}
