//! An allowed request from its verdict on: passes the service's response through its filter, if it has one.

use std::borrow::Cow;
use std::mem;
use std::rc::Rc;

use super::review::Review;
use super::{AT_ONCE, Awaits, Backlog, Command, Event, Interest, Phase, Shared, Side, Suspended, append, request};
use crate::authz::{DecisionLog, Obligation, RequestContext, ResponseFilter, UpstreamResponse, unfilterable};
use crate::base::{Denial, Headers, HostResponse, Reason, Response, TaskState, Time};

const UNANNOUNCED_BODY: &str = "the body must be checked, and on this host that needs a `Content-Length`";

pub(super) struct ResponsePhase {
    cx: Rc<RequestContext>,
    body: Body,
    has_begun: bool,
    /// The filter only watches the response.
    is_observed: bool,
    /// The request was allowed for having no body. Over HTTP/2, Kong does not tell beforehand of one without a length.
    expects_no_body: bool,
    review: Review,
}

enum Body {
    Unfiltered,
    /// The response's headers are still to come.
    Expected(Box<dyn ResponseFilter>),
    Filtering(Box<Filtering>),
    /// The filter has finished, and the rest passes unread.
    Cleared,
}

struct Filtering {
    response: Rc<UpstreamResponse>,
    /// `None` only while the filter runs.
    waiting: Option<Suspended<Result<(), Denial>>>,
    /// From the service, and not yet shown to the filter.
    inbox: Vec<u8>,
    has_ended: bool,
    /// Taken from the service, less what was sent: the most that can still come out.
    owed: usize,
}

impl ResponsePhase {
    pub fn new(cx: Rc<RequestContext>, filter: Option<Box<dyn ResponseFilter>>, is_observed: bool) -> Self {
        let (expects_no_body, review) = (cx.rests_on_empty_body(), Review::new(&cx));
        Self {
            cx,
            body: filter.map_or(Body::Unfiltered, Body::Expected),
            has_begun: false,
            is_observed,
            expects_no_body,
            review,
        }
    }

    pub fn interest(&self, side: Side) -> Interest {
        match (side, &self.body) {
            (Side::Request, _) if self.expects_no_body => Interest::Whole { limit: 0 },
            (Side::Response, Body::Expected(_) | Body::Filtering(_)) => Interest::Chunks,
            _ => Interest::Pass,
        }
    }

    pub fn backlog(&self) -> Backlog {
        let Body::Filtering(filtering) = &self.body else { return Backlog::default() };
        Backlog {
            bytes: filtering.owed,
            needs_input: filtering.awaits() == Some(Awaits::Data) && !self.review.is_deciding(),
        }
    }

    pub fn wake_at(&self) -> Option<Time> {
        match &self.body {
            Body::Filtering(filtering) if filtering.awaits() == Some(Awaits::Tick) => Some(AT_ONCE),
            _ => self.is_reviewed().then(|| self.review.wake_at()),
        }
    }

    pub fn held_bytes(&self) -> usize {
        let by_filter = match &self.body {
            Body::Filtering(filtering) => filtering.response.held() + filtering.inbox.len(),
            _ => 0,
        };
        by_filter + self.review.held_bytes()
    }

    pub fn handle(mut self, event: Event<'_>, shared: &mut Shared) -> Phase {
        let result = match event {
            Event::Overflow(Side::Request, _) if self.expects_no_body => {
                return request::enforce(self.cx, Err(Reason::UnreadableBody.because(UNANNOUNCED_BODY)), shared);
            }
            Event::Data { side: Side::Request, .. } => {
                return shared.end(Command::Pass(Side::Request), Phase::Response(self));
            }
            Event::Response { head, end, .. } => self.begin(head, end, shared),
            Event::Data { side: Side::Response, bytes, end } => self.take_in(bytes, end, shared),
            Event::Trailers(Side::Response, trailers) if !matches!(self.body, Body::Unfiltered) => {
                // They may describe what was removed.
                shared
                    .commands
                    .extend(trailers.iter().map(|(name, _)| Command::RemoveTrailer(Side::Response, name.into())));
                self.take_in(Cow::default(), true, shared)
            }
            Event::Overflow(Side::Response, _) => Err(unfilterable("it is too large to hold")),
            event => self.resume(event, shared),
        };
        match result {
            Ok(()) => Phase::Response(self),
            Err(denial) => self.refuse(denial, shared),
        }
    }

    /// Puts the denial in the place of the response, or of what is left of it.
    pub fn refuse(self, denial: Denial, shared: &mut Shared) -> Phase {
        let mut reply = shared.withhold(&self.cx, denial);
        if !self.has_begun {
            return shared.end(Command::Respond(reply), Phase::REPLIED);
        }
        if matches!(&self.body, Body::Filtering(filtering) if !filtering.response.may_have_body()) {
            reply.body.clear();
        }
        // The client may still be uploading, and must get to the end of that to read the reply.
        let request = if self.expects_no_body { Interest::Discard } else { Interest::Pass };
        shared.end(Command::Replace(reply), Phase::Done { request, response: Interest::Discard })
    }

    fn begin(&mut self, head: Option<(u16, Headers)>, end: bool, shared: &mut Shared) -> Result<(), Denial> {
        self.has_begun = true;
        let Body::Expected(filter) = mem::replace(&mut self.body, Body::Unfiltered) else { return Ok(()) };
        let (status, headers) = head.ok_or_else(|| unfilterable("its headers cannot be read"))?;
        let (response, task) = UpstreamResponse::start(&self.cx, filter, status, headers);
        self.body = Body::Filtering(Box::new(Filtering {
            response,
            waiting: None,
            inbox: Vec::new(),
            has_ended: end,
            owed: 0,
        }));
        self.drive(Some(task), shared)
    }

