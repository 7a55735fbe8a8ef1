//! The flows with which each site of a LAN learns, forwards and floods, with no help from the agent.
//!
//! ```text
//! attachment --> LookUpSource --> CheckSource --> Forward --> Send --> one pseudowire
//!                     ^               |              |          +----> Copy, to every pseudowire
//! pseudowire ---------+               v              +--> Announce --> Copy
//!      |                            Learn
//!      +--------> Receive --> Deliver --> attachment
//! ```
//!
//! `steps` names these steps and the registers that they use, and `learning` has the first three.

mod learning;
mod steps;

use sidestep_forwarding::{ANNOUNCEMENT, LOOP_NOTICE, Site, SiteEnd, SiteMeter};
use sidestep_proto::v1::Path;

pub(crate) use self::learning::own_addresses;
use self::steps::{
    FOUND, IS_COPY, NOT_FOUND, OWN_ATTACHMENT, SHOULD_ANNOUNCE, SiteFlows, Step, enter, look_up,
    port_of,
};
use super::attachments;
use super::builder::RuleBuilder;
use super::tables::LAN_TABLE;
use crate::ovs::openflow::{Action, Field, Flow, Subfield};
use crate::ovs::ports::Port;

/// Adds the flows that send a site's frames into one of its pseudowires, by the actions `onward`.
pub(super) fn ingress(out: &mut RuleBuilder, from: &SiteEnd<Port>, onward: Vec<Action>) {
    let mut flows = SiteFlows { out, site: &from.site };
    let meter = flows.meter(SiteMeter::Sent);
    let mut actions = Vec::from_iter(attachments::untag(&from.attachment, &Path::default()));
    actions.extend(enter(&from.site, OWN_ATTACHMENT));
    learning::of_attachment(&mut flows);
    forwarding(&mut flows);
    flows.add(Step::Send, 1, &[Field::Register(FOUND, port_of(from.peer.id))], onward);
    for flow in attachments::classify(out, &from.attachment) {
        out.shared_flow(Flow { meter, actions: actions.clone(), ..flow }, from.site.id);
    }
}

/// Adds the flows for an attachment's frames whose source has passed the checks for limits and loops.
fn forwarding(flows: &mut SiteFlows) {
    let send = [Step::Send.select(), Action::ResubmitCopy(LAN_TABLE)];
    let forward = [look_up(Subfield::ETH_DST), send.to_vec(), Step::Announce.call()];
    flows.add(Step::Forward, 0, &[], forward.concat());

    // A frame for an address on the site's own attachment matches no flow of `Send`.
    let is_unknown = [Field::Register(FOUND, NOT_FOUND)];
    flows.add_metered(Step::Send, 0, &is_unknown, SiteMeter::Flooded, Step::Copy.call());
    let mut copies = vec![Action::Load(IS_COPY, 1), Step::Send.select()];
    for &peer in &flows.site.peers {
        copies.extend([Action::Load(FOUND, port_of(peer)), Action::ResubmitCopy(LAN_TABLE)]);
    }
    flows.add(Step::Copy, 0, &[], copies);

    // A frame that has been flooded has told every site where its source is.
    flows.add(Step::Announce, 1, &is_unknown, Vec::new());
    let announce = [vec![Action::Set(Field::EthDst(ANNOUNCEMENT))], Step::Copy.call()].concat();
    let is_due = [Field::Register(SHOULD_ANNOUNCE, 1)];
    flows.add_metered(Step::Announce, 0, &is_due, SiteMeter::Flooded, announce);
}

/// Adds the flows for the frames that come to a site by one of its pseudowires, and returns the actions
/// that hand such a frame to them.
pub(super) fn egress(out: &mut RuleBuilder, to: &SiteEnd<Port>) -> Vec<Action> {
    let delivery = attachments::deliver(out, &to.attachment, &Path::default());
    let mut flows = SiteFlows { out, site: &to.site };
    learning::of_pseudowire(&mut flows, to.peer);
    for address in [ANNOUNCEMENT, LOOP_NOTICE] {
        flows.add(Step::Receive, 2, &[Field::EthDst(address)], Vec::new());
    }
    // If a meter dropped a copy from a site on this switch, it would drop the later copies too.
    flows.add(Step::Receive, 1, &[Field::Register(IS_COPY, 1)], Step::Deliver.call());
    flows.add_metered(Step::Receive, 0, &[], SiteMeter::Received, Step::Deliver.call());
    flows.add(Step::Deliver, 0, &[], delivery);
    [enter(&to.site, port_of(to.peer.id)), Step::Receive.call()].concat()
}

/// Adds the flow that holds a site's encapsulated frames to its send limit, and returns the actions that
/// pass a frame through it. The site's other meters do not count the outer headers, so they alone would
/// let small frames take more of a link than is booked.
pub(super) fn send_limit(out: &mut RuleBuilder, site: &Site) -> Vec<Action> {
    let mut flows = SiteFlows { out, site };
    flows.add_metered(Step::LimitSending, 0, &[], SiteMeter::SendLimit, Vec::new());
    [vec![Action::Set(Field::Metadata(site.id))], Step::LimitSending.call()].concat()
}
