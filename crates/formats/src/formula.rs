//! Keeps a spreadsheet from running a CSV cell as a formula, by an apostrophe in front of the cell.

use std::borrow::Cow;

/// Text that already starts with apostrophes gets one more, so that reading takes off only the guard.
fn needs_guard(text: &str) -> bool {
    text.trim_start_matches('\'').trim_start().starts_with(['=', '+', '-', '@'])
}

pub fn guarded(text: &str) -> Cow<'_, str> {
    if needs_guard(text) { format!("'{text}").into() } else { text.into() }
}

pub(crate) fn unguarded(cell: &str) -> &str {
    cell.strip_prefix('\'').filter(|text| needs_guard(text)).unwrap_or(cell)
}
