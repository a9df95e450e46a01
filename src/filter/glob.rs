//! Matches text against a list of globs.

use globset::{GlobBuilder, GlobSet};

/// A list of globs, of which any one must match. Nearly all globs are an exact name or a prefix. Those are compared as
/// plain text, since compiling thousands of them into automata would cost megabytes.
#[derive(Debug)]
pub struct GlobList {
    exact: Vec<String>,
    prefixes: Vec<String>,
    others: Option<GlobSet>,
}

impl GlobList {
    pub fn compile<'a>(globs: impl IntoIterator<Item = &'a String>) -> Result<Self, String> {
        let is_literal = |text: &str| !text.contains(['*', '?', '[', ']', '{', '}', '\\']);
        let mut list = Self { exact: Vec::new(), prefixes: Vec::new(), others: None };
        let mut others = Vec::new();
        for glob in globs {
            match glob.strip_suffix('*') {
                Some(prefix) if is_literal(prefix) => list.prefixes.push(prefix.to_owned()),
                None if is_literal(glob) => list.exact.push(glob.clone()),
                _ => others.push(GlobBuilder::new(glob).backslash_escape(true).build().map_err(|error| {
                    format!(
                        "{glob:?} is not a glob: {}; put \\ before a character that is meant as itself",
                        error.kind()
                    )
                })?),
            }
        }
        if !others.is_empty() {
            list.others =
                Some(GlobSet::new(others).map_err(|_| "the globs are too complex; simplify them".to_owned())?);
        }
        Ok(list)
    }

    pub fn matches(&self, text: &str) -> bool {
        self.exact.iter().any(|exact| exact == text)
            || self.prefixes.iter().any(|prefix| text.starts_with(prefix))
            || self.others.as_ref().is_some_and(|set| set.is_match(text))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn matches(glob: &str, text: &str) -> bool {
        GlobList::compile([&glob.to_owned()]).unwrap().matches(text)
    }

    #[test]
    fn a_star_crosses_separators_and_a_backslash_escapes() {
        assert!(matches("s3:*:Put", "s3:a/b.c:d:Put"));
        assert!(matches(r"a\*", "a*") && !matches(r"a\*", "ab"));
        assert!(matches("order.{created,paid}", "order.paid"));
    }

    #[test]
    fn a_broken_glob_is_named() {
        assert!(GlobList::compile([&"order.[".to_owned()]).unwrap_err().contains("\"order.[\" is not a glob"));
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn the_shortcuts_agree_with_globset(glob in "[ab./é]{1,3}\\*?", text in "[ab./é\n]{0,4}") {
            prop_assert_eq!(matches(&glob, &text), globset::Glob::new(&glob).unwrap().compile_matcher().is_match(&text));
        }
    }
}
