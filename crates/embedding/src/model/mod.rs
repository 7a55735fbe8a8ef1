//! The data that the other layers work on. Nothing here searches a graph or books bandwidth.
//!
//! | folder | the paper's term | what it holds |
//! | --- | --- | --- |
//! | `substrate` | `G^S` | The physical network: switches, links and the ways in which they fail. |
//! | `request` | `G^V` | A virtual network as a user asks for it. |
//! | `network` | the mapping | An embedded network, with its primary paths and bypasses. |

mod bandwidth;
mod invalid;
pub(crate) mod names;
mod network;
mod protection;
mod rejection;
mod request;
mod strategy;
mod substrate;

pub use bandwidth::Bandwidth;
pub use invalid::Invalid;
pub use network::*;
pub use protection::{Backing, Protection, Survives};
pub use rejection::{EmbedError, Obstacle, OutOfService, PairObstacle, Rejection};
pub use request::*;
pub use strategy::Strategy;
pub use substrate::*;
