//! Guards on the service's answer: the code that sees it pass, and the handle through which it does.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use crate::gate::Inquiry;
use crate::http::{Edit, Headers};
use crate::job::{Given, Pending, Want};
use crate::{Denial, Reason};

/// Request headers by which a client could get the answer in a form that cannot be filtered, or learn of it unseen.
const EVASIVE_HEADERS: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

/// Response headers that describe the whole answer, or would let a cache give one caller's view to another.
const TELLING_HEADERS: [&str; 10] = [
    "accept-ranges",
    "age",
    "cdn-cache-control",
    "content-length",
    "content-md5",
    "content-range",
    "expires",
    "last-modified",
    "surrogate-control",
    "x-accel-expires",
];

/// Words that mark a service's own header as telling, as in `X-Total-Count` or `Repr-Digest`.
const TELLING_WORDS: [&str; 6] = ["checksum", "count", "digest", "etag", "hash", "total"];

pub trait AnswerGuard {
    /// Runs from the answer's headers on. The client gets only what is [sent](Answer::send), and then whatever
    /// of the body is still unread when this ends well. An error becomes the reply, or cuts the answer off.
    fn guard<'a>(self: Box<Self>, answer: &'a Answer) -> Pending<'a, Result<(), Denial>>;
}

/// The service's answer on its way to the client.
pub struct Answer {
    pub inquiry: Rc<Inquiry>,
    pub status: u16,
    pub headers: Headers,
    edits: RefCell<Vec<Edit>>,
    sent: Cell<Vec<u8>>,
}

impl Answer {
    pub(crate) fn new(inquiry: Rc<Inquiry>, status: u16, headers: Headers) -> Self {
        Self { inquiry, status, headers, edits: RefCell::default(), sent: Cell::default() }
    }

    /// Whether the status and method allow a body at all.
    pub fn may_have_body(&self) -> bool {
        self.inquiry.request.method != "HEAD" && !matches!(self.status, 204 | 205 | 304)
    }

    /// Makes the headers fit a body that is about to be filtered. Call it before the first [`Self::next_chunk`].
    pub fn begin_filtering(&self) -> Result<(), Denial> {
        if self.headers.has_content_coding() {
            return Err(unfilterable("it is compressed"));
        }
        self.edits.borrow_mut().extend(filtered_answer_edits(&self.headers));
        Ok(())
    }

    /// `None` after the last.
    pub async fn next_chunk(&self) -> Option<Vec<u8>> {
        match self.inquiry.port.ask(Want::Chunk).await {
            Some(Given::Chunk(chunk)) => chunk,
            _ => None,
        }
    }

    pub fn send(&self, bytes: Vec<u8>) {
        let mut sent = self.sent.take();
        if sent.is_empty() {
            sent = bytes;
        } else {
            sent.extend(bytes);
        }
        self.sent.set(sent);
    }

    /// For the host: header edits not yet applied.
    pub fn take_edits(&self) -> Vec<Edit> {
        self.edits.take()
    }

    /// For the host: bytes not yet passed to the client.
    pub fn take_sent(&self) -> Vec<u8> {
        self.sent.take()
    }
}

/// Edits a request so that the service answers in full and in the clear. Call it before reading the request's body.
pub fn ask_for_filterable_answer(inquiry: &Inquiry) {
    inquiry.edit(Edit::Set("accept-encoding".into(), "identity".into()));
    EVASIVE_HEADERS.iter().for_each(|name| inquiry.remove_header(name));
}

/// What an answer with these headers needs so that they neither give away nor misdescribe what is removed.
pub fn filtered_answer_edits(headers: &Headers) -> Vec<Edit> {
    let is_telling = |name: &&str| {
        TELLING_HEADERS.contains(name) || name.split(['-', '_']).any(|word| TELLING_WORDS.contains(&word))
    };
    let removals = headers.iter().map(|(name, _)| name).filter(is_telling).map(|name| Edit::Remove(name.to_owned()));
    removals.chain([Edit::Set("cache-control".into(), "private, no-store".into())]).collect()
}

pub fn unfilterable(cause: impl std::fmt::Display) -> Denial {
    Reason::UnfilterableAnswer.because("the service's answer cannot be filtered").hint(cause.to_string())
}
