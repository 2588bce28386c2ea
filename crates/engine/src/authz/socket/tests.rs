//! The frame stream against tungstenite.

use std::io::{self, Cursor, Read, Write};

use fastrand::Rng;
use tungstenite::protocol::Role;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{CloseCode, Data, OpCode};
use tungstenite::protocol::{CloseFrame, WebSocketConfig};
use tungstenite::{Error, WebSocket};

use super::message::{Messages, Output};
use crate::stream::frame::{FrameError, Opcode, Sender};

type Seen = Vec<(Opcode, Vec<u8>)>;

const LIMIT: usize = 1 << 20;

#[test]
fn messages_agree_with_tungstenite_however_the_bytes_are_split() {
    for seed in 0..600 {
        let rng = &mut Rng::with_seed(seed);
        let sender = if rng.bool() { Sender::Client } else { Sender::Service };
        let bytes = stream(rng, sender, seed % 40 == 0);
        let (expected, broke) = theirs(&bytes, sender);
        assert!(!broke && !expected.is_empty(), "seed {seed}");
        for chunk in [1, rng.usize(2..20), rng.usize(20..500), usize::MAX] {
            let (seen, passed, error) = ours(&bytes, sender, chunk, LIMIT);
            assert!(seen == expected && error.is_none(), "seed {seed}, chunk {chunk}");
            assert!(theirs(&passed, sender) == (seen, false), "seed {seed}, chunk {chunk}");
        }
    }
}

/// The filter refuses a header as soon as it is read, and tungstenite only once its payload has come, so a stream
/// that breaks off may be a fault for the filter alone.
#[test]
fn damaged_streams_give_the_messages_that_tungstenite_gives() {
    let mut errors_in = 0;
    for seed in 0..6_000 {
        let rng = &mut Rng::with_seed(seed);
        let sender = if rng.bool() { Sender::Client } else { Sender::Service };
        let mut bytes = stream(rng, sender, false);
        let at = rng.usize(..bytes.len().min(if seed % 2 == 0 { 12 } else { usize::MAX }));
        bytes[at] ^= 1 << rng.u8(..8);
        let (expected, broke) = theirs(&bytes, sender);
        let (seen, _, error) = ours(&bytes, sender, rng.usize(1..50), LIMIT);
        let before_close = |seen: Seen| seen.into_iter().take_while(|it| it.0 != Opcode::Close).collect::<Seen>();
        if broke && error.is_none() {
            // tungstenite checks UTF-8 fragment by fragment, and the filter when the message is whole.
            assert!(seen.starts_with(&expected), "seed {seed}");
            assert!(seen[expected.len()..].iter().all(|(opcode, _)| opcode.is_control()), "seed {seed}");
        } else if error != Some(FrameError::NotUtf8) {
            assert!(before_close(seen) == before_close(expected), "seed {seed}");
        } else {
            let data = |seen: Seen| before_close(seen).into_iter().filter(|it| !it.0.is_control()).collect::<Seen>();
            assert!(data(seen) == data(expected), "seed {seed}");
        }
        errors_in += usize::from(error.is_some());
    }
    assert!(errors_in > 1_000, "{errors_in}");
}

#[test]
fn a_read_of_whole_frames_that_all_pass_is_not_copied() {
    let bytes = b"\x81\x02{}\x89\x00\x81\x01a";
    let (mut messages, mut input, mut out) = (Messages::new(Sender::Service, 9), &bytes[..], Output::new(bytes));
    while let Some(message) = messages.next(&mut input).unwrap() {
        out.pass(&message);
    }
    assert_eq!(out.finish(), None);
}

#[test]
fn the_limit_is_on_the_whole_message_and_needs_only_the_header() {
    let error = |bytes: &[u8]| ours(bytes, Sender::Service, 1, 4).2;
    assert_eq!(error(b"\x01\x02ab\x89\x05hello\x80\x02cd"), None);
    assert_eq!(error(b"\x01\x02ab\x80\x03"), Some(FrameError::TooLarge));
    assert_eq!(error(b"\x81\x7F\0\0\0\x01\0\0\0\0"), Some(FrameError::TooLarge));
}

#[test]
fn a_close_frame_needs_a_code_that_may_be_sent() {
    let error = |bytes: &[u8]| ours(bytes, Sender::Service, 1, 4).2;
    assert_eq!([error(b"\x88\x00"), error(b"\x88\x03\x03\xE8a")], [None, None]);
    assert_eq!([error(b"\x88\x01\x03"), error(b"\x88\x02\x03\xED")], [Some(FrameError::BadControlFrame); 2]);
    assert_eq!(error(b"\x88\x03\x03\xE8\xFF"), Some(FrameError::NotUtf8));
}

