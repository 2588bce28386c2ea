//! An allowed upgrade: passes both directions through its [`Socket`], and ends it with a Close frame.

use std::rc::Rc;

use super::{AT_ONCE, Awaits, Backlog, Command, Event, Phase, Shared, Side, Suspended};
use crate::authz::RequestContext;
use crate::authz::socket::{Flow, Socket, Verification};
use crate::base::{Headers, Time};

/// How often an idle socket is checked against the clock and the keys.
const REVIEW_SECONDS: f64 = 0.4;

/// How long the connection stays for a Close frame that the host could not yet write.
const CLOSE_SECONDS: f64 = 1.0;

pub(super) struct WebSocketPhase {
    socket: Box<Socket>,
    is_accepted: bool,
    /// What the client's next message waits for.
    waiting: Option<Suspended<Option<Verification>>>,
    /// The time of the next review or, once the socket has been closed, of the end of its connection.
    due: Time,
    is_closed: bool,
}

impl WebSocketPhase {
    pub fn start(cx: Rc<RequestContext>, mut socket: Box<Socket>, shared: &mut Shared) -> Phase {
        if shared.presumed.is_some() {
            socket.explain_to(cx);
        } else {
            shared.cx = None;
        }
        // Frames that came with the upgrade must not go along unread.
        shared.push(if shared.audits() {
            Command::Pass(Side::Request)
        } else {
            Command::Send(Side::Request, Vec::new())
        });
        Phase::WebSocket(Box::new(Self { socket, is_accepted: false, waiting: None, due: AT_ONCE, is_closed: false }))
    }

    pub fn backlog(&self, side: Side) -> Backlog {
        match side {
            _ if self.is_closed => Backlog::default(),
            Side::Request => Backlog { bytes: self.socket.owed_to_service(), needs_input: self.is_flowing() },
            Side::Response => Backlog { bytes: self.socket.waiting_replies().unwrap_or(0), needs_input: false },
        }
    }

    pub fn wake_at(&self) -> Time {
        let awaits_tick = self.waiting.as_ref().is_some_and(|waiting| waiting.awaits == Awaits::Tick);
        if !self.is_closed && (awaits_tick || self.socket.is_policy_new()) { AT_ONCE } else { self.due }
    }

    pub fn handle(mut self: Box<Self>, event: Event<'_>, shared: &mut Shared) -> Phase {
        if self.is_closed {
            return self.linger(&event, shared);
        }
        if let (Event::Data { side, .. }, true) = (&event, shared.audits()) {
            shared.push(Command::Pass(*side));
        }
        let stays_open = match event {
            Event::Response { head: Some((101, headers)), .. } => self.accept(&headers, shared),
            Event::Response { head, .. } => return self.decline(head.map_or(200, |(status, _)| status), shared),
            Event::Data { side: Side::Request, bytes, .. } if self.is_flowing() => {
                let flow = self.socket.read_client(&bytes);
                self.apply(Side::Request, flow, shared)
            }
            // A service that dropped early frames with the handshake's bytes would start in the middle of a frame.
            Event::Data { side: Side::Request, bytes, .. } => self.socket.hold(&bytes),
            Event::Data { side: Side::Response, bytes, .. } => {
                let flow = self.socket.read_service(&bytes);
                self.apply(Side::Response, flow, shared)
            }
            Event::Overflow(..) => self.socket.overflow(),
            event => self.resume(event, shared),
        };
        shared.verdict = self.socket.take_verdict().or(shared.verdict.take());
        if stays_open { Phase::WebSocket(self) } else { self.close(shared) }
    }

    fn is_flowing(&self) -> bool {
        self.is_accepted && self.waiting.is_none()
    }

    fn accept(&mut self, headers: &Headers, shared: &mut Shared) -> bool {
        self.is_accepted = true;
        shared.commands.extend(self.socket.accept(headers).map(|edit| Command::EditHeaders(Side::Response, edit)));
        shared.push(Command::Pass(Side::Response));
        if self.socket.owed_to_service() == 0 {
            return true;
        }
        let flow = self.socket.resume(None);
        self.apply(Side::Request, flow, shared)
    }

    fn decline(mut self, status: u16, shared: &mut Shared) -> Phase {
        match self.socket.declined(status) {
            _ if shared.audits() => Phase::OPEN,
            Ok(()) => Phase::REPLIED,
            Err(denial) => {
                shared.push(Command::Replace(shared.authorizer.reply(&denial)));
                shared.verdict = Some(Err(denial));
                Phase::ABORTED
            }
        }
    }

    fn resume(&mut self, event: Event<'_>, shared: &mut Shared) -> bool {
        let is_wake = matches!(event, Event::Wake);
        match self.waiting.take().map(|waiting| waiting.resume(event)) {
            Some(Ok(task)) => return self.apply(Side::Request, Flow::Wait(task), shared),
            waiting => self.waiting = waiting.and_then(Result::err),
        }
        if is_wake {
            self.due = shared.authorizer.platform.now() + REVIEW_SECONDS;
        }
        !is_wake || self.send_replies(shared)
    }

    /// Checks that the socket may stay open, and sends the replies that need wait no longer.
    fn send_replies(&mut self, shared: &mut Shared) -> bool {
        match self.socket.read_service(&[]) {
            Flow::Unchanged => true,
            flow => self.apply(Side::Response, flow, shared),
        }
    }

    /// Returns whether the socket stays open.
    fn apply(&mut self, side: Side, mut flow: Flow, shared: &mut Shared) -> bool {
        let command = loop {
            flow = match flow {
                Flow::Unchanged => break Command::Pass(side),
                Flow::Send(bytes) => break Command::Send(side, bytes),
                Flow::Close => return false,
                Flow::Wait(task) => match shared.drive(task) {
                    Ok(verification) => self.socket.resume(verification),
                    Err(waiting) => {
                        self.waiting = Some(waiting);
                        return true;
                    }
                },
            };
        };
        if shared.audits() {
            return true;
        }
        shared.push(command);
        side == Side::Response
            || !shared.authorizer.platform.capabilities().writes_to_idle_sockets
            || self.send_replies(shared)
    }

    fn close(mut self: Box<Self>, shared: &mut Shared) -> Phase {
        if shared.audits() {
            return Phase::OPEN;
        }
        let Some(closing) = self.socket.close().filter(|_| self.is_accepted) else {
            return shared.end(Command::Abort, Phase::ABORTED);
        };
        shared.push(Command::Send(Side::Response, closing.to_client));
        if shared.authorizer.platform.capabilities().writes_to_idle_sockets {
            return shared.end(Command::Abort, Phase::ABORTED);
        }
        // The service's pong gives the host a chance to write to the client.
        shared.commands.extend(closing.ping.map(|ping| Command::Send(Side::Request, ping)));
        (self.is_closed, self.waiting, self.due) = (true, None, shared.authorizer.platform.now() + CLOSE_SECONDS);
        Phase::WebSocket(self)
    }

    /// Nothing passes any more. Data from the service means that the Close frame has left.
    fn linger(mut self: Box<Self>, event: &Event<'_>, shared: &mut Shared) -> Phase {
        match event {
            Event::Wake if shared.authorizer.platform.now() >= self.due => {
                return shared.end(Command::Abort, Phase::ABORTED);
            }
            Event::Data { side: Side::Response, .. } => self.due = AT_ONCE,
            _ => {}
        }
        if let Event::Data { side, .. } = event {
            shared.push(Command::Send(*side, Vec::new()));
        }
        Phase::WebSocket(self)
    }
}
