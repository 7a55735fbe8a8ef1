//! An embedded network. A [`Network`] has a [`Route`] for each virtual link, a route has a [`Hop`]
//! for each link of its primary path, and a hop may have a [`Bypass`].

mod compliance;
mod condition;
mod embedded;
mod hop;
mod pair;
mod peak_load;
mod refs;
mod sites;
mod validity;

pub(crate) use compliance::{RouteCheck, next_links};
pub use condition::{ActivePath, Condition};
pub use embedded::{Network, Route};
pub(crate) use embedded::{failure_probability, is_within};
pub use hop::{Bypass, Detours, Hop};
pub(crate) use hop::{distinct_links, path_cost, skips_next_switch, unprotected_links};
pub(crate) use pair::{PathPair, failures_that_cut};
pub(crate) use peak_load::{PeakLoad, TwoWayLoad};
pub(crate) use refs::{HopRef, NetworkId, RouteRef};
pub use sites::Reachability;
pub use validity::Violation;
pub(crate) use validity::{check_paths, require};
