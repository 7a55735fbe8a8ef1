//! The steps that a LAN's frame goes through. They are all in one table, where a flow matches its site
//! in the metadata and its step in a register.

use sidestep_forwarding::{PeerId, Site, SiteMeter};

use crate::ovs::openflow::{ADDRESS_REGISTERS, Action, Field, Flow, Subfield};
use crate::ovs::pipeline::builder::{RuleBuilder, UNSHAPED_BURST_MS};
use crate::ovs::pipeline::tables::{ADDRESS_TABLE, LAN_TABLE, PRIORITY};

/// The port by which the frame came to its site. A site's ports are its attachment and its pseudowires.
pub(super) const ARRIVAL: Subfield = Subfield::register(1);
/// The port at which the address that was last looked up is known.
pub(super) const FOUND: Subfield = Subfield::register(2);
/// What is known of the frame's source. `learning` uses the bits that are not named here.
pub(super) const FLAGS: Subfield = Subfield::register(3);
pub(super) const SHOULD_ANNOUNCE: Subfield = FLAGS.part(31, 1);
const STEP: Subfield = Subfield::register(6);
/// Whether this is one of a flood's copies, on the switch that made it.
pub(super) const IS_COPY: Subfield = Subfield::register(7);

pub(super) const NOT_FOUND: u32 = 0;
pub(super) const OWN_ATTACHMENT: u32 = 1;

/// Returns the port of one of a site's pseudowires. Two would have the same only if their owners were
/// exactly a multiple of 2^30 apart.
pub(super) fn port_of(peer: PeerId) -> u32 {
    1 << 31 | peer as u32
}

/// The numbers are in the flows, so a new step goes at the end.
#[derive(Clone, Copy)]
pub(super) enum Step {
    LookUpSource,
    CheckSource,
    Learn,
    /// Forwards a frame whose source is new at this site, unless the site has too many addresses.
    Admit,
    Forward,
    Send,
    Copy,
    /// Tells the other sites of a source that is new here, as they may know it at another site.
    Announce,
    Receive,
    Deliver,
    LimitSending,
    /// Tells the other sites of a source that keeps moving.
    ReportLoop,
}

impl Step {
    pub(super) fn select(self) -> Action {
        Action::Load(STEP, self as u32)
    }

    /// Returns the actions that take this step. Any actions after them follow once it has ended.
    pub(super) fn call(self) -> Vec<Action> {
        vec![self.select(), Action::Resubmit(LAN_TABLE)]
    }
}

/// Returns the actions for a frame that comes to a site by one of its ports.
pub(super) fn enter(site: &Site, port: u32) -> Vec<Action> {
    let place = vec![Action::Set(Field::Metadata(site.id)), Action::Load(ARRIVAL, port)];
    [place, Step::LookUpSource.call()].concat()
}

/// Returns the actions that set [`FOUND`] for one of the frame's two addresses.
pub(super) fn look_up(address: Subfield) -> Vec<Action> {
    let [top, rest] = ADDRESS_REGISTERS;
    vec![
        Action::Move(address.part(32, 16), top.part(0, 16)),
        Action::Move(address.part(0, 32), rest),
        Action::Load(FOUND, NOT_FOUND),
        Action::Resubmit(ADDRESS_TABLE),
    ]
}

/// Adds flows and meters that all the entries of one site share.
pub(super) struct SiteFlows<'a> {
    pub out: &'a mut RuleBuilder,
    pub site: &'a Site,
}

impl SiteFlows<'_> {
    /// Adds a flow. Of a step's flows that match a frame, the one with the highest `rank` takes it.
    pub(super) fn add(&mut self, step: Step, rank: u16, fields: &[Field], actions: Vec<Action>) {
        self.out.shared_flow(self.flow(step, rank, fields, actions), 0);
    }

    pub(super) fn add_metered(
        &mut self,
        step: Step,
        rank: u16,
        fields: &[Field],
        meter: SiteMeter,
        actions: Vec<Action>,
    ) {
        let meter = self.meter(meter);
        self.out.shared_flow(Flow { meter, ..self.flow(step, rank, fields, actions) }, 0);
    }

    fn flow(&self, step: Step, rank: u16, fields: &[Field], actions: Vec<Action>) -> Flow {
        let place = [Field::Metadata(self.site.id), Field::Register(STEP, step as u32)];
        Flow::new(LAN_TABLE, PRIORITY + rank, [&place, fields].concat(), actions)
    }

    /// Adds one of the site's meters, and returns the value for [`Flow::meter`]. Its burst is more than
    /// a pseudowire's, so that it is the pseudowire's shaper or meter that slows TCP.
    pub(super) fn meter(&mut self, kind: SiteMeter) -> Option<u32> {
        let booking = match kind {
            SiteMeter::Flooded => self.site.flood_limit,
            SiteMeter::SendLimit => self.site.send_limit,
            _ => self.site.booking,
        };
        let burst = (2 * booking.default_burst()).max(booking.bytes_in(UNSHAPED_BURST_MS));
        self.out.numbered_meter(self.site.meter(kind), booking.kbps(), burst)
    }
}
