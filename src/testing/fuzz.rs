//! Fuzzes our own parsers with mutations of valid input. `make test` tries a few hundred inputs, and `make fuzz` runs
//! for a set time.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    time::{Duration, Instant, SystemTime},
};

use http::{HeaderMap, HeaderValue};
use outboxd::{Scheme, Signer};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use serde_json::Value;

use crate::{
    event::json,
    import::{self, System},
    ingest::cloudevents,
    resources::Span,
    text::yaml::to_yaml,
};

const QUICK_RUNS: u64 = 300;
/// The replacements for a value. They are mostly edge cases of numbers and text, which are the likeliest to find bugs.
const VALUES: [&str; 24] = [
    "null",
    "true",
    "0",
    "-1",
    "0.5",
    "1e999",
    "2147483648",
    "9223372036854775807",
    "-9223372036854775808",
    "18446744073709551616",
    "[]",
    "{}",
    "[[]]",
    "[null]",
    "\"\"",
    "\"*\"",
    "\"é😀\"",
    r#""\u0000""#,
    r#""\ud800""#,
    "\"%\"",
    "\"${\"",
    "\"{{\"",
    "\"99999h\"",
    "\"9999-12-31T23:59:59Z\"",
];
const MARKS: [&str; 12] = ["\n", "\r\n", " ", ",", ": ", "=", "\u{feff}", "&a ", "*a", "${X}", "\n---\n", "é"];

fn mutate(input: &mut Vec<u8>, random: &mut StdRng) {
    let at = random.random_range(0..=input.len());
    let end = (at + random.random_range(0..24)).min(input.len());
    let after = |from: usize, marks: &[u8]| {
        input[from..].iter().position(|it| marks.contains(it)).map_or(input.len(), |it| from + it)
    };
    let (place, text): (_, Vec<u8>) = match random.random_range(0..8) {
        0 => (at..end, Vec::new()),
        1 => (at..(at + 1).min(end), vec![random.random()]),
        2 => (at..at, input[at..end].repeat(random.random_range(1..40))),
        3 => (at..at, MARKS.choose(random).unwrap().bytes().collect()),
        4 => (at..end, VALUES.choose(random).unwrap().trim_matches('"').into()),
        // Replace the value after a colon. The rest stays well formed, so the input gets past the syntax check.
        _ => {
            let start = (after(at, b":") + 1).min(input.len());
            (start..after(start, b",}\n"), format!(" {}", VALUES.choose(random).unwrap()).into())
        }
    };
    input.splice(place, text);
}

/// Calls `check` with the index of a seed and a mutation of that seed. `check` returns whether the input was accepted,
/// and panics if it was handled wrongly.
fn fuzz(seeds: &[impl AsRef<[u8]>], check: impl Fn(usize, &[u8]) -> bool) {
    let setting = |name| std::env::var(name).ok().map(|value| value.parse::<u64>().expect("a whole number"));
    let until = setting("FUZZ_SECONDS").map(|seconds| Instant::now() + Duration::from_secs(seconds));
    let mut random = StdRng::seed_from_u64(setting("FUZZ_SEED").unwrap_or(1));
    for (place, seed) in seeds.iter().enumerate() {
        assert!(check(place, seed.as_ref()), "seed {place} is refused");
    }
    let (mut runs, mut accepted) = (0, 0);
    while until.map_or(runs < QUICK_RUNS, |until| Instant::now() < until) {
        let place = random.random_range(0..seeds.len());
        let mut input = seeds[place].as_ref().to_vec();
        (0..random.random_range(1..4)).for_each(|_| mutate(&mut input, &mut random));
        let verdict = catch_unwind(AssertUnwindSafe(|| check(place, &input)));
        accepted += u64::from(verdict.unwrap_or_else(|_| panic!("from seed {place}: {}", input.escape_ascii())));
        runs += 1;
    }
    println!("{runs} inputs, of which {accepted} were accepted");
}

#[test]
fn a_duration_that_is_read_can_be_written_and_read_again() {
    fuzz(&["500ms", "1h30m", "3650d", "1d2h3m4s5ms"], |_, input| {
        let span = String::from_utf8_lossy(input).parse::<Span>();
        span.inspect(|span| assert_eq!(span.to_string().parse(), Ok(*span))).is_ok()
    });
}

