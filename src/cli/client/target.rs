//! Works out from the flags and the kubeconfig which cluster, namespace, API server and token a command uses.

use std::path::PathBuf;

use anyhow::{Context, anyhow};
use futures::FutureExt;
use http::header::AUTHORIZATION;
use k8s_openapi::api::{
    authentication::v1::{TokenRequest, TokenRequestSpec},
    core::v1::ServiceAccount,
};
use kube::{
    Api,
    api::{ApiResource, DynamicObject},
    client::ConfigExt,
    config::{KubeConfigOptions, Kubeconfig},
};
use secrecy::{ExposeSecret, SecretString};
use tower::{Layer, ServiceExt};

use super::{CommandError, input, kube_call};
use crate::resources::namespace_name;

#[derive(clap::Args, Clone)]
#[command(next_help_heading = "Where")]
pub struct Target {
    /// The namespace [default: the context's]
    #[arg(long, short, env = "OUTBOXD_NAMESPACE", value_parser = namespace_name)]
    pub namespace: Option<String>,

    /// The kubeconfig's context
    #[arg(long, env = "OUTBOXD_CONTEXT")]
    context: Option<String>,

    /// The kubeconfig [default: KUBECONFIG, or else ~/.kube/config]
    #[arg(long, env = "OUTBOXD_KUBECONFIG", value_name = "FILE")]
    kubeconfig: Option<PathBuf>,

    /// The API's URL [default: a port-forward to a dispatcher]
    #[arg(long, env = "OUTBOXD_SERVER", value_name = "URL")]
    pub server: Option<url::Url>,

    /// PEM certificates to trust for --server, in place of the system's
    #[arg(long, env = "OUTBOXD_CERTIFICATE_AUTHORITY", value_name = "FILE", requires = "server")]
    pub certificate_authority: Option<PathBuf>,

    /// A Kubernetes token [default: the kubeconfig's]
    #[arg(long, env = "OUTBOXD_TOKEN", hide_env_values = true)]
    token: Option<SecretString>,

    /// A file with one, which is read again for each request
    #[arg(long, env = "OUTBOXD_TOKEN_FILE", value_name = "FILE", conflicts_with_all = ["token", "service_account"])]
    pub token_file: Option<PathBuf>,

    /// Use a short-lived token of this ServiceAccount [default: the chart's, if the kubeconfig has no token]
    #[arg(long, env = "OUTBOXD_SERVICE_ACCOUNT", value_name = "[NAMESPACE/]NAME", conflicts_with = "token")]
    service_account: Option<String>,

    /// Where outboxd is installed [default: outboxd, or else wherever it is found]
    #[arg(long, env = "OUTBOXD_INSTALL_NAMESPACE", value_name = "NAMESPACE", value_parser = namespace_name)]
    pub install_namespace: Option<String>,
}

/// For the commands that can look at every namespace.
#[derive(clap::Args)]
#[command(next_help_heading = "Where")]
pub struct Scope {
    #[command(flatten)]
    pub target: Target,

    /// All namespaces
    #[arg(long, short = 'A')]
    pub all_namespaces: bool,
}

impl Scope {
    /// Like `Target::untyped`, but for all namespaces if `--all-namespaces` was given.
    pub async fn untyped(&self, resource: &ApiResource) -> anyhow::Result<Api<DynamicObject>> {
        match self.all_namespaces {
            true => Ok(Api::all_with(self.target.client().await?, resource)),
            false => self.target.untyped(resource).await,
        }
    }
}

