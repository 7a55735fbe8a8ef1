//! Adds up what decoding a message would allocate, and stops at the first limit that it passes.

use prost::DecodeError;
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;

use super::schema::{Field, Kind, MessageId, Schema};

/// A decoded message may take this much, and [`BYTES_PER_BYTE`] for each of its own bytes, up to
/// [`MAX_BYTES`]. That is enough for a call with 50,000 networks and 200,000 virtual links, and for
/// the largest topology, even with names of one letter.
const BASE_BYTES: usize = 192 << 20;
const BYTES_PER_BYTE: usize = 16;
const MAX_BYTES: usize = 768 << 20;
/// The next three limits are above every documented limit, so a request that is only somewhat too
/// large is decoded, and its refusal gives that limit.
const MAX_LIST_ENTRIES: usize = 1_000_000;
const MAX_EMPTY_ENTRIES: usize = 131_072;
const MAX_TEXT_BYTES: usize = 1 << 20;
/// The allocator's smallest block.
pub(super) const MIN_ALLOCATION: usize = 32;
/// A `Vec` starts with room for this many entries, and then doubles.
pub(super) const MIN_CAPACITY: usize = 4;

pub(super) fn check(schema: &Schema, message: MessageId, bytes: &[u8]) -> Result<(), Status> {
    let mut estimate = Estimate {
        schema,
        limit: memory_limit(bytes.len()),
        bytes: 0,
        entries: 0,
        empty_entries: 0,
        lists: vec![List::default(); schema.field_count],
    };
    estimate.message(message, bytes, 0).map_err(|fault| match fault {
        Fault::Excess { field, problem } => Status::invalid_argument(format!("{field}: {problem}")),
        // This is the code that gRPC gives to a message that cannot be parsed.
        Fault::Malformed(problem) => Status::internal(problem),
    })
}

/// Returns the memory that a message of this length may take once it is decoded.
pub(super) fn memory_limit(len: usize) -> usize {
    MAX_BYTES.min(BASE_BYTES + BYTES_PER_BYTE * len)
}

pub(super) fn too_much_memory(limit: usize) -> String {
    format!(
        "once decoded, the message would take more than its limit of {} MiB: \
         send fewer entries in one call",
        limit >> 20
    )
}

enum Fault {
    Excess { field: String, problem: String },
    Malformed(String),
}

impl Fault {
    fn excess(field: &Field, problem: String) -> Self {
        Self::Excess { field: field.name.clone(), problem }
    }

    /// Returns the same fault, as seen from the message that has the field `outer`.
    fn within(self, outer: &Field, list: List) -> Self {
        let Self::Excess { field, problem } = self else { return self };
        let position = if outer.is_list { format!("[{}]", list.len - 1) } else { String::new() };
        Self::Excess { field: format!("{}{position}.{field}", outer.name), problem }
    }
}

impl From<DecodeError> for Fault {
    fn from(error: DecodeError) -> Self {
        Self::Malformed(error.to_string())
    }
}

/// The list that a repeated field was last seen to add to.
#[derive(Clone, Copy, Default)]
struct List {
    /// The serial number of the nearest list entry that contains this list. Protobuf merges the
    /// occurrences of a message field that is not repeated, so they have one owner and add to the
    /// same lists.
    owner: usize,
    len: usize,
    capacity: usize,
}

struct Estimate<'a> {
    schema: &'a Schema,
    limit: usize,
    bytes: usize,
    /// The number of list entries so far, which is also the serial of the last.
    entries: usize,
    empty_entries: usize,
    /// The last list of each field.
    lists: Vec<List>,
}

impl Estimate<'_> {
    fn message(&mut self, id: MessageId, mut bytes: &[u8], owner: usize) -> Result<(), Fault> {
        let fields = &self.schema.messages[id];
        while !bytes.is_empty() {
            let (number, wire_type) = decode_key(&mut bytes)?;
            match fields.iter().find(|field| field.number == number) {
                Some(field) if wire_type == WireType::LengthDelimited => {
                    self.value(field, delimited(&mut bytes)?, owner)?;
                }
                field => {
                    skip_field(wire_type, number, &mut bytes, DecodeContext::default())?;
                    if let Some(field) = field.filter(|field| field.is_list) {
                        self.append(field, 1, owner)?;
                    }
                }
            }
        }
        Ok(())
    }

    fn value(&mut self, field: &Field, value: &[u8], mut owner: usize) -> Result<(), Fault> {
        if let Kind::Number(width) = field.kind {
            return self.append(field, value.len() / width, owner);
        }
        if field.is_list {
            self.append(field, 1, owner)?;
            owner = self.entries;
            self.empty_entries += usize::from(value.is_empty());
            if self.empty_entries > MAX_EMPTY_ENTRIES {
                let problem = format!(
                    "the message has more than the limit of {MAX_EMPTY_ENTRIES} empty entries: \
                     leave them out"
                );
                return Err(Fault::excess(field, problem));
            }
        }
        match (field.kind, value.len()) {
            (_, 0) => Ok(()),
            (Kind::Message(id), _) => {
                let list = self.lists[field.index];
                self.message(id, value, owner).map_err(|fault| fault.within(field, list))
            }
            (_, len @ ..=MAX_TEXT_BYTES) => self.allocate(field, len.max(MIN_ALLOCATION)),
            (_, len) => Err(Fault::excess(
                field,
                format!("is {len} bytes long, and no text may exceed {MAX_TEXT_BYTES}: shorten it"),
            )),
        }
    }

    fn append(&mut self, field: &Field, count: usize, owner: usize) -> Result<(), Fault> {
        self.entries += count;
        let list = &mut self.lists[field.index];
        if list.owner != owner {
            *list = List { owner, ..List::default() };
        }
        list.len += count;
        if list.len > MAX_LIST_ENTRIES {
            let problem = format!(
                "has more than the limit of {MAX_LIST_ENTRIES} entries: send fewer in one call"
            );
            return Err(Fault::excess(field, problem));
        }
        if list.len <= list.capacity {
            return Ok(());
        }
        let capacity = list.len.next_power_of_two().max(MIN_CAPACITY);
        let growth = capacity - std::mem::replace(&mut list.capacity, capacity);
        self.allocate(field, growth * field.size)
    }

    fn allocate(&mut self, field: &Field, bytes: usize) -> Result<(), Fault> {
        self.bytes += bytes;
        if self.bytes > self.limit {
            return Err(Fault::excess(field, too_much_memory(self.limit)));
        }
        Ok(())
    }
}

/// Takes a value that starts with its length. The decoder reads a value that overruns the message
/// around it before it notices, so such a value must be refused here.
fn delimited<'a>(bytes: &mut &'a [u8]) -> Result<&'a [u8], Fault> {
    let len = usize::try_from(decode_varint(bytes)?).unwrap_or(usize::MAX);
    let overrun = "failed to decode Protobuf message: a field is longer than the message around it";
    bytes.split_off(..len).ok_or_else(|| Fault::Malformed(overrun.to_owned()))
}
