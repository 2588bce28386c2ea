//! One request's way through nginx's phases.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::net::{Shutdown, TcpStream};
use std::thread;

use postern_wasm_tests::{Headers, Wire};

use super::state::{Exchange, Step};
use super::wire::{HeadersExt, RequestHead, ResponseHead};
use super::worker::{Context, Done};
use super::{Route, Shared};

/// `wasm_response_body_buffers`: how much of a response one `Pause` gathers.
const HELD_BYTES: usize = 16 << 10;

const UNRESOLVED: &str = r#"{"message":"name resolution failed"}"#;

pub fn serve(host: &Shared, route: Route, client: TcpStream) -> io::Result<()> {
    let mut client = Wire::new(client);
    let mut exchange = Exchange::new(RequestHead::read(&mut client)?);
    exchange.hidden.extend(host.settings.hides_framing.then(|| "transfer-encoding".to_owned()));
    let context = host.worker().new_context(route.root);
    let mut request = Request { host, route, client, context, exchange: Some(exchange) };
    let served = request.run();
    request.call(Step::Log, &[])?;
    // Closing with some of the request unread would reset the connection, and could lose the response.
    request.client.stream().shutdown(Shutdown::Write)?;
    served.and_then(|()| request.wait_for_the_client_to_leave())
}

struct Request<'a> {
    host: &'a Shared,
    route: Route,
    client: Wire,
    context: Context,
    /// Absent only while the worker has it.
    exchange: Option<Exchange>,
}

/// How a phase before the service ended.
enum Phase {
    Passed,
    Replied,
    Trapped,
}

