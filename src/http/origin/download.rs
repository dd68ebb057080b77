//! Reads a response's body from its connection, and gives the connection back once the body has ended exactly.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use tokio::time::{Sleep, sleep};

use super::connection::Connection;
use super::head::ResponseHead;
use super::idle::IdleConnections;
use super::meter::Meter;
use crate::http::transport::h1::Framing;
use crate::object::Failure;
use crate::upstream::BodySource;

/// If a body is dropped with no more than this left, and all of it has arrived, its connection is still used again.
const MAX_DISCARDED_BYTES: usize = 8 << 10;

pub struct Download {
    /// `None` once the body has ended or failed.
    connection: Option<Connection>,
    framing: Framing,
    /// `None` if the connection cannot carry another request.
    idle: Option<Arc<IdleConnections>>,
    meter: Arc<Meter>,
    /// Only time spent waiting for the origin counts toward its time-out.
    stalled: Option<Pin<Box<Sleep>>>,
}

impl Download {
    pub fn new(
        connection: Connection,
        head: &ResponseHead,
        idle: &Arc<IdleConnections>,
        meter: Arc<Meter>,
    ) -> Self {
        let idle = head.keeps_alive.then(|| idle.clone());
        let mut download =
            Self { connection: Some(connection), framing: head.framing, idle, meter, stalled: None };
        download.release_if_ended();
        download
    }

    fn release_if_ended(&mut self) {
        if self.framing == Framing::ENDED
            && let Some(connection) = self.connection.take()
            && let Some(idle) = &self.idle
        {
            idle.give_back(connection);
        }
    }

    fn fail(&mut self, failure: Failure, cause: &dyn std::fmt::Display) -> Failure {
        self.connection = None;
        self.meter.failed(failure, cause)
    }
}

impl BodySource for Download {
    fn poll_read(&mut self, task: &mut Context<'_>, out: &mut [u8]) -> Poll<Result<usize, Failure>> {
        let Some(connection) = &mut self.connection else {
            return Poll::Ready(if self.framing == Framing::ENDED { Ok(0) } else { Err(Failure::Broken) });
        };
        let Poll::Ready(read) = connection.poll_body(task, &mut self.framing, out) else {
            let timer = self.stalled.get_or_insert_with(|| Box::pin(sleep(self.meter.link.read_timeout.0)));
            ready!(timer.as_mut().poll(task));
            return Poll::Ready(Err(self.fail(Failure::TimedOut, &"its body stalled")));
        };
        self.stalled = None;
        let bytes = read.map_err(|error| self.fail(Failure::Broken, &error))?;
        self.meter.metrics.bill.received(bytes, self.meter.link.volume_price().paid());
        self.release_if_ended();
        Poll::Ready(Ok(bytes))
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let may_end_soon = self.framing.length().is_none_or(|bytes| bytes <= MAX_DISCARDED_BYTES as u64);
        let Some(connection) = self.connection.as_mut().filter(|_| may_end_soon && self.idle.is_some())
        else {
            return;
        };
        let task = &mut Context::from_waker(Waker::noop());
        let mut room = &mut [0; MAX_DISCARDED_BYTES + 1][..];
        while !room.is_empty()
            && let Poll::Ready(Ok(bytes @ 1..)) = connection.poll_body(task, &mut self.framing, room)
        {
            room = &mut room[bytes..];
        }
        self.release_if_ended();
    }
}
