//! A receiver that does as little as it can, since it shares the cores with what is measured.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{Router, extract::DefaultBodyLimit, http::StatusCode};
use bytes::Bytes;
use harness::eventually_within;
use tokio::net::TcpListener;

/// When each request came, and the number that its body starts with, if it is an array.
type Arrivals = Vec<(Instant, usize)>;

pub struct Counter {
    pub url: String,
    arrivals: Arc<Mutex<Arrivals>>,
}

impl Counter {
    pub async fn start() -> anyhow::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let counter = Self { url: format!("http://{}/", listener.local_addr()?), arrivals: Arc::default() };
        let arrivals = counter.arrivals.clone();
        let receive = async move |body: Bytes| {
            let digits = body.iter().skip(1).take_while(|byte| byte.is_ascii_digit());
            arrivals
                .lock()
                .unwrap()
                .push((Instant::now(), digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))));
            StatusCode::NO_CONTENT
        };
        tokio::spawn(
            axum::serve(listener, Router::new().fallback(receive).layer(DefaultBodyLimit::disable())).into_future(),
        );
        Ok(counter)
    }

    /// Waits for that many requests, and takes them.
    pub async fn take(&self, count: usize) -> Arrivals {
        eventually_within(Duration::from_secs(300), async || {
            let mut arrivals = self.arrivals.lock().unwrap();
            if arrivals.len() < count {
                Err(format!("{count} requests, not {}", arrivals.len()))
            } else {
                Ok(std::mem::take(&mut *arrivals))
            }
        })
        .await
    }
}
