//! The OpenAPI description of the routes.
//!
//! The methods and their `messages` are described from the `.proto` files, with their comments.
//! The routes that are not one method each are described in `routes.json`.

mod messages;

use anyhow::Result;
use axum::http::Method;
use prost_reflect::{MessageDescriptor, MethodDescriptor};
use serde_json::{Map, Value, json};

use self::messages::{Schemas, comment};
use super::reply::{STATUSES, code_name};
use super::rpc;
use crate::service::access::Rule;

pub(super) fn describe(methods: &[MethodDescriptor], event: &MessageDescriptor) -> Result<Value> {
    let mut description: Value = serde_json::from_str(include_str!("routes.json"))?;
    description["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    let mut schemas = Schemas::default();
    schemas.message(event);
    for method in methods {
        description["paths"][rpc::path(method)] =
            json!({ "post": operation(method, &mut schemas) });
    }
    for (name, schema) in schemas.0 {
        description["components"]["schemas"][name] = schema;
    }
    let errors = errors();
    for path in description["paths"].as_object_mut().into_iter().flat_map(Map::values_mut) {
        for operation in path.as_object_mut().into_iter().flat_map(Map::values_mut) {
            if let Some(Value::Object(responses)) = operation.get_mut("responses") {
                responses.extend(errors.clone());
            }
        }
    }
    Ok(description)
}

fn operation(method: &MethodDescriptor, schemas: &mut Schemas) -> Value {
    let (input, output) = (method.input(), method.output());
    let note = json!({ "$ref": "#/components/parameters/note" });
    let is_write = Rule::of_route(&Method::POST, &rpc::path(method)) == Some(Rule::Write);
    json!({
        "operationId": method.name(),
        "tags": [method.parent_service().name()],
        "description": comment(&method.parent_file(), method.path()),
        "parameters": if is_write { vec![note] } else { Vec::new() },
        "requestBody": { "content": content(schemas.request(&input)) },
        "responses": {
            "200": { "description": output.name(), "content": content(schemas.message(&output)) },
        },
    })
}

/// Returns the responses with which any operation may fail.
fn errors() -> Map<String, Value> {
    let error = |codes: &[_]| {
        let names: Vec<_> = codes.iter().map(|&(code, _)| code_name(code)).collect();
        let schema = json!({ "$ref": "#/components/schemas/http.Error" });
        let response = json!({ "description": names.join(" or "), "content": content(schema) });
        (codes[0].1, response)
    };
    let by_status = STATUSES.chunk_by(|a, b| a.1 == b.1).map(error);
    by_status.map(|(status, response)| (status.as_str().to_owned(), response)).collect()
}

fn content(schema: Value) -> Value {
    json!({ "application/json": { "schema": schema } })
}
