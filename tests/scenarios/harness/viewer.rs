//! A viewer's connection.

use std::io::{BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};

use super::TIMEOUT;
use super::message::Head;
use super::multiplexed::StreamClient;
use super::translation::Translation;

trait Connection: Read + Write + Send + Sync {}

impl<T: Read + Write + Send + Sync> Connection for T {}

pub struct Viewer {
    stream: BufReader<Box<dyn Connection>>,
    asked_for_head: bool,
    /// The response under way.
    head: Option<Head>,
    body: Vec<u8>,
    chunk_end: u64,
}

pub struct Response {
    pub status: u16,
    pub head: Head,
    pub body: Vec<u8>,
    /// Whether the body ended as its framing says.
    pub is_complete: bool,
}

impl Viewer {
    pub fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        // Or else the kernel would take megabytes on behalf of a viewer who has paused.
        socket2::SockRef::from(&stream).set_recv_buffer_size(128 << 10).unwrap();
        Self::on(stream)
    }

    /// Connects from another address of the loopback network, such as 127.0.0.2.
    pub fn connect_from(own: [u8; 4], address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((own, 0)).into()).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::on(socket.into())
    }

    /// A whole response, from a server that may die at any moment.
    pub fn try_get(address: SocketAddr, target: &str) -> Option<Response> {
        let mut viewer = Self::on(TcpStream::connect(address).ok()?);
        viewer.send(&format!("GET {target}"), &[]).try_finish().filter(|response| response.is_complete)
    }

    /// Asks for `target`. Thousands of these that do not read take little of the kernel's memory.
    pub fn with_a_narrow_window(address: SocketAddr, target: &str) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(4096).unwrap();
        socket.connect(&address.into()).unwrap();
        let mut viewer = Self::on(socket.into());
        viewer.send(&format!("GET {target}"), &[]);
        viewer
    }

    /// `None` if the connection ends before the response begins.
    pub fn try_finish(&mut self) -> Option<Response> {
        self.head = Some(Head::read(&mut self.stream)?);
        Some(self.finish())
    }

    /// Leaves after so many bytes of the body, or fewer if it ends. `None` if the response never begins.
    pub fn leave_after(mut self, bytes: u64) -> Option<Response> {
        let head = Head::read(&mut self.stream)?;
        let _ = head.read_body(&mut self.stream, &mut self.body, &mut self.chunk_end, bytes);
        Some(Response {
            status: head.second_word().parse().unwrap(),
            head,
            body: self.body,
            is_complete: false,
        })
    }

    fn on(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self::new(stream)
    }

    pub fn over(client: StreamClient) -> Self {
        Self::new(Translation::new(client))
    }

    fn new(connection: impl Connection + 'static) -> Self {
        Self {
            stream: BufReader::new(Box::new(connection)),
            asked_for_head: false,
            head: None,
            body: Vec::new(),
            chunk_end: 0,
        }
    }

    pub fn send_raw(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        // The server may refuse a request before it has read all of it.
        let _ = self.stream.get_mut().write_all(bytes.as_ref());
        self
    }

    /// `request` is a method and a target.
    pub fn send(&mut self, request: &str, headers: &[&str]) -> &mut Self {
        self.asked_for_head = request.starts_with("HEAD ");
        let has_host = headers.iter().any(|header| header.starts_with("Host:"));
        let host = if has_host { "" } else { "Host: edge.test\r\n" };
        let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
        self.send_raw(format!("{request} HTTP/1.1\r\n{host}{headers}\r\n"))
    }

    pub fn head(&mut self) -> &Head {
        self.head.get_or_insert_with(|| Head::read(&mut self.stream).expect("no response"))
    }

    /// Reads until so much of the body has come, and returns that.
    pub fn watch(&mut self, bytes: u64) -> &[u8] {
        self.head().clone().read_body(&mut self.stream, &mut self.body, &mut self.chunk_end, bytes).unwrap();
        &self.body
    }

    /// Reads the rest of the response.
    pub fn finish(&mut self) -> Response {
        let head = self.head().clone();
        let (status, mut body) = (head.second_word().parse().unwrap(), std::mem::take(&mut self.body));
        let has_body = !self.asked_for_head && status != 304;
        let read = if has_body {
            head.read_body(&mut self.stream, &mut body, &mut std::mem::take(&mut self.chunk_end), u64::MAX)
        } else {
            Ok(())
        };
        assert!(
            read.as_ref().err().is_none_or(|error| error.kind() != ErrorKind::WouldBlock),
            "the body hangs"
        );
        self.head = None;
        Response { status, head, body, is_complete: read.is_ok() }
    }

    /// Waits for the server to close the connection, and tells whether it sent nothing more.
    pub fn is_closed(&mut self) -> bool {
        match self.stream.read(&mut [0]) {
            Ok(bytes) => bytes == 0,
            Err(error) => error.kind() == ErrorKind::ConnectionReset,
        }
    }
}

impl Response {
    #[track_caller]
    pub fn header(&self, name: &str) -> &str {
        self.head.header(name).unwrap_or_else(|| panic!("no {name} in {:?}", self.head))
    }

    /// What forebay says of it in `Cache-Status`.
    #[track_caller]
    pub fn source(&self) -> &str {
        self.header("cache-status").rsplit_once("forebay; ").unwrap().1
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into()
    }

    #[track_caller]
    pub fn is(&self, status: u16, body: &[u8]) -> &Self {
        assert_eq!(
            (self.status, self.is_complete, self.body.len()),
            (status, true, body.len()),
            "{:?}",
            self.head
        );
        if self.body != body {
            panic!("byte {} is wrong", self.body.iter().zip(body).position(|(a, b)| a != b).unwrap());
        }
        self
    }
}
