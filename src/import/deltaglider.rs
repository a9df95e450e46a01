//! Imports the `advanced.event_delivery` section of DeltaGlider's configuration.

use serde_json::{Value, json};

use super::{
    Context, Result,
    draft::{self, Draft, Identity, entries_with, escape_glob},
    section::{Section, Text},
};
use crate::resources::{Format, Kind, Span};

/// These globs match directory markers and DeltaGlider's internal files, about which it never posts to Slack.
const INTERNAL_KEYS: [&str; 6] =
    ["*/", "reference.bin", "*/reference.bin", "*.delta", ".deltaglider/*", "*/.deltaglider/*"];
/// The kinds of event that DeltaGlider sends. The first is the default of `slack_notify_kinds`.
const EVENT_KINDS: [&str; 6] = [
    "ObjectCreated",
    "ObjectDeleted",
    "ObjectCopied",
    "ReplicationObjectCopied",
    "LifecycleExpired",
    "LifecycleTransitioned",
];

pub fn read(context: &Context, documents: Vec<Value>) -> Result<()> {
    let mut has_found = false;
    for (path, value) in Section::under("event_delivery", documents) {
        let is_named = path.ends_with("event_delivery");
        for value in value.as_array().cloned().unwrap_or_else(|| vec![value]) {
            let section = Section::new(context, path.clone(), value)?;
            if is_named || ["webhook_url", "webhook_urls", "slack_bot_token"].iter().any(|key| section.has(key)) {
                has_found = true;
                read_section(section)?;
            }
        }
    }
    has_found.then_some(()).ok_or_else(|| "found no advanced.event_delivery; is --from right?".to_owned())
}

fn read_section(mut section: Section) -> Result<()> {
    let context = section.context;
    let is_enabled = section.flag("enabled")?.unwrap_or(false);
    let timeout = draft::timeout(&mut section, "request_timeout", Span::seconds(5))?;
    let retry = json!({
        "maxAttempts": draft::attempts(&mut section, "max_attempts", 8)?,
        "initialDelay": section.duration("retry_base")?.unwrap_or(Span::seconds(5)),
        "maxDelay": section.duration("retry_max")?.unwrap_or(Span::seconds(300)),
    });
    section.note("delivered_retention", "is the dispatcher's --retain, for all subscriptions");
    section.note("delivered_max_rows", "is the dispatcher's --retain-rows, for all subscriptions");
    for key in ["tick_interval", "batch_size", "stale_claim_after", "prune_batch"] {
        section.note(key, "is not needed");
    }

    let mut urls: Vec<Text> = section.text("webhook_url")?.into_iter().chain(section.texts("webhook_urls")?).collect();
    let mut seen = std::collections::HashSet::new();
    urls.retain(|url| {
        let value = url.expanded.value.trim();
        let is_new = !value.is_empty() && (value.contains("__redacted__") || seen.insert(value.to_owned()));
        if !is_new {
            context.warn(&url.path, "is empty or a repeat, and makes no subscription");
        }
        is_new
    });
    let drafts = match section.string("format")?.map(|format| format.to_lowercase()).as_deref() {
        Some("slack") => slack(&mut section, urls)?,
        Some("raw") | None => webhooks(&mut section, urls)?,
        Some(_) => return Err(section.fault("format", "must be raw or slack")),
    };
    if drafts.is_empty() {
        section.warn("enabled", "there is no destination, so nothing is imported");
    } else if drafts.len() > 1 {
        section.warn(
            "webhook_urls",
            "each URL is its own subscription, so one's failure no longer repeats the others' deliveries",
        );
    }
    for draft in drafts {
        context.add(draft.map(|mut draft| {
            draft.spec["timeout"] = json!(timeout);
            draft.set_retry(retry.clone());
            if !is_enabled {
                draft.suspend(context, &section.path_of("enabled"));
            }
            draft
        }));
    }
    section.finish();
    Ok(())
}

/// Makes a WebhookSubscription for each URL. The outer error fails the import, and an inner one only that URL.
fn webhooks(section: &mut Section, urls: Vec<Text>) -> Result<Vec<Result<Draft>>> {
    for key in section.keys().iter().filter(|key| key.starts_with("slack_")) {
        section.note(key, "has no effect without format: slack");
    }
    let headers = draft::headers(section, "webhook_headers")?;
    let webhook = |url| {
        let mut draft = Draft::webhook(section, "deltaglider", Format::DeltaGlider, url)?;
        draft.sign_with(section.context, None);
        draft.add_headers(section.context, Format::DeltaGlider, &headers);
        Ok(draft)
    };
    Ok(urls.into_iter().map(webhook).collect())
}

