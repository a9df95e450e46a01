//! Derives the connection settings from a URL and the environment, following libpq's rules.
//!
//! An unsupported parameter or value causes a warning that names the parameter, and not an error, so that URLs that are
//! already in use keep working. The exceptions are the parameters that decide which server to trust, such as `sslmode`
//! and the host list: an invalid value there is an error.

use std::{
    net::IpAddr,
    path::{Path, PathBuf},
    sync::atomic::AtomicBool,
    time::Duration,
};

use tokio_postgres::{
    Config,
    config::{ChannelBinding, LoadBalanceHosts, TargetSessionAttrs},
};

use super::{
    parameters::{ENCODE_PASSWORD, Parameters},
    password_file,
    tls::TlsSettings,
};

const DEFAULT_PORT: u16 = 5432;
/// The default `connect_timeout`, which applies to each IP address. It is short so that an unresponsive address leaves
/// time to try the others.
const DEFAULT_CONNECT_SECONDS: u32 = 3;

/// Everything that `Client::connect` needs. One value is shared by all connections that use the same URL.
pub struct Settings {
    /// The URL's hosts, in the order in which they are tried.
    pub(super) hosts: Vec<Host>,
    pub(super) tls: TlsSettings,
    /// How long connecting to one host may take, including TLS and authentication, before the next host is tried. It is
    /// unlimited if there is only one host. Callers set their own deadline for the whole attempt.
    pub(super) timeout_per_host: Duration,
    /// Whether any connection has satisfied `channel_binding=require`. From then on a server that does not offer
    /// channel binding is refused, because it may be a man in the middle.
    pub(super) has_used_channel_binding: AtomicBool,
    /// Warnings about parameters that are ignored or reinterpreted. The caller should log them once.
    pub warnings: Vec<String>,
}

/// The driver's configuration for one host of the URL.
pub(super) struct Host {
    pub config: Config,
    /// Whether the host is a Unix socket, over which TLS is never used.
    pub is_socket: bool,
}

impl Settings {
    /// `application` is the `application_name` unless the URL or the environment gives one.
    pub fn from_url(url: &str, application: &str) -> Result<Self, String> {
        Self::new(url, application, |name| std::env::var(name).ok())
    }

    /// Like `from_url`, but looks up environment variables with `env_var`, so that tests can supply their own.
    fn new(url: &str, application: &str, env_var: impl Fn(&str) -> Option<String>) -> Result<Self, String> {
        let home = env_var("HOME").map(PathBuf::from);
        let mut parameters = Parameters::parse(url, env_var)?;
        let tls = TlsSettings::take_from(&mut parameters, home.as_deref())?;
        let common = take_common_config(&mut parameters, application);
        let password_files =
            parameters.take("passfile").map(PathBuf::from).into_iter().chain(home.map(|it| it.join(".pgpass")));
        let passwords: Vec<String> =
            password_files.filter_map(|path| password_file::read(&path, &mut parameters.warnings)).collect();
        let hosts = take_hosts(&mut parameters, &common, &passwords.join("\n"))?;
        // `connect_timeout` covers only the TCP connection, so it does not catch a host that accepts and then never
        // answers. The limit for a whole host is one second longer, so that `connect_timeout` expires first.
        let timeout_per_host =
            common.get_connect_timeout().filter(|_| hosts.len() > 1).map_or(Duration::MAX, |time| *time + seconds(1));
        Ok(Self {
            hosts,
            tls,
            timeout_per_host,
            has_used_channel_binding: AtomicBool::new(false),
            warnings: parameters.finish(),
        })
    }
}

fn seconds(count: u32) -> Duration {
    Duration::from_secs(count.into())
}

