//! Finds a request's id and type where its sender puts them.

use std::fmt;

use http::HeaderMap;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::resources::{Provider, WebhookSourceSpec};

/// A request that has been verified. `json` is its body, unless that is not JSON.
#[derive(Clone, Copy)]
pub struct Fields<'a> {
    pub headers: &'a HeaderMap,
    pub json: Option<&'a RawValue>,
}

impl Fields<'_> {
    pub fn header(self, name: &str) -> Option<String> {
        let value = String::from_utf8_lossy(self.headers.get(name)?.as_bytes());
        Some(value.into_owned()).filter(|text| !text.is_empty())
    }

    /// Returns the string or the number at a dotted path. A number keeps its digits, however many they are.
    pub fn at(self, path: &str) -> Option<String> {
        let member = |json: &'_ RawValue, name| {
            Member(name).deserialize(&mut serde_json::Deserializer::from_str(json.get())).ok().flatten()
        };
        let mut found: Option<Box<RawValue>> = None;
        for name in path.split('.') {
            found = Some(member(found.as_deref().or(self.json)?, name)?);
        }
        let text = found.as_deref()?.get();
        match text.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
            true => Some(text.to_owned()),
            false => serde_json::from_str::<String>(text).ok().filter(|text| !text.is_empty()),
        }
    }

    /// The id that the sender repeats when it retries.
    pub fn id(self, spec: &WebhookSourceSpec) -> Option<String> {
        match spec.provider {
            Provider::GitHub => self.header("x-github-delivery"),
            // X-Gitlab-Event-UUID would not do, since different webhooks can share one.
            Provider::GitLab => self.header("idempotency-key").or_else(|| self.header("webhook-id")),
            Provider::Stripe => self.at("id"),
            Provider::Slack => self.at("event_id"),
            Provider::Shopify => self.header("x-shopify-webhook-id"),
            // The id must be the one that the signature covers.
            Provider::StandardWebhooks if self.headers.contains_key("webhook-signature") => self.header("webhook-id"),
            Provider::StandardWebhooks => self.header("svix-id"),
            Provider::Sloppy => self.header("sloppy-webhook-id"),
            Provider::Custom => {
                let custom = spec.custom.as_ref()?;
                match &custom.id_path {
                    Some(path) => self.at(path),
                    None => self.header(custom.id_header.as_deref().unwrap_or("idempotency-key")),
                }
            }
            // These have theirs in an envelope.
            Provider::DeltaGlider
            | Provider::S3Orchestrator
            | Provider::Zero
            | Provider::DocStore
            | Provider::MinIo => None,
        }
    }

    /// The sender's own name for the kind of event.
    pub fn type_(self, spec: &WebhookSourceSpec) -> Option<String> {
        match spec.provider {
            Provider::GitHub => {
                let event = self.header("x-github-event")?;
                Some(self.at("action").map_or_else(|| event.clone(), |action| format!("{event}.{action}")))
            }
            // System hooks have only `event_name`.
            Provider::GitLab => self.at("object_kind").or_else(|| self.at("event_name")),
            Provider::Stripe | Provider::StandardWebhooks => self.at("type"),
            Provider::Slack => self.at("event.type").or_else(|| self.at("type")),
            Provider::Shopify => self.header("x-shopify-topic"),
            Provider::Sloppy => self.header("sloppy-webhook-event"),
            Provider::Custom => {
                let custom = spec.custom.as_ref()?;
                custom
                    .type_path
                    .as_ref()
                    .map_or_else(|| self.header(custom.type_header.as_ref()?), |path| self.at(path))
            }
            Provider::DeltaGlider
            | Provider::S3Orchestrator
            | Provider::Zero
            | Provider::DocStore
            | Provider::MinIo => None,
        }
    }
}

/// Reads one member of a JSON object. The others are skipped and not parsed, which would take many times their size.
struct Member<'a>(&'a str);

impl<'de> DeserializeSeed<'de> for Member<'_> {
    type Value = Option<Box<RawValue>>;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Member<'_> {
    type Value = Option<Box<RawValue>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        let mut found = None;
        while let Some(name) = map.next_key::<String>()? {
            if name == self.0 {
                found = Some(map.next_value()?);
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}
