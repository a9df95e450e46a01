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

/// Whether the error is about this message alone, so that the channel's other messages need not wait for it.
fn is_about_the_message(word: &str) -> bool {
    const STARTS: [&str; 5] =
        ["invalid_blocks", "invalid_attachments", "invalid_metadata", "metadata_", "attachment_payload_"];
    matches!(
        word,
        "msg_blocks_too_long"
            | "msg_too_long"
            | "no_text"
            | "invalid_arguments"
            | "invalid_payload"
            | "too_many_attachments"
            | "too_many_contact_cards"
    ) || STARTS.iter().any(|start| word.starts_with(start))
        || (word.starts_with("slack_connect_") && word.ends_with("_blocked"))
}

fn is_about_the_thread(word: &str) -> bool {
    matches!(
        word,
        "thread_not_found"
            | "invalid_thread_ts"
            | "cannot_reply_to_message"
            | "restricted_action_thread_locked"
            | "restricted_action_non_threadable_channel"
    )
}

fn is_rate_limit(word: &str) -> bool {
    matches!(word, "ratelimited" | "rate_limited")
}

/// Classifies a reply. Slack's Web API (`is_bot`) answers with JSON, and its incoming webhooks with a word. Other services
/// that take the same messages answer in their own ways, so from a webhook any 2xx is a success unless it says otherwise.
pub fn read(reply: &Reply, is_bot: bool, channel: &str, retry: &Retry) -> Answer {
    let (body, status) = (String::from_utf8_lossy(&reply.body), reply.status.as_u16());
    let json: Value = serde_json::from_str(&body).unwrap_or_default();
    // Only text that looks like a Slack error code is quoted. Anything else may be a gateway's error page, which must
    // not end up in the resource's status.
    let is_error_code = |word: &&str| {
        (1..=64).contains(&word.len()) && word.bytes().all(|byte| byte.is_ascii_lowercase() || byte == b'_')
    };
    let word = json["error"].as_str().or((!is_bot).then(|| body.trim())).filter(is_error_code);
    let is_known = |word| advice(word).is_some() || is_about_the_message(word) || is_rate_limit(word);
    let says_it_failed = json["ok"] == false || json["success"] == false || word.is_some_and(is_known);
    let is_posted = match is_bot {
        // A successful reply echoes the message, so it can be longer than the part that is read. It must still count as a
        // success, or a retry would post the message twice.
        true => json["ok"] == true || (!reply.is_whole && body.starts_with(r#"{"ok":true"#)),
        false => reply.status.is_success() && !says_it_failed,
    };
    if is_posted {
        let text = |name: &str| {
            json[name].as_str().filter(|text| text.bytes().all(|byte| byte.is_ascii_graphic())).map(str::to_owned)
        };
        return Answer::Posted(text("channel").zip(text("ts")).filter(|_| is_bot));
    }
    let described = match word {
        Some(word) => format!("Slack answered {word}"),
        None if says_it_failed => format!("HTTP {status}, with a reply that says the message was not posted"),
        None => format!("HTTP {status}, which is not an answer of Slack's"),
    };
    let retry_verdict = |unhealthy| Verdict::Retry { unhealthy, after: reply.retry_after };
    match word {
        _ if status == 429 || word.is_some_and(is_rate_limit) => Answer::Other(
            Verdict::Throttled(reply.retry_after.unwrap_or(Duration::from_secs(5))),
            "Slack's rate limit was reached".to_owned(),
        ),
        Some(word) if is_about_the_message(word) => Answer::Unacceptable(described),
        Some(word) if is_about_the_thread(word) => Answer::ThreadIsGone,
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
    fn only_ok_is_success_for_a_bot() {
        assert_eq!(
            answer(true, 200, r#"{"ok": true, "channel": "C1", "ts": "1.20"}"#),
            Answer::Posted(Some(("C1".into(), "1.20".into())))
        );
        assert!(is_retried(answer(true, 200, "ok"), "HTTP 200"));
    }

    #[test]
    fn a_webhook_has_posted_unless_it_says_that_it_has_not() {
        for body in ["ok\n", "", "1", "OK", "success", r#"{"ok":true}"#, r#"{"success":true}"#, r#"{"id":7}"#, "<html>"]
        {
            assert_eq!(answer(false, 200, body), Answer::Posted(None), "{body}");
        }
        assert_eq!(answer(false, 204, ""), Answer::Posted(None));
        assert!(is_retried(answer(false, 200, r#"{"success":false}"#), "was not posted"));
        assert!(is_retried(answer(false, 200, "channel_not_found"), "check the name"));
        assert!(is_retried(answer(false, 302, ""), "HTTP 302"));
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
