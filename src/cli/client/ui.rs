//! Implements `outboxd ui`, a proxy on loopback that serves the web console already signed in.
//!
//! The Kubernetes token never reaches the browser. The browser gets a random key instead, which the proxy swaps for the
//! token, so the key works only through this process and only while it runs.

use std::{
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::anyhow;
use axum::{
    Json, Router,
    body::Body,
    extract::State,
    http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, header},
    response::{IntoResponse, Redirect, Response},
    routing::get,
};
use bytes::Bytes;
use secrecy::ExposeSecret;
use sha2::{Digest, Sha256};

use super::{api::Api, output::print, target::Target};
use crate::api::model::{IDEMPOTENCY_KEY, ProblemDetails};

#[derive(clap::Args)]
pub struct Args {
    /// The port on 127.0.0.1 [default: any that is free]
    #[arg(long, default_value_t = 0, hide_default_value = true)]
    port: u16,

    /// Only print the address
    #[arg(long)]
    no_open: bool,

    #[command(flatten)]
    target: Target,
}

struct Proxy {
    api: Api,
    /// The random key that the browser sends in place of the Kubernetes token.
    key: String,
}

fn random_key() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}

pub async fn run(Args { port, no_open, target }: Args) -> anyhow::Result<()> {
    let proxy = Proxy { api: Api::connect(&target).await?, key: random_key() };
    // This request makes an invalid token fail here, with an exit code, rather than later in the browser.
    proxy.api.get::<serde::de::IgnoredAny>(&["access"], &()).await?;
    let listener = tokio::net::TcpListener::bind(("127.0.0.1", port)).await;
    let listener = listener.map_err(|error| anyhow!("--port {port}: {error}"))?;
    let origin = format!("http://{}", listener.local_addr()?);
    // A context that names no namespace reads as `default`. The console then starts with all namespaces.
    let of_context = proxy.api.namespace.clone().filter(|namespace| namespace != "default");
    let namespace = target.namespace.or(of_context).map(|namespace| format!("&ns={namespace}")).unwrap_or_default();
    let entrance = format!("/#/?key={}{namespace}", proxy.key);
    print(&format!("{origin}{entrance}"));
    eprintln!("the console is at that address, signed in as you, until Ctrl-C");

    let mut routes = Router::new().fallback(forward);
    if !no_open {
        // Other users of the machine can read the browser's command line. So the browser is started with a one-time URL
        // that redirects to the address with the key.
        let (once, is_used) = (format!("/once/{}", random_key()), Arc::new(AtomicBool::new(false)));
        let redirect_once =
            async move || Redirect::to(if is_used.swap(true, Ordering::Relaxed) { "/" } else { &entrance });
        routes = routes.route(&once, get(redirect_once));
        tokio::spawn(open_browser(format!("{origin}{once}")));
    }
    Ok(axum::serve(listener, routes.with_state(Arc::new(proxy))).await?)
}

async fn open_browser(url: String) {
    let default_opener = if cfg!(target_os = "macos") { "open" } else { "xdg-open" };
    let mut browser = tokio::process::Command::new(std::env::var_os("BROWSER").unwrap_or(default_opener.into()));
    let opening = browser.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).status();
    // A timeout counts as success, because the command does not return if it had to start the browser.
    if tokio::time::timeout(Duration::from_secs(5), opening).await.is_ok_and(|end| !end.is_ok_and(|end| end.success()))
    {
        eprintln!("no browser could be started; open the address yourself, or set BROWSER");
    }
}

/// Forwards a browser's request to the API. The Kubernetes token is added only if the request carries the proxy's key.
async fn forward(
    State(proxy): State<Arc<Proxy>>,
    method: Method,
    uri: Uri,
    request_headers: HeaderMap,
    body: Bytes,
) -> Response {
    let answer = async {
        let mut headers: HeaderMap =
            [header::CONTENT_TYPE, header::AUTHORIZATION, HeaderName::from_static(IDEMPOTENCY_KEY)]
                .into_iter()
                .filter_map(|name| Some((name.clone(), request_headers.get(name)?.clone())))
                .collect();
        // The hashes are compared, rather than the values, so that the comparison's timing reveals nothing of the key.
        if request_headers.get(header::AUTHORIZATION).map(Sha256::digest)
            == Some(Sha256::digest(format!("Bearer {}", proxy.key)))
        {
            let token = HeaderValue::try_from(format!("Bearer {}", proxy.api.token().await?.expose_secret()))?;
            headers.insert(header::AUTHORIZATION, token);
        }
        let path = uri.path_and_query().map(|path| path.as_str()).filter(|path| path.starts_with('/'));
        proxy.api.forward(method, path.unwrap_or("/"), headers, body).await
    };
    match answer.await {
        Ok(mut answer) => {
            answer.headers_mut().remove(header::TRANSFER_ENCODING);
            answer.map(Body::from)
        }
        Err(error) => {
            let problem = ProblemDetails {
                title: "Bad Gateway".to_owned(),
                status: 502,
                detail: error.to_string(),
                conflicts: Vec::new(),
            };
            (StatusCode::BAD_GATEWAY, Json(problem)).into_response()
        }
    }
}
