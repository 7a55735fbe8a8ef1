//! Describes protobuf messages as JSON schemas.

use std::collections::BTreeMap;

use prost_reflect::{EnumDescriptor, FieldDescriptor, FileDescriptor, Kind, MessageDescriptor};
use serde_json::{Map, Value, json};

/// The schemas of the messages and enums that have been referred to, by name.
#[derive(Default)]
pub(super) struct Schemas(pub BTreeMap<String, Value>);

impl Schemas {
    /// Describes a message and all that it contains, and returns a reference to it. No message of
    /// the API contains itself.
    pub(super) fn message(&mut self, message: &MessageDescriptor) -> Value {
        let fields = message.fields().map(|field| (field.name().to_owned(), self.field(&field)));
        let properties: Map<_, _> = fields.collect();
        let mut description = comment(&message.parent_file(), message.path());
        // An `optional` field is a oneof with a single member.
        for oneof in message.oneofs().filter(|oneof| oneof.fields().len() > 1) {
            let names: Vec<_> = oneof.fields().map(|field| format!("`{}`", field.name())).collect();
            description += &format!("\n\nAt most one of these is set: {}.", names.join(", "));
        }
        let schema = json!({ "type": "object", "properties": properties });
        self.add(message.full_name(), described(schema, &description))
    }

    /// Describes a method's request, which may have no other fields. Other messages stay open,
    /// because they are also in answers, and a later controller may add to those.
    pub(super) fn request(&mut self, message: &MessageDescriptor) -> Value {
        let reference = self.message(message);
        if let Some(schema) = self.0.get_mut(message.name()) {
            schema["additionalProperties"] = false.into();
        }
        reference
    }

    fn field(&mut self, field: &FieldDescriptor) -> Value {
        let value = match field.kind() {
            Kind::Message(message) => self.message(&message),
            Kind::Enum(values) => self.enumeration(&values),
            Kind::Bool => json!({ "type": "boolean" }),
            Kind::String => json!({ "type": "string" }),
            Kind::Bytes => json!({ "type": "string", "contentEncoding": "base64" }),
            Kind::Double | Kind::Float => json!({ "type": "number" }),
            Kind::Int32 | Kind::Sint32 | Kind::Sfixed32 => {
                json!({ "type": "integer", "minimum": i32::MIN, "maximum": i32::MAX })
            }
            Kind::Uint32 | Kind::Fixed32 => {
                json!({ "type": "integer", "minimum": 0, "maximum": u32::MAX })
            }
            // A 64-bit integer is a string in an answer, and may be either in a request.
            Kind::Int64 | Kind::Sint64 | Kind::Sfixed64 => {
                json!({ "type": ["string", "integer"], "pattern": "^-?[0-9]{1,19}$" })
            }
            Kind::Uint64 | Kind::Fixed64 => {
                json!({ "type": ["string", "integer"], "pattern": "^[0-9]{1,20}$", "minimum": 0 })
            }
        };
        let schema =
            if field.is_list() { json!({ "type": "array", "items": value }) } else { value };
        described(schema, &comment(&field.parent_file(), field.path()))
    }

    fn enumeration(&mut self, values: &EnumDescriptor) -> Value {
        let file = values.parent_file();
        let mut description = comment(&file, values.path()) + "\n";
        for value in values.values() {
            let meaning = comment(&file, value.path());
            if !meaning.is_empty() {
                description += &format!("\n- `{}`: {}", value.name(), meaning.replace('\n', " "));
            }
        }
        let names: Vec<_> = values.values().map(|value| value.name().to_owned()).collect();
        let schema = json!({ "type": "string", "enum": names });
        self.add(values.full_name(), described(schema, &description))
    }

    fn add(&mut self, full_name: &str, schema: Value) -> Value {
        let name = full_name.trim_start_matches("sidestep.v1.");
        self.0.insert(name.to_owned(), schema);
        json!({ "$ref": format!("#/components/schemas/{name}") })
    }
}

fn described(mut schema: Value, description: &str) -> Value {
    if !description.trim().is_empty() {
        schema["description"] = description.trim().into();
    }
    schema
}

/// Returns the comment above the item that has this path in a `.proto` file.
pub(super) fn comment(file: &FileDescriptor, path: &[i32]) -> String {
    let source = file.file_descriptor_proto().source_code_info.iter();
    let location = source.flat_map(|source| &source.location).find(|it| it.path == path);
    let lines = location.map_or("", |location| location.leading_comments()).lines();
    lines.map(str::trim).collect::<Vec<_>>().join("\n")
}
