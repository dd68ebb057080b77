//! Viewers that break the rules of RFC 9114, with the error that each gets.

use quinn::{ConnectionError, ReadError, ReadToEndError};

use crate::harness::*;

const CONTROL: &[u8] = b"\x00\x04\x00";
/// A HEADERS frame with GET, https, the authority `a` and the path `/`.
const GET: &[u8] = b"\x01\x08\x00\x00\xd1\xd7\x50\x01a\xc1";
/// The same with POST, and a Content-Length of 3.
const POST: &[u8] = b"\x01\x0b\x00\x00\xd4\xd7\x50\x01a\xc1\x54\x013";

fn connect(edge: &Edge) -> Quic {
    Quic::connect(edge.http3_address(), quic_client(&edge.path("ca.pem"))).unwrap()
}

fn exchange(quic: &Quic, request: &[u8]) -> Result<Vec<u8>, ReadToEndError> {
    block_on(async {
        let (mut send, mut receive) = quic.connection.open_bi().await.unwrap();
        let _ = send.write_all(request).await;
        drop(send);
        receive.read_to_end(1 << 20).await
    })
}

fn status_in(response: &[u8]) -> String {
    let mut payload = &response[1 + (1 << (response[1] >> 6))..];
    let length = usize::from(response[response.len() - payload.len() - 1]);
    payload = &payload[..length];
    String::from_utf8(qpack::decode_stateless(&mut payload, 1 << 20).unwrap().fields[0].value.to_vec())
        .unwrap()
}

fn closing_code(quic: &Quic) -> u64 {
    match block_on(quic.connection.closed()) {
        ConnectionError::ApplicationClosed(close) => close.error_code.into(),
        other => panic!("{other}"),
    }
}

#[test]
fn a_broken_control_stream_closes_the_connection() {
    let edge = Edge::with_http3(&Origin::of_videos(0), "");
    let cases: [(&[&[u8]], u64); 9] = [
        (&[b"\x00\x07\x01\x00"], 0x10a),
        (&[b"\x00\x04\x02\x02\x00"], 0x109),
        (&[b"\x00\x04\x01\x06"], 0x106),
        (&[b"\x00\x04\x80\x10\x00\x00"], 0x107),
        (&[b"\x00\x04\x00\x21\x01x\x04\x00"], 0x105),
        (&[b"\x00\x04\x00\x03\x01\x00"], 0x108),
        (&[CONTROL, CONTROL], 0x103),
        (&[b"\x01"], 0x103),
        (&[b"\x21extension", b"\x02\x20\x3f\x01"], 0x201),
    ];
    for (streams, code) in cases {
        let (quic, mut open) = (connect(&edge), Vec::new());
        for bytes in streams {
            open.push(block_on(quic.connection.open_uni()).unwrap());
            block_on(open.last_mut().unwrap().write_all(bytes)).unwrap();
        }
        assert_eq!(closing_code(&quic), code, "{streams:?}");
    }
    let quic = connect(&edge);
    block_on(async { quic.connection.open_uni().await.unwrap().write_all(CONTROL).await }).unwrap();
    assert_eq!(closing_code(&quic), 0x104);
}

#[test]
fn a_broken_request_ends_its_stream_or_its_connection_and_reaches_no_origin_whole() {
    let origin = Origin::new(|_| Reply::text(200, "fine"));
    let edge = Edge::with_http3(&origin, "");
    for (request, code) in [
        (&b"\x00\x01x"[..], 0x105),
        (&GET[..5], 0x106),
        (b"\x01\x03\x00\x00\x80", 0x200),
        (b"\x01\x03\x05\x00\xd1", 0x200),
    ] {
        let quic = connect(&edge);
        assert!(exchange(&quic, request).is_err());
        assert_eq!(closing_code(&quic), code, "{request:?}");
    }
    let quic = connect(&edge);
    let too_long = [POST, b"\x00\x04four"].concat();
    for (request, code) in
        [(&b""[..], 0x10du32), (b"\x01\x03\x00\x00\xd1", 0x10e), (POST, 0x10e), (&too_long, 0x10e)]
    {
        assert_eq!(exchange(&quic, request), Err(ReadError::Reset(code.into()).into()), "{request:?}");
    }
    let status = |request: &[&[u8]]| status_in(&exchange(&quic, &request.concat()).unwrap());
    assert_eq!(status(&[b"\x01\xff\xff\xff\xff\xff\xff\xff\xff"]), "431");
    assert_eq!(status(&[POST, b"\x00\x02ab"]), "400");
    assert_eq!(origin.upload_to("/"), None);

    let extension = b"\x21\x03abc";
    assert_eq!(status(&[extension, POST, b"\x00\x00\x00\x02ab", extension, b"\x00\x01c"]), "200");
    assert_eq!(origin.upload_to("/").unwrap(), b"abc");
    assert!(exchange(&quic, GET).unwrap().ends_with(b"\x00\x04fine"));
}
