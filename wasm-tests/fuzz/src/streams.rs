//! The JSON stream and socket frames, held against `serde_json` and `tungstenite`.

use std::io::Cursor;

use postern_engine::fuzzing::{
    Envelope, Item, ItemAction, ItemFilter, ItemLimits, ItemPolicy, MessageFilter, MessagePolicy, Owner, OwnerField,
    PayloadAction, Shape, published_items,
};
use postern_engine::{Headers, Request, Side};
use serde_json::{Value, json};
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::protocol::{Role, WebSocket};

use crate::requests::{AUTHORIZERS, as_driver};

const SHAPES: [Shape; 4] = [Shape::Plain, Shape::GeoJson, Shape::GeoJsonOrPlain, Shape::Entities];

/// The first byte is the size of each read, and the second sets the limits. The rest is a list or a message.
pub fn json(bytes: &[u8]) {
    let [size, room, text @ ..] = bytes else { return };
    let limits = ItemLimits { bytes: usize::from(*room) * 4, depth: usize::from(room % 16) + 1 };
    let (field, is_json) = (OwnerField::named("id"), serde_json::from_slice::<Value>(text).is_ok());
    for shape in SHAPES {
        let list = |size: usize| {
            let (mut filter, mut kept) = (ItemFilter::new(shape, field.clone(), limits), Vec::new());
            let pushed = text.chunks(size).try_for_each(|chunk| filter.push(chunk, &mut KeepP1(shape), &mut kept));
            pushed.and_then(|()| filter.finish()).ok().map(|()| kept)
        };
        let message = |size: usize| {
            let (mut filter, mut kept) = (MessageFilter::new(limits, limits.bytes), Vec::new());
            let pushed = text.chunks(size).try_for_each(|chunk| filter.push(chunk, &mut KeepP1(shape), &mut kept));
            pushed.and_then(|()| filter.finish(&mut KeepP1(shape), &mut kept)).ok().map(|()| kept)
        };
        let whole = (list(usize::MAX), message(usize::MAX));
        assert_eq!((list(usize::from(*size) + 1), message(usize::from(*size) + 1)), whole, "the split matters");
        if let Some(kept) = whole.0.filter(|_| is_json) {
            assert_owned(&serde_json::from_slice(&kept).unwrap(), "id");
        }
        if let Some(kept) = whole.1.filter(|kept| is_json && !kept.is_empty()) {
            assert_owned(&json!([serde_json::from_slice::<Value>(&kept).unwrap()["payload"]]), "id");
        }
        _ = published_items(text, shape, &field, &mut |item| item.owner_ids(&mut |_| {}));
    }
}

struct KeepP1(Shape);

impl ItemPolicy for KeepP1 {
    fn decide(&mut self, item: &Item<'_>) -> ItemAction {
        ItemAction::from(item.owner() == Owner::Id("p1".into()))
    }
}

impl MessagePolicy for KeepP1 {
    fn can_open(&self, envelope: &Envelope) -> bool {
        envelope.topic.is_some()
    }

    fn open(&mut self, _: &Envelope) -> PayloadAction {
        PayloadAction::Filter(self.0, OwnerField::named("id"))
    }
}

/// Each line is one read. Its first byte says who sends the rest, and whether that is a message or raw frames.
pub fn frames(bytes: &[u8]) {
    let mut upgrade = Request::new("GET", "/v2/ws/socket");
    upgrade.headers.push("upgrade", "websocket");
    let mut host = AUTHORIZERS.with(|all| as_driver(&all[0], upgrade));
    host.respond(101, Headers::default());
    for (kind, rest) in bytes.split(|byte| *byte == b'\n').filter_map(<[u8]>::split_first) {
        let (is_clients, mut read) = (kind & 1 == 1, Vec::new());
        let mut frame = Frame::message(rest.to_vec(), OpCode::Data(Data::Text), true);
        frame.header_mut().mask = is_clients.then_some([1, 2, 3, 4]);
        if kind & 2 == 2 {
            frame.format(&mut read).unwrap()
        } else {
            read = rest.to_vec()
        }
        host.data(if is_clients { Side::Request } else { Side::Response }, &read, false);
    }
    for (bytes, receiver) in [(host.to_client, Role::Client), (host.to_service, Role::Server)] {
        let mut end = WebSocket::from_partially_read(Cursor::new(Vec::new()), bytes, receiver, None);
        for message in std::iter::from_fn(|| end.read().ok()).filter(|message| message.is_text()) {
            let message: Value = serde_json::from_slice(&message.into_data()).unwrap_or_default();
            if message["event"] == "message" && message["topic"] == "location_updates" {
                assert_owned(&message["payload"], "provider_id");
            }
        }
    }
}

fn assert_owned(list: &Value, field: &str) {
    for item in list.as_array().or(list["features"].as_array()).expect("a list") {
        if ![item, &item[field], &item["properties"][field]].contains(&&Value::from("p1")) {
            assert_owned(item, field);
        }
    }
}
