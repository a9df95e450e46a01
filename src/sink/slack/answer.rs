//! Interprets Slack's replies. The result depends mainly on the error code in the body, because Slack reports most
//! failures with HTTP 200.

use std::time::Duration;

use serde_json::Value;

use crate::{policy::retry::Verdict, resources::Retry, sink::http::endpoint::Reply};

#[derive(Debug, PartialEq)]
pub enum Answer {
    /// The message was posted. With a bot token, Slack also returns the channel's id and the message's `ts`.
    Posted(Option<(String, String)>),
    /// Slack rejected the message's content, so sending the same message again cannot succeed.
    Unacceptable(String),
    /// The thread that the message replies to no longer exists, or does not accept replies.
    ThreadIsGone,
    /// Any other failure, with its error message.
    Other(Verdict, String),
}

/// Returns what a person can do to fix one of Slack's error codes. The caller replaces `CHANNEL` with the channel.
fn advice(word: &str) -> Option<&'static str> {
    Some(match word {
        "channel_not_found" => "check the name and invite the app to CHANNEL; a private channel needs its id",
        "not_in_channel" => "invite the app to CHANNEL",
        "is_archived" | "channel_is_archived" => "unarchive the channel, or name another",
        "invalid_auth" | "not_authed" | "token_revoked" | "token_expired" | "account_inactive" => {
            "put a valid bot token in the Secret"
        }
        "missing_scope" => {
            "give the app the scope chat:write (and chat:write.customize for username or iconEmoji), and reinstall it"
        }
        "no_service" | "no_active_hooks" | "invalid_token" | "no_team" | "team_disabled" => {
            "make a new incoming webhook, and put its URL in the Secret"
        }
        _ if word == "action_prohibited" || word.starts_with("restricted_action") => {
            "ask a Slack admin to let the app post there"
        }
        _ => return None,
    })
}

/// Classifies a reply. Slack's Web API (`is_bot`) answers with JSON, and an incoming webhook with plain text.
pub fn read(reply: &Reply, is_bot: bool, channel: &str, retry: &Retry) -> Answer {
    let (body, status) = (String::from_utf8_lossy(&reply.body), reply.status.as_u16());
    let json: Value = if is_bot { serde_json::from_str(&body).unwrap_or_default() } else { Value::Null };
    // A successful reply echoes the message, so it can be longer than the part that is read. It must still count as a
    // success, or a retry would post the message twice.
    let is_truncated_success = !reply.is_whole && body.starts_with(r#"{"ok":true"#);
    if json["ok"] == true || is_truncated_success || (!is_bot && body.trim() == "ok" && reply.status.is_success()) {
        let text = |name: &str| {
            json[name].as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic())).map(str::to_owned)
        };
        return Answer::Posted(text("channel").zip(text("ts")));
    }
    // Only text that looks like a Slack error code is quoted. Anything else may be a gateway's error page, which must
    // not end up in the resource's status.
    let is_error_code = |word: &&str| {
        (1..=64).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    let word = if is_bot { json["error"].as_str() } else { Some(body.trim()) }.filter(is_error_code);
    let described = word.map_or_else(
        || format!("HTTP {status}, which is not an answer of Slack's"),
        |word| format!("Slack answered {word}"),
    );
    let retry_verdict = |unhealthy| Verdict::Retry { unhealthy, after: reply.retry_after };
    match word {
        _ if status == 429 || matches!(word, Some("ratelimited" | "rate_limited")) => Answer::Other(
            Verdict::Throttled(reply.retry_after.unwrap_or(Duration::from_secs(5))),
            "Slack's rate limit was reached".to_owned(),
        ),
        Some(
            "invalid_blocks"
            | "invalid_blocks_format"
            | "msg_blocks_too_long"
            | "msg_too_long"
            | "no_text"
            | "invalid_arguments"
            | "invalid_payload",
        ) => Answer::Unacceptable(described),
        Some("thread_not_found" | "cannot_reply_to_message") => Answer::ThreadIsGone,
        Some(word) => match advice(word) {
            Some(advice) => {
                Answer::Other(retry_verdict(true), format!("{described}; {}", advice.replace("CHANNEL", channel)))
            }
            None => Answer::Other(retry_verdict(status >= 500), described),
        },
        None => match Verdict::of_status(status, reply.retry_after, retry) {
            Verdict::Delivered | Verdict::Gone => Answer::Other(retry_verdict(true), described),
            verdict => Answer::Other(verdict, described),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn answer(is_bot: bool, status: u16, body: &str) -> Answer {
        let reply = Reply { status: status.try_into().unwrap(), retry_after: None, body: body.into(), is_whole: true };
        read(&reply, is_bot, "#ops", &Retry::default())
    }

    fn is_retried(answer: Answer, hint: &str) -> bool {
        matches!(answer, Answer::Other(Verdict::Retry { .. }, message) if message.contains(hint))
    }

    #[test]
    fn only_ok_is_success() {
        assert_eq!(
            answer(true, 200, r#"{"ok": true, "channel": "C1", "ts": "1.20"}"#),
            Answer::Posted(Some(("C1".into(), "1.20".into())))
        );
        assert_eq!(answer(false, 200, "ok\n"), Answer::Posted(None));
        assert!(
            is_retried(answer(true, 200, "ok"), "HTTP 200") && is_retried(answer(false, 200, "<html>"), "HTTP 200")
        );
    }

    #[test]
    fn the_word_decides_and_not_the_status() {
        assert!(is_retried(answer(true, 200, r#"{"ok": false, "error": "not_in_channel"}"#), "invite the app to #ops"));
        assert!(is_retried(answer(true, 200, r#"{"ok": false, "error": "something_new"}"#), "something_new"));
        assert!(is_retried(answer(false, 410, "channel_is_archived"), "unarchive"));
        assert!(matches!(answer(false, 400, "invalid_payload"), Answer::Unacceptable(_)));
        assert!(matches!(
            answer(true, 200, r#"{"ok": false, "error": "ratelimited"}"#),
            Answer::Other(Verdict::Throttled(_), _)
        ));
    }
}
