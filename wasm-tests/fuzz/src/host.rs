//! Drives an exchange, and keeps what each end gets.

use postern_engine::{CallError, Command, Event, Exchange, Headers, Interest, Request, Side};

pub struct Host {
    pub exchange: Exchange,
    pub response_headers: Headers,
    pub to_client: Vec<u8>,
    pub to_service: Vec<u8>,
}

impl Host {
    pub fn start(exchange: Exchange, head: Request) -> Self {
        let (response_headers, to_client, to_service) = Default::default();
        let mut host = Self { exchange, response_headers, to_client, to_service };
        host.report(Event::Request { head, headers_unreadable: false }, &[]);
        host
    }

    pub fn respond(&mut self, status: u16, headers: Headers) {
        self.response_headers = headers.clone();
        self.report(Event::Response { head: Some((status, headers)), from_proxy: false, end: false }, &[]);
    }

    pub fn data(&mut self, side: Side, bytes: &[u8], end: bool) {
        match self.exchange.interest(side) {
            Interest::Pass => self.sent(side).extend(bytes),
            Interest::Chunks | Interest::Whole { .. } => {
                self.report(Event::Data { side, bytes: bytes.into(), end }, bytes)
            }
            Interest::Hold | Interest::Discard => {}
        }
    }

    fn report(&mut self, event: Event<'_>, data: &[u8]) {
        self.exchange.handle(event);
        while let Some(command) = self.exchange.next_command() {
            match command {
                Command::EditHeaders(Side::Response, edit) => self.response_headers.apply(&edit),
                Command::Pass(side) => self.sent(side).extend(data),
                Command::Send(side, bytes) => self.sent(side).extend(bytes),
                Command::Call(_) => self.exchange.handle(Event::CallResult(Err(CallError::NoResponse))),
                Command::CheckRoute(_) => self.exchange.handle(Event::Route(false)),
                _ => {}
            }
        }
    }

    fn sent(&mut self, side: Side) -> &mut Vec<u8> {
        if side == Side::Request { &mut self.to_service } else { &mut self.to_client }
    }
}
