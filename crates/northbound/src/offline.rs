//! The service's answers, with no service running.

use std::sync::Arc;

use anyhow::Result;
use sidestep_embedding::{Engine, NetworkSpec, Order, Request};
use sidestep_proto::v1;

use crate::admission::{self, Mode, Verdict};
use crate::analysis;
use crate::rules::RuleBudget;

pub struct Offline(pub Engine);

impl Offline {
    /// Embeds `networks` in order, and describes each as it stands at the end. `observe` sees the
    /// engine as each request finds it.
    pub fn embed(
        &mut self,
        networks: Vec<NetworkSpec>,
        observe: impl FnMut(&Engine, &Request),
    ) -> Result<Vec<v1::Outcome>> {
        let judged = self.embed_orders(networks.into_iter().map(Order::from).collect(), observe)?;
        Ok(judged.into_iter().map(|judged| self.describe(judged)).collect())
    }

    /// The same with nothing described yet, as a large plan's descriptions take gigabytes.
    #[doc(hidden)]
    pub fn embed_orders(
        &mut self,
        orders: Vec<Order>,
        observe: impl FnMut(&Engine, &Request),
    ) -> Result<Vec<(Arc<Request>, Verdict)>> {
        let requests = admission::check_each(orders, self.0.substrate())?;
        let unlimited = &mut RuleBudget::default();
        let verdicts =
            admission::take_all(&mut self.0, unlimited, &requests, Mode::default(), observe)?;
        Ok(requests.into_iter().zip(verdicts).collect())
    }

    #[doc(hidden)]
    pub fn describe(&self, (request, verdict): (Arc<Request>, Verdict)) -> v1::Outcome {
        admission::outcome(&self.0, &request, verdict)
    }

    /// The checks of [`Self::embed_orders`], with nothing embedded.
    #[doc(hidden)]
    pub fn check(&self, orders: Vec<Order>) -> Result<Vec<Arc<Request>>> {
        let requests = admission::check_each(orders, self.0.substrate())?;
        admission::check_against(&self.0, &requests, false)?;
        Ok(requests)
    }

    pub fn what_if(&self, request: v1::WhatIfRequest) -> Result<v1::WhatIfResponse> {
        Ok(analysis::what_if(self.0.substrate(), self.0.link_states(), self.0.networks(), request)?)
    }

    pub fn explain(&self, network: String) -> Result<v1::ExplainResponse> {
        Ok(analysis::explain(&self.0, network)?)
    }
}
