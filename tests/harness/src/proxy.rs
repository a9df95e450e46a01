//! A TCP proxy on loopback that can be cut or stalled, to take a server away from some processes only.

use std::pin::pin;

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
};
use tokio_util::task::AbortOnDropHandle;

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Cut,
    Stalled,
    /// The connections that were open before stall, and new ones work.
    Lost,
}

pub struct Proxy {
    pub port: u16,
    target: watch::Sender<u16>,
    state: watch::Sender<State>,
    _server: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a port is free");
        let port = listener.local_addr().expect("it is bound").port();
        let ((target, targets), (state, states)) = (watch::channel(target), watch::channel(State::Open));
        let server = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(relay(client, *targets.borrow(), states.clone()));
            }
        });
        Self { port, target, state, _server: AbortOnDropHandle::new(server) }
    }

    /// Closes every connection, and each new one at once.
    pub fn cut(&self) {
        self.state.send_replace(State::Cut);
    }

    /// Passes nothing on, and closes nothing. What was sent meanwhile arrives after `restore`.
    pub fn stall(&self) {
        self.state.send_replace(State::Stalled);
    }

    /// Stalls the open connections until `restore`, as a NAT does that has forgotten them. New connections work.
    pub fn lose_connections(&self) {
        self.state.send_replace(State::Lost);
    }

    pub fn restore(&self) {
        self.state.send_replace(State::Open);
    }

    /// For new connections.
    pub fn lead_to(&self, target: u16) {
        self.target.send_replace(target);
    }
}

async fn relay(mut client: TcpStream, target: u16, mut states: watch::Receiver<State>) {
    let mut copying = pin!(async {
        let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
        client.set_nodelay(true).and(server.set_nodelay(true))?;
        tokio::io::copy_bidirectional(&mut client, &mut server).await
    });
    let mut is_new = true;
    loop {
        let state = match *states.borrow_and_update() {
            State::Lost if is_new => State::Open,
            state => state,
        };
        is_new = false;
        tokio::select! {
            biased;
            () = async {}, if state == State::Cut => return,
            changed = states.changed() => if changed.is_err() { return },
            _ = &mut copying, if state == State::Open => return,
        }
    }
}
