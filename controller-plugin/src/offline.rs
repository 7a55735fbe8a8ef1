//! The service's answer to a batch of requests, with no service running.

use sidestep_embedding::{Engine, NetworkSpec, Request};
use sidestep_proto::v1;

use crate::control::{check_batch, rehearse};
use crate::convert;

/// Embeds `networks` in order, and describes each as it stands at the end. `observe` sees the
/// engine as each request finds it.
pub fn plan(
    engine: Engine,
    networks: Vec<NetworkSpec>,
    observe: impl FnMut(&Engine, &Request),
) -> anyhow::Result<Vec<v1::Outcome>> {
    let requests = check_batch(&engine, networks, false)?;
    Ok(rehearse(engine, &requests, false, observe).into_iter().map(convert::outcome).collect())
}
