//! The `batch` field of a WebhookSubscription.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Span;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", default)]
pub struct Batch {
    /// The most events in one request.
    #[schemars(range(min = 1, max = 1000))]
    pub max_events: i32,

    /// The most bytes in a request's body, up to 8 MiB. An event that is larger goes alone.
    #[schemars(range(min = 1, max = 8_388_608))]
    pub max_bytes: i32,

    /// How long an event waits for its batch to fill. With `0s`, a request takes just the events that are already waiting.
    pub max_wait: Span,
}

impl Default for Batch {
    fn default() -> Self {
        Self { max_events: 100, max_bytes: 1 << 20, max_wait: Span::seconds(1) }
    }
}
