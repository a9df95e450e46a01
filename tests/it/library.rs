//! The crate as an application uses it, and `outboxd sign` and `verify`.

use std::{
    process::Command,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use harness::Scratch;
use outboxd::{Event, Scheme, Signer};
use serde_json::json;

use crate::{OUTBOXD, world::*};

#[tokio::test]
async fn what_is_published_in_a_transaction_arrives_and_verifies() {
    let world = world().await;
    let hook = world.hook_with(json!({})).await;
    let event = Event::new(&world.namespace, "order.created", r#"{"z": 1.50}"#);
    outboxd::publish(&mut world.database.begin().await.unwrap(), event).await.unwrap();

    let mut transaction = world.database.begin().await.unwrap();
    let time = UNIX_EPOCH + Duration::from_millis(1_777_900_000_250);
    let event = event.id("e1").subject("orders/7").source("/till").extensions(r#"{"region": "eu"}"#);
    assert_eq!(outboxd::publish(&mut transaction, event.occurred_at(time).deliver_after(time)).await.unwrap(), "e1");
    transaction.commit().await.unwrap();
    hook.drained().await;

    let [request] = &world.receiver.requests()[..] else { panic!("only the committed event arrives") };
    let attributes = ["id", "subject", "source", "region", "time"].map(|name| request.json()[name].take());
    assert_eq!(attributes, ["e1", "orders/7", "/till", "eu", "2026-05-04T13:06:40.25Z"]);
    let secrets = ["whsec_b2xk".to_owned(), world.secret_value("hook-signing", "secret").await];
    let signer = Signer::new(Scheme::standard_webhooks(), secrets).unwrap();
    signer.verify(&request.headers, &request.body, SystemTime::now()).unwrap();
}

#[test]
fn a_shell_signs_and_verifies_each_scheme_and_learns_why_one_does_not_match() {
    let scratch = Scratch::create();
    scratch.write("body", r#"{"orderId":"o_1"}"#);
    scratch.write("pretty", "{\n  \"orderId\": \"o_1\"\n}");
    let run = |line: &str, code| {
        let mut command = Command::new(OUTBOXD);
        let output = command.args(line.split(' ')).env_clear().current_dir(scratch.path("")).output().unwrap();
        let printed = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(code), "{line}: {printed}");
        printed
    };
    for scheme in ["standard-webhooks", "s3-orchestrator", "sloppy", "zero", "docstore"] {
        scratch.write("headers", run(&format!("sign body --scheme {scheme} --secret c2VjcmV0"), 0));
        run("verify body --headers headers --secret b2xk --secret c2VjcmV0", 0);
        assert!(run("verify body --headers headers --secret b2xk", 3).contains("the secret is another"));
        assert!(run("verify pretty --headers headers --secret c2VjcmV0", 3).contains("reformatted"));
    }
    let old = run("sign body --scheme sloppy --secret test-secret --timestamp 1777900000", 0);
    assert!(old.contains("v1=9476e3d26e984819472bb5aebabfd99b123fb9035f7860b82af59bc644493098"));
    scratch.write("headers", old);
    assert!(run("verify body --headers headers --secret test-secret", 3).contains("--tolerance"));
}
