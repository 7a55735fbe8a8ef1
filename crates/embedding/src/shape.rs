//! What a substrate's shape allows, whatever its capacities.

use petgraph::unionfind::UnionFind;

use crate::search::Shortest;
use crate::{LinkId, Substrate};

impl Substrate {
    /// How many parts it falls into. An isolated switch is one.
    pub fn components(&self) -> usize {
        let mut parts = UnionFind::new(self.nodes().len());
        let joins = self.links().map(|link| self[link].ends).filter(|[a, b]| parts.union(a.0, b.0));
        self.nodes().len() - joins.count()
    }

    /// Whether no other way joins the link's ends, so that nothing can protect it.
    pub fn is_bridge(&self, link: LinkId) -> bool {
        Shortest::default().find(self, self[link].ends, |other, _| other != link).is_none()
    }
}
