//! Filters on the service's response, and the handle through which they read and send it.

mod headers;
mod link;
pub mod list;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use memchr::memmem;

use self::headers::Body;
use crate::authz::RequestContext;
use crate::base::{Denial, Edit, Headers, HostRequest, HostResponse, Pending, Reason, Task, TaskState};
use crate::stream::ItemPolicy;

/// Request headers by which a client could get the response in a form that cannot be filtered, or learn of it unseen.
const EVASIVE_HEADERS: [&str; 6] =
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"];

pub trait ResponseFilter {
    /// Runs from the response's headers on. The client gets only what is [sent](UpstreamResponse::send), and then whatever
    /// of the body is still unread when this ends well. An error becomes the reply, or cuts the response off.
    fn run<'a>(self: Box<Self>, response: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>>;
}

/// The service's response on its way to the client.
pub struct UpstreamResponse {
    pub cx: Rc<RequestContext>,
    pub status: u16,
    pub headers: Headers,
    edits: RefCell<Vec<Edit>>,
    sent: Cell<Vec<u8>>,
    held: Cell<usize>,
    opening: Cell<Opening>,
    /// Takes over from the next chunk on.
    successor: Cell<Option<Box<dyn ItemPolicy>>>,
}

/// How the body of a list has begun. No item passes by this: it only chooses between a 502 and a cut.
#[derive(Clone, Copy, Default)]
enum Opening {
    /// It is no list, or was not meant to be one.
    #[default]
    Other,
    Awaited,
    Object,
    Expected,
}

impl Opening {
    fn after(self, chunk: &[u8]) -> Self {
        let names_features =
            || [&b"\"features\""[..], b"\"FeatureCollection\""].iter().any(|word| memmem::find(chunk, word).is_some());
        match (self, chunk.trim_ascii_start().first()) {
            (Self::Awaited, Some(b'[')) => Self::Expected,
            (Self::Awaited, Some(b'{')) | (Self::Object, _) if names_features() => Self::Expected,
            (Self::Awaited, Some(b'{')) => Self::Object,
            (Self::Awaited, Some(_)) => Self::Other,
            _ => self,
        }
    }
}

impl UpstreamResponse {
    /// Starts `filter` on a response that has this head.
    pub(crate) fn start(
        cx: &Rc<RequestContext>,
        filter: Box<dyn ResponseFilter>,
        status: u16,
        headers: Headers,
    ) -> (Rc<Self>, TaskState<Result<(), Denial>>) {
        let (edits, sent, held, opening, successor) = Default::default();
        let response = Rc::new(Self { cx: cx.clone(), status, headers, edits, sent, held, opening, successor });
        (response.clone(), Task::start(cx.io.clone(), async move { filter.run(&response).await }))
    }

    /// Has `newer` decide on the rest of the items.
    pub(crate) fn succeed_with(&self, newer: Box<dyn ItemPolicy>) {
        self.successor.set(Some(newer));
    }

    /// Whether the status and method allow a body at all.
    pub fn may_have_body(&self) -> bool {
        self.cx.request.method != "HEAD" && !matches!(self.status, 204 | 205 | 304)
    }

    /// Readies the response to a request for a list, and says whether a body follows that must be filtered.
    ///
    /// Only harmless headers stay. A redirect loses its body, and an error keeps it.
    pub async fn begin_list(&self) -> Result<bool, Denial> {
        let (body, edits) = self.plan()?;
        self.edits.borrow_mut().extend(edits);
        self.opening.set(if body == Body::Removed { Opening::Expected } else { Opening::Awaited });
        while body == Body::Removed && self.may_have_body() && self.next_chunk().await.is_some() {}
        Ok(body == Body::Filtered && self.may_have_body())
    }

    /// `None` after the last.
    pub async fn next_chunk(&self) -> Option<Vec<u8>> {
        let Some(HostResponse::Chunk(Some(chunk))) = self.cx.io.ask(HostRequest::Chunk).await else { return None };
        self.opening.set(self.opening.get().after(&chunk));
        Some(chunk)
    }

    /// Whether the body has begun as it should, so that the headers need not wait for a likely refusal.
    pub fn has_begun_well(&self) -> bool {
        matches!(self.opening.get(), Opening::Expected)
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

    /// Says how many bytes the filter keeps until the next chunk, so that they count towards the worker's limit.
    pub fn note_held(&self, bytes: usize) {
        self.held.set(bytes);
    }

    /// What was last [noted](Self::note_held).
    pub fn held(&self) -> usize {
        self.held.get()
    }

    /// Header edits not yet applied.
    pub fn take_edits(&self) -> Vec<Edit> {
        self.edits.take()
    }

    /// Bytes not yet passed to the client.
    pub fn take_sent(&self) -> Vec<u8> {
        self.sent.take()
    }

    /// What becomes of the body and the headers of a response to a request for a filtered list.
    fn plan(&self) -> Result<(Body, Vec<Edit>), Denial> {
        let Self { cx, status, headers, .. } = self;
        // NGSI-LD responds 206 with a whole list, where it has cut a history short.
        let is_byte_range =
            || headers.all("content-range").any(|range| range.to_ascii_lowercase().starts_with(b"bytes"));
        let body = match status {
            206 if is_byte_range() => return Err(unfilterable("it is only a part of a list")),
            200..300 if headers.has_content_coding() => return Err(unfilterable("it is compressed")),
            200..300 => Body::Filtered,
            400.. => Body::Unchanged,
            _ => Body::Removed,
        };
        Ok((body, headers::edits(headers, body, || [cx.request.clone(), cx.edited_request()])))
    }
}

/// Edits a request so that the service responds in full and in the clear. Call it before reading the request's body.
pub fn ask_for_filterable_response(cx: &RequestContext) {
    cx.edit(Edit::Set("accept-encoding".into(), "identity".into()));
    EVASIVE_HEADERS.iter().for_each(|name| cx.remove_header(name));
}

pub fn unfilterable(cause: impl std::fmt::Display) -> Denial {
    Reason::UnfilterableResponse.because("the service's answer cannot be filtered").hint(cause.to_string())
}
