//! Prints a document as YAML, and keeps YAML and JSON safe to show and to read back.

use std::fmt::Write;

use serde::{Serialize, Serializer};
use serde_json::Value;
use serde_saphyr::{DoubleQuoted, FlowMap, FlowSeq};
use unicode_normalization::char::canonical_combining_class;
use unicode_normalization::{IsNormalized, is_nfc, is_nfc_quick};

/// Prints a whole file, with a line for each node and link.
pub fn yaml(document: &Value) -> String {
    print(Block(document))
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

/// A value that is printed in flow style, unless it is a list of mappings or holds one.
struct Styled<'a>(&'a Value);
/// A mapping or a list with a line for each of its parts.
struct Block<'a>(&'a Value);
/// A value that gives no hint of style, and so follows the style around it. The printer would apply
/// a hint from within a flow to whatever follows that flow.
struct Plain<'a>(&'a Value);

fn is_list_of_mappings(value: &Value) -> bool {
    value.get(0).is_some_and(Value::is_object)
}

impl Serialize for Styled<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Value::Object(fields) if !fields.values().any(is_list_of_mappings) => {
                FlowMap(Plain(self.0)).serialize(serializer)
            }
            Value::Array(_) if !is_list_of_mappings(self.0) => {
                FlowSeq(Plain(self.0)).serialize(serializer)
            }
            other => Block(other).serialize(serializer),
        }
    }
}

impl Serialize for Block<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_parts(self.0, Styled, serializer)
    }
}

impl Serialize for Plain<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serialize_parts(self.0, Plain, serializer)
    }
}

/// Serialises a value, with each of its fields or items in a `style`.
fn serialize_parts<'a, T: Serialize, S: Serializer>(
    value: &'a Value,
    style: fn(&'a Value) -> T,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    match value {
        Value::Object(fields) => {
            serializer.collect_map(fields.iter().map(|(key, it)| (key, style(it))))
        }
        Value::Array(items) => serializer.collect_seq(items.iter().map(style)),
        // An escape works only between double quotes.
        Value::String(text) if text.contains(|c| is_invisible(c) || may_be_normalised(c)) => {
            DoubleQuoted(text).serialize(serializer)
        }
        scalar => scalar.serialize(serializer),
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
        // A file is converted to Unicode's composed form before its escapes are read. An accent
        // after a new escape would then join that escape's last digit.
        let is_stable = is_nfc(line) && !line.trim_end_matches('\n').contains(is_invisible);
        for c in line.chars() {
            if c != '\n' && is_invisible(c) || !is_stable && may_be_normalised(c) {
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
