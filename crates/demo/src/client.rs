//! A plain client of a hub, for the tour and the tests.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use anyhow::{Context as _, Result, bail};
use serde_json::{Value, json};
use tungstenite::{Message, WebSocket};
use ureq::http::{HeaderMap, Request};

const PATIENCE: Duration = Duration::from_secs(30);

/// Talks to one port on loopback.
pub struct Client {
    address: SocketAddr,
    agent: ureq::Agent,
}

pub struct Response {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: String,
}

/// An open socket that has subscribed to `location_updates`.
pub struct Stream(WebSocket<TcpStream>);

impl Client {
    pub fn new(port: u16) -> Self {
        let settings = ureq::Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
        Self {
            address: (Ipv4Addr::LOCALHOST, port).into(),
            agent: settings.timeout_global(Some(PATIENCE)).build().into(),
        }
    }

    pub fn get(&self, path: &str, token: Option<&str>) -> Result<Response> {
        self.send("GET", path, token, None)
    }

    pub fn send(&self, method: &str, path: &str, token: Option<&str>, body: Option<&Value>) -> Result<Response> {
        let mut request = Request::builder().method(method).uri(format!("http://{}{path}", self.address));
        if let Some(token) = token {
            request = request.header("authorization", format!("Bearer {token}"));
        }
        let sent = match body {
            Some(body) => self.agent.run(request.body(body.to_string())?),
            None => self.agent.run(request.body(())?),
        };
        let (head, mut body) = sent.with_context(|| format!("{method} {path} got no response"))?.into_parts();
        Ok(Response { status: head.status.as_u16(), headers: head.headers, body: body.read_to_string()? })
    }

    pub fn subscribe(&self, token: &str) -> Result<Stream> {
        let connection = TcpStream::connect(self.address)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        let (mut socket, _) = tungstenite::client(format!("ws://{}/v2/ws/socket", self.address), connection)
            .context("cannot open the WebSocket")?;
        let request = json!({ "event": "subscribe", "topic": "location_updates", "params": { "token": token } });
        socket.send(Message::text(request.to_string()))?;
        Ok(Stream(socket))
    }
}

impl Stream {
    /// The tags that the next few updates are about, in order and each once.
    pub fn tags(&mut self) -> Result<Vec<String>> {
        let mut tags = BTreeSet::new();
        for _ in 0..2 {
            let update = self.next_update()?;
            tags.extend(update.iter().map(|location| location["provider_id"].as_str().unwrap_or("?").to_owned()));
        }
        Ok(tags.into_iter().collect())
    }

    fn next_update(&mut self) -> Result<Vec<Value>> {
        loop {
            let Message::Text(text) = self.0.read().context("the WebSocket fell silent")? else { continue };
            let message: Value = serde_json::from_str(&text)?;
            if let Some(Value::Array(locations)) = message.get("payload") {
                return Ok(locations.clone());
            }
            if message.get("event").is_none_or(|event| event != "subscribed") {
                bail!("the WebSocket said {text}");
            }
        }
    }
}