impl Request<'_> {
    fn run(&mut self) -> io::Result<()> {
        let headers = self.exchange().request.headers.clone();
        if self.exchange().normal_target().is_none() || headers.all("authorization").len() > 1 {
            return self.error_page(400);
        }
        // Kong resolves the service after it has attached the filter, and before the filter's first callback.
        if !self.host.settings.resolves_services {
            let headers = Headers::of(&[("Content-Length", &UNRESOLVED.len().to_string())]);
            return self.respond(ResponseHead { status: 503, headers }, [Ok(UNRESOLVED.into())].into_iter());
        }
        let mut phase = self.phase(Step::RequestHeaders, &[headers.0.len(), 0])?;
        let mut body = Vec::new();
        if let Phase::Passed = phase {
            self.client.read_body(&headers, &mut body)?;
        }
        if !body.is_empty() {
            let in_memory = body.len() <= self.host.settings.body_buffer_bytes;
            self.exchange().body = in_memory.then(|| body.clone());
            phase = self.phase(Step::RequestBody, &[body.len(), 1])?;
            if in_memory {
                body = self.exchange().body.clone().unwrap_or_default();
            }
        }
        match (phase, self.exchange().reply.take()) {
            (Phase::Trapped, _) => self.error_page(500),
            (_, Some((head, body))) => self.respond(head, [body].into_iter().filter(|body| !body.is_empty()).map(Ok)),
            (_, None) => self.forward(&body),
        }
    }

    /// Runs a request callback, and then the calls that it and their responses make.
    fn phase(&mut self, step: Step, arguments: &[usize]) -> io::Result<Phase> {
        self.exchange().resumed = false;
        let Some(Done { paused, calls }) = self.call(step, arguments)? else { return Ok(Phase::Trapped) };
        let mut calls = VecDeque::from(calls);
        if self.exchange().reply.is_some() {
            return Ok(Phase::Replied);
        }
        if calls.is_empty() && paused && !self.exchange().resumed {
            self.wait_for_the_client_to_leave()?;
            return Err(io::ErrorKind::TimedOut.into());
        }
        if !calls.is_empty() && !paused {
            return Err(self.host.worker().crash("a request went on with a call pending"));
        }
        // The request resumes by itself after its last call, even when the response to that call trapped.
        while let Some(call) = calls.pop_front() {
            let (sent_body, response) = (call.has_body(), call.perform());
            let was_empty = response.body.is_empty();
            let done = self.host.worker().deliver_response(&mut self.context, &mut self.exchange, response)?;
            calls.extend(done.into_iter().flat_map(|done| done.calls));
            // An empty response leaves the call's buffers both free and in use.
            if was_empty && !calls.is_empty() {
                return Err(self.host.worker().crash("a call followed an empty response"));
            }
            if let Some((_, body)) = &mut self.exchange().reply {
                if was_empty && sent_body {
                    body.clear();
                }
                return Ok(Phase::Replied);
            }
        }
        Ok(Phase::Passed)
    }

    fn forward(&mut self, body: &[u8]) -> io::Result<()> {
        let exchange = self.exchange();
        if exchange.variables["upstream_scheme"] != b"http" {
            return self.error_page(500);
        }
        exchange.variables.insert("upstream_addr", b"127.0.0.1".into());
        let target = String::from_utf8_lossy(&exchange.variables["upstream_uri"]).into_owned();
        let mut headers = exchange.request.headers.clone();
        let upgrades = headers.get("upgrade").is_some_and(|to| to.eq_ignore_ascii_case("websocket"));
        if headers.is_chunked() || headers.length().is_some() {
            headers.remove("transfer-encoding");
            headers.set("Content-Length", body.len().to_string());
        }
        headers.set("Connection", if upgrades { "upgrade" } else { "close" });
        let request = RequestHead { method: exchange.request.method.clone(), target, headers };
        let response = TcpStream::connect(("127.0.0.1", self.route.service_port))
            .map(Wire::new)
            .and_then(|mut service| Ok((request.send(body, &mut service)?, service)));
        match response {
            Ok((head, service)) if head.status == 101 => self.tunnel(head, service),
            Ok((head, service)) => {
                let pieces = head.pieces(service);
                self.respond(head, pieces)
            }
            Err(_) => self.error_page(502),
        }
    }

    /// No frame of a socket reaches the module.
    fn tunnel(&mut self, head: ResponseHead, mut service: Wire) -> io::Result<()> {
        self.filter_head(head)?.write(&mut self.client)?;
        let (mut to_service, mut to_client) = (service.stream().try_clone()?, self.client.stream().try_clone()?);
        thread::spawn(move || io::copy(&mut service, &mut to_client).and_then(|_| to_client.shutdown(Shutdown::Both)));
        io::copy(&mut self.client, &mut to_service)?;
        self.filter_piece(Vec::new(), true)?;
        to_service.shutdown(Shutdown::Both)
    }

    fn respond(&mut self, head: ResponseHead, mut pieces: impl Iterator<Item = io::Result<Vec<u8>>>) -> io::Result<()> {
        let announced = head.headers.length().filter(|length| *length > 0);
        let has_body = head.has_body(&self.exchange().request.method);
        let mut head = self.filter_head(head)?;
        let chunked = head.headers.length().is_none();
        head.headers.set("Connection", "close");
        head.headers.remove("transfer-encoding");
        if chunked && has_body {
            head.headers.add("Transfer-Encoding", "chunked");
        }
        head.write(&mut self.client)?;
        if !has_body {
            return Ok(());
        }
        // A reply to a response's headers takes the place of its first piece only.
        let mut replacement = self.exchange().reply.take().map(|(_, body)| body);
        let (mut held, mut has_paused) = (None::<Vec<u8>>, false);
        loop {
            let next = pieces.next().transpose()?;
            let is_last = next.is_none();
            let piece = replacement.take().or(next).unwrap_or_default();
            let piece = [held.as_deref().unwrap_or_default(), &piece].concat();
            if held.take().is_some() && !is_last && piece.len() < HELD_BYTES {
                held = Some(piece);
                continue;
            }
            let ends = announced.map_or(is_last, |length| length == piece.len() as u64);
            let (mut paused, mut out) = self.filter_piece(piece, ends)?;
            // Only the first `Pause` is heeded.
            (paused, has_paused) = (paused && !has_paused, paused || has_paused);
            if paused && !ends && !is_last {
                held = Some(out.unwrap_or_default());
                continue;
            }
            if paused {
                (_, out) = self.filter_piece(out.unwrap_or_default(), ends)?;
            }
            match &out {
                None if is_last && chunked => return self.wait_for_the_client_to_leave(),
                Some(bytes) if chunked && !bytes.is_empty() => self.client.write_chunk(bytes)?,
                Some(bytes) => self.client.write_all(bytes)?,
                None => {}
            }
            if is_last {
                return if chunked { self.client.write_chunk(b"") } else { Ok(()) };
            }
        }
    }

    /// The headers leave whatever the callback returns, and even when it traps.
    fn filter_head(&mut self, mut head: ResponseHead) -> io::Result<ResponseHead> {
        head.headers.set("Connection", if head.status == 101 { "upgrade" } else { "close" });
        let count = head.headers.0.len();
        self.exchange().response = Some(head);
        self.call(Step::ResponseHeaders, &[count, 0])?;
        let exchange = self.exchange();
        let mut head = exchange.response.clone().expect("set above");
        head.status = exchange.reply.as_ref().map_or(head.status, |(reply, _)| reply.status);
        Ok(head)
    }

    /// Whether the module paused, and what it left of the piece.
    fn filter_piece(&mut self, piece: Vec<u8>, ends: bool) -> io::Result<(bool, Option<Vec<u8>>)> {
        let size = piece.len();
        self.exchange().piece = Some(piece);
        let done = if size > 0 || ends { self.call(Step::ResponseBody, &[size, usize::from(ends)])? } else { None };
        Ok((done.is_some_and(|done| done.paused), self.exchange().piece.take()))
    }

    fn error_page(&mut self, status: u16) -> io::Result<()> {
        let headers = Headers::of(&[("Content-Length", "0"), ("Connection", "close")]);
        ResponseHead { status, headers }.write(&mut self.client)
    }

    fn wait_for_the_client_to_leave(&mut self) -> io::Result<()> {
        io::copy(&mut self.client, &mut io::sink()).map(drop)
    }

    fn call(&mut self, step: Step, arguments: &[usize]) -> io::Result<Option<Done>> {
        self.host.worker().call(&mut self.context, &mut self.exchange, step, arguments)
    }

    fn exchange(&mut self) -> &mut Exchange {
        self.exchange.as_mut().expect("no callback is running")
    }
}
