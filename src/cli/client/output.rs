//! Formats and prints the output of the commands. Events and endpoints' replies are untrusted text, so they all pass
//! through here to have their control characters removed or escaped.

use std::io::{ErrorKind, IsTerminal, Write};

use comfy_table::{Table, presets::NOTHING};
use jiff::Timestamp;

use crate::text::{self, yaml::to_yaml};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Format {
    Json,
    Yaml,
    /// The table, with more columns and nothing cut
    Wide,
}

#[derive(clap::Args, Clone, Copy)]
pub struct Output {
    /// The output's form [default: for people]
    #[arg(long, short, env = "OUTBOXD_OUTPUT", value_name = "FORMAT")]
    pub output: Option<Format>,
}

impl Output {
    pub fn is_wide(self) -> bool {
        self.output == Some(Format::Wide)
    }

    /// Prints `json` as JSON or YAML if `-o` asks for that, and otherwise the text that `for_people` returns.
    pub fn show(self, json: &str, for_people: impl FnOnce() -> String) -> anyhow::Result<()> {
        print(&match self.output {
            Some(Format::Json) => terminal_safe_json(json),
            Some(Format::Yaml) => {
                let value: serde_json::Value = serde_json::from_str(json)
                    .map_err(|error| anyhow::anyhow!("this cannot be written as YAML ({error}); use -o json"))?;
                to_yaml(&value).trim_end_matches('\n').to_owned()
            }
            Some(Format::Wide) | None => for_people(),
        });
        Ok(())
    }

    /// Formats a table in kubectl's style. The last `wide_only_columns` columns are shown only with `-o wide`.
    pub fn table<const N: usize>(
        self,
        header: [&str; N],
        wide_only_columns: usize,
        rows: impl IntoIterator<Item = [String; N]>,
    ) -> String {
        let (columns, max_cell_length) = if self.is_wide() { (N, 4096) } else { (N - wide_only_columns, 72) };
        let mut table = Table::new();
        table.load_style(NOTHING).set_header(header[..columns].to_vec());
        table.add_rows(
            rows.into_iter()
                .map(|row| row[..columns].iter().map(|cell| text::line(cell, max_cell_length)).collect::<Vec<_>>()),
        );
        table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 3)));
        table.trim_fmt()
    }
}

/// Prints a line. If standard output is closed, as when it is piped into `head`, the process exits quietly. If
/// the write fails for another reason, such as a full disk, it exits with an error.
pub fn print(text: &str) {
    if text.is_empty() {
        return;
    }
    match writeln!(std::io::stdout(), "{text}") {
        Ok(()) => {}
        Err(error) if error.kind() == ErrorKind::BrokenPipe => std::process::exit(0),
        Err(error) => {
            eprintln!("error: could not write to standard output: {error}");
            std::process::exit(1);
        }
    }
}

pub fn warn(warnings: &[String]) {
    warnings.iter().for_each(|warning| eprintln!("warning: {}", text::line(warning, 1000)));
}

/// The line after a dry run's count, which says how to act on just what was counted.
pub fn bound_flag(bound: Timestamp) -> String {
    format!("\nto do exactly that, give --bound {bound} in place of --dry-run")
}

/// Replaces each unprintable character but the newline with a space, so that the text cannot control a terminal.
pub fn sanitize(text: &str) -> String {
    text.chars().map(|c| if c != '\n' && text::is_unprintable(c) { ' ' } else { c }).collect()
}

/// Returns equivalent JSON on one line, with no character that could control a terminal. In valid JSON such a character
/// is either white space between values, which becomes a space, or inside a string, where it is escaped.
pub fn terminal_safe_json(json: &str) -> String {
    let mut line = String::with_capacity(json.len());
    for c in json.chars() {
        match c {
            '\n' | '\r' | '\t' => line.push(' '),
            _ if text::is_unprintable(c) => line.push_str(&format!("\\u{:04x}", u32::from(c))),
            _ => line.push(c),
        }
    }
    line
}

/// Colours the text red, unless standard output is not a terminal or `NO_COLOR` is set.
pub fn red(text: &str) -> String {
    let is_plain =
        !std::io::stdout().is_terminal() || std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    if is_plain { text.to_owned() } else { format!("\x1b[31m{text}\x1b[0m") }
}

/// Colours the first `count` rows of a table red, and leaves its header as it is.
pub fn with_red_rows(table: &str, count: usize) -> String {
    let colour = |(index, line): (usize, &str)| if (1..=count).contains(&index) { red(line) } else { line.to_owned() };
    table.lines().enumerate().map(colour).collect::<Vec<_>>().join("\n")
}

/// Formats the time since `time` as kubectl shows an age, such as `5m`. A time in the future is shown as `in 5m`.
pub fn age(time: Option<Timestamp>) -> String {
    let Some(seconds) = time.map(|time| Timestamp::now().duration_since(time).as_secs()) else { return "-".to_owned() };
    let amount = match seconds.abs() {
        seconds @ ..120 => format!("{seconds}s"),
        seconds @ ..7200 => format!("{}m", seconds / 60),
        seconds @ ..172_800 => format!("{}h", seconds / 3600),
        seconds => format!("{}d", seconds / 86_400),
    };
    if seconds < 0 { format!("in {amount}") } else { amount }
}

pub fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or("-".to_owned(), |value| value.to_string())
}

/// Shortens the kind in `<kind>/<name>` to its short name, and puts the namespace in front if one is given.
pub fn short_reference(namespace: Option<&str>, reference: &str) -> String {
    let reference = reference.replacen("WebhookSubscription/", "whs/", 1).replacen("SlackRoute/", "slr/", 1).replacen(
        "WebhookPortal/",
        "whp/",
        1,
    );
    namespace.map_or(reference.clone(), |namespace| format!("{namespace} {reference}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_stays_the_same_json_and_cannot_drive_a_terminal() {
        let json = "{\r\n\"a\": \"\u{9b}2J\u{7f}\u{202e}\\u001b\"}";
        assert_eq!(terminal_safe_json(json), r#"{  "a": "\u009b2J\u007f\u202e\u001b"}"#);
    }
}
