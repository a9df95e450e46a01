//! Resolves host names and applies the egress guard to the result, so that the address that was checked is the one that
//! is connected to.

use std::{
    io,
    net::{IpAddr, ToSocketAddrs},
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::sync::oneshot;
use tower::BoxError;

use crate::{
    runtime::lock,
    seal::LocalService,
    sink::{
        Network,
        egress::{self, EgressDenied},
    },
};

/// How long a lookup's result is reused, so that a burst of new connections shares one lookup.
const REUSE_FOR: Duration = Duration::from_secs(1);

#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct DnsError(&'static str);

impl DnsError {
    /// The standard library gives the resolver's error only as text.
    fn of(error: &io::Error) -> Self {
        Self(match error.to_string().contains("Temporary failure") {
            true => "the DNS server did not answer; check the cluster's DNS, and that of the host's domain",
            false => "the host has no address; check the URL's spelling",
        })
    }
}

type Answer = Result<Vec<IpAddr>, DnsError>;

/// Runs at most one DNS lookup at a time, on a dedicated thread. The system's resolver blocks and cannot be cancelled,
/// so in a shared thread pool, slow lookups would delay fast ones.
#[derive(Default)]
struct Lookups(Mutex<Option<(Instant, Shared<BoxFuture<'static, Answer>>)>>);

impl Lookups {
    /// Returns the lookup that is running or was started within `REUSE_FOR`. If there is none, it starts `look_up`.
    fn join_or_start(
        &self,
        look_up: impl FnOnce() -> io::Result<Vec<IpAddr>> + Send + 'static,
    ) -> Shared<BoxFuture<'static, Answer>> {
        let mut last = lock(&self.0);
        last.take_if(|(started, answer)| started.elapsed() > REUSE_FOR && answer.clone().now_or_never().is_some());
        let (_, answer) = last.get_or_insert_with(|| {
            let (sender, receiver) = oneshot::channel();
            let look_up = || sender.send(look_up().map_err(|error| DnsError::of(&error)));
            std::thread::Builder::new().stack_size(256 << 10).spawn(look_up).ok();
            let answer =
                receiver.map(|answer| answer.unwrap_or(Err(DnsError("the dispatcher has no thread free for it"))));
            (Instant::now(), answer.boxed().shared())
        });
        answer.clone()
    }
}

/// Resolves the one host of an endpoint.
pub struct GuardedResolver {
    network: Arc<Network>,
    namespace: String,
    host: String,
    service: Option<LocalService>,
    lookups: Lookups,
}

impl GuardedResolver {
    pub fn new(network: Arc<Network>, namespace: &str, host: &str, service: Option<LocalService>) -> Self {
        Self { network, namespace: namespace.to_owned(), host: host.to_owned(), service, lookups: Lookups::default() }
    }

    /// Whether a lookup has been started and is not answered yet.
    pub fn is_waiting(&self) -> bool {
        let last = lock(&self.lookups.0);
        last.as_ref().is_some_and(|(_, answer)| answer.clone().now_or_never().is_none())
    }

    /// Resolves `name`, and returns the addresses that the egress guard allows. If the guard denies them all, the error
    /// is its denial of the first.
    pub async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, BoxError> {
        let Self { network, namespace, host, .. } = self;
        if name != host {
            // The only other name that is ever resolved is that of the admin's proxy, which needs no egress check.
            let found = tokio::net::lookup_host((name, 0)).await;
            let found = found.map_err(|_| DnsError("the proxy has no address; ask the admin to check HTTPS_PROXY"))?;
            return Ok(found.map(|address| address.ip()).collect());
        }
        let query = match &self.service {
            // Use the Service's cluster IPs and not its DNS name, which its owner could point elsewhere after the
            // operator has checked the Service.
            Some(service) if !service.cluster_ips.is_empty() => return Ok(service.cluster_ips.clone()),
            Some(headless) => format!("{}.", headless.full_name),
            None => network.egress.query_for(host),
        };
        let found =
            self.lookups.join_or_start(|| Ok((query, 0).to_socket_addrs()?.map(|found| found.ip()).collect())).await;
        if network.egress.is_for_customers {
            let mut allowed = found.unwrap_or_default();
            allowed.retain(|address| network.egress.judge(namespace, Some(host), *address).is_ok());
            let none = DnsError("the host has no public address; check the URL's spelling");
            return if allowed.is_empty() { Err(none.into()) } else { Ok(allowed) };
        }
        let found = match found {
            Err(_)
                if self.service.is_none()
                    && network.egress.is_internal(host)
                    && !network.egress.allows_host(namespace, host) =>
            {
                return Err(EgressDenied::no_such_service(namespace, host).into());
            }
            found => found?,
        };
        let judge = |address: &IpAddr| match self.service {
            Some(_) if egress::could_be_pod(*address) => Ok(()),
            _ => network.egress.judge(namespace, Some(host), *address),
        };
        let allowed: Vec<IpAddr> = found.iter().copied().filter(|address| judge(address).is_ok()).collect();
        if allowed.is_empty() {
            found.iter().try_for_each(judge)?;
        }
        Ok(allowed)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[tokio::test]
    async fn slow_names_take_one_thread_each_and_delay_no_other() {
        let (answers, slow): (Vec<_>, Vec<_>) = (0..600)
            .map(|_| {
                let (answer, answered) = mpsc::channel::<()>();
                let lookups = Lookups::default();
                let first =
                    lookups.join_or_start(move || answered.recv().map(|()| Vec::new()).map_err(io::Error::other));
                let second = lookups.join_or_start(|| unreachable!("one lookup is already under way"));
                (answer, futures::future::join(first, second))
            })
            .unzip();

        let quick = Lookups::default().join_or_start(|| Ok(vec![IpAddr::from([127, 0, 0, 1])]));
        assert_eq!(quick.await.unwrap().len(), 1);

        answers.iter().for_each(|answer| answer.send(()).unwrap());
        assert!(futures::future::join_all(slow).await.iter().all(|(first, second)| first.is_ok() && second.is_ok()));
    }
}
