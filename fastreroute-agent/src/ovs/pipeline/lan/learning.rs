//! The flows with which a site learns where addresses are.
//!
//! Open vSwitch forwards most frames from its datapath's cache. It repeats their `learn` actions up to
//! half a second later, when it collects the cache's counters. So the last frames from a host's old
//! place could undo what its first frame from the new place has taught. To prevent that, each move adds
//! a hold, which for a second stops the address from being learnt at the port that it has left.

use sidestep_forwarding::{ANNOUNCEMENT, LOOP_NOTICE, MAX_MOVES, MOVE_SECONDS, Peer, SiteMeter};

use super::steps::{
    ARRIVAL, FLAGS, FOUND, NOT_FOUND, OWN_ATTACHMENT, SHOULD_ANNOUNCE, SiteFlows, Step, look_up,
    port_of,
};
use crate::ovs::openflow::{
    ADDRESS_REGISTERS, Action, Field, FlowPart, Learn, LearntCookie, Subfield, digest,
};
use crate::ovs::pipeline::tables::{ADDRESS_TABLE, MOVE_TABLE, PRIORITY};

const MULTICAST: u64 = 1 << 40;
const HOLD_SECONDS: u16 = 1;

/// Each of the source's latest moves to the attachment sets one more of these bits, from the lowest.
const MOVES: Subfield = FLAGS.part(0, MAX_MOVES as u16);
const KEEPS_MOVING: Subfield = MOVES.part(MAX_MOVES as u16 - 1, 1);
const HAS_MOVED_HERE: Subfield = MOVES.part(0, 1);
/// Another site has reported that the source keeps moving.
const IS_LOOPING: Subfield = FLAGS.part(28, 1);
const IS_HELD: Subfield = FLAGS.part(29, 1);
const IS_LEARNT: Subfield = FLAGS.part(30, 1);

const fn same(field: Subfield) -> FlowPart {
    FlowPart::Match { field, value_of: field }
}

const SITE: FlowPart = same(Subfield::METADATA);
const ADDRESS: [FlowPart; 2] = [same(ADDRESS_REGISTERS[0]), same(ADDRESS_REGISTERS[1])];
const ADDRESS_FLOW: &[FlowPart] =
    &[SITE, ADDRESS[0], ADDRESS[1], FlowPart::Load { field: FOUND, value_of: ARRIVAL }];
const HOLD_FLOW: &[FlowPart] = &[
    SITE,
    ADDRESS[0],
    ADDRESS[1],
    FlowPart::Match { field: ARRIVAL, value_of: FOUND },
    FlowPart::SetBit(IS_HELD),
];
const LOOPING_FLOW: &[FlowPart] = &[SITE, ADDRESS[0], ADDRESS[1], FlowPart::SetBit(IS_LOOPING)];
const MOVES_FLOW: &[FlowPart] = &[
    SITE,
    ADDRESS[0],
    ADDRESS[1],
    FlowPart::SetBit(HAS_MOVED_HERE),
    FlowPart::Load {
        field: MOVES.part(1, MAX_MOVES as u16 - 1),
        value_of: MOVES.part(0, MAX_MOVES as u16 - 1),
    },
];

/// The flows of [`Step::CheckSource`]. Of those that match a frame, the last in this list takes it.
enum Check {
    MovedToPseudowire,
    MovedToAttachment,
    Looped,
    HeldAtPseudowire,
    HeldAtAttachment,
    NewAtPseudowire,
    NewAtAttachment,
    AnnouncedAndUnknown,
    Known,
    LoopNotice,
    LoopNoticeOfOwnSource,
    ReportedAsLooping,
}

/// Each port of a site has a cookie of its own, so that it has a limit of its own.
fn cookie(site: u64, port: u32) -> LearntCookie {
    LearntCookie::new(digest([site, port.into()].map(u64::to_be_bytes).as_flattened()))
}

/// Returns the cookie of the addresses that a site has learnt on its attachment.
pub(crate) fn own_addresses(site: u64) -> LearntCookie {
    cookie(site, OWN_ATTACHMENT)
}

