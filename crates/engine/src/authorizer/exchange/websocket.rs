//! An allowed upgrade: passes both directions through its [`Socket`], and ends it with a Close frame.

use std::rc::Rc;

use super::{AT_ONCE, Awaits, Backlog, Command, Event, Phase, REVIEW_SECONDS, Side, State, Suspended, resume};
use crate::authz::RequestContext;
use crate::authz::socket::{Flow, Socket, Verification};
use crate::base::{Headers, Time};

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
    pub fn start(cx: Rc<RequestContext>, mut socket: Box<Socket>, state: &mut State) -> Phase {
        if state.presumed.is_some() {
            socket.explain_to(cx);
        } else {
            state.cx = None;
        }
        // Frames that came with the upgrade must not go along unread.
        state.push(if state.audits() { Command::Pass(Side::Request) } else { Command::Send(Side::Request, vec![]) });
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

    pub fn handle(mut self: Box<Self>, event: Event<'_>, state: &mut State) -> Phase {
        if self.is_closed {
            return self.linger(&event, state);
        }
        if let (Event::Data { side, .. }, true) = (&event, state.audits()) {
            state.push(Command::Pass(*side));
        }
        let stays_open = match event {
            Event::Response { head: Some((101, headers)), .. } => self.accept(&headers, state),
            Event::Response { head, .. } => return self.decline(head, state),
            Event::Data { side: Side::Request, bytes, .. } if self.is_flowing() => {
                let flow = self.socket.read_client(&bytes);
                self.apply(Side::Request, flow, state)
            }
            // A service that dropped early frames with the handshake's bytes would start in the middle of a frame.
            Event::Data { side: Side::Request, bytes, .. } => self.socket.hold(&bytes),
            Event::Data { side: Side::Response, bytes, .. } => {
                let flow = self.socket.read_service(&bytes);
                self.apply(Side::Response, flow, state)
            }
            Event::Overflow(..) => self.socket.overflow(),
            event => self.resume(event, state),
        };
        state.verdict = self.socket.take_verdict().or(state.verdict.take());
        if stays_open { Phase::WebSocket(self) } else { self.close(state) }
    }

    fn is_flowing(&self) -> bool {
        self.is_accepted && self.waiting.is_none()
    }

    fn accept(&mut self, headers: &Headers, state: &mut State) -> bool {
        self.is_accepted = true;
        state.edit_headers(Side::Response, self.socket.accept(headers));
        state.push(Command::Pass(Side::Response));
        if self.socket.owed_to_service() == 0 {
            return true;
        }
        let flow = self.socket.resume(None);
        self.apply(Side::Request, flow, state)
    }

    fn decline(mut self, head: Option<(u16, Headers)>, state: &mut State) -> Phase {
        let (status, headers) = head.unzip();
        match self.socket.declined(status.unwrap_or(200)) {
            _ if state.audits() => Phase::OPEN,
            Ok(()) => {
                state.make_private(headers.as_ref());
                Phase::REPLIED
            }
            Err(denial) => {
                state.push(Command::Replace(state.authorizer.reply(&denial)));
                state.verdict = Some(Err(denial));
                Phase::ABORTED
            }
        }
    }

    fn resume(&mut self, event: Event<'_>, state: &mut State) -> bool {
        let is_wake = matches!(event, Event::Wake);
        if let Some(task) = resume(&mut self.waiting, event) {
            return self.apply(Side::Request, Flow::Wait(task), state);
        }
        if is_wake {
            self.due = state.authorizer.platform.now() + REVIEW_SECONDS;
            // Most sockets are idle, and a worker has thousands.
            state.commands.shrink_to_fit();
        }
        !is_wake || self.send_replies(state)
    }

    /// Checks that the socket may stay open, and sends the replies that need wait no longer.
    fn send_replies(&mut self, state: &mut State) -> bool {
        match self.socket.read_service(&[]) {
            Flow::Unchanged => true,
            flow => self.apply(Side::Response, flow, state),
        }
    }

    /// Returns whether the socket stays open.
    fn apply(&mut self, side: Side, mut flow: Flow, state: &mut State) -> bool {
        let command = loop {
            flow = match flow {
                Flow::Unchanged => break Command::Pass(side),
                Flow::Send(bytes) => break Command::Send(side, bytes),
                Flow::Close => return false,
                Flow::Wait(task) => match state.drive_in(&mut self.waiting, task) {
                    Some(verification) => self.socket.resume(verification),
                    None => return true,
                },
            };
        };
        if state.audits() {
            return true;
        }
        state.push(command);
        side == Side::Response
            || !state.authorizer.platform.capabilities().writes_to_idle_sockets
            || self.send_replies(state)
    }

    fn close(mut self: Box<Self>, state: &mut State) -> Phase {
        if state.audits() {
            return Phase::OPEN;
        }
        let Some(closing) = self.socket.close().filter(|_| self.is_accepted) else {
            return state.end(Command::Abort, Phase::ABORTED);
        };
        state.push(Command::Send(Side::Response, closing.to_client));
        if state.authorizer.platform.capabilities().writes_to_idle_sockets {
            return state.end(Command::Abort, Phase::ABORTED);
        }
        // The service's pong gives the host a chance to write to the client.
        state.commands.extend(closing.ping.map(|ping| Command::Send(Side::Request, ping)));
        (self.is_closed, self.waiting, self.due) = (true, None, state.authorizer.platform.now() + CLOSE_SECONDS);
        Phase::WebSocket(self)
    }

    /// Nothing passes any more. Data from the service means that the Close frame has left.
    fn linger(mut self: Box<Self>, event: &Event<'_>, state: &mut State) -> Phase {
        match event {
            Event::Wake if state.authorizer.platform.now() >= self.due => {
                return state.end(Command::Abort, Phase::ABORTED);
            }
            Event::Data { side: Side::Response, .. } => self.due = AT_ONCE,
            _ => {}
        }
        if let Event::Data { side, .. } = event {
            state.push(Command::Send(*side, Vec::new()));
        }
        Phase::WebSocket(self)
    }
}
