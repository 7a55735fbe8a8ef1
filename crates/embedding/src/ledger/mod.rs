//! What is booked: bandwidth on links, CPU on switches, and VLANs on ports.
//!
//! Each link has a primary pool and a backup pool (section 3.2.3). A primary books its bandwidth on
//! each link that it crosses. Backup bandwidth is shared between failures, because only one is
//! assumed at a time. So a bypass is booked under the link that it protects, and what is left of a
//! backup pool depends on which failure is asked about.
//!
//! | file | its job |
//! | --- | --- |
//! | `links` | [`Ledger`]: the bookings of primaries and of link bypasses, and the links' states. |
//! | `account` | The totals of one link, and the paper's `FR`. |
//! | `residuals` | The paper's `BR(l)`: the backup bandwidth that is left if link `l` fails. |
//! | `detours`, `failure_loads` | The same for failures of a switch or a risk group. |
//! | `lans` | What the pseudowires of a LAN share, so that each books less than its rate. |
//! | `bounds` | Cheap bounds on the backup capacities, which save `elastic` most max-flows. |
//! | `attachments`, `cpus` | The holders of ports and VLANs, and the CPU in use. |

mod account;
mod attachments;
mod bounds;
mod cpus;
mod detours;
mod failure_loads;
mod lans;
mod links;
mod residuals;

pub(crate) use account::Operation;
pub use account::TransientLoad;
pub(crate) use attachments::Attachments;
pub(crate) use cpus::Cpus;
pub(crate) use detours::{DetourQuery, DetourResiduals};
pub(crate) use links::Ledger;
pub(crate) use residuals::Loads;
