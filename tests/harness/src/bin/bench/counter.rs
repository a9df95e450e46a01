//! A receiver that does as little as it can, since it shares the cores with what is measured.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use axum::{extract::Request, handler::HandlerWithoutStateExt, http::StatusCode};
use harness::eventually_within;
use tokio::net::TcpSocket;
use tokio_util::task::AbortOnDropHandle;

/// When each request was answered, and the number that its body starts with, if it is an array.
pub struct Arrivals(pub Vec<(Instant, usize)>);

impl Arrivals {
    pub fn first(&self) -> Instant {
        self.0[0].0
    }

    /// From the first to the last.
    pub fn rate(&self) -> f64 {
        self.0.len() as f64 / (self.0[self.0.len() - 1].0 - self.first()).as_secs_f64()
    }
}

pub struct Counter {
    pub url: String,
    arrivals: Arc<Mutex<Vec<(Instant, usize)>>>,
    _server: AbortOnDropHandle<std::io::Result<()>>,
}

impl Counter {
    pub fn answering_after(delay: Duration) -> anyhow::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        let (url, arrivals) = (format!("http://{}/", socket.local_addr()?), Arc::<Mutex<Vec<_>>>::default());
        let noted = arrivals.clone();
        let receive = async move |request: Request| {
            let body = axum::body::to_bytes(request.into_body(), usize::MAX).await.unwrap_or_default();
            let digits = body.iter().skip(1).take_while(|byte| byte.is_ascii_digit());
            let number = digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'));
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            noted.lock().unwrap().push((Instant::now(), number));
            StatusCode::NO_CONTENT
        };
        let server = tokio::spawn(axum::serve(socket.listen(4096)?, receive.into_make_service()).into_future());
        Ok(Self { url, arrivals, _server: AbortOnDropHandle::new(server) })
    }

    /// Waits for that many requests, and takes them.
    pub async fn take(&self, count: usize) -> Arrivals {
        eventually_within(Duration::from_secs(300), async || {
            let mut arrivals = self.arrivals.lock().unwrap();
            match arrivals.len() < count {
                true => Err(format!("{count} requests, not {}", arrivals.len())),
                false => Ok(Arrivals(std::mem::take(&mut *arrivals))),
            }
        })
        .await
    }
}
