//! Prints a document as YAML, and keeps YAML and JSON safe to show and to read back.

use std::fmt::Write;

use serde::{Serialize, Serializer};
use serde_json::{Map, Value};
use serde_saphyr::{DoubleQuoted, FlowMap, FlowSeq};
use unicode_normalization::char::canonical_combining_class;
use unicode_normalization::{IsNormalized, is_nfc, is_nfc_quick};

/// Prints a whole file, with a line for each node and link.
pub fn yaml(document: &Value) -> String {
    match document {
        Value::Object(fields) => print(Fields(fields)),
        other => print(Styled(other)),
    }
}

/// Prints a value as it stands in a file. Anything but a whole network takes one line.
pub fn inline(value: &Value) -> String {
    print(Styled(value)).trim_end_matches('\n').to_owned()
}

fn print(value: impl Serialize) -> String {
    let options = serde_saphyr::ser_options! { prefer_block_scalars: false };
    let text = serde_saphyr::to_string_with_options(&value, options);
    escape(text.expect("text and numbers can be written"))
}

/// A value that is printed in flow style, unless it holds a list of mappings or is such a list.
struct Styled<'a>(&'a Value);
struct Fields<'a>(&'a Map<String, Value>);
struct Items<'a>(&'a [Value]);

fn is_list_of_mappings(value: &Value) -> bool {
    value.get(0).is_some_and(Value::is_object)
}

impl Serialize for Styled<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Object(fields) if fields.values().any(is_list_of_mappings) => {
                Fields(fields).serialize(serializer)
            }
            Value::Object(fields) => FlowMap(Fields(fields)).serialize(serializer),
            Value::Array(items) if is_list_of_mappings(self.0) => {
                Items(items).serialize(serializer)
            }
            Value::Array(items) => FlowSeq(Items(items)).serialize(serializer),
            // An escape works only between double quotes.
            Value::String(text) if text.contains(|c| is_invisible(c) || may_be_normalised(c)) => {
                DoubleQuoted(text).serialize(serializer)
            }
            scalar => scalar.serialize(serializer),
        }
    }
}

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, Styled(value))))
    }
}

impl Serialize for Items<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(Styled))
    }
}

/// Rewrites printed JSON or YAML with a `\u` escape for each character that a terminal would act
/// on, or that reading the file would change. Such characters must be within double quotes.
pub fn escape(printed: String) -> String {
    if printed.is_ascii() && !printed.contains('\u{7f}') {
        return printed;
    }
    let mut escaped = String::with_capacity(printed.len());
    for line in printed.split_inclusive('\n') {
        // A file is converted to Unicode's composed form before its escapes are read.
        let is_composed = is_nfc(line);
        for c in line.chars() {
            if c != '\n' && is_invisible(c) || !is_composed && may_be_normalised(c) {
                for unit in c.encode_utf16(&mut [0; 2]) {
                    _ = write!(escaped, "\\u{unit:04x}");
                }
            } else {
                escaped.push(c);
            }
        }
    }
    escaped
}

/// Returns whether a character is a control, a line break, a change of the direction of writing, or
/// one that YAML does not allow.
fn is_invisible(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        || matches!(c, '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn may_be_normalised(c: char) -> bool {
    canonical_combining_class(c) != 0 || is_nfc_quick(std::iter::once(c)) != IsNormalized::Yes
}
