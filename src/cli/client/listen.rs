//! Implements `outboxd listen`, which prints the webhooks that it receives, or forwards events to a local program.

use std::{
    io::Write,
    net::SocketAddr,
    os::unix::fs::OpenOptionsExt,
    sync::Arc,
    time::{Duration, SystemTime},
};

use anyhow::anyhow;
use axum::{
    Router,
    extract::DefaultBodyLimit,
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header::CONTENT_TYPE},
};
use bytes::Bytes;
use jiff::Timestamp;
use outboxd::{Scheme, Signer};
use secrecy::{ExposeSecret, SecretString};
use sha2::{Digest, Sha256};

use super::{
    api::{Api, root_cause},
    events::{DisplayEvent, EventFlags},
    output::print,
    subscriptions,
    target::Target,
};
use crate::{
    render::{batch, signing},
    text,
};

#[derive(clap::Args)]
pub struct Args {
    /// Where to receive
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080", conflicts_with = "forward_to")]
    address: SocketAddr,

    /// Receive nothing, and instead POST the namespace's events to this URL, signed, as they are published
    #[arg(long, value_name = "URL")]
    forward_to: Option<url::Url>,

    /// The Standard Webhooks secret to verify or sign with [default: verify nothing, or sign with a new one]
    #[arg(long, env = "OUTBOXD_SECRET", hide_env_values = true)]
    secret: Option<SecretString>,

    /// Take the secret from this WebhookSubscription
    #[arg(long, value_name = "NAME", conflicts_with = "secret")]
    secret_of: Option<String>,

    #[command(flatten, next_help_heading = "With --forward-to")]
    flags: EventFlags,

    #[command(flatten)]
    target: Target,
}

fn signer(secret: &[u8]) -> anyhow::Result<Signer> {
    Ok(Signer::new(Scheme::standard_webhooks(), [secret.trim_ascii()])?)
}

pub async fn run(args: Args) -> anyhow::Result<()> {
    let signer = match (&args.secret, &args.secret_of) {
        (Some(secret), _) => Some(signer(secret.expose_secret().as_bytes())?),
        (_, Some(name)) => Some(signer(subscriptions::signing_secret(&args.target, name).await?.expose())?),
        _ => None,
    };
    match args.forward_to {
        Some(url) => {
            forward(
                &Api::connect(&args.target).await?,
                args.flags,
                url,
                signer.map_or_else(signer_with_new_secret, Ok)?,
            )
            .await
        }
        None => receive(args.address, signer).await,
    }
}

/// Makes a signer with a new random secret. To keep the secret off the screen, it is written to a file that only this
/// user can read.
fn signer_with_new_secret() -> anyhow::Result<Signer> {
    let (secret, path) = (
        signing::standard_secret(rand::random()),
        std::env::temp_dir().join(format!("outboxd-secret-{:08x}", rand::random::<u32>())),
    );
    std::fs::File::options().write(true).create_new(true).mode(0o600).open(&path)?.write_all(secret.as_bytes())?;
    eprintln!("signing with a new secret, which is in {}", path.display());
    signer(secret.as_bytes())
}

/// Serves HTTP at `address` and prints each request. With a signer, a request whose signature is invalid gets a 401.
async fn receive(address: SocketAddr, signer: Option<Signer>) -> anyhow::Result<()> {
    let listener =
        tokio::net::TcpListener::bind(address).await.map_err(|error| anyhow!("--address {address}: {error}"))?;
    eprintln!("listening on http://{}; Ctrl-C stops", listener.local_addr()?);
    let signer = Arc::new(signer);
    let print_request = async move |uri: Uri, headers: HeaderMap, body: Bytes| {
        let (status, verdict) =
            match signer.as_ref().as_ref().map(|signer| signer.verify(&headers, &body, SystemTime::now())) {
                Some(Ok(())) => (StatusCode::NO_CONTENT, "signature valid".to_owned()),
                Some(Err(forgery)) => (StatusCode::UNAUTHORIZED, format!("SIGNATURE INVALID: {forgery}")),
                None => (StatusCode::NO_CONTENT, "signature not checked: give --secret or --secret-of".to_owned()),
            };
        let id = headers.get("webhook-id").and_then(|id| id.to_str().ok()).unwrap_or("-");
        let batch = batch::cloudevents_in(&headers, &body);
        let size = batch.as_ref().map(|events| format!("  a batch of {}", events.len())).unwrap_or_default();
        let heading = text::line(&format!("{:.0}  {}  {id}  {verdict}{size}", Timestamp::now(), uri.path()), 1024);
        let parts =
            batch.map_or_else(|| vec![&body[..]], |events| events.iter().map(|it| it.get().as_bytes()).collect());
        let lines: String = parts.iter().map(|it| text::line(&String::from_utf8_lossy(it), 64 << 10) + "\n").collect();
        print(&format!("{heading}\n{lines}"));
        status
    };
    Ok(axum::serve(listener, Router::new().fallback(print_request).layer(DefaultBodyLimit::max(16 << 20))).await?)
}

/// Posts each event to `url` once, in order. The command is meant for development, so a failed request is not retried.
async fn forward(api: &Api, flags: EventFlags, url: url::Url, signer: Signer) -> anyhow::Result<()> {
    let client = reqwest::Client::builder().no_proxy().timeout(Duration::from_secs(120));
    let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client }.build()?;
    api.follow(flags.into_stream_query(None), async |seq, json| {
        let id = format!("msg_{}", hex::encode(&Sha256::digest(json)[..16]));
        let mut headers = signer.sign(&id, SystemTime::now(), json.as_bytes()).expect("the id is ASCII");
        headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/cloudevents+json"));
        let answer = client.post(url.clone()).headers(headers).body(json.to_owned()).send().await;
        print(&format!(
            "{seq}  {}  ->  {}",
            DisplayEvent::from_json(json).title(),
            answer.map_or_else(root_cause, |answer| answer.status().to_string())
        ));
    })
    .await
}
