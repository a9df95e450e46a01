//! Splits a connection URL into libpq's parameters, and fills in missing ones from the `PG*` environment variables.
//!
//! Errors and warnings quote no part of the URL except parameter names, because in a mistyped URL the password can end
//! up in any part.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

/// Advice for the errors that an unencoded special character in the password can cause.
pub const ENCODE_PASSWORD: &str = "percent-encode special characters in the password";

/// Each parameter, with the environment variable that supplies it when the URL does not.
const ENV_VARS: [(&str, &str); 29] = [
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

/// Connection parameters by their libpq names. The `take` methods remove a parameter, so that `finish` can warn about
/// those that were never used.
#[derive(Default)]
pub struct Parameters {
    values: BTreeMap<String, String>,
    pub warnings: Vec<String>,
}

impl Parameters {
    /// Parses `url`. `env_var` looks up an environment variable.
    pub fn parse(url: &str, env_var: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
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
        let positional = [
            ("user", user),
            ("password", password),
            ("host", &hosts.join(",")),
            ("port", &ports.join(",")),
            ("dbname", database.trim_start_matches('/')),
        ];
        for (name, value) in positional.into_iter().filter(|(_, value)| !value.trim_matches(',').is_empty()) {
            parameters.values.insert(name.to_owned(), decode(name, value)?);
        }
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            parameters.add_from_query(&decode("query", name)?, value)?;
        }
        for (name, value) in ENV_VARS.iter().filter_map(|(name, var)| Some((name, env_var(var)?))) {
            parameters.values.entry((*name).to_owned()).or_insert(value);
        }
        Ok(parameters)
    }

    /// Adds one parameter from the URL's query string. For compatibility it also accepts sqlx's spellings, such as
    /// `ssl-mode`, `options[name]` and `+` for a space.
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

    /// Removes a parameter and returns its value. An empty value is treated as missing.
    pub fn take(&mut self, name: &str) -> Option<String> {
        self.values.remove(name).filter(|value| !value.is_empty())
    }

    /// Takes a parameter whose value must be one of `known`, in any letter case. Any other value causes a warning and
    /// is treated as missing.
    pub fn take_one_of(&mut self, name: &str, known: &[&'static str]) -> Option<&'static str> {
        let value = self.take(name)?;
        let found = known.iter().find(|known| known.eq_ignore_ascii_case(&value)).copied();
        if found.is_none() {
            self.warnings.push(format!("{name} is ignored, since outboxd supports only {}", known.join(", ")));
        }
        found
    }

    /// Takes a parameter that is a positive integer. Zero gives `None`, because in libpq it selects the default.
    pub fn take_number(&mut self, name: &str) -> Option<u32> {
        let number = self.take(name)?.trim().parse::<u32>();
        self.warnings.extend(number.is_err().then(|| format!("{name} is ignored, since it is not a whole number")));
        number.ok().filter(|number| *number > 0)
    }

    /// Returns all warnings, including one for each parameter that was never taken.
    pub fn finish(self) -> Vec<String> {
        let unused =
            self.values.keys().map(|name| format!("{} is ignored, since outboxd does not support it", printable(name)));
        self.warnings.into_iter().chain(unused).collect()
    }
}

/// Returns whether `text`, the part of a URL before an `@`, already contains the start of the query string. Such an `@`
/// does not end the user name and password, as in `postgres://db?user=ann@example.com`.
fn has_query(text: &str) -> bool {
    text.split_once('?').is_some_and(|(_, after)| after.contains('='))
}

/// Splits `host:port` or `[IPv6 address]:port`. A missing port is returned as an empty string.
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

/// Returns `name` if it is safe to show in a message. Text that does not look like a parameter name may be a fragment
/// of a password, so it is replaced.
fn printable(name: &str) -> &str {
    if name.bytes().all(|c| c.is_ascii_alphabetic() || b"_-".contains(&c)) { name } else { "a parameter" }
}
