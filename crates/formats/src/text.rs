//! The one place where bytes become text.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use unicode_normalization::UnicodeNormalization;

use crate::Reader;
use crate::error::Fault;

const MAX_BYTES: u64 = 64 << 20;

pub(crate) fn read(path: &Path) -> Result<Vec<u8>, Fault> {
    let too_large = || Fault::new(format!("larger than the limit of {} MiB", MAX_BYTES >> 20));
    let file = File::open(path).map_err(Fault::new)?;
    if file.metadata().map_err(Fault::new)?.len() > MAX_BYTES {
        return Err(too_large());
    }
    // A pipe has no size.
    let mut bytes = Vec::new();
    file.take(MAX_BYTES + 1).read_to_end(&mut bytes).map_err(Fault::new)?;
    if bytes.len() as u64 > MAX_BYTES {
        return Err(too_large());
    }
    Ok(bytes)
}

/// Takes UTF-8, UTF-16 or Latin-1, with any line ends, and gives lines that end in `\n`, with
/// accents composed so that a name has one spelling.
pub(crate) fn decode(bytes: &[u8], reader: &mut Reader) -> Result<String, Fault> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ if is_latin_1(bytes) => {
            let assumed = || {
                reader.warn(
                    None,
                    "not UTF-8, so read as Latin-1: if names look wrong, save it as UTF-8",
                );
                WINDOWS_1252
            };
            (declared(bytes).filter(|&declared| declared != UTF_8).unwrap_or_else(assumed), 0)
        }
        _ => (UTF_8, 0),
    });
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    if let Some(offset) = text.find(|c| c == '\0' || (damaged && c == char::REPLACEMENT_CHARACTER))
    {
        let cause = format!("not {} text: save the file as UTF-8", encoding.name());
        return Err(Fault::at(line_at(&text, offset), cause));
    }
    Ok(if text.is_ascii() { text } else { text.nfc().collect() })
}

/// The encoding that an XML declaration names.
fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration =
        bytes.strip_prefix(b"<?xml")?.utf8_chunks().next()?.valid().split_once("?>")?.0;
    Encoding::for_label(
        declaration.split_once("encoding=")?.1.split(['"', '\'']).nth(1)?.as_bytes(),
    )
}

/// Not UTF-8 anywhere. A file that mixes the two would be misread either way.
fn is_latin_1(bytes: &[u8]) -> bool {
    !bytes.is_ascii() && bytes.utf8_chunks().all(|chunk| chunk.valid().is_ascii())
}

pub(crate) fn line_at(text: &str, offset: usize) -> usize {
    1 + text.as_bytes()[..offset].iter().filter(|&&byte| byte == b'\n').count()
}