/// What the filter reads, what it would pass on, and why it stopped.
fn ours(bytes: &[u8], sender: Sender, chunk: usize, limit: usize) -> (Seen, Vec<u8>, Option<FrameError>) {
    let (mut messages, mut seen, mut passed) = (Messages::new(sender, limit), Vec::new(), Vec::new());
    for chunk in bytes.chunks(chunk) {
        let (mut input, mut out) = (chunk, Output::new(chunk));
        loop {
            match messages.next(&mut input) {
                Ok(Some(message)) => {
                    out.pass(&message);
                    seen.push((message.opcode, message.payload.into_owned()));
                }
                Ok(None) => break,
                Err(error) => return (seen, passed, Some(error)),
            }
        }
        passed.extend(out.finish().as_deref().unwrap_or(chunk));
    }
    (seen, passed, None)
}

/// What tungstenite reads, and whether it found a fault.
fn theirs(bytes: &[u8], sender: Sender) -> (Seen, bool) {
    let role = if sender == Sender::Client { Role::Server } else { Role::Client };
    let config = WebSocketConfig::default().read_buffer_size(4096).max_frame_size(Some(LIMIT));
    let mut socket = WebSocket::from_raw_socket(Replay(Cursor::new(bytes)), role, Some(config));
    let mut seen = Vec::new();
    loop {
        seen.push(match socket.read() {
            Ok(tungstenite::Message::Text(text)) => (Opcode::Text, text.as_bytes().to_vec()),
            Ok(tungstenite::Message::Binary(bytes)) => (Opcode::Binary, bytes.to_vec()),
            Ok(tungstenite::Message::Ping(bytes)) => (Opcode::Ping, bytes.to_vec()),
            Ok(tungstenite::Message::Pong(bytes)) => (Opcode::Pong, bytes.to_vec()),
            Ok(tungstenite::Message::Close(close)) => {
                let payload = |it: CloseFrame| [&u16::from(it.code).to_be_bytes(), it.reason.as_bytes()].concat();
                seen.push((Opcode::Close, close.map(payload).unwrap_or_default()));
                return (seen, false);
            }
            Err(Error::Io(_)) => return (seen, false),
            Ok(tungstenite::Message::Frame(_)) | Err(_) => return (seen, true),
        });
    }
}

/// Messages in fragments with control frames between them, as tungstenite writes them.
fn stream(rng: &mut Rng, sender: Sender, long: bool) -> Vec<u8> {
    let mut frames = Vec::new();
    for _ in 0..rng.u8(1..5) {
        let lengths = if long { [65_535, 65_536, 70_000, 5] } else { [0, rng.usize(..125), 125, 126] };
        let length = lengths[rng.usize(..4)];
        let mut rest = ["ü€".repeat(length / 5), "a".repeat(length % 5)].concat().into_bytes();
        let mut kind = if rng.bool() { Data::Text } else { Data::Binary };
        while rng.u8(..3) == 0 {
            let fragment: Vec<u8> = rest.drain(..rng.usize(..=rest.len())).collect();
            frames.push(Frame::message(fragment, OpCode::Data(kind), false));
            let payload = vec![rng.u8(..); rng.usize(..=125)];
            frames
                .extend([Some(Frame::ping(payload.clone())), Some(Frame::pong(payload)), None][rng.usize(..3)].clone());
            kind = Data::Continue;
        }
        frames.push(Frame::message(rest, OpCode::Data(kind), true));
    }
    if rng.bool() {
        frames.push(Frame::close(Some(CloseFrame { code: CloseCode::Normal, reason: "done".into() })));
    }
    let mut bytes = Vec::new();
    for mut frame in frames {
        frame.header_mut().mask = (sender == Sender::Client).then(|| rng.u32(..).to_be_bytes());
        frame.format(&mut bytes).unwrap();
    }
    bytes
}

/// A connection that has these bytes and then stays silent.
struct Replay<'a>(Cursor<&'a [u8]>);

impl Read for Replay<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        Some(self.0.read(buffer)?).filter(|read| *read > 0).ok_or(io::ErrorKind::WouldBlock.into())
    }
}

impl Write for Replay<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
