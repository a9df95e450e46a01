//! One install of outboxd: a database, some namespaces, and the processes that serve them.

use std::{
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
};

use base64::{Engine, prelude::BASE64_STANDARD};
use kube::{
    Api,
    api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams},
    core::GroupVersion,
};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::{Value, json};
use sqlx::{
    PgPool,
    postgres::{PgConnectOptions, PgPoolOptions},
};

use crate::{Cluster, Postgres, Process, Scratch, eventually, free_port, output_of};

/// The servers that any number of installs can share.
pub struct Servers {
    pub outboxd: PathBuf,
    pub postgres: Postgres,
    pub cluster: Arc<Cluster>,
}

impl Servers {
    pub fn start(outboxd: &Path) -> Self {
        #[expect(deprecated, reason = "the provider that outboxd uses")]
        rustls::crypto::ring::default_provider().install_default().ok();
        // Receivers in this process hold thousands of connections.
        let files = getrlimit(Resource::Nofile);
        setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();
        std::thread::scope(|scope| {
            let postgres = scope.spawn(Postgres::start);
            let cluster = Arc::new(Cluster::start(outboxd));
            Self { outboxd: outboxd.to_owned(), postgres: postgres.join().expect("PostgreSQL starts"), cluster }
        })
    }
}

/// A name that suits a namespace, a database and a role, and that this process has not used yet.
pub fn unique_name() -> String {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    format!("shop{}", NEXT.fetch_add(1, Ordering::Relaxed))
}

pub struct Install {
    /// The namespace for subscriptions and events. It is also the install namespace.
    pub namespace: String,
    /// The namespaces that its processes watch.
    pub watched: Vec<String>,
    pub database_url: String,
    pub database: PgPool,
    /// What dispatchers connect with, if that is not `database_url`.
    dispatcher_url: Option<String>,
    pub cluster: Arc<Cluster>,
    pub client: kube::Client,
    pub scratch: Scratch,
    outboxd: PathBuf,
    started: AtomicU32,
}

pub fn pool(url: &str) -> PgPool {
    // PgBouncer refuses extra_float_digits.
    let options = url.parse::<PgConnectOptions>().expect("the URL is valid").extra_float_digits(None);
    PgPoolOptions::new().max_connections(8).connect_lazy_with(options)
}

impl Install {
    /// Makes a migrated database and a namespace, both called `name`. No process runs yet.
    pub async fn create(servers: &Servers, name: &str) -> Self {
        Self::migrated(servers.cluster.clone(), &servers.outboxd, name, servers.postgres.create_database(name)).await
    }

    /// The same for an empty database of any server.
    pub async fn migrated(cluster: Arc<Cluster>, outboxd: &Path, namespace: &str, database_url: String) -> Self {
        let install = Self::on(cluster, outboxd, namespace, database_url).await;
        output_of(&mut install.command(&["migrate"])).expect("the database can be migrated");
        install
    }

    /// An install with a new sealing key, for a database that exists or is still to come.
    pub async fn on(cluster: Arc<Cluster>, outboxd: &Path, namespace: &str, database_url: String) -> Self {
        let mut install = Self {
            namespace: namespace.to_owned(),
            watched: Vec::new(),
            database: pool(&database_url),
            database_url,
            dispatcher_url: None,
            client: cluster.client().await,
            cluster,
            scratch: Scratch::create(),
            outboxd: outboxd.to_owned(),
            started: AtomicU32::new(0),
        };
        install.set_keys(&Self::random_key());
        install.add_namespace(namespace).await;
        install
    }

    /// Uses another database from now on, for its own queries and for processes that start afterwards.
    pub fn move_to(&mut self, database_url: String) {
        (self.database, self.database_url) = (pool(&database_url), database_url);
    }

    /// Has dispatchers that start afterwards connect as a role with nothing but what `outbox.grant_dispatcher()` gives.
    pub async fn restrict_dispatchers(&mut self, server: &Postgres) {
        let (owner, role) = (&self.namespace, format!("{}_dispatcher", self.namespace));
        server.create_role(&role);
        self.sql(&format!("SELECT outbox.grant_dispatcher('{role}')")).await;
        self.dispatcher_url = Some(self.database_url.replacen(&format!("//{owner}:"), &format!("//{role}:"), 1));
    }

    /// Has processes that start afterwards run another build of outboxd.
    pub fn switch_to(&mut self, outboxd: &Path) {
        outboxd.clone_into(&mut self.outboxd);
    }

    pub fn random_key() -> String {
        BASE64_STANDARD.encode(rand::random::<[u8; 32]>())
    }

    pub fn keys(&self) -> String {
        std::fs::read_to_string(self.scratch.path("sealing-key")).expect("the key was written")
    }

    pub fn set_keys(&self, keys: &str) {
        self.scratch.write("sealing-key", keys);
    }