#[test]
fn an_event_that_is_taken_in_goes_out_as_json_with_no_nul_in_its_attributes() {
    let cloud_event = r#"{"specversion": "1.0", "id": "1", "source": "/s", "type": "t", "time": "2030-01-31T12:00:00Z", "x": 1, "data": {"a": 1}}"#;
    let batch = format!(
        r#"[{cloud_event}, {{"specversion": "1.0", "id": "2", "source": "/s", "type": "t", "data_base64": "AQI="}}]"#
    );
    let seeds = [
        cloud_event,
        &batch,
        r#"{"id": "e1", "event": "data.created", "createdAt": "2030-01-31T12:00:00Z", "project": "blog", "data": [1]}"#,
        r#"{"schema": "deltaglider.event.v1", "event": {"id": 7, "kind": "ObjectCreated", "bucket": "b", "key": "k", "source": "s3_api", "occurred_at": 1777900000, "payload": {"content_length": 12}}}"#,
        r#"{"Records": [{"eventName": "ObjectCreated:Put", "eventTime": "2030-01-31T12:00:00.000Z", "s3": {"bucket": {"name": "b"}, "object": {"key": "a+%C3%A9", "size": 5, "sequencer": "0A", "versionId": "v"}}}]}"#,
    ];
    fuzz(&seeds, |place, input| {
        let content_type = ["application/cloudevents+json", "application/cloudevents-batch+json"]
            .get(place)
            .unwrap_or(&"application/json");
        let headers = HeaderMap::from_iter([(http::header::CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        let Ok(taken) =
            crate::ingest::request::read("shop", &headers, cloudevents::Plain::default(), input.to_vec().into())
        else {
            return false;
        };
        for event in taken.events {
            serde_json::from_slice::<serde::de::IgnoredAny>(&json::structured(&event)).unwrap();
            // PostgreSQL would refuse a NUL, which would also fail the other requests that share the commit.
            assert!(!event.attribute_map().values().filter_map(Value::as_str).any(|text| text.contains('\0')));
        }
        true
    });
}

#[test]
fn what_is_imported_can_be_written_and_read_again() {
    let seeds = [
        (System::Deltaglider, include_str!("../../examples/import/deltaglider.yaml")),
        (System::Deltaglider, include_str!("../../examples/import/deltaglider-webhooks.yaml")),
        (System::S3Orchestrator, include_str!("../../examples/import/s3-orchestrator.yaml")),
        (System::Sloppy, include_str!("../../examples/import/sloppy.json")),
        (System::Zero, include_str!("../../examples/import/zero.json")),
        (System::Docstore, include_str!("../../examples/import/docstore.json")),
    ];
    fuzz(&seeds.map(|(_, text)| text), |place, input| {
        let Ok(imported) = import::import(seeds[place].0, &String::from_utf8_lossy(input), import::Options::default())
        else {
            return false;
        };
        for manifest in imported.manifests {
            assert_eq!(serde_saphyr::from_str::<Value>(&to_yaml(&manifest)).unwrap(), manifest);
        }
        true
    });
}

#[test]
fn no_headers_make_a_signature_fit_another_body() {
    let custom = Scheme::custom("x-signature".parse().unwrap(), HeaderValue::from_static("v1="))
        .base64()
        .timestamp("x-time".parse().unwrap());
    let schemes = [
        Scheme::standard_webhooks(),
        Scheme::s3_orchestrator(),
        Scheme::sloppy(),
        Scheme::zero(),
        Scheme::docstore(),
        custom,
    ];
    let signers = schemes.map(|scheme| Signer::new(scheme, ["whsec_c2VjcmV0", "whsec_b3RoZXI="]).unwrap());
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
    let seeds = signers.each_ref().map(|signer| {
        let headers = signer.sign("msg_1", now, b"body").unwrap();
        headers.iter().map(|(name, value)| format!("{name}: {}\n", value.to_str().unwrap())).collect::<String>()
    });
    fuzz(&seeds, |place, input| {
        let header = |line: &[u8]| {
            let (name, value) = line.split_at(line.iter().position(|byte| *byte == b':')?);
            Some((name.try_into().ok()?, value[1..].trim_ascii().try_into().ok()?))
        };
        let headers: HeaderMap = input.split(|byte| *byte == b'\n').filter_map(header).collect::<HeaderMap>();
        assert!(signers[place].verify(&headers, b"other", now).is_err());
        signers[place].verify(&headers, b"body", now).is_ok()
    });
}
