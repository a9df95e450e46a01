//! A receiver that does as little as it can, since it shares the cores with what is measured.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use harness::eventually_within;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpSocket, TcpStream},
};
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

type Log = Arc<Mutex<Vec<(Instant, usize)>>>;

pub struct Counter {
    pub url: String,
    arrivals: Log,
    _server: AbortOnDropHandle<()>,
}

impl Counter {
    pub fn answering_after(delay: Duration) -> anyhow::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        socket.bind(([127, 0, 0, 1], 0).into())?;
        let (url, arrivals) = (format!("http://{}/", socket.local_addr()?), Log::default());
        let (listener, log) = (socket.listen(4096)?, arrivals.clone());
        let server = tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream, delay, log.clone()));
            }
        });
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

/// As much of HTTP/1.1 as the senders here need.
async fn serve(stream: TcpStream, delay: Duration, log: Log) -> std::io::Result<()> {
    let number = |text: &[u8]| {
        let digits = text.iter().take_while(|byte| byte.is_ascii_digit());
        digits.fold(0, |number, digit| number * 10 + usize::from(digit - b'0'))
    };
    let (mut stream, mut line, mut body) = (BufReader::new(stream), Vec::new(), Vec::new());
    while stream.read_until(b'\n', &mut line).await? > 0 {
        if let Some(length) = line.strip_prefix(b"content-length: ") {
            body.resize(number(length), 0);
        } else if line == b"\r\n" {
            stream.read_exact(&mut body).await?;
            if !delay.is_zero() {
                tokio::time::sleep(delay).await;
            }
            log.lock().unwrap().push((Instant::now(), body.strip_prefix(b"[").map_or(0, number)));
            stream.write_all(b"HTTP/1.1 204 No Content\r\n\r\n").await?;
        }
        line.clear();
    }
    Ok(())
}
