//! The readers and writers of packets, records and manifests. They share nothing, so they show what a second
//! thread can give on this machine.

use std::hint::black_box;
use std::time::Duration;

use forebay::internals::*;

use crate::stopwatch::measure;

pub fn run() -> anyhow::Result<()> {
    packets()?;
    records();
    manifests();
    Ok(())
}

fn packets() -> anyhow::Result<()> {
    let name: NameBuf = "/videos/film/v=1/seg=4711".parse().map_err(anyhow::Error::msg)?;
    let name = name.as_name();
    let interest = NewInterest { name, can_be_prefix: false, must_be_fresh: false, nonce: 1 }.write();
    let data =
        NewData { name, freshness: Duration::from_secs(1), last_segment: Some(9999), content: &[7; 8192] };
    let read = |wire: &[u8]| {
        Frame::read(black_box(wire)).and_then(|it| Packet::read(it.payload)).map(black_box).is_ok()
    };
    let wire = data.write();
    measure("NDN: an Interest is read", 1, |_| read(&interest));
    measure("NDN: Data of 8 KiB is read", 1, |_| read(&wire));
    measure("NDN: Data of 8 KiB is written, with its digest", 1, |_| black_box(data).write() == wire);
    Ok(())
}

fn records() {
    let payload = vec![7; 128 << 10];
    let record =
        Record { name: b"/videos/1", version: SequenceNo(1), part: Part::Body(Offset(0)), payload: &payload };
    let mut tail = vec![0; record.tail_bytes()];
    record.write_tail(Seed(1), &mut tail);
    let stored = [record.whole_blocks(), &tail].concat();
    measure("Record: a batch of 128 KiB is checked", 1, |_| {
        Record::decode(Seed(1), black_box(&stored)).is_some()
    });
}

fn manifests() {
    let segments: String = (0..1000).map(|number| format!("#EXTINF:4.0,\nsegment-{number}.m4s\n")).collect();
    let hls = format!("#EXTM3U\n#EXT-X-TARGETDURATION:4\n{segments}#EXT-X-ENDLIST\n");
    let dash = r#"<MPD mediaPresentationDuration="PT4000S"><Period><AdaptationSet><Representation id="1">
        <SegmentTemplate media="segment-$Number$.m4s" duration="4"/></Representation></AdaptationSet></Period></MPD>"#;
    for (format, text) in [("HLS", &*hls), ("DASH", dash)] {
        measure(&format!("{format}: 1,000 segments are read"), 1, |_| {
            Manifest::read(text.as_bytes(), "/film/index").is_ok_and(|it| it.tracks[0].segments.len() == 1000)
        });
    }
}
