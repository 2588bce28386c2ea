//! RFC 6455 frames: reads their headers however the bytes are split, and writes them.

/// Who sends a stream of frames. A client must mask them, and a service must not.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Sender {
    Client,
    Service,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Opcode {
    Continuation = 0,
    Text = 1,
    Binary = 2,
    Close = 8,
    Ping = 9,
    Pong = 10,
}

impl Opcode {
    pub fn is_control(self) -> bool {
        matches!(self, Self::Close | Self::Ping | Self::Pong)
    }
}

pub type Mask = [u8; 4];

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub struct Header {
    pub opcode: Opcode,
    pub is_final: bool,
    pub mask: Option<Mask>,
    pub length: u64,
}

/// Why a stream of frames cannot go on.
#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum FrameError {
    #[error("a frame sets reserved bits, and no extension was agreed")]
    ReservedBits,
    #[error("a frame has an unknown opcode")]
    UnknownOpcode,
    #[error("a client's frame is not masked, or a service's is")]
    WrongMasking,
    #[error("a frame's length has its highest bit set")]
    BadLength,
    #[error("a control frame is fragmented, too long or malformed")]
    BadControlFrame,
    #[error("fragments are out of order")]
    BadFragment,
    #[error("a text message is not UTF-8")]
    NotUtf8,
    #[error("a message is larger than `limits.message_bytes`")]
    TooLarge,
}

/// A stretch of one frame's payload, still masked.
#[derive(Debug)]
pub struct Piece<'a> {
    pub header: Header,
    /// How much of the payload came before. Only the first piece of a frame may be empty.
    pub offset: u64,
    pub is_first: bool,
    pub bytes: &'a [u8],
}

impl Piece<'_> {
    pub fn is_last(&self) -> bool {
        self.offset + self.bytes.len() as u64 == self.header.length
    }
}

/// Cuts one direction of a socket into pieces of frames. It holds no more than a header.
#[derive(Debug)]
pub struct Frames {
    sender: Sender,
    header: [u8; MAX_HEADER],
    header_length: usize,
    /// The frame whose payload is being read, and how much of it has been.
    current: Option<(Header, u64)>,
    in_message: bool,
}

const MAX_HEADER: usize = 14;
const MAX_CONTROL_PAYLOAD: u64 = 125;

impl Frames {
    pub fn new(sender: Sender) -> Self {
        Self { sender, header: [0; MAX_HEADER], header_length: 0, current: None, in_message: false }
    }

    /// Whether the next byte starts a frame.
    pub fn is_between_frames(&self) -> bool {
        self.header_length == 0 && self.current.is_none()
    }

    /// Whether a frame or a message has begun and not ended.
    pub fn expects_more(&self) -> bool {
        self.in_message || !self.is_between_frames()
    }

    /// Takes the next piece off `input`. `None` means that all of `input` was used.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Piece<'a>>, FrameError> {
        if input.is_empty() {
            return Ok(None);
        }
        let is_first = self.current.is_none();
        if is_first {
            self.current = self.read_header(input)?.map(|header| (header, 0));
        }
        let Some((header, offset)) = self.current else { return Ok(None) };
        let wanted = usize::try_from(header.length - offset).unwrap_or(usize::MAX);
        let (bytes, rest) = input.split_at_checked(wanted).unwrap_or((input, &[]));
        *input = rest;
        let piece = Piece { header, offset, is_first, bytes };
        self.current = (!piece.is_last()).then_some((header, offset + bytes.len() as u64));
        Ok(Some(piece))
    }

    fn read_header(&mut self, input: &mut &[u8]) -> Result<Option<Header>, FrameError> {
        while let (Some(slot), Some(&byte)) = (self.header.get_mut(self.header_length), input.split_off_first()) {
            *slot = byte;
            self.header_length += 1;
            if let Some(header) = parse(self.header.get(..self.header_length).unwrap_or_default())? {
                self.header_length = 0;
                return self.check(header).map(Some);
            }
        }
        Ok(None)
    }

    fn check(&mut self, header: Header) -> Result<Header, FrameError> {
        if header.mask.is_some() != (self.sender == Sender::Client) {
            return Err(FrameError::WrongMasking);
        }
        if header.opcode.is_control() {
            let is_sound = header.is_final && header.length <= MAX_CONTROL_PAYLOAD;
            return if is_sound { Ok(header) } else { Err(FrameError::BadControlFrame) };
        }
        if self.in_message != (header.opcode == Opcode::Continuation) {
            return Err(FrameError::BadFragment);
        }
        self.in_message = !header.is_final;
        Ok(header)
    }
}

/// Writes a whole message, or a control frame, as one frame.
pub fn write(opcode: Opcode, mask: Option<Mask>, payload: &[u8], out: &mut Vec<u8>) {
    write_fragment(opcode, true, mask, payload, out);
}

pub fn write_fragment(opcode: Opcode, is_final: bool, mask: Option<Mask>, payload: &[u8], out: &mut Vec<u8>) {
    out.reserve(MAX_HEADER + payload.len());
    out.push(u8::from(is_final) << 7 | opcode as u8);
    let (masked, length) = (u8::from(mask.is_some()) << 7, payload.len() as u64);
    match (u8::try_from(length), u16::try_from(length)) {
        (Ok(short @ ..=125), _) => out.push(masked | short),
        (_, Ok(medium)) => out.extend([masked | 126].into_iter().chain(medium.to_be_bytes())),
        _ => out.extend([masked | 127].into_iter().chain(length.to_be_bytes())),
    }
    out.extend(mask.into_iter().flatten());
    append_masked(payload, mask, 0, out);
}

/// Appends `bytes`, which stand at `offset` in their frame, with the mask put on or taken off.
pub fn append_masked(bytes: &[u8], mask: Option<Mask>, offset: u64, out: &mut Vec<u8>) {
    let start = out.len();
    out.extend_from_slice(bytes);
    let (Some(mut mask), Some(appended)) = (mask, out.get_mut(start..)) else { return };
    mask.rotate_left((offset % 4) as usize);
    let (words, tail) = appended.as_chunks_mut::<4>();
    for word in words {
        *word = (u32::from_ne_bytes(*word) ^ u32::from_ne_bytes(mask)).to_ne_bytes();
    }
    tail.iter_mut().zip(mask).for_each(|(byte, key)| *byte ^= key);
}

/// Reads a header, or gives `None` where `bytes` are only the start of one.
fn parse(bytes: &[u8]) -> Result<Option<Header>, FrameError> {
    let [first, second, rest @ ..] = bytes else { return Ok(None) };
    if first & 0x70 != 0 {
        return Err(FrameError::ReservedBits);
    }
    let opcode = match first & 0x0F {
        0 => Opcode::Continuation,
        1 => Opcode::Text,
        2 => Opcode::Binary,
        8 => Opcode::Close,
        9 => Opcode::Ping,
        10 => Opcode::Pong,
        _ => return Err(FrameError::UnknownOpcode),
    };
    let sized = match second & 0x7F {
        126 => rest.split_first_chunk().map(|(length, rest)| (u16::from_be_bytes(*length).into(), rest)),
        127 => rest.split_first_chunk().map(|(length, rest)| (u64::from_be_bytes(*length), rest)),
        short => Some((short.into(), rest)),
    };
    let Some((length, rest)) = sized else { return Ok(None) };
    if length >> 63 != 0 {
        return Err(FrameError::BadLength);
    }
    let (is_masked, mask) = (second & 0x80 != 0, rest.first_chunk().copied());
    Ok((is_masked == mask.is_some()).then_some(Header { opcode, is_final: first & 0x80 != 0, mask, length }))
}
