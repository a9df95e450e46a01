//! The HTTP API, as a client meets it.

use reqwest::{Method, RequestBuilder};
use serde_json::{Value, json};

use crate::{Install, Process, free_port};

/// Where a dispatcher serves the API.
#[derive(Clone)]
pub struct Api {
    pub port: u16,
    pub url: String,
    pub http: reqwest::Client,
}

/// Someone's view of one namespace.
#[derive(Clone)]
pub struct Caller {
    pub api: Api,
    pub namespace: String,
    pub token: String,
}

impl Api {
    pub fn at(port: u16) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().expect("a client can be made");
        Self { port, url: format!("http://127.0.0.1:{port}"), http }
    }

    pub fn flag(&self) -> String {
        format!("--listen=127.0.0.1:{}", self.port)
    }

    pub fn as_admin(&self, install: &Install) -> Caller {
        Caller { api: self.clone(), namespace: install.namespace.clone(), token: install.cluster.token.clone() }
    }
}

impl Caller {
    /// A path that does not start with `/v1` is below the namespace.
    pub fn url(&self, path: &str) -> String {
        let prefix = if path.starts_with("/v1") { String::new() } else { format!("/v1/namespaces/{}", self.namespace) };
        format!("{}{prefix}{path}", self.api.url)
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.api.http.request(method, self.url(path)).bearer_auth(&self.token)
    }

    pub fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub fn post(&self, path: &str) -> RequestBuilder {
        self.request(Method::POST, path)
    }
}

impl Install {
    /// A dispatcher that serves the API and may reach loopback.
    pub async fn api_dispatcher(&self, flags: &[&str]) -> (Process, Api) {
        let api = Api::at(free_port());
        (self.dispatcher(&[&[api.flag().as_str()], flags].concat()).await, api)
    }

    /// Runs `outboxd ui` for an API, and returns the address that it prints.
    pub async fn console(&self, api: &Api) -> (Process, String) {
        let mut command = self.command(&["ui", "--no-open", "--server", &api.url]);
        let process = Process::spawn(&mut command, &self.scratch.path("ui.log"));
        process.logs("until Ctrl-C").await;
        let address = process.log().lines().next().unwrap_or_default().to_owned();
        (process, address)
    }

    /// Makes a ServiceAccount with rights such as `list events` in the install's namespace.
    pub async fn account(&self, name: &str, rights: &[&str]) {
        let rule = |right: &&str| {
            right
                .split_once(' ')
                .map(|(verb, resource)| json!({"apiGroups": ["outboxd.dev"], "resources": [resource], "verbs": [verb]}))
        };
        let (rbac, metadata) = ("rbac.authorization.k8s.io", json!({"name": name}));
        let subjects = json!([{"kind": "ServiceAccount", "name": name, "namespace": self.namespace}]);
        for object in [
            json!({"apiVersion": "v1", "kind": "ServiceAccount", "metadata": metadata}),
            json!({"apiVersion": format!("{rbac}/v1"), "kind": "Role", "metadata": metadata, "rules": rights.iter().filter_map(rule).collect::<Value>()}),
            json!({"apiVersion": format!("{rbac}/v1"), "kind": "RoleBinding", "metadata": metadata, "subjects": subjects,
                "roleRef": {"apiGroup": rbac, "kind": "Role", "name": name}}),
        ] {
            self.apply(object).await.expect("RBAC objects can be made");
        }
    }

    /// A token of a ServiceAccount, for outboxd or else for the API server.
    pub fn token(&self, account: &str, is_for_outboxd: bool) -> String {
        let audience = is_for_outboxd.then_some("--audience=outboxd");
        self.kubectl(&[&["create", "token", account], audience.as_slice()].concat())
            .expect("a token can be made")
            .trim()
            .to_owned()
    }
}