/// Takes the parameters that apply to every host, and returns them as a driver configuration with no host yet.
fn take_common_config(parameters: &mut Parameters, application: &str) -> Config {
    let mut config = Config::new();
    let fallback = parameters.take("fallback_application_name");
    config.application_name(parameters.take("application_name").or(fallback).as_deref().unwrap_or(application));
    parameters.take("user").or_else(|| whoami::username().ok()).map(|user| config.user(user));
    parameters.take("password").map(|password| config.password(password));
    parameters.take("dbname").map(|database| config.dbname(database));
    parameters.take("options").map(|options| config.options(options));

    config.connect_timeout(seconds(parameters.take_number("connect_timeout").unwrap_or(DEFAULT_CONNECT_SECONDS)));
    config.keepalives(parameters.take_one_of("keepalives", &["0", "1"]) != Some("0"));
    parameters.take_number("keepalives_idle").map(|idle| config.keepalives_idle(seconds(idle)));
    parameters.take_number("keepalives_interval").map(|interval| config.keepalives_interval(seconds(interval)));
    parameters.take_number("keepalives_count").map(|count| config.keepalives_retries(count));
    parameters.take_number("tcp_user_timeout").map(|ms| config.tcp_user_timeout(Duration::from_millis(ms.into())));
    if parameters.take_one_of("load_balance_hosts", &["disable", "random"]) == Some("random") {
        config.load_balance_hosts(LoadBalanceHosts::Random);
    }
    config.channel_binding(match parameters.take_one_of("channel_binding", &["disable", "prefer", "require"]) {
        Some("require") => ChannelBinding::Require,
        Some("prefer") => ChannelBinding::Prefer,
        _ => ChannelBinding::Disable,
    });
    // Every connection of outboxd writes, so read-only servers are skipped whatever `target_session_attrs` says.
    parameters.take_one_of("target_session_attrs", &["any", "read-write", "primary"]);
    config.target_session_attrs(TargetSessionAttrs::ReadWrite);
    // These values describe what the driver does anyway. They are taken only so that they cause no warning.
    parameters.take_one_of("gssencmode", &["disable", "prefer"]);
    parameters.take_one_of("client_encoding", &["UTF8", "UTF-8", "auto"]);
    config
}

/// Takes the comma-separated lists `host`, `hostaddr` and `port`, and returns a copy of `common` for each server. A
/// single port applies to all servers. If `common` has no password, each server's is looked up in `passwords`, which is
/// the text of the password files.
fn take_hosts(parameters: &mut Parameters, common: &Config, passwords: &str) -> Result<Vec<Host>, String> {
    let mut take_list = |name: &str| -> Vec<String> {
        parameters.take(name).iter().flat_map(|list| list.split(',')).map(|item| item.trim().to_owned()).collect()
    };
    let (names, addresses, ports) = (take_list("host"), take_list("hostaddr"), take_list("port"));
    let count = names.len().max(addresses.len()).max(1);
    if [&names, &addresses].iter().any(|list| ![0, count].contains(&list.len()))
        || ![0, 1, count].contains(&ports.len())
    {
        return Err("host, hostaddr and port must list the same number of servers".to_owned());
    }
    let host_at = |index: usize| {
        let item = |list: &[String]| list.get(index).or(list.first()).filter(|item| !item.is_empty()).cloned();
        let port = item(&ports).map_or(Ok(DEFAULT_PORT), |port| port.parse());
        let port = port.map_err(|_| format!("its port is not a number; {ENCODE_PASSWORD}"))?;
        let address = item(&addresses).map(|address| address.parse::<IpAddr>());
        let address = address.transpose().map_err(|_| "hostaddr must be an IP address")?;
        let name = item(&names).or(address.map(|address| address.to_string())).unwrap_or_else(|| default_host(port));

        let mut config = common.clone();
        config.host(&name).port(port);
        address.map(|address| config.hostaddr(address));
        let is_socket = name.starts_with('/') && address.is_none();
        if config.get_password().is_none() {
            let user = config.get_user().unwrap_or_default();
            let find = |host: &str| {
                password_file::find(passwords, [host, &port.to_string(), config.get_dbname().unwrap_or(user), user])
            };
            // In a password file, `localhost` also matches a Unix socket.
            let password = find(&name).or_else(|| find("localhost").filter(|_| is_socket));
            // With no password at all the driver would fail by itself. An empty one lets the server refuse the login
            // instead, and the server's message names the user.
            config.password(password.unwrap_or_default());
        }
        Ok(Host { config, is_socket })
    };
    (0..count).map(host_at).collect()
}

