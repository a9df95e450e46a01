//! Splits a connection URL into libpq's parameters, and fills in those that the environment gives.
//!
//! No message quotes any part of the URL but a parameter's name, since a mistyped URL can put its password anywhere.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

pub const ENCODE_PASSWORD: &str = "percent-encode special characters in the password";

/// The variable that gives each parameter when the URL does not.
const VARIABLES: [(&str, &str); 29] = [
    ("application_name", "PGAPPNAME"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("dbname", "PGDATABASE"),
    ("gssencmode", "PGGSSENCMODE"),
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("load_balance_hosts", "PGLOADBALANCEHOSTS"),
    ("options", "PGOPTIONS"),
    ("passfile", "PGPASSFILE"),
    ("password", "PGPASSWORD"),
    ("port", "PGPORT"),
    ("require_auth", "PGREQUIREAUTH"),
    ("requirepeer", "PGREQUIREPEER"),
    ("requiressl", "PGREQUIRESSL"),
    ("service", "PGSERVICE"),
    ("ssl_max_protocol_version", "PGSSLMAXPROTOCOLVERSION"),
    ("ssl_min_protocol_version", "PGSSLMINPROTOCOLVERSION"),
    ("sslcert", "PGSSLCERT"),
    ("sslcertmode", "PGSSLCERTMODE"),
    ("sslcrl", "PGSSLCRL"),
    ("sslcrldir", "PGSSLCRLDIR"),
    ("sslkey", "PGSSLKEY"),
    ("sslmode", "PGSSLMODE"),
    ("sslnegotiation", "PGSSLNEGOTIATION"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslsni", "PGSSLSNI"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("user", "PGUSER"),
];

/// Each parameter is taken out as it is used, so that those left over can be warned of.
#[derive(Default)]
pub struct Parameters {
    values: BTreeMap<String, String>,
    pub warnings: Vec<String>,
}

impl Parameters {
    pub fn parse(url: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let rest = ["postgres://", "postgresql://"].iter().find_map(|scheme| url.trim().strip_prefix(scheme));
        let rest =
            rest.ok_or("it must be a PostgreSQL URL, such as postgres://outboxd:PASSWORD@db.example.com/shop")?;
        // As in libpq, a password may hold any character but `/` unencoded.
        let before_path = &rest[..rest.find('/').unwrap_or(rest.len())];
        let at = before_path.rmatch_indices('@').map(|(at, _)| at).find(|at| !has_query(&rest[..*at]));
        let (user, rest) = at.map_or(("", rest), |at| (&rest[..at], &rest[at + 1..]));
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, password) = user.split_once(':').unwrap_or((user, ""));
        let (hosts, ports): (Vec<&str>, Vec<&str>) = hosts.split(',').map(split_port).unzip();

        let mut parameters = Self::default();
        let in_place = [
            ("user", user),
            ("password", password),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
            ("dbname", database.trim_start_matches('/')),
        ];
        for (name, value) in in_place.into_iter().filter(|(_, value)| !value.trim_matches(',').is_empty()) {
            parameters.values.insert(name.to_owned(), decode(name, value)?);
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            parameters.add_from_query(&decode("query", name)?, value)?;
        }
        for (name, variable) in VARIABLES.iter().filter_map(|(name, var)| Some((name, variable(var)?))) {
            parameters.values.entry((*name).to_owned()).or_insert(variable);
        }
        Ok(parameters)
    }

    /// Also takes the spellings of sqlx, which earlier releases connected with.
    fn add_from_query(&mut self, name: &str, encoded: &str) -> Result<(), String> {
        if encoded.contains('+') {
            let name = printable(name);
            self.warnings.push(format!("a + in {name} is read as a space, unlike in libpq; write %20, or %2B for a +"));
        }
        let value = decode(name, &encoded.replace('+', " "))?;
        let setting = name.strip_prefix("options[").and_then(|rest| rest.strip_suffix(']'));
        let (name, value) = match (name, setting) {
            (_, Some(setting)) => {
                ("options", format!("-c {setting}={}", value.replace('\\', r"\\").replace(' ', r"\ ")))
            }
            ("ssl-mode", _) => ("sslmode", value),
            ("ssl-root-cert" | "ssl-ca", _) => ("sslrootcert", value),
            ("ssl-cert", _) => ("sslcert", value),
            ("ssl-key", _) => ("sslkey", value),
            ("ssl", _) if value == "true" => ("requiressl", "1".to_owned()),
            _ => (name, value),
        };
        match self.values.get_mut(name).filter(|_| name == "options") {
            Some(options) => *options = format!("{options} {value}"),
            None => _ = self.values.insert(name.to_owned(), value),
        }
        Ok(())
    }

    /// An empty value counts as none.
    pub fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name).filter(|value| !value.is_empty())
    }

    /// Takes a parameter that has one of a few values. Any other is warned of, and counts as none.
    pub fn take_one_of(&mut self, name: &str, known: &[&'static str]) -> Option<&'static str> {
        let value = self.take(name)?;
        let found = known.iter().find(|known| known.eq_ignore_ascii_case(&value)).copied();
        if found.is_none() {
            self.warnings.push(format!("{name} is ignored, since outboxd supports only {}", known.join(", ")));
        }
        found
    }

    /// Takes a parameter that is a whole number above zero. Zero is libpq's way to ask for the default.
    pub fn take_number(&mut self, name: &str) -> Option<u32> {
        let number = self.take(name)?.trim().parse::<u32>();
        self.warnings.extend(number.is_err().then(|| format!("{name} is ignored, since it is not a whole number")));
        number.ok().filter(|number| *number > 0)
    }

    /// All warnings, with one for each parameter that was not taken.
    pub fn finish(self) -> Vec<String> {
        let left =
            self.values.keys().map(|name| format!("{} is ignored, since outboxd does not support it", printable(name)));
        self.warnings.into_iter().chain(left).collect()
    }
}

/// Whether an `@` that follows this text is in the query, as in `postgres://db?user=ann@example.com`.
fn has_query(text: &str) -> bool {
    text.split_once('?').is_some_and(|(_, after)| after.contains('='))
}

fn split_port(host: &str) -> (&str, &str) {
    match host.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, port)) => (address, port.trim_start_matches(':')),
        None => host.split_once(':').unwrap_or((host, "")),
    }
}

fn decode(name: &str, encoded: &str) -> Result<String, String> {
    let decoded = percent_decode_str(encoded).decode_utf8().ok().filter(|decoded| !decoded.contains('\0'));
    decoded.map(Into::into).ok_or_else(|| format!("its {} is not UTF-8 text; {ENCODE_PASSWORD}", printable(name)))
}

/// What does not look like a parameter's name may be the rest of a password.
fn printable(name: &str) -> &str {
    if name.bytes().all(|c| c.is_ascii_alphabetic() || b"_-".contains(&c)) { name } else { "a parameter" }
}
