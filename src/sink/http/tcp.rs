//! Connects to the first of a host's addresses that answers.

use std::{
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use futures::{StreamExt, future::BoxFuture, stream::FuturesUnordered};
use http::Uri;
use hyper_util::{client::legacy::connect::HttpConnector, rt::TokioIo};
use tokio::net::TcpStream;
use tower::{BoxError, Service, ServiceExt};

use super::resolver::GuardedResolver;

/// How long an address has to itself before the next one is tried beside it, as RFC 8305 advises.
const HEAD_START: Duration = Duration::from_millis(250);
/// Each address that is being tried takes a socket.
const MAX_ADDRESSES: usize = 8;
const KEEPALIVE: Duration = Duration::from_secs(15);

type Stream = TokioIo<TcpStream>;

#[derive(Clone)]
pub struct TcpConnector(pub Arc<GuardedResolver>);

impl Service<Uri> for TcpConnector {
    type Response = Stream;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Stream, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, target: Uri) -> Self::Future {
        let resolver = self.0.clone();
        Box::pin(async move {
            let host = target.host().unwrap_or_default();
            let port = target.port_u16().unwrap_or(if target.scheme_str() == Some("https") { 443 } else { 80 });
            let addresses = match host.trim_matches(['[', ']']).parse() {
                // `Endpoint` has put a literal address to the egress guard already.
                Ok(literal) => vec![literal],
                Err(_) => resolver.addresses(host).await?,
            };
            connect_to_any(alternate_families(addresses).into_iter().map(|ip| SocketAddr::new(ip, port))).await
        })
    }
}

/// Puts IPv4 and IPv6 addresses in turns, since all those of one family are often unreachable together.
fn alternate_families(addresses: Vec<IpAddr>) -> Vec<IpAddr> {
    let mut seen = [0, 0];
    let mut place_in_family = |address: &IpAddr| {
        seen[usize::from(address.is_ipv4())] += 1;
        seen[usize::from(address.is_ipv4())]
    };
    let mut ranked: Vec<_> = addresses.into_iter().map(|address| (place_in_family(&address), address)).collect();
    ranked.sort_by_key(|(place, _)| *place);
    ranked.into_iter().map(|(_, address)| address).take(MAX_ADDRESSES).collect()
}

/// If every address fails, the error is the last one, since an address of a family without a route fails first.
async fn connect_to_any(mut addresses: impl ExactSizeIterator<Item = SocketAddr>) -> Result<Stream, BoxError> {
    let (mut trying, mut error) = (FuturesUnordered::new(), io::Error::from(io::ErrorKind::HostUnreachable).into());
    loop {
        trying.extend(addresses.next().map(connect));
        tokio::select! {
            ended = trying.next() => match ended {
                Some(Ok(stream)) => return Ok(stream),
                Some(Err(failure)) => error = failure,
                None => return Err(error),
            },
            () = tokio::time::sleep(HEAD_START), if addresses.len() > 0 => {}
        }
    }
}

async fn connect(address: SocketAddr) -> Result<Stream, BoxError> {
    let mut tcp = HttpConnector::new();
    tcp.set_nodelay(true);
    tcp.set_keepalive(Some(KEEPALIVE));
    tcp.set_keepalive_interval(Some(KEEPALIVE));
    tcp.set_keepalive_retries(Some(3));
    // TCP sends no keepalives while it has unsent data, so without this timeout a stuck HTTP/2 connection would stay open
    // for ever.
    #[cfg(target_os = "linux")]
    tcp.set_tcp_user_timeout(Some(Duration::from_secs(120)));
    Ok(tcp.oneshot(format!("http://{address}").parse()?).await?)
}

#[cfg(test)]
mod tests {
    use tokio::net::{TcpListener, TcpSocket};

    use super::*;

    #[tokio::test]
    async fn an_address_that_is_silent_or_refuses_is_passed_over() {
        let bound = || {
            let socket = TcpSocket::new_v4().unwrap();
            socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
            socket
        };
        // Once a listener's queue is full, the kernel answers no further connection.
        let (silent, refusing) = (bound().listen(0).unwrap(), bound());
        let _queued = TcpStream::connect(silent.local_addr().unwrap()).await.unwrap();
        let working = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let addresses = [silent.local_addr(), refusing.local_addr(), working.local_addr()].map(Result::unwrap);

        let stream = connect_to_any(addresses.into_iter()).await.unwrap();
        assert_eq!(stream.inner().peer_addr().unwrap(), addresses[2]);
        assert!(connect_to_any([addresses[1]; 2].into_iter()).await.is_err());
    }

    #[test]
    fn families_take_turns() {
        let parse = |list: &str| list.split(' ').map(|it| it.parse().unwrap()).collect::<Vec<IpAddr>>();
        assert_eq!(alternate_families(parse("::1 ::2 ::3 1.0.0.1 1.0.0.2")), parse("::1 1.0.0.1 ::2 1.0.0.2 ::3"));
    }
}
