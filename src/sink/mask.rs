//! Masks secrets in replies before they are stored, since receivers often echo what they were sent.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use crate::{resources::Spec, seal::Settings, text};

const EXCERPT_BYTES: usize = 1024;
const MASK: &str = "[masked]";
/// Parts of a secret that are shorter than this, such as `v1` or `Bearer`, are not masked by themselves. They reveal
/// nothing, and masking them would garble the reply.
const MIN_PART_LENGTH: usize = 8;
/// The maximum number of parts of one secret that are masked. The limit exists because every reply is searched for
/// every part.
const MAX_PARTS: usize = 16;

#[derive(Clone, Default)]
pub struct Mask {
    /// The strings to mask, longest first, so that a whole secret is matched before any of its parts.
    needles: Vec<String>,
}

impl Mask {
    /// Builds a mask for all of a subscription's secrets, and for the paths and queries of its URLs.
    pub fn of(settings: &Settings) -> Self {
        let mut mask = Self::default();
        let signing = settings.signing.current.iter().chain(settings.signing.retired.iter().map(|(secret, _)| secret));
        let secrets = settings.secrets.iter().map(|(_, secret)| secret).chain(signing);
        // PEM certificates and keys would add hundreds of strings to search for. Only a template can put one in a request.
        let in_template: Vec<_> = match &settings.spec {
            Spec::Webhook(spec) => spec.template_secrets().filter_map(|it| settings.secret(it).ok()).collect(),
            Spec::Slack(_) | Spec::Portal(_) => Vec::new(),
        };
        secrets
            .filter(|secret| in_template.contains(secret) || !secret.expose().windows(10).any(|it| it == b"-----BEGIN"))
            .for_each(|secret| mask.hide(secret.expose()));
        super::urls(settings).iter().for_each(|url| mask.hide_url(url));
        mask
    }

    /// Adds a secret to the mask, along with each long part of it and the forms that both take in JSON, XML and URLs.
    pub fn hide(&mut self, secret: &[u8]) {
        let secret = String::from_utf8_lossy(secret);
        let parts = secret.split([' ', '\n', '/', '?', '&', '=', ';']).chain(secret.strip_prefix("whsec_"));
        for text in parts
            .filter(|part| part.len() >= MIN_PART_LENGTH)
            .take(MAX_PARTS)
            .chain([&*secret])
            .filter(|text| text.len() > 1)
        {
            let json = serde_json::to_string(text).unwrap_or_default();
            let json = &json[1..json.len() - 1];
            self.needles.extend([
                text.to_owned(),
                json.to_owned(),
                json.replace('/', "\\/"),
                text::escape_markup(text),
                utf8_percent_encode(text, NON_ALPHANUMERIC).to_string(),
                url::form_urlencoded::byte_serialize(text.as_bytes()).collect(),
                percent_decode_str(text).decode_utf8_lossy().into_owned(),
            ]);
        }
        self.needles.sort_unstable_by(|a, b| b.len().cmp(&a.len()).then(a.cmp(b)));
        self.needles.dedup();
    }

    fn hide_url(&mut self, url: &Url) {
        self.hide(url.path().as_bytes());
        self.hide(url.query().unwrap_or_default().as_bytes());
    }

    /// Returns the start of a reply with secrets masked, as text that PostgreSQL can store. `is_whole` is false if the
    /// reply was cut off, in which case the beginning of a secret at its very end is masked too.
    pub fn excerpt(&self, reply: &[u8], is_whole: bool) -> Option<String> {
        let reply = String::from_utf8_lossy(reply);
        let (mut rest, mut excerpt) = (&*reply, String::new());
        while let Some(next) = rest.chars().next().filter(|_| excerpt.len() < EXCERPT_BYTES) {
            let is_cut_off = |needle: &&String| !is_whole && needle.starts_with(rest);
            match self.needles.iter().find(|needle| rest.starts_with(needle.as_str()) || is_cut_off(needle)) {
                Some(needle) => {
                    excerpt.push_str(MASK);
                    rest = rest.get(needle.len()..).unwrap_or_default();
                }
                None => {
                    excerpt.push(if next == '\0' { char::REPLACEMENT_CHARACTER } else { next });
                    rest = &rest[next.len_utf8()..];
                }
            }
        }
        excerpt.truncate(text::cut(&excerpt, EXCERPT_BYTES).len());
        Some(excerpt).filter(|excerpt| !excerpt.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excerpt(reply: impl AsRef<[u8]>, is_whole: bool) -> String {
        let mut mask = Mask::default();
        mask.hide(b"Bearer s3cr3t+token");
        mask.hide_url(&"https://example.com/v1/T0KEN-IN-PATH?key=a%20long%20key".parse().unwrap());
        mask.excerpt(reply.as_ref(), is_whole).unwrap()
    }

    #[test]
    fn secrets_are_masked_in_the_spellings_that_servers_echo() {
        assert_eq!(excerpt("bad token s3cr3t+token or s3cr3t%2Btoken", true), "bad token [masked] or [masked]");
        assert_eq!(
            excerpt(r"Cannot POST \/v1\/T0KEN-IN-PATH with a long key", true),
            "Cannot POST [masked] with [masked]"
        );
        assert_eq!(excerpt("v1 needs a Bearer", true), "v1 needs a Bearer");
    }

    #[test]
    fn no_cut_leaves_the_start_of_a_secret() {
        assert!(!excerpt(format!("{}s3cr3t+token", "x".repeat(1020)), true).contains("s3c"));
        assert_eq!(excerpt("got s3cr3t+to", false), "got [masked]");
    }

    #[test]
    fn any_bytes_become_at_most_a_kibibyte_of_text() {
        assert_eq!(excerpt(b"a\0\xff", true), "a\u{fffd}\u{fffd}");
        assert_eq!(excerpt("é".repeat(2000), true).len(), 1024);
    }
}