    fn take_in(&mut self, bytes: Cow<'_, [u8]>, end: bool, shared: &mut Shared) -> Result<(), Denial> {
        let filtering = match &mut self.body {
            Body::Filtering(filtering) => filtering,
            Body::Expected(_) => return Err(unfilterable("its headers were not seen")),
            Body::Unfiltered | Body::Cleared => return Ok(()),
        };
        if filtering.inbox.len() > shared.authorizer.config.limits.body_bytes {
            return Err(unfilterable("it is too large to hold"));
        }
        filtering.has_ended |= end;
        filtering.owed = filtering.owed.saturating_add(bytes.len());
        append(&mut filtering.inbox, bytes);
        self.drive(None, shared)
    }

    /// The filter and the review take turns, since only one call may be under way.
    fn resume(&mut self, event: Event<'_>, shared: &mut Shared) -> Result<(), Denial> {
        let is_reviewed = self.is_reviewed();
        let task = match &mut self.body {
            Body::Filtering(filtering) if filtering.awaits() != Some(Awaits::Data) => {
                match filtering.waiting.take().map(|waiting| waiting.resume(event)) {
                    Some(Ok(task)) => Some(task),
                    waiting => {
                        filtering.waiting = waiting.and_then(Result::err);
                        None
                    }
                }
            }
            _ if is_reviewed => {
                match self.review(event, shared) {
                    Err(denial) if !self.cx.enforces() => self.review.stop(&self.cx, &denial),
                    result => result?,
                }
                None
            }
            _ => None,
        };
        self.drive(task, shared)
    }

    fn review(&mut self, event: Event<'_>, shared: &mut Shared) -> Result<(), Denial> {
        let Some((cx, obligation)) = self.review.handle(event, &self.cx, shared)? else { return Ok(()) };
        match (obligation, &mut self.body) {
            (Obligation::Forward | Obligation::Observe(_), _) => {}
            (Obligation::Filter(newer), Body::Expected(filter)) => *filter = newer,
            (Obligation::Filter(newer), Body::Filtering(filtering)) => filtering.response.succeed_with(newer.policy),
            (Obligation::Filter(_), _) if shared.is_filtered => {}
            _ => return Err(Reason::NoRight.because("the caller may no longer have all of this response")),
        }
        // The old context would keep the old policy in memory.
        (shared.cx, self.cx) = (Some(cx.clone()), cx);
        Ok(())
    }

    fn is_reviewed(&self) -> bool {
        match self.body {
            // An observer must finish, since it records what a write has done.
            Body::Expected(_) | Body::Filtering(_) if self.is_observed => false,
            // The client always learns how a write ended. A host that cannot hold a request cannot reply from a timer.
            _ => self.has_begun || (self.cx.request.method == "GET" && self.cx.env.platform.capabilities().waits),
        }
    }

    /// Runs the filter as far as it can go, from `task` or else from its wait for data.
    fn drive(&mut self, mut task: Option<TaskState<Result<(), Denial>>>, shared: &mut Shared) -> Result<(), Denial> {
        let Body::Filtering(filtering) = &mut self.body else { return Ok(()) };
        let (mut is_finished, mut has_run) = (false, false);
        while let Some(state) = task.take().or_else(|| (!self.review.is_deciding()).then(|| filtering.feed())?) {
            has_run = true;
            match shared.drive(state) {
                Ok(result) => is_finished = result.map(|()| true)?,
                Err(waiting) => filtering.waiting = Some(waiting),
            }
        }
        let response = &filtering.response;
        shared
            .commands
            .extend(response.take_edits().into_iter().map(|edit| Command::EditHeaders(Side::Response, edit)));
        let mut sent = response.take_sent();
        filtering.owed = filtering.owed.saturating_sub(sent.len());
        // Otherwise the host may keep the headers back, so that a 502 stays possible.
        let is_past_doubt = has_run && response.has_begun_well() && response.headers.content_length().is_none();
        let releases = is_finished || !sent.is_empty() || (is_past_doubt && filtering.awaits() == Some(Awaits::Data));
        if is_finished {
            sent.append(&mut filtering.inbox);
            self.body = Body::Cleared;
        }
        shared.commands.extend(releases.then_some(Command::Send(Side::Response, sent)));
        Ok(())
    }
}

impl Filtering {
    fn awaits(&self) -> Option<Awaits> {
        self.waiting.as_ref().map(|waiting| waiting.awaits)
    }

    /// Gives a filter that waits for data the next chunk, or the end.
    fn feed(&mut self) -> Option<TaskState<Result<(), Denial>>> {
        let has_news = !self.inbox.is_empty() || self.has_ended;
        let waiting = self.waiting.take_if(|waiting| waiting.awaits == Awaits::Data && has_news)?;
        let chunk = Some(mem::take(&mut self.inbox)).filter(|chunk| !chunk.is_empty());
        Some(waiting.task.resume(HostResponse::Chunk(chunk)))
    }
}

impl Shared {
    /// Logs and counts the refusal of a response, and gives the reply that takes its place.
    pub(super) fn withhold(&mut self, cx: &RequestContext, denial: Denial) -> Response {
        DecisionLog::of(cx, Err(&denial)).publish(&cx.env);
        let reply = self.authorizer.reply(&denial);
        let rule = self.verdict.take().and_then(Result::ok).flatten();
        self.verdict = Some(Err(Denial { rule: denial.rule.clone().or(rule), ..denial }));
        reply
    }
}
