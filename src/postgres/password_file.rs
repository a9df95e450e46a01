//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::{os::unix::fs::PermissionsExt, path::Path};

/// Returns the file's contents, or `None` if it is missing or unreadable. As in libpq, a file that its group or other
/// users can access is ignored with a warning.
pub fn read(path: &Path, warnings: &mut Vec<String>) -> Option<String> {
    if std::fs::metadata(path).ok()?.permissions().mode() & 0o77 != 0 {
        warnings.push(format!("{} is ignored, since others can read it; give it the mode 0600", path.display()));
        return None;
    }
    std::fs::read_to_string(path).ok()
}

/// Returns the password of the first line that matches `wanted`, which is the host, port, database and user. A field
/// that is `*` matches any value.
pub fn find(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).map(fields).find_map(|fields| {
        let (keys, password) = fields.split_at_checked(4).filter(|(_, password)| !password.is_empty())?;
        keys.iter().zip(wanted).all(|(key, wanted)| key == "*" || key == wanted).then(|| password.join(":"))
    })
}

/// Splits a line at its colons. A backslash escapes the next character.
fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut characters) = (Vec::new(), String::new(), line.chars());
    while let Some(character) = characters.next() {
        match character {
            '\\' => field.extend(characters.next()),
            ':' => fields.push(std::mem::take(&mut field)),
            other => field.push(other),
        }
    }
    fields.push(field);
    fields
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_first_line_that_matches_gives_the_password() {
        let file = "# db:*:*:*:no\r\ndb:5433:*:*:other\r\nshort:*\r\ndb:*:shop:ann:a\\:b\\\\\r\n*:*:*:*:last";
        assert_eq!(super::find(file, ["db", "5432", "shop", "ann"]).unwrap(), r"a:b\");
        assert_eq!(super::find(file, ["short", "5432", "shop", "ann"]).unwrap(), "last");
    }
}
