//! Replies that are untidy, or are not the HTTP that was expected.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering},
};

use harness::Receiver;
use serde_json::json;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use super::Openssl;
use crate::world::*;

/// Answers each request with these bytes, and closes. It does not read a body that is larger than `most_bytes`, and
/// answers that with 413. Returns its URL and the number of requests that it has read.
async fn answering(reply: String, most_bytes: usize) -> (String, Arc<AtomicUsize>) {
    let (listener, requests) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::<AtomicUsize>::default());
    let (url, counted) = (format!("http://{}", listener.local_addr().unwrap()), requests.clone());
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let (mut stream, mut head) = (BufReader::new(stream), String::new());
            while stream.read_line(&mut head).await.is_ok_and(|length| length > 2) {}
            let length = head.lines().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            if length > Some(most_bytes) {
                stream.write_all(b"HTTP/1.1 413 Too Large\r\ncontent-length: 0\r\n\r\n").await.ok();
            } else if stream.read_exact(&mut vec![0; length.unwrap_or(1)]).await.is_ok() {
                counted.fetch_add(1, Ordering::SeqCst);
                stream.write_all(reply.as_bytes()).await.ok();
            }
        }
    });
    (url, requests)
}

#[tokio::test]
async fn a_request_that_was_taken_is_not_sent_again_however_untidy_the_reply() {
    let world = world().await;
    let ok = |rest: &str| format!("HTTP/1.1 200 OK\r\n{rest}");
    let many = |count| ok(&format!("{}\r\n", "x-a: b\r\n".repeat(count)));
    let replies = [
        ok("x-folded: a\r\n b\r\n\r\n"),
        ok("X-Powered-By : x\r\n\r\n"),
        many(120),
        many(5000),
        ok(&format!("x-long: {}\r\n\r\n", "a".repeat(500_000))),
        ok("no colon\r\nbad name: \x00\r\n\r\n"),
        ok("content-length: 2\r\ncontent-length: 3\r\n\r\nok"),
        ok("content-length: lots\r\n\r\n"),
        ok("content-length: 100\r\n\r\nshort"),
        ok("transfer-encoding: chunked\r\n\r\nnot a chunk"),
        ok("x-cut-off: a"),
        "HTTP/1.0 200\n\n".to_owned(),
        "HTTP/1.0 200 OK\r\ntransfer-encoding: chunked\r\n\r\n0\r\n\r\n".to_owned(),
        "HTTP/2 202\r\n\r\n".to_owned(),
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1  204  No Content\r\ncontent-length: 2\r\n\r\nok".to_owned(),
    ];
    let mut hooks = Vec::new();
    for (index, reply) in replies.into_iter().enumerate() {
        let (url, requests) = answering(reply, usize::MAX).await;
        hooks
            .push((world.subscribe(&format!("hook{index}"), json!({"url": url, "retry": quickly(2)})).await, requests));
    }
    world.publish(1..=2).await;
    for (hook, requests) in hooks {
        hook.delivery(json!({"delivered": 2})).await;
        assert_eq!(requests.load(Ordering::SeqCst), 2, "{}", hook.name);
    }
}

#[tokio::test]
async fn a_reply_that_is_no_success_says_what_it_is() {
    let world = world().await;
    let cases =
        [("HTTP/1.1 503 No\r\ncontent-length: lots\r\n\r\n", "~HTTP 503"), ("220 mail ESMTP\r\n", "~is not HTTP")];
    for (index, (reply, message)) in cases.into_iter().enumerate() {
        let (url, _) = answering(reply.to_owned(), usize::MAX).await;
        let hook = world.subscribe(&format!("hook{index}"), json!({"url": url, "retry": quickly(1)})).await;
        world.publish(1..=1).await;
        hook.delivery(json!({"delivered": 0, "lastFailure": {"message": message}})).await;
    }
}

#[tokio::test]
async fn a_413_is_heard_from_a_server_that_closes_without_reading() {
    let (world, (url, requests)) = (world().await, answering("HTTP/1.1 204 \r\n\r\n".to_owned(), 1 << 20).await);
    let batch = json!({"maxEvents": 8, "maxBytes": 8 << 20, "maxWait": "1h"});
    let hook = world.subscribe("hook", json!({"url": url, "batch": batch, "retry": quickly(1)})).await;
    world.publish_series("t", 1, 8, "'1' || repeat(' ', 900000)").await;

    hook.delivery(json!({"delivered": 8})).await;
    assert_eq!(requests.load(Ordering::SeqCst), 8);
}

/// Offers both protocols, but resets every HTTP/2 request for this reason. HTTP/1.1 goes on to `receiver`.
async fn resetting_http2(files: &Openssl, reason: h2::Reason, receiver: &Receiver) -> String {
    let mut config = files.server_config("server", "server", &rustls::version::TLS13);
    config.alpn_protocols = vec!["h2".into(), "http/1.1".into()];
    let (tls, listener) =
        (tokio_rustls::TlsAcceptor::from(Arc::new(config)), TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (url, behind) = (format!("https://{}", listener.local_addr().unwrap()), receiver.address);
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let accepting = tls.accept(stream);
            tokio::spawn(async move {
                let mut stream = accepting.await?;
                if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
                    let mut connection = h2::server::handshake(stream).await?;
                    while let Some(request) = connection.accept().await {
                        request?.1.send_reset(reason);
                    }
                } else {
                    tokio::io::copy_bidirectional(&mut stream, &mut tokio::net::TcpStream::connect(behind).await?)
                        .await?;
                }
                anyhow::Ok(())
            });
        }
    });
    url
}

#[tokio::test]
async fn a_server_that_refuses_http2_gets_http1() {
    let (world, files) = (world().await, Openssl::new());
    files.self_signed("server", "-subj /CN=127.0.0.1");
    world.secret("ca", json!({"ca.crt": files.read("server.crt")})).await;
    let mut hooks = Vec::new();
    for (reason, version, attempts) in [
        (h2::Reason::HTTP_1_1_REQUIRED, "Negotiated", 1),
        (h2::Reason::PROTOCOL_ERROR, "Negotiated", 2),
        (h2::Reason::INTERNAL_ERROR, "HTTP1", 1),
    ] {
        let (url, tls) = (
            resetting_http2(&files, reason, &world.receiver).await,
            json!({"caSecretRef": {"name": "ca", "key": "ca.crt"}}),
        );
        let spec = json!({"url": url, "tls": tls, "httpVersion": version, "retry": quickly(attempts)});
        hooks.push(world.subscribe(&format!("hook{}", hooks.len()), spec).await);
    }
    world.publish(1..=20).await;
    for hook in hooks {
        hook.delivery(json!({"delivered": 20})).await;
    }
    assert_eq!(world.receiver.requests().len(), 60);
}

#[tokio::test]
async fn a_source_goes_out_as_a_uri_reference_in_every_format_of_cloudevents() {
    let world = world().await;
    for format in ["CloudEvents", "CloudEventsBinary", "DocStore"] {
        world.subscribe(&format.to_lowercase(), to(&world.receiver, json!({"format": format}))).await;
    }
    world.publish_with("'t', '1', source => 'order service'").await;

    for request in world.receiver.receives(3).await {
        // A header's value is percent-encoded once more.
        assert!(request.json()["source"] == "order%20service" || request.header("ce-source") == "order%2520service");
    }
}
