//! Access control, which every call passes on its way to the leader, over gRPC and HTTP alike.
//!
//! `guard` identifies the `caller` by its certificate, and admits it only if `rules` has a rule
//! that allows its role. `sites` keeps out the pages of other sites. A method that has been admitted
//! then asks the [`Service`] for a handle, which is limited to the caller's tenant.

mod caller;
pub(super) mod guard;
mod rules;
mod sites;

use std::sync::Arc;

use sidestep_program::Renewed;
use tokio::sync::watch;
use tonic::{Request, Response, Result, Status};

pub(super) use self::caller::Caller;
pub(super) use self::rules::Rule;
use crate::runtime::{Handle, Neighbours};

/// The result of a gRPC call.
pub(super) type Rpc<T> = Result<Response<T>>;

/// The state behind every gRPC service and the page.
#[derive(Clone)]
pub(crate) struct Service {
    /// The handle of the present term, or `None` on a standby.
    pub leader: watch::Receiver<Option<Handle>>,
    pub tls: bool,
    /// Whether callers are trusted only because they are on this machine.
    pub loopback_only: bool,
    pub credentials: Renewed,
    pub neighbours: Arc<Neighbours>,
}

impl Service {
    pub(super) fn leader(&self) -> Result<Handle> {
        let handle = self.leader.borrow().clone().filter(|handle| handle.lease.is_held());
        handle.ok_or_else(|| Status::unavailable("this controller is a standby: ask the leader"))
    }

    /// Returns the leader's handle for a call that reads. A tenant's handle names that tenant.
    pub(super) fn reader<T>(&self, request: &Request<T>) -> Result<Handle> {
        let tenant = Caller::of(request)?.tenant();
        let mut handle = self.leader()?;
        handle.tenant = tenant;
        Ok(handle)
    }

    /// Returns the leader's handle for a call that makes a change, with the change's author.
    pub(super) fn writer<T>(&self, request: &Request<T>) -> Result<Handle> {
        let author = Caller::of(request)?.author(request)?;
        let mut handle = self.reader(request)?;
        handle.author = Some(Arc::new(author));
        Ok(handle)
    }
}
