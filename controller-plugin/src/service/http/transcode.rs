//! Converts between encoded protobuf messages and their standard JSON form.

use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor, SerializeOptions};
use tonic::{Result, Status};

use crate::service::transport::footprint;

/// Answers have the field names of the `.proto` files, and include the fields with default values.
const STYLE: SerializeOptions =
    SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);

/// Encodes a request's body as a message of this type. An empty body is an empty message.
pub(super) fn from_json(kind: MessageDescriptor, body: &[u8]) -> Result<Vec<u8>> {
    if body.is_empty() {
        return Ok(Vec::new());
    }
    footprint::json::check(body)?;
    let (mut json, mut track) =
        (serde_json::Deserializer::from_slice(body), serde_path_to_error::Track::new());
    let tracked = serde_path_to_error::Deserializer::new(&mut json, &mut track);
    let message = DynamicMessage::deserialize(kind, tracked).map_err(|error| {
        Status::invalid_argument(match &*track.path().to_string() {
            "." => error.to_string(),
            field => format!("{field}: {error}"),
        })
    })?;
    Ok(message.encode_to_vec())
}

pub(super) fn to_json(kind: MessageDescriptor, message: &[u8]) -> Result<String> {
    let convert = || {
        let mut json = serde_json::Serializer::new(Vec::new());
        DynamicMessage::decode(kind, message)?.serialize_with_options(&mut json, &STYLE)?;
        anyhow::Ok(String::from_utf8(json.into_inner())?)
    };
    convert().map_err(|error| Status::internal(format!("cannot write the answer as JSON: {error}")))
}
