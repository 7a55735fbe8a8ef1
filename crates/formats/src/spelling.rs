//! Names that look alike. Where a file declares none, a slip of the pen makes a new switch or network.

use std::collections::HashMap;

use unicode_normalization::UnicodeNormalization;

#[derive(Default)]
pub(crate) struct Spellings(HashMap<String, String>);

impl Spellings {
    /// Returns a warning if a new name differs from an earlier one only in case or punctuation.
    pub(crate) fn add(&mut self, name: &str, things: &str) -> Option<String> {
        let words: String = name
            .nfkd()
            .flat_map(char::to_lowercase)
            .map(|c| if c.is_alphanumeric() { c } else { ' ' })
            .collect();
        let other =
            self.0.insert(Vec::from_iter(words.split_whitespace()).join(" "), name.to_owned())?;
        Some(format!("{name:?} and {other:?} are taken as two {things}"))
    }
}
