//! The public listener, as a sender of webhooks meets it.

use hmac::{Hmac, KeyInit, Mac};
use reqwest::RequestBuilder;

use crate::{Api, free_port};

/// Where a dispatcher serves the public.
#[derive(Clone)]
pub struct Public {
    pub port: u16,
    pub url: String,
    pub http: reqwest::Client,
}

impl Public {
    pub fn on_a_free_port() -> Self {
        let Api { port, url, http } = Api::at(free_port());
        Self { port, url, http }
    }

    pub fn flags(&self) -> [String; 2] {
        [format!("--public-listen=127.0.0.1:{}", self.port), format!("--public-url={}/", self.url)]
    }

    pub fn source_url(&self, namespace: &str, name: &str) -> String {
        format!("{}/in/{namespace}/{name}", self.url)
    }

    /// A request as GitHub sends it.
    pub fn post_as_github(&self, url: &str, secret: &str, (id, event): (&str, &str), body: &str) -> RequestBuilder {
        let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).expect("any key will do").chain_update(body);
        let signature = format!("sha256={}", hex::encode(mac.finalize().into_bytes()));
        let request = self.http.post(url).header("content-type", "application/json").body(body.to_owned());
        request.header("x-github-delivery", id).header("x-github-event", event).header("x-hub-signature-256", signature)
    }
}
