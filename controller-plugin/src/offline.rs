//! The service's answer to a batch of requests, with no service running.

use std::sync::Arc;

use sidestep_embedding::{Engine, NetworkSpec, Strategy, Substrate};
use sidestep_proto::v1;

use crate::control::{check_batch, rehearse};
use crate::convert;

/// Embeds `networks` in order on an idle substrate, and describes each as it stands at the end.
pub fn plan(
    substrate: Substrate,
    strategy: Strategy,
    networks: Vec<NetworkSpec>,
) -> anyhow::Result<Vec<v1::Outcome>> {
    let engine = Engine::new(Arc::new(substrate), strategy);
    let requests = check_batch(&engine, networks)?;
    Ok(rehearse(engine, &requests).into_iter().map(convert::outcome).collect())
}
