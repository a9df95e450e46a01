//! A TCP proxy on loopback that can be cut, to take a server away from one process only.

use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinHandle,
};

pub struct Proxy {
    pub port: u16,
    is_open: watch::Sender<bool>,
    server: JoinHandle<()>,
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl Proxy {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.expect("a port is free");
        let (port, (is_open, open)) = (listener.local_addr().expect("it is bound").port(), watch::channel(true));
        let server = tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                let mut open = open.clone();
                tokio::spawn(async move {
                    let relay = async {
                        let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
                        client.set_nodelay(true).and(server.set_nodelay(true))?;
                        tokio::io::copy_bidirectional(&mut client, &mut server).await
                    };
                    tokio::select! {
                        biased;
                        _ = async { open.wait_for(|is_open| !is_open).await.map(drop) } => {}
                        _ = relay => {}
                    }
                });
            }
        });
        Self { port, is_open, server }
    }

    /// Closes every connection, and each new one at once.
    pub fn cut(&self) {
        self.is_open.send_replace(false);
    }

    pub fn restore(&self) {
        self.is_open.send_replace(true);
    }
}
