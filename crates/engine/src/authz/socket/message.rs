//! Joins frames into messages.

use std::borrow::Cow;
use std::mem;

use crate::stream::frame::{self, FrameError, Frames, Mask, Opcode, Piece, Sender};

/// A control frame, a whole message, or a part of a long one.
#[derive(Debug)]
pub struct Message<'a> {
    pub opcode: Opcode,
    /// Without its mask. A whole text is valid UTF-8.
    pub payload: Cow<'a, [u8]>,
    pub is_first: bool,
    pub is_last: bool,
    pub mask: Option<Mask>,
    /// Its bytes as they came, where it was one frame within one read.
    wire: Option<&'a [u8]>,
}

impl Message<'_> {
    pub fn into_owned(self) -> Message<'static> {
        let Self { opcode, payload, is_first, is_last, mask, .. } = self;
        Message { opcode, payload: Cow::Owned(payload.into_owned()), is_first, is_last, mask, wire: None }
    }
}

/// Reads one direction of a socket. Between messages it holds no memory.
#[derive(Debug)]
pub struct Messages {
    pub frames: Frames,
    limit: usize,
    /// A message past the limit comes in parts, and is no error.
    gives_parts: bool,
    has_given_part: bool,
    /// Nothing may follow a Close frame.
    pub has_closed: bool,
    /// The first fragment's opcode.
    opcode: Opcode,
    data: Vec<u8>,
    control: Vec<u8>,
}

impl Messages {
    pub fn new(sender: Sender, limit: usize) -> Self {
        let (gives_parts, has_given_part, has_closed, data, control) = Default::default();
        Self {
            frames: Frames::new(sender),
            limit,
            gives_parts,
            has_given_part,
            has_closed,
            opcode: Opcode::Text,
            data,
            control,
        }
    }

    /// Takes messages of any length, and holds at most `limit` bytes between reads.
    pub fn in_parts(sender: Sender, limit: usize) -> Self {
        Self { gives_parts: true, ..Self::new(sender, limit) }
    }

    /// The bytes of an unfinished message.
    pub fn unfinished(&self) -> usize {
        self.data.len()
    }

    /// Takes the next message off `input`. `None` means that all of `input` was used. A control frame between
    /// fragments comes before their message.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Message<'a>>, FrameError> {
        while !self.has_closed {
            let start = self.frames.is_between_frames().then_some(*input);
            let Some(piece) = self.frames.next(input)? else { break };
            let wire = start.and_then(|start| start.get(..start.len() - input.len()));
            if let Some(message) = self.add(&piece, wire)? {
                self.has_closed = message.opcode == Opcode::Close;
                return check(message).map(Some);
            }
        }
        Ok(None)
    }

    fn add<'a>(&mut self, piece: &Piece<'a>, wire: Option<&'a [u8]>) -> Result<Option<Message<'a>>, FrameError> {
        let Piece { header, offset, is_first, bytes } = *piece;
        let (opcode, held) = match header.opcode {
            control if control.is_control() => (control, &mut self.control),
            _ if is_first && !self.gives_parts && header.length > self.limit.saturating_sub(self.data.len()) as u64 => {
                return Err(FrameError::TooLarge);
            }
            Opcode::Continuation => (self.opcode, &mut self.data),
            data => {
                self.opcode = data;
                (data, &mut self.data)
            }
        };
        let is_last = header.is_final && piece.is_last();
        let wire = wire.filter(|_| header.opcode != Opcode::Continuation);
        if is_last && wire.is_some() && header.mask.is_none() {
            let payload = Cow::Borrowed(bytes);
            return Ok(Some(Message { opcode, payload, is_first: true, is_last, mask: None, wire }));
        }
        frame::append_masked(bytes, header.mask, offset, held);
        if !is_last && (opcode.is_control() || held.len() <= self.limit) {
            return Ok(None);
        }
        let is_first = opcode.is_control() || !mem::replace(&mut self.has_given_part, !is_last);
        Ok(Some(Message { opcode, payload: Cow::Owned(mem::take(held)), is_first, is_last, mask: header.mask, wire }))
    }
}

/// What one read is turned into. Nothing is copied for as long as it is the read itself.
#[derive(Debug)]
pub struct Output<'a> {
    input: &'a [u8],
    /// How much of `input` has been passed, while nothing else has been written.
    passed: usize,
    written: Option<Vec<u8>>,
}

impl<'a> Output<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        Self { input, passed: 0, written: None }
    }

    /// Passes a whole message on, as one frame.
    pub fn pass(&mut self, message: &Message<'_>) {
        let next = self.input.get(self.passed..).filter(|_| self.written.is_none());
        match (message.wire, next) {
            (Some(wire), Some(next)) if wire.as_ptr() == next.as_ptr() => self.passed += wire.len(),
            (Some(wire), _) => self.bytes().extend_from_slice(wire),
            (None, _) => frame::write(message.opcode, message.mask, &message.payload, self.bytes()),
        }
    }

    /// The bytes so far, to add to.
    pub fn bytes(&mut self) -> &mut Vec<u8> {
        self.written.get_or_insert_with(|| self.input.get(..self.passed).unwrap_or_default().to_vec())
    }

    /// The bytes to send in place of the read, or `None` where it goes on as it is.
    pub fn finish(mut self) -> Option<Vec<u8>> {
        (self.written.is_some() || self.passed != self.input.len()).then(|| mem::take(self.bytes()))
    }
}

fn check(message: Message<'_>) -> Result<Message<'_>, FrameError> {
    let text = match (message.opcode, &*message.payload) {
        (Opcode::Text, text) if message.is_first && message.is_last => text,
        (Opcode::Close, [high, low, reason @ ..]) if is_close_code(u16::from_be_bytes([*high, *low])) => reason,
        (Opcode::Close, [_, ..]) => return Err(FrameError::BadControlFrame),
        _ => &[],
    };
    if str::from_utf8(text).is_ok() { Ok(message) } else { Err(FrameError::NotUtf8) }
}

/// The codes that may be sent, by RFC 6455 and IANA's registry.
fn is_close_code(code: u16) -> bool {
    matches!(code, 1000..=1003 | 1007..=1014 | 3000..=4999)
}
