//! Matches the globs whose cost is small and known, which are safe to match outside the sandbox.

const SPECIAL: [char; 7] = ['*', '?', '[', ']', '{', '}', '\\'];

/// Literal text with at most two stars. Nearly all globs are like that.
#[derive(Debug)]
pub enum SimpleGlob {
    Exact(Box<str>),
    Starred { start: Box<str>, middle: Box<str>, end: Box<str> },
}

impl SimpleGlob {
    pub fn parse(glob: &str) -> Option<Self> {
        let parts: Vec<&str> = glob.splitn(3, '*').collect();
        let starred = |start: &str, middle: &str, end: &str| Self::Starred {
            start: start.into(),
            middle: middle.into(),
            end: end.into(),
        };
        match parts[..] {
            _ if parts.iter().any(|part| part.contains(SPECIAL)) => None,
            [text] => Some(Self::Exact(text.into())),
            [start, end] => Some(starred(start, "", end)),
            // `**` is special next to `/`, so it does not count as simple.
            [start, middle, end] if !middle.is_empty() => Some(starred(start, middle, end)),
            _ => None,
        }
    }

    /// Returns `glob` if it is simple, and otherwise its literal prefix followed by `*`, which matches a superset.
    pub fn covering(glob: &str) -> Self {
        Self::parse(glob).unwrap_or_else(|| {
            let start = glob.split(SPECIAL).next().unwrap_or_default();
            Self::Starred { start: start.into(), middle: "".into(), end: "".into() }
        })
    }

    pub fn exact(&self) -> Option<&str> {
        if let Self::Exact(text) = self { Some(text) } else { None }
    }

    pub fn matches(&self, text: &str) -> bool {
        match self {
            Self::Exact(exact) => **exact == *text,
            Self::Starred { start, middle, end } => (text.strip_prefix(&**start))
                .and_then(|rest| rest.strip_suffix(&**end))
                .is_some_and(|rest| rest.contains(&**middle)),
        }
    }

    /// The approximate cost of one match, counted in comparisons of short strings.
    pub fn cost(&self) -> usize {
        match self {
            Self::Starred { middle, .. } if !middle.is_empty() => 64,
            _ => 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn simple_globs_agree_with_globset_and_cover_the_others(
            glob in r"([a/é*]|\*|\?|\\\*|\{a,\}){1,5}",
            texts in prop::collection::vec("[a/é*\n]{0,4}", 50),
        ) {
            let Ok(full) = globset::GlobBuilder::new(&glob).backslash_escape(true).build() else { return Ok(()) };
            let (full, simple, covering) = (full.compile_matcher(), SimpleGlob::parse(&glob), SimpleGlob::covering(&glob));
            for text in texts {
                prop_assert!(simple.as_ref().is_none_or(|simple| simple.matches(&text) == full.is_match(&text)), "{text:?}");
                prop_assert!(covering.matches(&text) || !full.is_match(&text), "{text:?}");
            }
        }
    }
}
