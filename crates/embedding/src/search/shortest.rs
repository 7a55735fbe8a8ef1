//! The path with the fewest links, by breadth-first search from both ends.

use crate::{LinkId, NodeId, Substrate};

#[derive(Clone, Copy, Debug)]
struct Visit {
    /// Twice the round, plus the side that got here.
    mark: u64,
    via: LinkId,
    from: NodeId,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Shortest {
    visits: Vec<Visit>,
    queues: [Vec<NodeId>; 2],
    round: u64,
    /// The side that ran out of nodes in the last failed search.
    stuck: usize,
    path: Vec<LinkId>,
}

impl Shortest {
    /// The links from `ends[0]` to `ends[1]`, which differ. `open` says whether a link may be
    /// crossed forwards (`true`) or backwards.
    pub(crate) fn find(
        &mut self,
        substrate: &Substrate,
        ends: [NodeId; 2],
        mut open: impl FnMut(LinkId, bool) -> bool,
    ) -> Option<&[LinkId]> {
        let unvisited = Visit { mark: 0, via: LinkId(0), from: NodeId(0) };
        self.visits.resize(substrate.nodes().len(), unvisited);
        self.round += 2;
        for (side, end) in ends.into_iter().enumerate() {
            self.visits[end].mark = self.round + side as u64;
            self.queues[side].clear();
            self.queues[side].push(end);
        }
        let mut done = [0, 0];
        loop {
            let waiting = [0, 1].map(|side| self.queues[side].len() - done[side]);
            let side = usize::from(waiting[1] < waiting[0]);
            if waiting[side] == 0 {
                self.stuck = side;
                return None;
            }
            let mark = self.round + side as u64;
            // A whole level at a time, so that the first meeting is a shortest path.
            for position in done[side]..done[side] + waiting[side] {
                let here = self.queues[side][position];
                for exit in substrate.exits(here) {
                    let seen = self.visits[exit.peer].mark;
                    if seen == mark || !open(exit.link, exit.forward == (side == 0)) {
                        continue;
                    }
                    if seen == mark ^ 1 {
                        let meeting = if side == 0 { [here, exit.peer] } else { [exit.peer, here] };
                        return Some(self.trace(ends, meeting, exit.link));
                    }
                    self.visits[exit.peer] = Visit { mark, via: exit.link, from: here };
                    self.queues[side].push(exit.peer);
                }
            }
            done[side] += waiting[side];
        }
    }

    fn trace(&mut self, ends: [NodeId; 2], meeting: [NodeId; 2], middle: LinkId) -> &[LinkId] {
        self.path.clear();
        for side in [0, 1] {
            let mut here = meeting[side];
            while here != ends[side] {
                self.path.push(self.visits[here].via);
                here = self.visits[here].from;
            }
            if side == 0 {
                self.path.reverse();
                self.path.push(middle);
            }
        }
        &self.path
    }

    /// After a failed search: closed links that together part the two ends.
    pub(crate) fn cut(&self, substrate: &Substrate) -> impl Iterator<Item = LinkId> {
        let mark = self.round + self.stuck as u64;
        let exits = self.queues[self.stuck].iter().flat_map(|&node| substrate.exits(node));
        exits.filter(move |exit| self.visits[exit.peer].mark != mark).map(|exit| exit.link)
    }
}
