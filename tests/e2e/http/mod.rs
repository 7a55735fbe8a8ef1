//! Tests of the HTTP API.

mod calls;
mod networks;
mod openapi;
mod sites;
