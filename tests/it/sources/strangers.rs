//! What someone without the secret can learn, and can cause.

use futures::{StreamExt, stream};
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::*;

#[tokio::test]
async fn a_wrong_signature_looks_like_a_source_that_does_not_exist_and_no_api_route_answers() {
    let world = inbound().await;
    world.github().await;
    world.source("paused", json!({"provider": "GitHub", "suspend": true})).await;
    let urls = ["github", "paused", "nope", "%00", "%ff"].map(|name| world.url(name));
    for body in ["{}".to_owned(), "x".repeat(2 << 20), "x".repeat(5 << 20)] {
        let mut answers = Vec::new();
        for url in urls.iter().chain([&world.public.source_url("nowhere", "github")]) {
            let mut response = world.public.post_as_github(url, "a guess", ("1", "push"), &body).send().await.unwrap();
            response.headers_mut().remove("date");
            answers.push((response.status().as_u16(), response.headers().clone(), response.text().await.unwrap()));
        }
        answers.dedup();
        assert_eq!(answers.len(), 1, "{answers:?}");
        assert_eq!(answers[0].0, if body.len() > 4 << 20 { 413 } else { 401 });
    }

    let document = crate::api::ok(world.admin.get("/v1/openapi.json")).await;
    // The customers' API has routes of its own at these paths.
    let for_customers = ["/v1", "/v1/openapi.json", "/v1/stream"];
    let api_paths =
        document["paths"].as_object().unwrap().iter().filter(|(path, _)| !for_customers.contains(&path.as_str()));
    for (path, methods) in api_paths {
        let url = format!("{}{}", world.public.url, path.replace("{namespace}", &world.namespace));
        for method in methods.as_object().unwrap().keys().filter(|key| *key != "parameters") {
            let request = world.public.http.request(method.to_uppercase().parse().unwrap(), &url);
            assert_eq!(status(request.bearer_auth(&world.admin.token)).await, 404, "{method} {path}");
        }
    }
    for path in ["/", "/console/main.js", "/metrics"] {
        assert_eq!(status(world.public.http.get(format!("{}{path}", world.public.url))).await, 404, "{path}");
    }
    assert_eq!(
        status(world.admin.api.http.post(format!("{}/in/{}/github", world.admin.api.url, world.namespace))).await,
        404
    );
}

#[tokio::test]
async fn a_flood_writes_almost_nothing_and_keeps_no_sender_out() {
    const FLOOD: usize = 2000;
    let world = inbound().await;
    let source = world.github().await;
    let memory = world.dispatcher.watch_family_memory();
    world
        .sql(
            "CREATE TABLE writes (); CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS
                   'BEGIN INSERT INTO public.writes DEFAULT VALUES; RETURN NULL; END';
               CREATE TRIGGER note AFTER UPDATE ON outbox.sources FOR EACH ROW EXECUTE FUNCTION note()",
        )
        .await;

    // Together these would hold 390 MiB, and none is ever finished.
    let (mut stalled, part) = (Vec::new(), vec![b'x'; (4 << 20) - (100 << 10)]);
    for _ in 0..100 {
        let mut socket = TcpStream::connect(("127.0.0.1", world.public.port)).await.unwrap();
        let head =
            format!("POST /in/{}/github HTTP/1.1\r\nhost: a\r\ncontent-length: {}\r\n\r\n", world.namespace, 4 << 20);
        socket.write_all(head.as_bytes()).await.unwrap();
        socket.write_all(&part).await.unwrap();
        stalled.push(socket);
    }
    let guesses =
        stream::iter(0..FLOOD).map(|n| status(world.push("a guess", &n.to_string(), "{}"))).buffer_unordered(200);
    let large = format!("\"{}\"", "x".repeat(900 << 10));
    let sender = async { [status(world.push(SECRET, "a", "{}")).await, status(world.push(SECRET, "b", &large)).await] };
    let (guesses, sender) = tokio::join!(guesses.collect::<Vec<_>>(), sender);
    assert_eq!((guesses, sender), (vec![401; FLOOD], [200; 2]));

    // The stalled uploads are refused too, each at its own time, so only the guesses have a fixed count.
    source.shows(json!({"accepted": 2})).await;
    let counted = "SELECT coalesce(sum(count), 0)::bigint FROM outbox.source_refusals WHERE cause = 'WrongSecret'";
    world.counts(counted, FLOOD as i64).await;
    assert!(world.count("SELECT count(*) FROM writes").await < 50);
    let raised = "SELECT count(*) FROM outbox.events WHERE type = 'outboxd.source.refused'";
    assert!((1..=2).contains(&world.count(raised).await), "one event for each cause");
    assert!(memory.peak_mib() < 300, "{} MiB", memory.peak_mib());
}
