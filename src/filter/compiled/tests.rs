//! Which events a filter takes.

use super::*;

fn select(matches: &str) -> Selection {
    let matches = serde_saphyr::from_str(matches).unwrap();
    Selection { namespaces: vec!["shop".into()], matches, ..Selection::default() }
}

fn judge(matches: &str, event: &Event) -> Result<bool, String> {
    let filter = Filter::compile(&select(matches));
    let choice = filter.choose(event, &Answers::in_process(filter.tasks(event)));
    choice.error.map_or(Ok(!choice.lanes.is_empty()), Err)
}

#[test]
fn only_a_few_simple_globs_are_matched_outside_the_sandbox() {
    let many = format!("[{}]", vec!["{subjects: ['*a*', '*b*']}"; 17].join(","));
    for (matches, programs) in [
        ("[{types: [a, a.*, '*.b'], subjects: ['*x*']}]", 0),
        ("[{types: ['a?']}, {excludeSubjects: ['*a*b*']}, {cel: 'true'}, {data: {a: [b]}}, {}]", 4),
        (&many, 17),
    ] {
        assert_eq!(Filter::compile(&select(matches)).programs().count(), programs, "{matches}");
    }
}

#[test]
fn globs_in_the_sandbox_decide_as_simple_ones_do() {
    let (event, own) = (Event::sample("a.b", "{}").about("x"), Event::sample("outboxd.test", "{}"));
    for (matches, event, expected) in [
        ("[{types: ['a.{b,c}'], excludeSubjects: ['x?']}]", &event, true),
        ("[{types: ['a.{c,d}']}]", &event, false),
        ("[{types: ['*', 'outboxd.{a,b}']}]", &own, false),
        ("[{types: ['outboxd.{a,test}']}]", &own, true),
    ] {
        assert_eq!(judge(matches, event), Ok(expected), "{matches}");
    }
}

#[test]
fn any_entry_and_all_of_its_fields_must_match() {
    let event = Event::sample("order.created", "{}").about("orders/7");
    for (matches, expected) in [
        ("null", true),
        ("[{types: [user.*]}, {types: [x, order.*]}]", true),
        ("[{types: [order.*], sources: [/crm]}]", false),
        ("[{subjects: [orders/*], excludeSubjects: ['*/7']}]", false),
        ("[{cel: \"event.subject == 'orders/7' && event.outboxnamespace == 'shop'\"}]", true),
    ] {
        assert_eq!(judge(matches, &event), Ok(expected), "{matches}");
    }
    assert_eq!(judge("null", &Event { namespace: "other".into(), ..event }), Ok(false));
}

#[test]
fn an_absent_subject_matches_no_glob() {
    let event = Event::sample("a", "{}");
    assert_eq!(judge("[{subjects: ['*']}]", &event), Ok(false));
    assert_eq!(judge("[{excludeSubjects: ['*']}]", &event), Ok(true));
}

#[test]
fn data_paths_match_scalars_as_written() {
    let data = r#" {"a": {"b": "x\u00e9"}, "n": 1.50, "big": 123456789012345678901234567890, "ok": true,
            "tags": ["p", ["q"]], "items": [{"sku": 1}, {"sku": 2}], "none": null, "odd": "\ud800"}"#;
    let event = Event::sample("a", data);
    for (paths, expected) in [
        ("{a.b: [xé], n: ['1.50'], big: ['*7890'], ok: ['true']}", true),
        ("{tags: [q], items.sku: ['2']}", true),
        ("{a.b: [xé], n: ['1.5']}", false),
        ("{none: ['*']}", false),
        ("{a: ['*']}", false),
        ("{a.b.c: ['*']}", false),
        ("{missing: ['*']}", false),
    ] {
        assert_eq!(judge(&format!("[{{data: {paths}}}]"), &event), Ok(expected), "{paths}");
    }
}

#[test]
fn own_events_must_be_asked_for_by_name() {
    let event = Event::sample("outboxd.delivery.failed", "{}");
    for (matches, expected) in
        [("null", false), ("[{}]", false), ("[{types: ['*', 'out*']}]", false), ("[{types: [outboxd.*]}]", true)]
    {
        assert_eq!(judge(matches, &event), Ok(expected), "{matches}");
    }
}

#[test]
fn an_error_counts_only_when_no_entry_matches() {
    let event = Event::sample("a", "{}");
    assert!(judge("[{cel: data.x > 1}]", &event).is_err());
    assert_eq!(judge("[{cel: data.x > 1}, {types: [a]}]", &event), Ok(true));
}

fn chosen(spec: &str, type_: &str) -> String {
    let spec = crate::resources::Kind::SlackRoute.decode(&serde_saphyr::from_str(spec).unwrap()).unwrap();
    let (filter, event) = (Filter::compile(&Selection::of(&spec, vec!["shop".into()])), Event::sample(type_, "{}"));
    filter.choose(&event, &Answers::in_process(filter.tasks(&event))).lanes.join(" ")
}

#[test]
fn an_event_takes_every_matching_route_once_per_channel_or_else_the_fallback() {
    let spec = "{channel: rest, matches: [{types: [a*, b]}], routes: [{channel: x, matches: [{types: [a*]}]},
            {channel: '#X', matches: [{types: [aa]}]}, {channel: why, matches: [{types: [aa, c]}]}, {channel: z, matches: [{cel: data.no}]}]}";
    assert_eq!(["a", "aa", "b", "c"].map(|type_| chosen(spec, type_)), ["#x", "#x #why", "#rest", ""]);
}

#[test]
fn an_own_event_reaches_a_channel_if_the_prefilter_or_the_route_names_it() {
    let routes = "channel: rest, routes: [{channel: all}, {channel: ops, matches: [{types: [outboxd.delivery.*]}]}]";
    assert_eq!(chosen(&format!("{{{routes}}}"), "outboxd.delivery.failed"), "#ops");
    assert_eq!(chosen(&format!("{{{routes}}}"), "outboxd.circuit.opened"), "");
    assert_eq!(chosen(&format!("{{matches: [{{types: [outboxd.*]}}], {routes}}}"), "outboxd.circuit.opened"), "#all");
}

#[test]
fn a_problem_names_its_field() {
    assert!(
        select("[{}, {subjects: ['[']}]").check_globs().unwrap_err().message.starts_with("spec.matches[1].subjects: ")
    );
}
