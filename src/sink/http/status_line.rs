//! Finds the status in the bytes of an HTTP/1 reply, however malformed the rest of the reply is.
//!
//! hyper gives either the whole head or an error. But a receiver that has said 200 has taken the request, and must not get
//! it again because its headers are wrong, too large or cut off.

use http::StatusCode;

/// Enough for the version and the status.
const KEPT_OF_A_LINE: usize = 24;

#[derive(Default)]
pub struct StatusLine {
    line: Vec<u8>,
    /// Whether the lines are the headers of an interim reply, such as 100 Continue.
    is_in_interim: bool,
    is_done: bool,
    status: Option<StatusCode>,
}

impl StatusLine {
    pub fn reset(&mut self) {
        self.line.clear();
        (self.is_in_interim, self.is_done, self.status) = (false, false, None);
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.status
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            match byte {
                _ if self.is_done => return,
                b'\n' => self.end_line(),
                _ if self.line.len() < KEPT_OF_A_LINE => self.line.push(byte),
                _ => {}
            }
        }
    }

    fn end_line(&mut self) {
        let mut words = self.line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        match words.next() {
            None => self.is_in_interim = false,
            Some(_) if self.is_in_interim => {}
            Some(version) => {
                let is_http = version.get(..5).is_some_and(|start| start.eq_ignore_ascii_case(b"HTTP/"));
                let status = words.next().filter(|_| is_http).and_then(|it| StatusCode::from_bytes(it.get(..3)?).ok());
                self.is_in_interim = status.is_some_and(|status| status.is_informational());
                (self.is_done, self.status) = (!self.is_in_interim, status.filter(|_| !self.is_in_interim));
            }
        }
        self.line.clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_final_status_is_found_however_the_bytes_arrive() {
        for (reply, expected) in [
            ("HTTP/1.1 200 OK\r\nx", Some(200)),
            ("\r\nhttp/2  503\n", Some(503)),
            ("HTTP/1.1 103 Early Hints\r\nHTTP/1.1 500 x\r\n\r\nHTTP/1.1 202 \r\nHTTP/1.1 404 \r\n", Some(202)),
            ("HTTP/1.1 100 Continue\r\n\r\n", None),
            ("HTTP/1.1 20", None),
            ("220 mail.example ESMTP\r\nHTTP/1.1 200 OK\r\n", None),
        ] {
            for size in [1, 5, 1000] {
                let mut line = StatusLine::default();
                reply.as_bytes().chunks(size).for_each(|chunk| line.feed(chunk));
                assert_eq!(line.status().map(u16::from), expected, "{reply:?}");
            }
        }
    }
}
