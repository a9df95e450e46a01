//! Escapes text so that Slack does not read it as markup (mrkdwn), and cuts markup without breaking it.

const ENTITIES: [(&str, &str); 3] = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;")];
/// Sequences that Slack acts on even without `<`: a bare broadcast mention, and a link in a `markdown` block. Inserting
/// a zero-width space disables them.
const TRIGGERS: [(&str, &str); 4] = [
    ("@here", "@\u{200b}here"),
    ("@channel", "@\u{200b}channel"),
    ("@everyone", "@\u{200b}everyone"),
    ("](", "]\u{200b}("),
];

/// Escapes text so that it cannot mention anyone, or make a link that hides its target.
pub fn escape(text: &str) -> String {
    ENTITIES.iter().chain(&TRIGGERS).fold(text.to_owned(), |text, (special, plain)| text.replace(special, plain))
}

/// Escapes a value that a template inserts after the output `before`. If the template has opened a link, as in `<{{ url
/// }}|open>`, the value is the link's target. It is then also percent-encoded where needed, so that it cannot add a
/// label with `|`, or turn the link into a mention with a leading `!`, `@` or `#`.
pub fn escape_after(before: &[u8], text: &str) -> String {
    let last_delimiter = before.iter().rev().take(2048).find(|byte| matches!(byte, b'<' | b'>' | b'|' | b'\n' | b'"'));
    if last_delimiter != Some(&b'<') {
        return escape(text);
    }
    let target = escape(text).replace('|', "%7C");
    match target.as_bytes().first() {
        Some(sigil @ (b'!' | b'@' | b'#')) if before.ends_with(b"<") => format!("%{sigil:02X}{}", &target[1..]),
        _ => target,
    }
}

/// Turns entities back into characters, for the fields in which Slack does not decode them, such as a button's URL.
pub fn unescape(text: &str) -> String {
    ENTITIES.iter().rev().fold(text.to_owned(), |text, (special, entity)| text.replace(entity, special))
}

/// The text's length in UTF-16 code units, which is never less than the length that Slack counts.
pub fn length(text: &str) -> usize {
    text.encode_utf16().count()
}

/// Cuts the text to a length of at most `max_length`, ending it with an ellipsis if anything was removed. It never cuts
/// inside a character, an entity or `<…>`.
pub fn cut(text: &str, max_length: usize) -> String {
    if length(text) <= max_length {
        return text.to_owned();
    }
    let mut used = 0;
    let reaches_limit = |c: char| {
        used += c.len_utf16();
        used >= max_length
    };
    let mut kept = &text[..text.find(reaches_limit).unwrap_or(text.len())];
    if let Some(open) = kept.rfind(['<', '>']).filter(|at| kept[*at..].starts_with('<') && text[*at..].contains('>')) {
        kept = &kept[..open];
    }
    if let Some(open) = kept.rfind('&').filter(|at| {
        ENTITIES.iter().any(|(_, entity)| text[*at..].starts_with(entity) && kept.len() - at < entity.len())
    }) {
        kept = &kept[..open];
    }
    format!("{kept}…")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_never_lands_inside_an_escape_a_link_or_a_character() {
        let cuts = [("ab&amp;cd", 6), ("ab&amp;cd", 8), ("a <@U123> b", 8), ("a😀😀b", 4), ("abc", 3)]
            .map(|(text, max_length)| cut(text, max_length));
        assert_eq!(cuts, ["ab…", "ab&amp;…", "a …", "a😀…", "abc"]);
    }
}
