//! Reads a file within a size limit, and decodes its bytes to text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

use crate::error::ParseError;
use crate::reader::Reader;

const MAX_BYTES: u64 = 64 << 20;
/// How deeply brackets and elements may nest, which bounds the parsers' recursion.
pub(crate) const MAX_DEPTH: usize = 32;

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, ParseError> {
    let file = File::open(path).map_err(ParseError::new)?;
    if file.metadata().map_err(ParseError::new)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    read_stream(file)
}

fn too_large() -> ParseError {
    ParseError::new(format!("larger than the limit of {} MiB", MAX_BYTES >> 20))
}

/// Reads a stream whose size may not be known in advance, such as a pipe.
pub(crate) fn read_stream(stream: impl Read) -> Result<Vec<u8>, ParseError> {
    let mut bytes = Vec::new();
    stream.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(ParseError::new)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(too_large());
    }
    Ok(bytes)
}

/// Decodes UTF-8, UTF-16 or Latin-1. The result has `\n` for every kind of line end, and is in
/// Unicode's composed form (NFC), so that an accented name has one spelling.
pub(crate) fn decode(bytes: &[u8], reader: &mut Reader) -> Result<String, ParseError> {
    let (encoding, bom_length) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ if is_latin_1(bytes) => {
            let declared = declared_encoding(bytes).filter(|&declared| declared != UTF_8);
            if declared.is_none() {
                let warning =
                    "not UTF-8, so read as Latin-1: if names look wrong, save it as UTF-8";
                reader.warn(None, warning);
            }
            (declared.unwrap_or(WINDOWS_1252), 0)
        }
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if let Some(offset) = text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER))
    {
        let cause = format!("not {} text: save the file as UTF-8", encoding.name());
        return Err(ParseError::at(line_at(&text, offset), cause));
    }
    Ok(if text.is_ascii() { text } else { text.nfc().collect() })
}

/// Returns the encoding that an XML declaration names.
fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration =
        bytes.strip_prefix(b"<?xml")?.utf8_chunks().next()?.valid().split_once("?>")?.0;
    Encoding::for_label(
        declaration.split_once("encoding=")?.1.split(['"', '\'']).nth(1)?.as_bytes(),
    )
}

/// Returns whether the file has non-ASCII bytes, none of which are valid UTF-8. A file that mixes
/// the two encodings would be misread either way, so it is refused instead.
fn is_latin_1(bytes: &[u8]) -> bool {
    !bytes.is_ascii() && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
}

/// Returns the number of the line that holds a byte offset, counting from 1.
pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.as_bytes()[..offset].iter().filter(|&&byte| byte == b'\n').count()
}
