//! How a wire fares while a switch has yet to confirm whether it is to avoid a link.

use sidestep_embedding::{Condition, LinkState};

use super::Shared;
use super::defects::{Assessment, Defect};
use super::wire::Wire;

impl Wire {
    /// An order that a switch has not confirmed may not have been carried out.
    pub(super) fn assess_orders(&self, shared: &Shared, assessment: &mut Assessment) {
        let Some(circuit) = self.stage.current() else { return };
        for (hop, tunnel) in circuit.each_tunnel() {
            let ends = shared.unsettled_ends(&circuit.trail.links[hop..=hop]);
            for (link, end) in ends.filter(|(_, end)| !shared.has_heard(end)) {
                let switch = end.switch;
                match shared.state(link) {
                    LinkState::Up if end.may_avoid => {
                        let works = tunnel.is_clear(shared) && !tunnel.is_lacking(shared);
                        let diverted = if works { Condition::OnBypass } else { Condition::Down };
                        assessment.condition = assessment.condition.max(Some(diverted));
                    }
                    LinkState::Down if shared.needs_order(link, switch) => {
                        let is_lasting = shared.switches.fault(switch).is_some();
                        assessment
                            .defects
                            .extend(is_lasting.then_some(Defect::Unheard { switch, link }));
                    }
                    LinkState::Drained => {}
                    LinkState::Up | LinkState::Down => continue,
                }
                assessment.behind = Some(switch);
            }
        }
    }
}
