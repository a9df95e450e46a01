//! Generated programs and events, in the operator, the dispatcher and the API. `make fuzz` runs this for longer.

use std::time::{Duration, Instant};

use harness::hostile::{self, generator::Generator};
use serde_json::json;

use super::Neighbours;
use crate::{api::*, world::*};

const QUICK_ROUNDS: u64 = 5;

#[tokio::test]
async fn generated_programs_and_events_harm_nobody() {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect("a whole number"));
    let (pair, mut generator) = (Neighbours::new().await, Generator::new(setting("FUZZ_SEED").unwrap_or(1)));
    let until = setting("FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let (mut round, mut stopped) = (0, 0);
    while until.map_or(round < QUICK_ROUNDS, |until| Instant::now() < until) {
        round += 1;
        let (data, subject) = (generator.data(), generator.subject());
        let specs = [
            hostile::template(&generator.template()),
            json!({"matches": [{"cel": generator.cel()}]}),
            json!({"matches": [{"subjects": generator.globs()}]}),
        ];
        for (index, spec) in specs.into_iter().enumerate() {
            let spec = to(&pair.receiver, spec);
            let manifest = json!({"kind": "WebhookSubscription", "spec": spec});
            let body = format!(
                r#"{{"manifest": {manifest}, "event": {{"type": "t", "subject": "{subject}", "data": {data}}}}}"#
            );
            let (status, preview) = answer(pair.admin.post("/preview").body(body)).await;
            assert!([200, 422].contains(&status), "round {round}: {status} {preview} for {spec}");
            stopped +=
                usize::from(["too much", "too deeply", "crashed"].iter().any(|it| preview.to_string().contains(it)));
            if preview.to_string().contains("crashed") {
                println!("a crash: {spec} on {:.80}", data);
            }
            // The API server may refuse a spec for its length.
            if pair.webhook(&format!("hook{index}")).try_apply(spec).await.is_ok() {
                pair.webhook(&format!("hook{index}")).shows(json!({"Ready": {"type": "Ready"}})).await;
            }
        }
        let event_type = pair.resource("EventType", "typed");
        event_type.apply(json!({"type": "typed", "schema": generator.schema()})).await;
        event_type.shows(json!({"Ready": {"type": "Ready"}})).await;
        for type_ in ["t", "typed"] {
            let publish = pair.admin.post(&format!("/events?type={type_}&subject={subject}"));
            let (status, body) = answer(publish.header("content-type", "application/json").body(data.clone())).await;
            assert!([202, 422].contains(&status) || body.to_string().contains("resting"), "round {round}: {body}");
        }
        pair.neighbour_gets(1, "'1'").await;
    }
    let peaks = [&pair.dispatcher_memory, &pair.operator_memory].map(|watch| watch.peak_mib());
    println!("{round} rounds; {stopped} previews were stopped at a limit; peaks of {peaks:?} MiB");
    assert!(stopped > 0, "nothing was hostile enough to reach a limit");
    pair.assert_unharmed().await;
}
