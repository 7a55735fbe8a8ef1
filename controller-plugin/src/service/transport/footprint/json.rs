//! Adds up what reading a JSON body would allocate, and holds it to the limit of a gRPC message.
//!
//! JSON is first read into a dynamic message, which is larger than the struct that the message
//! decodes to. The sizes here are those of prost-reflect's values.

use std::fmt;

use serde::de::{self, DeserializeSeed, IgnoredAny, MapAccess, SeqAccess, Visitor};
use tonic::Status;

use super::estimate::{MIN_ALLOCATION, MIN_CAPACITY, memory_limit, too_much_memory};

const VALUE_BYTES: usize = size_of::<prost_reflect::Value>();
/// A message keeps its fields in a B-tree, whose smallest node has room for eleven.
const OBJECT_BYTES: usize = 12 * VALUE_BYTES;

/// Refuses a body that is not JSON, or that would take too much memory.
pub(crate) fn check(body: &[u8]) -> Result<(), Status> {
    let mut estimate = Estimate { bytes: 0, limit: memory_limit(body.len()) };
    let mut json = serde_json::Deserializer::from_slice(body);
    estimate.deserialize(&mut json).and_then(|()| json.end()).map_err(|error| {
        Status::invalid_argument(if estimate.bytes > estimate.limit {
            too_much_memory(estimate.limit)
        } else {
            format!("the body is not JSON: {error}")
        })
    })
}

struct Estimate {
    bytes: usize,
    limit: usize,
}

impl Estimate {
    fn allocate<E: de::Error>(&mut self, bytes: usize) -> Result<(), E> {
        self.bytes += bytes;
        if self.bytes > self.limit { Err(E::custom("it is too large")) } else { Ok(()) }
    }
}

impl<'de> DeserializeSeed<'de> for &mut Estimate {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Estimate {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut object: A) -> Result<(), A::Error> {
        let mut fields = 0;
        while object.next_key::<IgnoredAny>()?.is_some() {
            self.allocate(if fields % 11 == 0 { OBJECT_BYTES } else { 0 })?;
            object.next_value_seed(&mut *self)?;
            fields += 1;
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let (mut len, mut capacity) = (0, 0);
        while list.next_element_seed(&mut *self)?.is_some() {
            len += 1;
            if len > capacity {
                let growth = capacity.max(MIN_CAPACITY);
                self.allocate(growth * VALUE_BYTES)?;
                capacity += growth;
            }
        }
        Ok(())
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        self.allocate(text.len().max(MIN_ALLOCATION))
    }

    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }

    fn visit_bool<E>(self, _: bool) -> Result<(), E> {
        Ok(())
    }

    fn visit_i64<E>(self, _: i64) -> Result<(), E> {
        Ok(())
    }

    fn visit_u64<E>(self, _: u64) -> Result<(), E> {
        Ok(())
    }

    fn visit_f64<E>(self, _: f64) -> Result<(), E> {
        Ok(())
    }
}
