//! The roles that may use each gRPC method and each HTTP route. Nobody may use one that has no rule.

use axum::http::Method;
use tonic::Result;

use super::caller::{Caller, Role};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rule {
    /// The call makes a change, or previews one. Only an operator may make it.
    Write,
    /// The answer may tell of any network, so it is for operators and viewers.
    ReadAll,
    /// Tenants may make the call too. It must show nothing but the networks of `Handle::tenant`.
    ReadOwn,
    /// The call is for agents and operators. It checks which switch an agent speaks for.
    Switch,
    /// The call tells nothing of the state, so whoever can connect may make it.
    Open,
}

impl Rule {
    /// Returns the rule of the gRPC method with this path.
    pub(super) fn of_method(path: &str) -> Option<Self> {
        match path.strip_prefix('/')?.split_once('/')? {
            ("sidestep.v1.Discovery", "Announce") | ("sidestep.v1.Southbound", "Sync") => {
                Some(Self::Switch)
            }
            ("sidestep.v1.Controller" | "sidestep.v1.Discovery", name) => Self::of_northbound(name),
            ("grpc.health.v1.Health", _)
            | ("grpc.reflection.v1.ServerReflection", _)
            | ("grpc.reflection.v1alpha.ServerReflection", _) => Some(Self::Open),
            _ => None,
        }
    }

    fn of_northbound(method: &str) -> Option<Self> {
        match method {
            "SetTopology" | "CompareAndSetTopology" | "AdoptSwitches" => Some(Self::Write),
            "Embed" | "Release" | "Reoptimise" | "ReportLinkState" => Some(Self::Write),
            "DrainLink" | "DrainSwitch" | "PreviewDrain" => Some(Self::Write),
            "WhatIf" | "Explain" | "Ping" | "Diagnose" | "Discover" => Some(Self::ReadAll),
            "GetCaller" | "GetTopology" | "WatchEvents" => Some(Self::ReadOwn),
            "GetNetwork" | "ListNetworks" | "GetTelemetry" | "ListAddresses" => Some(Self::ReadOwn),
            "ListHistory" | "GetAvailability" | "GetTrafficHistory" => Some(Self::ReadOwn),
            _ => None,
        }
    }

    /// Returns the rule of the HTTP route with this path.
    pub(crate) fn of_route(verb: &Method, path: &str) -> Option<Self> {
        let is_network = path.strip_prefix("/v1/networks/").is_some_and(|name| !name.contains('/'));
        let route = if is_network { "/v1/networks/{name}" } else { path };
        let verb = if verb == Method::HEAD { "GET" } else { verb.as_str() };
        match (verb, route) {
            ("POST", _) => Self::of_northbound(route.strip_prefix("/v1/rpc/")?),
            ("PUT" | "DELETE", "/v1/networks/{name}") => Some(Self::Write),
            ("GET", "/v1/networks" | "/v1/networks/{name}" | "/v1/events") => Some(Self::ReadOwn),
            ("GET", "/" | "/v1/openapi.json") => Some(Self::ReadOwn),
            ("GET", "/api/state" | "/api/network" | "/api/what-if") => Some(Self::ReadAll),
            ("GET", "/api/events" | "/metrics") => Some(Self::ReadAll),
            _ => None,
        }
    }

    pub(super) fn check(self, caller: &Caller) -> Result<()> {
        match (self, caller.role) {
            (Self::Open, _)
            | (_, Role::Operator)
            | (Self::ReadAll | Self::ReadOwn, Role::Viewer)
            | (Self::ReadOwn, Role::Tenant)
            | (Self::Switch, Role::Agent) => Ok(()),
            (Self::Write, _) => Err(caller.may_not("make changes")),
            (Self::Switch, _) => Err(caller.may_not("speak for a switch")),
            (_, Role::Tenant) => Err(caller.may_not("read more than its own networks")),
            _ => Err(caller.may_not("read the controller's state")),
        }
    }
}