/// Makes one SlackRoute if there is a bot token, and otherwise one for each incoming webhook URL.
fn slack(section: &mut Section, urls: Vec<Text>) -> Result<Vec<Result<Draft>>> {
    let (context, mut base) = (section.context, Draft::new(Kind::SlackRoute, &section.path, "deltaglider-slack"));
    section.note("webhook_headers", "a SlackRoute sends no headers of yours");
    base.spec["matches"] = matches(section)?.into();
    if let Some(username) = section.string("slack_username")? {
        base.spec["username"] = username.into();
    }
    if let Some(emoji) = section.string("slack_icon_emoji")? {
        base.spec["iconEmoji"] =
            format!(":{}:", emoji.trim_matches([':', ' ']).replace(char::is_whitespace, "_")).into();
    }
    let Some(token) = section.text("slack_bot_token")? else {
        for key in ["slack_channel", "slack_routes"] {
            section.note(key, "needs slack_bot_token: an incoming webhook posts in its own channel");
        }
        let route = |url| {
            let mut draft = base.clone();
            draft.set_url(context, url).map(|()| draft)
        };
        return Ok(urls.into_iter().map(route).collect());
    };
    urls.iter().for_each(|url| context.warn(&url.path, "is not used beside slack_bot_token"));
    base.spec["botTokenSecretRef"] = base.secret(context, "token", token);
    base.identity = Identity::Id("bot".to_owned());
    let routes = section.sections("slack_routes")?.into_iter().map(route).collect::<Result<Vec<_>>>()?;
    match (channel(section, "slack_channel")?, routes.is_empty()) {
        (None, true) => {
            return Err(section.fault("slack_channel", "is missing, and a bot token needs it or slack_routes"));
        }
        (None, false) => {}
        (Some(channel), is_alone) => {
            base.spec["channel"] = channel.into();
            if !is_alone {
                section.warn(
                    "slack_channel",
                    "gets the events that match no route, as DeltaGlider's docs say; its code drops them",
                );
            }
        }
    }
    if !routes.is_empty() {
        base.spec["routes"] = routes.into();
    }
    Ok(vec![Ok(base)])
}

/// Builds a SlackRoute's `matches` from the event kinds and the globs for object keys.
fn matches(section: &mut Section) -> Result<Vec<Value>> {
    let (key, was_given) = ("slack_notify_kinds", section.has("slack_notify_kinds"));
    let mut kinds = section.strings(key)?;
    if kinds.is_empty() {
        kinds.push(EVENT_KINDS[0].to_owned());
        if was_given {
            section.warn(key, "is empty, so the default, ObjectCreated, stands in");
        }
    } else if kinds.iter().any(|kind| !EVENT_KINDS.contains(&kind.as_str())) {
        section.warn(key, "has a kind that DeltaGlider does not send");
    }
    let excluded: Vec<String> =
        section.strings("slack_exclude_globs")?.into_iter().chain(INTERNAL_KEYS.map(str::to_owned)).collect();
    let entry =
        json!({"types": kinds.iter().map(|kind| escape_glob(kind)).collect::<Vec<_>>(), "excludeSubjects": excluded});
    Ok(entries_with(&entry, "subjects", &section.strings("slack_include_globs")?))
}

/// Converts one entry of `slack_routes` to an entry of a SlackRoute's `routes`.
fn route(mut entry: Section) -> Result<Value> {
    let mut route = json!({});
    if let Some(name) = entry.string("name")? {
        route["name"] = crate::text::cut(&name, 128).into();
    }
    let bucket =
        entry.string("bucket")?.map_or(json!({}), |bucket| json!({"data": {"bucket": [escape_glob(&bucket)]}}));
    let matches = entries_with(&bucket, "subjects", &entry.strings("prefix_globs")?);
    if matches != [json!({})] {
        route["matches"] = matches.into();
    }
    route["channel"] = channel(&mut entry, "channel")?
        .ok_or_else(|| entry.fault("channel", "is missing; in YAML, put quotes around a #name"))?
        .into();
    entry.finish();
    Ok(route)
}

fn channel(section: &mut Section, key: &str) -> Result<Option<String>> {
    let Some(channel) = section.string(key)?.map(|channel| channel.trim().to_owned()) else { return Ok(None) };
    let name = channel.strip_prefix('#').unwrap_or(&channel);
    if name.is_empty() || name.contains(|c: char| "#@<>,".contains(c) || c.is_whitespace() || c.is_control()) {
        return Err(section.fault(key, "must be one channel's name or id"));
    }
    Ok(Some(channel))
}
