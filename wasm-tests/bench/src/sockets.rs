//! Subscribed sockets, with both ends in hand.

use std::sync::mpsc::{self, Receiver};

use postern_wasm_tests::{Connection, Mock, PATIENCE, Reply, Request, Wire};
use serde_json::{Value, json};
use tungstenite::WebSocket;
use tungstenite::protocol::{Role, WebSocketConfig};

pub const POLICY: &str = "
driver:
  /v2/ws/socket/location_updates/:provider_id: [READ_OWN, UPDATE_OWN]
admin:
  /v2/ws/socket/location_updates/:provider_id: [READ_ANY]
";

/// A service that accepts every upgrade.
pub struct Hub {
    pub server: Mock,
    accepted: Receiver<Wire>,
}

pub struct Pair {
    pub client: WebSocket<Wire>,
    pub hub: WebSocket<Wire>,
}

impl Hub {
    pub fn start() -> Self {
        let (sender, accepted) = mpsc::channel();
        let hand_over = move |wire| {
            _ = sender.send(wire);
            Ok(())
        };
        Self { server: Mock::replying(Reply::upgrade(hand_over)), accepted }
    }

    /// A socket through the gateway on `port`, opened without a token.
    pub fn open(&self, port: u16) -> Pair {
        let mut connection = Connection::open(port);
        assert_eq!(connection.send(&Request::upgrade("/v2/ws/socket")).status, 101);
        let end = |wire, role| {
            WebSocket::from_raw_socket(wire, role, Some(WebSocketConfig::default().read_buffer_size(4096)))
        };
        Pair {
            client: end(connection.wire, Role::Client),
            hub: end(self.accepted.recv_timeout(PATIENCE).unwrap(), Role::Server),
        }
    }

    /// The same, on which `token` has subscription 1.
    pub fn subscribe(&self, port: u16, token: &str) -> Pair {
        let mut pair = self.open(port);
        pair.client
            .send(
                json!({ "event": "subscribe", "topic": "location_updates", "params": { "token": token } })
                    .to_string()
                    .into(),
            )
            .unwrap();
        assert!(pair.hub.read().unwrap().is_text(), "the subscription was refused");
        pair.deliver(&json!({ "event": "subscribed", "topic": "location_updates", "subscription_id": 1 }));
        pair
    }
}

impl Pair {
    /// What the client gets of a message from the hub.
    pub fn deliver(&mut self, message: &Value) -> Value {
        self.hub.send(message.to_string().into()).unwrap();
        self.receive()
    }

    /// The client's next message.
    pub fn receive(&mut self) -> Value {
        let mut frames = std::iter::repeat_with(|| self.client.read().unwrap());
        serde_json::from_slice(&frames.find(|frame| frame.is_text()).unwrap().into_data()).unwrap()
    }
}

pub fn event(payload: &[Value]) -> Value {
    json!({ "event": "message", "topic": "location_updates", "subscription_id": 1, "payload": payload })
}
