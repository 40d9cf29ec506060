//! An upstream's response: where it ends does not depend on how it arrives, or on what follows it.

#![no_main]

use bytes::Bytes;
use docgate_fuzz::framing::Framing;
use docgate_fuzz::response::Head;
use http::{HeaderMap, StatusCode};

#[derive(Debug, PartialEq)]
struct Read {
    status: StatusCode,
    headers: HeaderMap,
    body: Vec<u8>,
    persists: bool,
    length: usize,
}

// A seed is one line, so `|` stands for the end of one.
libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let lines: Vec<_> = input.split(|byte| *byte == b'|').collect();
    let text = lines.join(&b"\r\n"[..]);
    for is_head in [false, true] {
        let whole = read(&text, usize::MAX, is_head);
        for piece in [1, 5] {
            assert_eq!(read(&text, piece, is_head), whole);
        }
        if let Some(response) = whole.as_ref().filter(|response| response.persists) {
            let own = &text[..response.length];
            assert_eq!(read(&[own, own].concat(), usize::MAX, is_head), whole);
            assert_eq!(read(&own[..own.len() - 1], usize::MAX, is_head), None);
        }
    }
});

/// `None` if it is malformed or cut short. The connection closes after `text`.
fn read(text: &[u8], piece: usize, is_head: bool) -> Option<Read> {
    let (mut pieces, mut unread) = (text.chunks(piece), Bytes::new());
    let mut more = |unread: &mut Bytes| {
        *unread = [unread, pieces.next()?].concat().into();
        Some(())
    };
    let mut head = loop {
        more(&mut unread)?;
        if let Some(head) = Head::take(&mut unread, is_head, &mut HeaderMap::new()).ok()? {
            break head;
        }
    };
    let mut body = Vec::new();
    while head.framing != Framing::ENDED {
        match head.framing.take(&mut unread).ok()? {
            Some(frame) => body.extend(frame.into_data().unwrap_or_default()),
            None if head.framing.has_ended() || more(&mut unread).is_some() => {}
            None => head.framing.close().ok()?,
        }
    }
    Some(Read {
        status: head.response.status(),
        headers: head.response.headers().clone(),
        body,
        persists: head.persists,
        length: text.len() - unread.len() - pieces.map(<[u8]>::len).sum::<usize>(),
    })
}