/// Returns the host to use when none is given: the first of the usual directories that has a server's Unix socket for
/// `port`, or else `localhost`.
fn default_host(port: u16) -> String {
    let has_socket = |directory: &&str| Path::new(directory).join(format!(".s.PGSQL.{port}")).exists();
    ["/var/run/postgresql", "/tmp"].into_iter().find(has_socket).unwrap_or("localhost").to_owned()
}

#[cfg(test)]
mod tests {
    use tokio_postgres::config::Host::{Tcp, Unix};

    use super::*;

    fn settings(url: &str) -> Result<Settings, String> {
        Settings::new(url, "outboxd", |name| (name == "PGPORT").then(|| "6000".to_owned()))
    }

    #[test]
    fn hosts_are_read_as_libpq_reads_them() {
        let tcp = |name: &str, port| (Tcp(name.to_owned()), port);
        for (url, expected) in [
            ("postgres://a:1,b,[::1]:3/shop", vec![tcp("a", 1), tcp("b", 5432), tcp("::1", 3)]),
            ("postgresql://a,b", vec![tcp("a", 6000), tcp("b", 6000)]),
            ("postgres://x/shop?host=a,b&port=7", vec![tcp("a", 7), tcp("b", 7)]),
            ("postgres://db?user=ann@example.com", vec![tcp("db", 6000)]),
            ("postgres://ann:pw@db?application_name=a@b", vec![tcp("db", 6000)]),
            (" postgres://%2Frun%2Fpg/shop\r\n", vec![(Unix("/run/pg".into()), 6000)]),
        ] {
            let hosts = settings(url).unwrap().hosts;
            let found: Vec<_> =
                hosts.iter().map(|it| (it.config.get_hosts()[0].clone(), it.config.get_ports()[0])).collect();
            assert_eq!(found, expected, "{url}");
        }
    }

    #[test]
    fn a_password_may_hold_what_libpq_allows() {
        for (written, meant) in [("a%2Fb", "a/b"), ("a?b#c", "a?b#c"), ("a@b:c", "a@b:c"), ("a+b%", "a+b%")] {
            let hosts = settings(&format!("postgres://ann:{written}@db/shop")).unwrap().hosts;
            assert_eq!(hosts[0].config.get_password(), Some(meant.as_bytes()));
        }
    }

    #[test]
    fn the_spellings_of_earlier_releases_still_count() {
        let settings = settings("postgres://db?ssl-mode=REQUIRE&options=-c+a%3D1&options[b]=x%20y").unwrap();
        assert_eq!(settings.hosts[0].config.get_options(), Some(r"-c a=1 -c b=x\ y"));
        assert!(matches!(&settings.warnings[..], [only] if only.contains("+ in options")));
    }

    #[test]
    fn what_is_not_honoured_is_named_and_no_value_is_quoted() {
        for (url, cause) in [
            ("postgres://db?sslpassword=hunter2", "sslpassword is ignored"),
            ("postgres://db?target_session_attrs=hunter2", "target_session_attrs is ignored"),
            ("postgres://db?connect_timeout=hunter2", "connect_timeout is ignored"),
            ("postgres://db?sslcert=hunter2", "sslcert is ignored"),
            ("postgres://db?sslcrl=hunter2", "sslcrl is ignored"),
            ("postgres://db?sslmode=no-verify", "read as require"),
            ("postgres://db?sslmode=hunter2", "sslmode must be"),
            ("postgres://db?hostaddr=hunter2", "hostaddr must be"),
            ("postgres://a,b?port=1,2,3", "the same number"),
            ("postgres://ann:hunter2/x@db/shop", "percent-encode"),
            ("postgres://ann:hunter2%ff@db/shop", "its password is not UTF-8"),
            ("mysql://ann:hunter2@db", "a PostgreSQL URL"),
        ] {
            let said = settings(url).map_or_else(|error| error, |settings| settings.warnings.join("\n"));
            assert!(said.contains(cause) && !said.contains("hunter2"), "{url}: {said}");
        }
    }
}
