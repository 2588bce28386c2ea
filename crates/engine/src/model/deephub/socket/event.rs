//! Reads the envelope of a message from the hub, in one pass and without copying.

use std::borrow::Cow;
use std::ops::Range;

use crate::json::{JsonFault, scan};

#[derive(Debug)]
pub enum Event<'a> {
    /// `payload` is where that member's value lies in the message.
    Message {
        topic: Cow<'a, str>,
        id: Option<i64>,
        payload: Option<Range<usize>>,
    },
    Subscribed {
        topic: Option<Cow<'a, str>>,
        id: Option<i64>,
    },
    Unsubscribed {
        id: Option<i64>,
    },
    Error {
        code: Option<i64>,
    },
}

const MEMBERS: [&[u8]; 5] = [b"event", b"topic", b"subscription_id", b"payload", b"code"];

impl<'a> Event<'a> {
    /// Gives `None` for anything but a JSON object with a known event that every client would read alike.
    pub fn read(text: &'a [u8], depth: usize) -> Option<Self> {
        let [event, topic, id, payload, code] = members(text, depth).ok()?;
        let value = |range: Option<Range<usize>>| text.get(range?);
        let topic = value(topic).and_then(scan::text);
        let id = value(id).filter(|id| *id != b"null").map(integer);
        match &*scan::text(value(event)?)? {
            "message" if id != Some(None) => Some(Self::Message { topic: topic?, id: id.flatten(), payload }),
            "subscribed" => Some(Self::Subscribed { topic, id: id.flatten() }),
            "unsubscribed" => Some(Self::Unsubscribed { id: id.flatten() }),
            "error" => Some(Self::Error { code: value(code).and_then(integer) }),
            _ => None,
        }
    }
}

fn members(text: &[u8], depth: usize) -> Result<[Option<Range<usize>>; MEMBERS.len()], JsonFault> {
    let depth = depth.checked_sub(1).ok_or(JsonFault::TooDeep)?;
    let mut found = [const { None }; MEMBERS.len()];
    let end = scan::members(text, scan::token(text, 0)?.1, |name, start| {
        let end = scan::value(text, start, depth)?;
        match MEMBERS.iter().zip(&mut found).find(|(known, _)| known.eq_ignore_ascii_case(name)) {
            Some((known, _)) if *known != name => return Err(JsonFault::MemberInOtherCase),
            Some((_, Some(_))) => return Err(JsonFault::RepeatedMember),
            Some((_, slot)) => *slot = Some(start..end),
            None => {}
        }
        Ok(end)
    })?;
    if scan::token(text, end).is_ok() { Err(JsonFault::Malformed) } else { Ok(found) }
}

fn integer(value: &[u8]) -> Option<i64> {
    str::from_utf8(value).ok()?.parse().ok()
}