/// Adds the flows that learn from a site's attachment, and that pass its frames to [`Step::Forward`].
pub(super) fn of_attachment(flows: &mut SiteFlows) {
    of_port(flows, OWN_ATTACHMENT, flows.site.max_addresses);
    let (learn, forward) = (Step::Learn.call(), Step::Forward.call());
    let announce = [vec![Action::Load(SHOULD_ANNOUNCE, 1)], forward.clone()].concat();
    let own = Field::Register(ARRIVAL, OWN_ATTACHMENT);
    let with = |register, value| [own, Field::Register(register, value)];
    let count_move = in_move_table(flows, PRIORITY, MOVE_SECONDS as u16, MOVES_FLOW);

    let (step, learn_and_admit) = (Step::CheckSource, [learn.clone(), Step::Admit.call()].concat());
    flows.add(
        step,
        Check::Known as u16,
        &with(FOUND, OWN_ATTACHMENT),
        [&learn[..], &forward].concat(),
    );
    flows.add(
        step,
        Check::NewAtAttachment as u16,
        &with(FOUND, NOT_FOUND),
        learn_and_admit.clone(),
    );
    flows.add(step, Check::HeldAtAttachment as u16, &with(IS_HELD, 1), forward);
    flows.add_metered(
        step,
        Check::Looped as u16,
        &with(KEEPS_MOVING, 1),
        SiteMeter::Looped,
        Step::ReportLoop.call(),
    );
    flows.add(step, Check::MovedToAttachment as u16, &[own], learn_and_admit);

    let is_reported = with(IS_LOOPING, 1);
    flows.add_metered(
        step,
        Check::ReportedAsLooping as u16,
        &is_reported,
        SiteMeter::Looped,
        Vec::new(),
    );
    let notice = [vec![Action::Set(Field::EthDst(LOOP_NOTICE))], Step::Copy.call()].concat();
    let is_flood = [Field::EthDstMasked(MULTICAST, MULTICAST)];
    flows.add_metered(Step::ReportLoop, 0, &is_flood, SiteMeter::Flooded, notice);

    let is_learnt = Field::Register(IS_LEARNT, 1);
    let after_move = [&[hold(flows), count_move][..], &announce].concat();
    flows.add(Step::Admit, 2, &[is_learnt, Field::Register(FOUND, NOT_FOUND)], announce);
    flows.add(Step::Admit, 1, &[is_learnt], after_move);
    flows.add_metered(Step::Admit, 0, &[], SiteMeter::OverAddressLimit, Vec::new());
}

/// Adds the flows that learn from one of a site's pseudowires.
pub(super) fn of_pseudowire(flows: &mut SiteFlows, peer: Peer) {
    let (step, port) = (Step::CheckSource, port_of(peer.id));
    of_port(flows, port, peer.max_addresses);
    let is_known = [Field::Register(ARRIVAL, port), Field::Register(FOUND, port)];
    flows.add(step, Check::Known as u16, &is_known, Step::Learn.call());
    // An announcement only corrects what is known, so sites that never hear from a host do not learn it.
    let is_new = Field::Register(FOUND, NOT_FOUND);
    flows.add(
        step,
        Check::AnnouncedAndUnknown as u16,
        &[is_new, Field::EthDst(ANNOUNCEMENT)],
        Vec::new(),
    );
    let is_notice = Field::EthDst(LOOP_NOTICE);
    flows.add(step, Check::LoopNotice as u16, &[is_notice], Vec::new());
    flows.add(step, Check::NewAtPseudowire as u16, &[is_new], Step::Learn.call());
    let block = in_move_table(flows, PRIORITY + 2, MOVE_SECONDS as u16, LOOPING_FLOW);
    let has_moved_here = [is_notice, Field::Register(HAS_MOVED_HERE, 1)];
    flows.add(step, Check::LoopNoticeOfOwnSource as u16, &has_moved_here, vec![block]);
    // Just after a move, the flow of its hold hides the one that counts moves.
    let has_just_moved_here =
        [is_notice, Field::Register(IS_HELD, 1), Field::Register(FOUND, OWN_ATTACHMENT)];
    flows.add(step, Check::LoopNoticeOfOwnSource as u16, &has_just_moved_here, vec![block]);
    flows.add(step, Check::HeldAtPseudowire as u16, &[Field::Register(IS_HELD, 1)], Vec::new());
    flows.add(
        step,
        Check::MovedToPseudowire as u16,
        &[],
        [vec![hold(flows)], Step::Learn.call()].concat(),
    );
}

/// Adds the flows that look a source up, and the one that learns it at `port`.
fn of_port(flows: &mut SiteFlows, port: u32, limit: u32) {
    let moves = vec![Action::Load(FLAGS, 0), Action::Resubmit(MOVE_TABLE)];
    let check = [look_up(Subfield::ETH_SRC), moves, Step::CheckSource.call()];
    flows.add(Step::LookUpSource, 1, &[Field::EthSrcMasked(MULTICAST, MULTICAST)], Vec::new());
    flows.add(Step::LookUpSource, 0, &[], check.concat());
    let learn = Learn {
        table: ADDRESS_TABLE,
        priority: PRIORITY,
        cookie: cookie(flows.site.id, port),
        timeout: flows.site.address_timeout_seconds,
        limit,
        result: Some(IS_LEARNT),
        parts: ADDRESS_FLOW,
    };
    flows.add(Step::Learn, 0, &[Field::Register(ARRIVAL, port)], vec![Action::Learn(learn)]);
}

fn hold(flows: &SiteFlows) -> Action {
    in_move_table(flows, PRIORITY + 1, HOLD_SECONDS, HOLD_FLOW)
}

fn in_move_table(
    flows: &SiteFlows,
    priority: u16,
    timeout: u16,
    parts: &'static [FlowPart],
) -> Action {
    let (cookie, limit) = (cookie(flows.site.id, NOT_FOUND), 4 * flows.site.max_addresses);
    Action::Learn(Learn {
        table: MOVE_TABLE,
        priority,
        cookie,
        timeout,
        limit,
        result: None,
        parts,
    })
}
