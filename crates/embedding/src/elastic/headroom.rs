//! Whether a link is safe: its load is under the max-flow around it.
//!
//! Every primary changes some max-flows, so none is kept up to date. The last flow found, less
//! what no longer fits, bounds the answer from below, and the last cut bounds it from above. A new
//! flow is found only when the question falls between the two.

use crate::ledger::Ledger;
use crate::search::{MaxFlow, Shortest};
use crate::tunnel::for_each_link;
use crate::{Backing, Bandwidth, LinkId, Substrate};

#[derive(Clone, Debug, Default)]
struct Witness {
    value: Bandwidth,
    widest_path: Bandwidth,
    flows: Vec<(LinkId, Bandwidth)>,
    cut: Vec<LinkId>,
    /// How much of the flow no longer fitted when that was last added up, and the ledger's falls then.
    lost: (Bandwidth, u128),
}

#[derive(Clone, Debug)]
pub(crate) struct Headroom {
    reach: Backing,
    /// By link.
    witnesses: Vec<Option<Witness>>,
    /// By link: some flow has been found round it.
    has_way_round: Vec<bool>,
    /// By link: the last answer that took a flow to give.
    was_safe: Vec<bool>,
    flow: MaxFlow,
    search: Shortest,
}

impl Witness {
    fn find(
        link: LinkId,
        substrate: &Substrate,
        flow: &mut MaxFlow,
        idle: impl Fn(LinkId) -> Bandwidth,
        falls: u128,
    ) -> Self {
        let value = flow.solve(substrate, substrate[link].ends, idle);
        let (flows, cut) = (flow.by_link(), flow.cut().to_vec());
        let widest_path =
            flow.split(substrate, substrate[link].ends).iter().map(|tunnel| tunnel.room).max();
        Self {
            value,
            widest_path: widest_path.unwrap_or_default(),
            flows,
            cut,
            lost: (Bandwidth::ZERO, falls),
        }
    }

    /// Whether it shows that `load` could go round, and `bandwidth` of that on one path.
    fn suffices(&self, load: Bandwidth, bandwidth: Bandwidth, lost: Bandwidth) -> bool {
        load + lost <= self.value && bandwidth + lost <= self.widest_path
    }
}

fn idle_around(
    link: LinkId,
    reach: Backing,
    ledger: &Ledger,
) -> impl Fn(LinkId) -> Bandwidth + Copy {
    move |over| if over == link { Bandwidth::ZERO } else { ledger.ceiling(over, reach) }
}

impl Headroom {
    pub(super) fn new(reach: Backing, links: usize) -> Self {
        Self {
            reach,
            witnesses: vec![None; links],
            has_way_round: vec![false; links],
            was_safe: vec![true; links],
            flow: MaxFlow::default(),
            search: Shortest::default(),
        }
    }

    /// A new link may cross any cut.
    pub(super) fn extend(&mut self, links: usize) {
        self.witnesses = vec![None; links];
        self.has_way_round.resize(links, false);
        self.was_safe.resize(links, true);
    }

    pub(crate) fn precompute(&mut self, substrate: &Substrate, ledger: &Ledger) {
        for_each_link(&mut self.witnesses, |flow, link, witness| {
            *witness = Some(Witness::find(
                link,
                substrate,
                flow,
                idle_around(link, self.reach, ledger),
                ledger.falls(),
            ));
        });
        let flows = self.witnesses.iter().flatten();
        self.has_way_round = flows.map(|witness| witness.value > Bandwidth::ZERO).collect();
    }

    /// Whether all that wants protection on `link`, and `bandwidth` more, could go round it.
    #[inline(always)]
    pub(crate) fn is_safe(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> bool {
        // While every link has room for the load, any way round will do.
        if ledger.is_light(link, bandwidth, self.reach) && self.has_way_round[link] {
            return true;
        }
        self.was_safe[link] = self.has_flow_for(link, bandwidth, substrate, ledger);
        self.was_safe[link]
    }

    /// A guess at [`Self::is_safe`].
    pub(crate) fn was_safe(&self, link: LinkId) -> bool {
        self.was_safe[link]
    }

    fn has_flow_for(
        &mut self,
        link: LinkId,
        bandwidth: Bandwidth,
        substrate: &Substrate,
        ledger: &Ledger,
    ) -> bool {
        let (load, idle) =
            (ledger.protectable(link) + bandwidth, idle_around(link, self.reach, ledger));
        if let Some(witness) = &mut self.witnesses[link] {
            let (lost, falls) = witness.lost;
            let fallen = Bandwidth((ledger.falls() - falls).try_into().unwrap_or(u64::MAX));
            if witness.suffices(load, bandwidth, lost + fallen) {
                return true;
            }
            if load > witness.cut.iter().copied().map(idle).sum() {
                return false;
            }
            let unfitting =
                |&(over, flow): &(_, Bandwidth)| flow.less(ledger.ceiling(over, self.reach));
            let lost = witness.flows.iter().map(unfitting).sum();
            witness.lost = (lost, ledger.falls());
            if witness.suffices(load, bandwidth, lost) {
                return true;
            }
        }
        let witness = self.witnesses[link].insert(Witness::find(
            link,
            substrate,
            &mut self.flow,
            idle,
            ledger.falls(),
        ));
        // A virtual link is never split, so one path must take the whole of it.
        load <= witness.value
            && (bandwidth <= witness.widest_path
                || self
                    .search
                    .find(substrate, substrate[link].ends, |over, _| idle(over) >= bandwidth)
                    .is_some())
    }
}