impl Target {
    async fn config(&self) -> anyhow::Result<kube::Config> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let config = match (&self.kubeconfig, &self.context) {
            (None, None) => kube::Config::infer().await.ok(),
            (None, Some(_)) => kube::Config::from_kubeconfig(&options).await.ok(),
            (Some(path), _) => {
                async { kube::Config::from_custom_kubeconfig(Kubeconfig::read_from(path).ok()?, &options).await.ok() }
                    .await
            }
        };
        // The kube crate's error is left out, because it can quote the kubeconfig, tokens included.
        let wanted =
            self.context.as_ref().map_or("a current context".to_owned(), |name| format!("the context {name:?}"));
        let mut config = config.ok_or_else(|| {
            anyhow!("found no valid kubeconfig with {wanted}; set KUBECONFIG, or give --server and --token")
        })?;
        config.default_retry = false;
        Ok(config)
    }

    pub async fn client(&self) -> anyhow::Result<kube::Client> {
        self.config().await?.try_into().map_err(|error| anyhow!("the kubeconfig cannot be used: {error}"))
    }

    pub async fn namespace(&self) -> String {
        match &self.namespace {
            Some(namespace) => namespace.clone(),
            None => self.config().await.map_or("default".to_owned(), |config| config.default_namespace),
        }
    }

    /// Returns the Kubernetes API for one kind of resource in the namespace.
    pub async fn untyped(&self, resource: &ApiResource) -> anyhow::Result<Api<DynamicObject>> {
        Ok(Api::namespaced_with(self.client().await?, &self.namespace().await, resource))
    }

    pub fn uses_the_kubeconfigs_token(&self) -> bool {
        self.token.is_none() && self.token_file.is_none() && self.service_account.is_none()
    }

    /// Returns the token to send to the API. If neither the flags nor the kubeconfig give one, as with a kubeconfig
    /// that has only a client certificate, one is requested for the ServiceAccount `fallback` (`NAMESPACE/NAME`).
    pub async fn token(&self, fallback: Option<&str>) -> anyhow::Result<SecretString> {
        if let Some(token) = &self.token {
            return Ok(token.expose_secret().trim().into());
        } else if let Some(path) = &self.token_file {
            return Ok(input::read_text(path)?.trim().into());
        } else if let Some(account) = &self.service_account {
            return self.request_token(account).await;
        } else if let Some(token) = self.kubeconfig_token().await? {
            return Ok(token);
        }
        let hint = "your kubeconfig has no token; name a ServiceAccount that you may use with --service-account, or give --token";
        let token = self.request_token(fallback.context(hint)?).await;
        token.map_err(|error| CommandError::NotAllowed(format!("{hint} ({error})")).into())
    }

    /// Returns the bearer token that the kubeconfig would send, whether it comes from a file, a plugin or elsewhere. To
    /// get it, a dummy request is passed through kube's auth layer, and the header is read back.
    async fn kubeconfig_token(&self) -> anyhow::Result<Option<SecretString>> {
        let Some(layer) = self
            .config()
            .await?
            .auth_layer()
            .map_err(|error| anyhow!("the kubeconfig's credentials cannot be used: {error}"))?
        else {
            return Ok(None);
        };
        let echo = tower::service_fn(|request: http::Request<String>| {
            std::future::ready(Ok::<_, tower::BoxError>(http::Response::new(
                request.headers().get(AUTHORIZATION).cloned(),
            )))
        });
        // The future is boxed because the compiler cannot otherwise prove that it is `Send`.
        let echoed = layer.layer(echo).oneshot(http::Request::new(String::new())).boxed();
        let header = echoed.await.map_err(|error| anyhow!("the kubeconfig gave no token: {error}"))?.into_body();
        Ok(header.and_then(|header| Some(header.to_str().ok()?.strip_prefix("Bearer ")?.into())))
    }

    /// Requests a ten-minute token with the audience `outboxd` for the ServiceAccount `[NAMESPACE/]NAME`.
    async fn request_token(&self, account: &str) -> anyhow::Result<SecretString> {
        let default_ns = self.namespace().await;
        let (namespace, name) = account.split_once('/').unwrap_or((&default_ns, account));
        let spec = TokenRequestSpec {
            audiences: vec!["outboxd".to_owned()],
            expiration_seconds: Some(600),
            ..Default::default()
        };
        let (accounts, request) = (
            Api::<ServiceAccount>::namespaced(self.client().await?, namespace),
            TokenRequest { spec, ..Default::default() },
        );
        let granted = kube_call(accounts.create_token_request(name, &Default::default(), &request)).await?;
        let token: Option<String> = granted.status.and_then(|status| status.token.into());
        Ok(token.context("the API server gave no token")?.into())
    }
}
