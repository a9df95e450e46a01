//! Reads the files that users give to commands, in the encodings and JSON layouts that such files commonly have.

use std::{io::Read, path::Path};

use anyhow::{anyhow, ensure};
use serde_json::value::RawValue;

use crate::text;

/// Reads a file, or standard input if the path is `-`.
pub fn read_bytes(path: &Path) -> anyhow::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = match path.as_os_str() == "-" {
        true => std::io::stdin().read_to_end(&mut bytes),
        false => std::fs::File::open(path).and_then(|mut file| file.read_to_end(&mut bytes)),
    };
    read.map(|_| bytes).map_err(|error| anyhow!("{}: {error}", path.display()))
}

/// Reads a file as UTF-8 or UTF-16 text. UTF-16 is accepted because Windows PowerShell's `>` writes it.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let bytes = read_bytes(path)?;
    let text = text::decode(&bytes)
        .map_err(|_| anyhow!("{} is not text in UTF-8 or UTF-16; unzip it, or save it as UTF-8", path.display()))?;
    Ok(text.into_owned())
}

/// Splits the input into JSON values. It may be one value, or a series of them such as JSON Lines. With `splits_array`,
/// an input that is a single array yields that array's items.
pub fn json_values(text: &str, splits_array: bool) -> anyhow::Result<Vec<&RawValue>> {
    let values: Result<Vec<&RawValue>, _> = serde_json::Deserializer::from_str(text).into_iter().collect();
    let values = values.map_err(|error| anyhow!("the input is not JSON: {error}"))?;
    ensure!(!values.is_empty(), "the input is empty");
    Ok(match values[..] {
        [array] if splits_array && array.get().starts_with('[') => serde_json::from_str(array.get())?,
        _ => values,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_an_array_and_lines_are_all_read() {
        let read = |text, splits| {
            json_values(text, splits).unwrap().iter().map(|value| value.get()).collect::<Vec<_>>().join("|")
        };
        assert_eq!(read(" {\n \"a\": 1.50\n}\n", true), "{\n \"a\": 1.50\n}");
        assert_eq!(
            [read("[1, [2]]", true), read("[1, [2]]", false), read("[1]\r\n\r\n[2]", true)],
            ["1|[2]", "[1, [2]]", "[1]|[2]"]
        );
        assert!(json_values("{}\n{oops}", true).unwrap_err().to_string().contains("line 2"));
    }
}
