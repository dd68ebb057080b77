//! Lets a [`Viewer`](super::Viewer), which reads and writes HTTP/1.1 as text, use HTTP/2 or HTTP/3 instead.

use std::collections::VecDeque;
use std::io::{self, Read, Write};

use super::message::Head;
use super::multiplexed::{Stream, StreamClient};

pub struct Translation {
    client: StreamClient,
    /// The start of a request.
    written: Vec<u8>,
    exchanges: VecDeque<Exchange>,
    unread: VecDeque<u8>,
}

struct Exchange {
    stream: Stream,
    is_head: bool,
    body: Option<Framing>,
}

enum Framing {
    Length { left_bytes: u64 },
    Chunked,
}

impl Translation {
    pub fn new(client: StreamClient) -> Self {
        Self { client, written: Vec::new(), exchanges: VecDeque::new(), unread: VecDeque::new() }
    }

    /// Sends the next request, if all of it has been written.
    fn send_next(&mut self) -> Option<io::Result<()>> {
        let (mut rest, mut body) = (&self.written[..], Vec::new());
        let head = Head::read(&mut rest)?;
        head.read_body(&mut rest, &mut body, &mut 0, u64::MAX).ok()?;
        self.written = rest.to_vec();
        let method = head.start.split(' ').next().unwrap();
        let uri = format!("https://{}{}", head.header("host").unwrap(), head.second_word());
        let mut request = http::Request::builder().method(method).uri(uri);
        for (name, value) in head.lines.iter().map(|line| line.split_once(':').unwrap()) {
            if !["host", "transfer-encoding"].contains(&name.to_lowercase().as_str()) {
                request = request.header(name, value.trim());
            }
        }
        let sent = self.client.send(request.body(()).expect("only HTTP/1.1 can carry this"), &body);
        Some(sent.map(|stream| {
            self.exchanges.push_back(Exchange { stream, is_head: method == "HEAD", body: None })
        }))
    }
}

impl Exchange {
    /// The response's next part as text, and whether that is its last.
    fn next_text(&mut self) -> io::Result<(Vec<u8>, bool)> {
        let Some(framing) = &mut self.body else {
            let head = self.stream.head()?;
            let mut text = format!("HTTP/1.1 {}\r\n", head.status).into_bytes();
            for (name, value) in &head.headers {
                text.extend([name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat());
            }
            let length =
                head.headers.get("content-length").map(|text| text.to_str().unwrap().parse().unwrap());
            let has_no_body = self.is_head || [204, 304].contains(&head.status.as_u16());
            let length = if has_no_body { Some(0) } else { length };
            text.extend(if length.is_none() { &b"transfer-encoding: chunked\r\n\r\n"[..] } else { b"\r\n" });
            self.body = Some(length.map_or(Framing::Chunked, |left_bytes| Framing::Length { left_bytes }));
            return Ok((text, false));
        };
        Ok(match (self.stream.slice()?, framing) {
            (None, Framing::Chunked) => (b"0\r\n\r\n".into(), true),
            (None, Framing::Length { left_bytes }) => {
                assert_eq!(*left_bytes, 0, "a short body has ended cleanly");
                (Vec::new(), true)
            }
            (Some(slice), _) if slice.is_empty() => (Vec::new(), false),
            (Some(slice), Framing::Chunked) => {
                ([format!("{:x}\r\n", slice.len()).as_bytes(), &slice, b"\r\n"].concat(), false)
            }
            (Some(slice), Framing::Length { left_bytes }) => {
                *left_bytes = left_bytes.checked_sub(slice.len() as u64).expect("a body is too long");
                (slice.into(), false)
            }
        })
    }
}

impl Write for Translation {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.written.extend(bytes);
        while self.send_next().transpose()?.is_some() {}
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for Translation {
    /// A stream that is reset reads as a connection that is.
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty()
            && let Some(exchange) = self.exchanges.front_mut()
        {
            let (text, is_last) = exchange
                .next_text()
                .map_err(|error| io::Error::new(io::ErrorKind::ConnectionReset, error))?;
            self.unread = text.into();
            if is_last {
                self.exchanges.pop_front();
            }
        }
        self.unread.read(buffer)
    }
}
