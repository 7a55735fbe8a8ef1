//! The cookies and ids that mark a rule as Sidestep's. The agent leaves all other rules alone.

pub(super) const COOKIE: u64 = 0x5353 << 48;
pub(super) const COOKIE_MASK: u64 = 0xffff << 48;
/// The high bits of the id of a tunnel's group or an LSP's meter. The low bits are the label.
const LABELLED: u32 = 0x533 << 20;
/// The high bits of the id of a site's meter, whose number is too large for a label.
const SITE_METER: u32 = 0x537 << 20;
/// The high bits of the cookie of a flow that the switch has learnt. The agent does not count those
/// among its rules.
pub(super) const LEARNT: u64 = 0x5357 << 48;
/// The tables that hold only learnt flows.
pub(crate) const LEARNT_TABLES: [u8; 2] = [87, 88];
/// The high bits of the id of a bond's group. The low bits are the number of its first member.
const BOND: u32 = 0x5340 << 16;

/// Ids sort in the order in which their rules can be deleted: flows before what they refer to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) enum RuleId {
    /// A digest of the flow, so that reading cookies back tells which flows are in place.
    Flow(u64),
    Group(u32),
    Meter(u32),
}

impl RuleId {
    /// The meters of sites sort after all other rules.
    pub(crate) const FIRST_SITE_METER: Self = Self::Meter(SITE_METER);

    pub(super) fn is_ours(self) -> bool {
        match self {
            Self::Flow(cookie) => cookie & COOKIE_MASK == COOKIE,
            Self::Group(id) => id >> 20 << 20 == LABELLED || id >> 16 << 16 == BOND,
            Self::Meter(id) => [LABELLED, SITE_METER].contains(&(id >> 20 << 20)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct GroupId(pub(super) u32);

impl GroupId {
    /// No tunnel has this id, because label 0 is reserved.
    pub(crate) const ALWAYS_ALIVE: Self = Self(LABELLED);

    pub(crate) fn of_tunnel(label: u32) -> Self {
        Self(LABELLED | label)
    }

    pub(crate) fn of_bond(first_member: u32) -> Self {
        Self(BOND | first_member & 0xffff)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct LearntCookie(pub(super) u64);

impl LearntCookie {
    pub(crate) fn new(digest: u64) -> Self {
        Self(LEARNT | (digest ^ digest >> 48) & !COOKIE_MASK)
    }

    pub(super) fn is_learnt(cookie: u64) -> bool {
        cookie & COOKIE_MASK == LEARNT
    }
}

pub(super) fn meter_id(label: u32) -> u32 {
    LABELLED | label
}

/// Returns the label of the LSP that one of Sidestep's meters polices, or the number of a site's meter.
pub(crate) fn meter_label(id: u32) -> u32 {
    id & !LABELLED
}
