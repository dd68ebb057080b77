//! Which bytes of an object each tier has. Looking counts as no use.

use super::disks::Disks;
use super::ram::{Sov, Swap};
use crate::object::{BatchNo, Geometry, Object, Span};

/// Other tasks get a turn after so many batches.
const BATCHES_PER_TURN: u64 = 4096;

/// The most of an object of unknown length, or of a huge one, that is looked at.
const MAX_BATCHES: u64 = 1 << 23;

#[derive(Default)]
pub struct Placement {
    pub sov: Vec<Span>,
    pub swap: Vec<Span>,
    pub disk: Vec<Span>,
    /// The bytes that any tier has.
    pub stored_bytes: u64,
}

impl Placement {
    pub(super) async fn of(
        object: &Object,
        geometry: Geometry,
        sov: &Sov,
        swap: &Swap,
        disks: &Disks,
    ) -> Self {
        let mut placement = Self::default();
        let start_bytes = sov.bytes_of(object.id) as u64;
        placement.sov.extend((start_bytes > 0).then(|| Span::new(0, start_bytes)));
        for batch in (0..geometry.batches_in(object.length()).min(MAX_BATCHES)).map(BatchNo) {
            let span = geometry.span_of(batch, object.length());
            let (is_in_swap, is_on_disk) =
                (swap.contains(object.id, batch), disks.locate(object, batch).is_some());
            for (spans, has_it) in [(&mut placement.swap, is_in_swap), (&mut placement.disk, is_on_disk)] {
                match spans.last_mut() {
                    _ if !has_it => {}
                    Some(last) if last.end == span.start => last.end = span.end,
                    _ => spans.push(span),
                }
            }
            if is_in_swap || is_on_disk {
                placement.stored_bytes += span.bytes();
            } else if batch == BatchNo(0) {
                placement.stored_bytes += start_bytes;
            } else if object.has_unknown_length() && placement.stored_bytes > start_bytes {
                break;
            }
            if batch.0 % BATCHES_PER_TURN == BATCHES_PER_TURN - 1 {
                tokio::task::yield_now().await;
            }
        }
        placement
    }
}
