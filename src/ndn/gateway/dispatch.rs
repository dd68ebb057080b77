//! Gives each Interest under a published prefix to the cursor that is at its segment, or to a new one.

use std::sync::Arc;

use hashlink::LinkedHashMap;
use http::uri::PathAndQuery;
use tokio::sync::Semaphore;
use tokio::sync::mpsc::UnboundedSender;

use super::cursor::{Cursor, Job};
use super::names::{self, Part, Target};
use crate::http::Server;
use crate::ndn::pending::Pending;
use crate::packet::{Interest, NameBuf, NameRef, Reason};
use crate::upstream::Fib;

/// Past this number, a new cursor ends after its first answer.
const MAX_CURSORS: usize = 32_768;
/// Past this number, the face loses the cursor that has been idle longest.
const MAX_CURSORS_PER_FACE: usize = MAX_CURSORS / 4;

pub struct Gateway {
    fib: Fib<Arc<Site>>,
    http: Arc<Server>,
    permits: Arc<Semaphore>,
}

struct Site {
    ndn_prefix: NameBuf,
    host: String,
    path_prefix: String,
}

/// One face's cursors, by the object's name and the segment that comes next. Nothing else tells one
/// viewer on a face from another.
#[derive(Default)]
pub struct Cursors(LinkedHashMap<(NameBuf, u64), UnboundedSender<Job>>);

impl Gateway {
    pub fn new(http: Arc<Server>) -> Self {
        let mut fib = Fib::default();
        for route in &http.settings.routes {
            let Some(prefix) = &route.ndn_prefix else { continue };
            let site = Site {
                ndn_prefix: prefix.0.clone(),
                host: route.first_host().into(),
                path_prefix: route.prefix.clone(),
            };
            fib.add(prefix.0.as_name().bytes().into(), Vec::new(), Arc::new(site));
        }
        Self { fib, http, permits: Arc::new(Semaphore::new(MAX_CURSORS)) }
    }

    pub fn covers(&self, name: NameRef) -> bool {
        self.fib.matching(name.bytes()).next().is_some()
    }

    pub fn on_interest(&self, Cursors(cursors): &mut Cursors, interest: &Interest, pending: Pending) {
        let Some((target, site, path)) = self.resolve(interest) else {
            return pending.nack(Reason::NoRoute);
        };
        let (segment, next) = match target.part {
            Part::Metadata { .. } => (0, 0),
            Part::Segment { number, .. } => (number, number.saturating_add(1)),
        };
        let mut key = (target.object.to_buf(), segment);
        let mut job = Job { part: target.part, pending };
        // The queue is bounded, since each job is a pending Interest. Sending fails if the cursor has ended.
        let jobs = loop {
            let jobs = cursors.remove(&key).unwrap_or_else(|| {
                let cursor = Cursor::new(self.http.clone(), site.host.clone(), path.clone(), key.0.clone());
                cursor.start(self.permits.clone().try_acquire_owned().ok())
            });
            match jobs.send(job) {
                Ok(()) => break jobs,
                Err(unsent) => job = unsent.0,
            }
        };
        key.1 = next;
        cursors.insert(key, jobs);
        while cursors.len() > MAX_CURSORS_PER_FACE || cursors.front().is_some_and(|(_, it)| it.is_closed()) {
            cursors.pop_front();
        }
    }

    fn resolve<'a>(&self, interest: &Interest<'a>) -> Option<(Target<'a>, &Site, PathAndQuery)> {
        let target = Target::of(interest)?;
        let (_, site) = self.fib.matching(target.object.bytes()).next()?;
        let path = names::path_of(&site.path_prefix, target.object.after(site.ndn_prefix.as_name())?)?;
        Some((target, site, path))
    }
}
