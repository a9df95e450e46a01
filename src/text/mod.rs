//! Decodes text, and shortens and cleans untrusted text so that it is safe to show.

pub mod yaml;

use std::borrow::Cow;

/// Decodes UTF-8, or UTF-16 with a byte order mark, as Windows tools write it. The mark is removed. If some bytes are
/// invalid, the error holds the decoded text with U+FFFD in their place.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>, Cow<'_, str>> {
    let (text, _, has_errors) = encoding_rs::UTF_8.decode(bytes);
    if has_errors { Err(text) } else { Ok(text) }
}

pub fn decode_lossy(bytes: &[u8]) -> Cow<'_, str> {
    decode(bytes).unwrap_or_else(|lossy| lossy)
}

/// At most `max_bytes` of the text, cut on a character boundary.
pub fn cut(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

/// Whether `c` is a control character, or a bidirectional formatting character that reorders the text around it.
pub fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Returns the text as one short line, with unprintable characters replaced so that it cannot send escape sequences to
/// a terminal.
pub fn line(text: &str, max_bytes: usize) -> String {
    let kept = cut(text, max_bytes);
    let mut line: String = kept.chars().map(|c| if is_unprintable(c) { ' ' } else { c }).collect();
    if kept.len() < text.len() {
        line.push('…');
    }
    line
}

/// Escapes text for XML and HTML.
pub fn escape_markup(text: &str) -> String {
    [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;"), ("'", "&#39;")]
        .iter()
        .fold(text.to_owned(), |text, (special, entity)| text.replace(special, entity))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_is_cut_between_characters_and_has_no_escapes() {
        assert_eq!(line("a\x1b[2J\nb", 20), "a [2J b");
        assert_eq!(line("ééé", 3), "é…");
    }
}