    /// Processes that start afterwards watch it too.
    pub async fn add_namespace(&mut self, name: &str) {
        self.apply(json!({"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": name}}))
            .await
            .expect("a namespace can be made");
        self.watched.push(name.to_owned());
    }

    /// `outboxd` with this install's settings, and none from the caller's environment.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let own_url = self.dispatcher_url.as_ref().filter(|_| arguments.first() == Some(&"dispatcher"));
        let mut command = Command::new(&self.outboxd);
        command
            .args(arguments)
            .env_clear()
            .env("DATABASE_URL", own_url.unwrap_or(&self.database_url))
            .env("KUBECONFIG", &self.cluster.kubeconfig);
        command
            .env("OUTBOXD_INSTALL_NAMESPACE", &self.namespace)
            .env("OUTBOXD_WATCH_NAMESPACE", self.watched.join(","));
        command.env("OUTBOXD_SEALING_KEY_FILE", self.scratch.path("sealing-key"));
        command
    }

    /// Starts an operator or a dispatcher, and does not wait for it.
    pub fn spawn(&self, command: &mut Command) -> Process {
        let role = command.get_args().next().unwrap_or_default().to_string_lossy().into_owned();
        let (port, number) = (free_port(), self.started.fetch_add(1, Ordering::Relaxed));
        command.env("OUTBOXD_METRICS_LISTEN", format!("127.0.0.1:{port}")).env("HOSTNAME", format!("{role}-{number}"));
        let mut process = Process::spawn(command, &self.scratch.path(&format!("{role}-{number}.log")));
        process.metrics_port = port;
        process
    }

    pub async fn start(&self, arguments: &[&str]) -> Process {
        let process = self.spawn(&mut self.command(arguments));
        process.ready().await;
        process
    }

    pub async fn operator(&self) -> Process {
        self.start(&["operator"]).await
    }

    /// A dispatcher that may reach loopback.
    pub async fn dispatcher(&self, flags: &[&str]) -> Process {
        self.start(&[&["dispatcher", "--allow-network=127.0.0.0/8"], flags].concat()).await
    }

    pub fn kubectl(&self, arguments: &[&str]) -> anyhow::Result<String> {
        self.cluster.kubectl(&[&["--namespace", &self.namespace], arguments].concat())
    }

    pub fn api(&self, api_version: &str, kind: &str, namespace: &str) -> Api<DynamicObject> {
        let version: GroupVersion = api_version.parse().expect("an API version");
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(&version.group, &version.version, kind));
        match kind {
            "Namespace" => Api::all_with(self.client.clone(), &resource),
            _ => Api::namespaced_with(self.client.clone(), namespace, &resource),
        }
    }

    /// Applies an object, by default in the install's namespace. The error is the API server's message.
    pub async fn apply(&self, object: Value) -> Result<DynamicObject, String> {
        let text = |pointer| object.pointer(pointer).and_then(Value::as_str);
        let api = self.api(
            text("/apiVersion").unwrap_or_default(),
            text("/kind").unwrap_or_default(),
            text("/metadata/namespace").unwrap_or(&self.namespace),
        );
        let params = PatchParams::apply("harness").force().validation_strict();
        api.patch(text("/metadata/name").unwrap_or_default(), &params, &Patch::Apply(&object)).await.map_err(|error| {
            match error {
                kube::Error::Api(status) => status.message,
                other => other.to_string(),
            }
        })
    }

    pub async fn secret(&self, name: &str, data: Value) {
        let encoded = data
            .as_object()
            .into_iter()
            .flatten()
            .map(|(key, value)| (key.clone(), BASE64_STANDARD.encode(value.as_str().unwrap_or_default()).into()));
        let secret = json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "data": Value::Object(encoded.collect())});
        self.apply(secret).await.expect("a Secret can be made");
    }

    /// Waits for a key of a Secret, and returns its value.
    pub async fn secret_value(&self, name: &str, key: &str) -> String {
        let encoded = eventually(async || {
            let secret =
                self.api("v1", "Secret", &self.namespace).get(name).await.map_err(|error| error.to_string())?;
            secret.data["data"][key].as_str().map(str::to_owned).ok_or(format!("the key {key} in the Secret {name}"))
        })
        .await;
        String::from_utf8(BASE64_STANDARD.decode(encoded).expect("a Secret holds base64")).expect("the value is text")
    }

    pub async fn delete_secret(&self, name: &str) {
        self.api("v1", "Secret", &self.namespace)
            .delete(name, &DeleteParams::default())
            .await
            .expect("the Secret exists");
    }

    /// Publishes `count` events in one transaction. `data` is an SQL expression, in which `n` counts from `first`.
    pub async fn publish_series(&self, type_: &str, first: i64, count: i64, data: &str) {
        let statement =
            format!("SELECT count(outbox.publish($1, $2, {data})) FROM generate_series($3::bigint, $3 + $4 - 1) AS n");
        let query =
            sqlx::query(sqlx::AssertSqlSafe(statement)).bind(&self.namespace).bind(type_).bind(first).bind(count);
        query.execute(&self.database).await.expect("events can be published");
    }

    /// The one number that a query gives.
    pub async fn count(&self, sql: &str) -> i64 {
        sqlx::query_scalar(sqlx::AssertSqlSafe(sql))
            .fetch_one(&self.database)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    pub async fn sql(&self, sql: &str) {
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql))
            .execute(&self.database)
            .await
            .unwrap_or_else(|error| panic!("{sql}: {error}"));
    }
}
