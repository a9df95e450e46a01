//! libpq's password file, whose lines are `host:port:database:user:password`.

use std::{os::unix::fs::PermissionsExt, path::Path};

/// None if there is no such file. As in libpq, a file that others can read is not used.
pub fn read(path: &Path, warnings: &mut Vec<String>) -> Option<String> {
    if std::fs::metadata(path).ok()?.permissions().mode() & 0o77 != 0 {
        warnings.push(format!("{} is ignored, since others can read it; give it the mode 0600", path.display()));
        return None;
    }
    std::fs::read_to_string(path).ok()
}

/// The password of the first line whose first four fields are `wanted`, or `*`.
pub fn find(file: &str, wanted: [&str; 4]) -> Option<String> {
    file.lines().filter(|line| !line.starts_with('#')).map(fields).find_map(|fields| {
        let (keys, password) = fields.split_at_checked(4).filter(|(_, password)| !password.is_empty())?;
        keys.iter().zip(wanted).all(|(key, wanted)| key == "*" || key == wanted).then(|| password.join(":"))
    })
}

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
