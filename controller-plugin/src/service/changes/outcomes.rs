//! Describes what became of each network of an Embed call.

use std::sync::Arc;

use sidestep_embedding::internal::Request;
use sidestep_northbound::admission::{self, Verdict};
use sidestep_northbound::convert;
use sidestep_proto::v1;
use tonic::Result;

use crate::messages;
use crate::runtime::{Handle, in_background};

pub(super) async fn describe(
    leader: &Handle,
    requests: Vec<Arc<Request>>,
    verdicts: Vec<Verdict>,
    is_large: bool,
) -> Result<Vec<v1::Outcome>> {
    let published = leader.published.clone();
    let outcome = move |(request, verdict): (Arc<Request>, Verdict)| {
        let view = || published.network(request.name()).ok_or_else(admission::released);
        let network = verdict.and_then(|()| view()).map(|view| messages::network(&view));
        convert::outcome(request.name(), network)
    };
    let describe = move || requests.into_iter().zip(verdicts).map(outcome).collect();
    if is_large { in_background(describe).await } else { Ok(describe()) }
}
