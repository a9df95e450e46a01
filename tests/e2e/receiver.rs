//! A webhook endpoint for a pod. It prints a line for each request: id, timestamp, signature and body.

use std::{
    collections::HashMap,
    io::{self, BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::Duration,
};

/// So that a dispatcher that is stopped under a stream of events always has requests open.
const THINKING: Duration = Duration::from_millis(100);

fn main() -> io::Result<()> {
    for stream in TcpListener::bind("0.0.0.0:8080")?.incoming() {
        let stream = stream?;
        thread::spawn(move || serve(stream));
    }
    Ok(())
}

fn serve(stream: TcpStream) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let head = stream.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
        let headers: HashMap<String, String> = head
            .filter_map(|line| line.split_once(": ").map(|(name, value)| (name.to_lowercase(), value.to_owned())))
            .collect();
        let Some(length) = headers.get("content-length").and_then(|length| length.parse().ok()) else { return Ok(()) };
        let mut body = vec![0; length];
        stream.read_exact(&mut body)?;
        thread::sleep(THINKING);
        let [id, timestamp, signature] = ["webhook-id", "webhook-timestamp", "webhook-signature"]
            .map(|name| headers.get(name).map_or("-", String::as_str));
        println!("{id} {timestamp} {signature} {}", String::from_utf8_lossy(&body));
        stream.get_mut().write_all(b"HTTP/1.1 204 No Content\r\n\r\n")?;
    }
}
