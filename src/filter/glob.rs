//! Matches text against a list of any globs. The cost of that has no bound, so it is done only in the sandbox.

use globset::{Glob, GlobBuilder, GlobSet};

use super::simple_glob::SimpleGlob;

/// A list of globs, of which any one must match.
#[derive(Debug)]
pub struct GlobList {
    simple: Vec<SimpleGlob>,
    others: GlobSet,
}

/// Reading a glob takes time in proportion to its length, so this alone is safe outside the sandbox.
pub fn parse(glob: &str) -> Result<Glob, String> {
    GlobBuilder::new(glob).backslash_escape(true).build().map_err(|error| {
        format!("{glob:?} is not a glob: {}; put \\ before a character that is meant as itself", error.kind())
    })
}

/// Splits globs that are joined by commas. A comma that is escaped, or inside braces or brackets, belongs to its glob.
pub fn split(list: &str) -> Vec<String> {
    let (mut depth, mut is_in_class, mut is_escaped) = (0_usize, false, false);
    let is_separator = |c: char| {
        match c {
            _ if std::mem::take(&mut is_escaped) => return false,
            ']' if is_in_class => is_in_class = false,
            _ if is_in_class => return false,
            '\\' => is_escaped = true,
            '[' => is_in_class = true,
            '{' => depth += 1,
            '}' => depth = depth.saturating_sub(1),
            _ => {}
        }
        c == ',' && depth == 0
    };
    list.split(is_separator).map(|glob| glob.trim().to_owned()).collect()
}

impl GlobList {
    pub fn compile<'a>(globs: impl IntoIterator<Item = &'a String>) -> Result<Self, String> {
        let (mut simple, mut others) = (Vec::new(), Vec::new());
        for glob in globs {
            match SimpleGlob::parse(glob) {
                Some(glob) => simple.push(glob),
                None => others.push(parse(glob)?),
            }
        }
        let others = GlobSet::new(others).map_err(|_| "the globs are too complex; simplify them".to_owned())?;
        Ok(Self { simple, others })
    }

    pub fn matches(&self, text: &str) -> bool {
        self.simple.iter().any(|glob| glob.matches(text)) || self.others.is_match(text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_is_split_only_at_the_commas_between_globs() {
        assert_eq!(split(r"order.{a,{b,c}}, x[,{]y,a\,b"), ["order.{a,{b,c}}", "x[,{]y", r"a\,b"]);
    }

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
}
