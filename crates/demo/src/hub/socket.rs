//! The hub's WebSocket: subscribing to topics, and publishing locations.

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::extract::State;
use axum::extract::ws::{Message, WebSocket, WebSocketUpgrade};
use axum::response::Response;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::site::{Event, Topic};
use super::{Hub, geo};

const UNKNOWN_EVENT: u32 = 10000;
const UNKNOWN_TOPIC: u32 = 10001;
const UNSUBSCRIBE_FAILED: u32 = 10003;
const BAD_PAYLOAD: u32 = 10005;

/// The parameters that narrow a subscription to items with that member.
const NARROWING: [&str; 3] = ["id", "provider_id", "fence_id"];

pub async fn upgrade(State(hub): State<Arc<Hub>>, upgrade: WebSocketUpgrade) -> Response {
    upgrade.on_upgrade(|socket| converse(hub, socket))
}

async fn converse(hub: Arc<Hub>, mut socket: WebSocket) {
    let mut events = hub.events.subscribe();
    let mut session = Session::default();
    loop {
        let outgoing: Vec<Value> = tokio::select! {
            message = socket.recv() => match message {
                Some(Ok(Message::Text(text))) => session.answer(&hub, &text).into_iter().collect(),
                Some(Ok(_)) => continue,
                Some(Err(_)) | None => return,
            },
            // A reader that lags misses old positions and goes on with new ones.
            event = events.recv() => event.map(|event| session.deliveries(&event)).unwrap_or_default(),
        };
        for message in outgoing {
            if socket.send(Message::text(message.to_string())).await.is_err() {
                return;
            }
        }
    }
}

#[derive(Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
enum Request {
    Subscribe {
        topic: String,
        #[serde(default)]
        params: Map<String, Value>,
    },
    Unsubscribe {
        subscription_id: u64,
    },
    Message {
        topic: String,
        payload: Value,
    },
}

#[derive(Default)]
struct Session {
    subscriptions: BTreeMap<u64, Subscription>,
    last_id: u64,
}

struct Subscription {
    /// As the client wrote it, with any `:geojson`.
    name: String,
    topic: Topic,
    params: Map<String, Value>,
}

impl Session {
    fn answer(&mut self, hub: &Hub, text: &str) -> Option<Value> {
        match serde_json::from_str(text) {
            Ok(Request::Subscribe { topic, params }) => Some(self.subscribe(topic, params)),
            Ok(Request::Unsubscribe { subscription_id }) => Some(self.unsubscribe(subscription_id)),
            Ok(Request::Message { topic, .. }) if topic != "location_updates" => {
                Some(error(UNKNOWN_TOPIC, "only location_updates takes messages"))
            }
            Ok(Request::Message { payload, .. }) => serde_json::from_value(payload)
                .map(|locations| hub.report(locations))
                .err()
                .map(|fault| error(BAD_PAYLOAD, &fault.to_string())),
            Err(fault) => Some(error(UNKNOWN_EVENT, &fault.to_string())),
        }
    }

    fn subscribe(&mut self, name: String, mut params: Map<String, Value>) -> Value {
        let topic = match Topic::deserialize(json!(name.strip_suffix(":geojson").unwrap_or(&name))) {
            Ok(topic) => topic,
            Err(fault) => return error(UNKNOWN_TOPIC, &fault.to_string()),
        };
        params.retain(|parameter, _| NARROWING.contains(&parameter.as_str()));
        self.last_id += 1;
        let answer = json!({ "event": "subscribed", "topic": name, "subscription_id": self.last_id });
        self.subscriptions.insert(self.last_id, Subscription { name, topic, params });
        answer
    }

    fn unsubscribe(&mut self, id: u64) -> Value {
        match self.subscriptions.remove(&id) {
            Some(ended) => json!({ "event": "unsubscribed", "topic": ended.name, "subscription_id": id }),
            None => error(UNSUBSCRIBE_FAILED, "no such subscription"),
        }
    }

    fn deliveries(&self, event: &Event) -> Vec<Value> {
        let delivery = |(id, subscription): (&u64, &Subscription)| {
            let payload = subscription.payload(event)?;
            Some(json!({ "event": "message", "topic": subscription.name, "subscription_id": id, "payload": payload }))
        };
        self.subscriptions.iter().filter_map(delivery).collect()
    }
}

impl Subscription {
    fn payload(&self, event: &Event) -> Option<Vec<Value>> {
        if event.topic != self.topic {
            return None;
        }
        let wanted = |item: &&Value| self.params.iter().all(|(member, value)| item.get(member) == Some(value));
        let items: Vec<Value> = event.items.iter().filter(wanted).cloned().collect();
        if items.is_empty() {
            return None;
        }
        Some(if self.name.ends_with(":geojson") { vec![geo::feature_collection(&items)] } else { items })
    }
}

fn error(code: u32, description: &str) -> Value {
    json!({ "event": "error", "code": code, "description": description })
}
