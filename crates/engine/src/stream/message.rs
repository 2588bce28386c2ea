//! The framing of a socket message, whose items are the `payload` of an envelope.

use std::mem;

use super::envelope::EnvelopeReader;
use super::filter::{Framing, Rest, after};
use super::{Envelope, ItemFilter, ItemLimits, ItemPolicy, Shape, Tally};
use crate::base::OwnerField;
use crate::base::json::{JsonError, scan};

pub trait MessagePolicy: ItemPolicy {
    /// Whether what came before the payload is enough for [`Self::open`].
    fn can_open(&self, envelope: &Envelope) -> bool;

    /// Asked once for each message, before any of its items.
    fn open(&mut self, envelope: &Envelope) -> PayloadAction;
}

#[derive(Clone, Debug)]
pub enum PayloadAction {
    /// The whole message is written as it is.
    Pass,
    /// Nothing is written.
    Drop,
    /// The message is written with the items that stay. If none does, nothing is written.
    Filter(Shape, OwnerField),
}

/// Filters one message of any length as a stream.
///
/// The policy is asked when the payload begins, if enough of the envelope came before it. Otherwise the
/// message is held, and the policy is asked at its end, or with what is known once `hold_bytes` are exceeded.
/// After an error, what was written is no whole message, and nothing more is.
#[derive(Debug)]
pub struct MessageFilter {
    limits: ItemLimits,
    hold_bytes: usize,
    reader: EnvelopeReader,
    state: State,
    /// The message's first bytes, until it is known whether they are written.
    held: Vec<u8>,
    is_in_payload: bool,
}

#[derive(Debug)]
enum State {
    Undecided,
    Passing,
    Dropping,
    Filtering(Box<ItemFilter>),
}

impl MessageFilter {
    pub fn new(limits: ItemLimits, hold_bytes: usize) -> Self {
        let (reader, held) = Default::default();
        Self { limits, hold_bytes, reader, state: State::Undecided, held, is_in_payload: false }
    }

    /// Reads the next bytes, and appends to `out` what may be passed on.
    pub fn push(&mut self, bytes: &[u8], policy: &mut dyn MessagePolicy, out: &mut Vec<u8>) -> Result<(), JsonError> {
        let rest = if matches!(self.state, State::Undecided) { self.hold(bytes, policy, out) } else { Ok(bytes) };
        rest.and_then(|rest| self.forward(rest, policy, out)).inspect_err(|_| self.drop_message())
    }

    /// Checks that the message has ended, and appends to `out` what had to wait for that.
    pub fn finish(&mut self, policy: &mut dyn MessagePolicy, out: &mut Vec<u8>) -> Result<(), JsonError> {
        self.reader.finish()?;
        if matches!(self.state, State::Undecided) {
            self.open(self.envelope().has_payload, policy, out).inspect_err(|_| self.drop_message())?;
        }
        Ok(())
    }

    pub fn envelope(&self) -> &Envelope {
        &self.reader.envelope
    }

    pub fn tally(&self) -> Tally {
        if let State::Filtering(items) = &self.state { items.tally() } else { Tally::default() }
    }

    /// How many bytes it holds now.
    pub fn held(&self) -> usize {
        self.held.len() + if let State::Filtering(items) = &self.state { items.held() } else { 0 }
    }

    /// Whether the policy has let the whole message [pass](PayloadAction::Pass).
    pub fn is_passed(&self) -> bool {
        matches!(self.state, State::Passing)
    }

    pub fn is_dropped(&self) -> bool {
        matches!(self.state, State::Dropping)
    }

    fn drop_message(&mut self) {
        (self.state, self.held) = (State::Dropping, Vec::new());
    }

    /// Holds bytes until the policy can be asked, and returns those that come after that.
    fn hold<'b>(&mut self, bytes: &'b [u8], policy: &mut dyn MessagePolicy, out: &mut Vec<u8>) -> Rest<'b> {
        let window = bytes.get(..self.hold_bytes.saturating_add(1) - self.held.len()).unwrap_or(bytes);
        let payload = self.reader.read(window)?;
        self.is_in_payload = !payload.is_empty() && policy.can_open(self.envelope());
        let unread = if self.is_in_payload { payload } else { self.reader.read(payload)? };
        let used = window.len() - unread.len();
        self.held.extend_from_slice(scan::span(bytes, 0, used));
        if self.is_in_payload || self.held.len() > self.hold_bytes {
            self.open(self.envelope().has_payload && !self.is_in_payload, policy, out)?;
        }
        Ok(after(bytes, used))
    }

    fn open(&mut self, holds_items: bool, policy: &mut dyn MessagePolicy, out: &mut Vec<u8>) -> Result<(), JsonError> {
        match policy.open(self.envelope()) {
            PayloadAction::Pass => {
                out.extend(mem::take(&mut self.held));
                self.state = State::Passing;
            }
            PayloadAction::Drop => self.drop_message(),
            PayloadAction::Filter(shape, field) => {
                self.state =
                    State::Filtering(Box::new(ItemFilter::framed(Framing::Payload, shape, field, self.limits)));
                if holds_items {
                    self.reader = EnvelopeReader::default();
                    let held = mem::take(&mut self.held);
                    self.forward(&held, policy, out)?;
                }
            }
        }
        Ok(())
    }

    fn forward(&mut self, mut bytes: &[u8], policy: &mut dyn ItemPolicy, out: &mut Vec<u8>) -> Result<(), JsonError> {
        while !bytes.is_empty() {
            bytes = match &mut self.state {
                // A payload that is neither an array nor an object has no items.
                State::Filtering(items)
                    if self.is_in_payload && !items.has_begun() && !matches!(bytes, [b'[' | b'{', ..]) =>
                {
                    self.drop_message();
                    bytes
                }
                State::Filtering(items) if self.is_in_payload => {
                    let sink = if items.tally().kept > 0 { &mut *out } else { &mut self.held };
                    let rest = items.read(bytes, policy, sink)?;
                    if items.tally().kept > 0 {
                        out.extend(mem::take(&mut self.held));
                    }
                    if items.finish().is_ok() {
                        self.is_in_payload = false;
                        self.reader.end_payload();
                    }
                    rest
                }
                state => {
                    let payload = self.reader.read(bytes)?;
                    let read = scan::span(bytes, 0, bytes.len() - payload.len());
                    match state {
                        State::Passing => out.extend_from_slice(read),
                        State::Filtering(items) if items.tally().kept > 0 => out.extend_from_slice(read),
                        State::Filtering(items) if !items.has_begun() => {
                            self.held.extend_from_slice(read);
                            if self.held.len() > self.hold_bytes {
                                self.drop_message();
                            }
                        }
                        _ => {}
                    }
                    self.is_in_payload = !payload.is_empty();
                    payload
                }
            };
        }
        Ok(())
    }
}
