//! The JSON stream and socket frames, held against `serde_json` and `tungstenite`.

use std::io::Cursor;
use std::rc::Rc;

use postern_engine::http::Request;
use postern_engine::json::ListFilter;
use postern_engine::socket::Flow;
use postern_engine::{Inquiry, Then};
use serde_json::Value;
use tungstenite::protocol::frame::Frame;
use tungstenite::protocol::frame::coding::{Data, OpCode};
use tungstenite::protocol::{Role, WebSocket};

use crate::requests::{DRIVER, GATES, decide};

/// The first byte is the size of each read.
pub fn json(bytes: &[u8]) {
    let Some((size, list)) = bytes.split_first() else { return };
    for make in [ListFilter::new, ListFilter::flat] {
        let filter = |size: usize| {
            let (mut filter, mut kept) = (make("id", 1 << 16, 64), Vec::new());
            let pushed = list.chunks(size).try_for_each(|chunk| filter.push(chunk, &mut |id| id == "p1", &mut kept));
            pushed.and_then(|()| filter.finish()).ok().map(|()| kept)
        };
        let whole = filter(usize::MAX);
        assert_eq!(filter(usize::from(*size) + 1), whole, "the split changes the result");
        if let Some((kept, _)) = whole.zip(serde_json::from_slice::<Value>(list).ok()) {
            assert_owned(&serde_json::from_slice(&kept).unwrap(), "id");
        }
    }
}

/// Each line is one read. Its first byte says who sends the rest, and whether that is a message or raw frames.
pub fn frames(bytes: &[u8]) {
    let mut upgrade = Request::new("GET", "/v2/ws/socket");
    upgrade.headers.push("upgrade", "websocket");
    let inquiry = GATES.with(|gates| Inquiry::presuming(&gates[0], upgrade, Some(DRIVER.with(Rc::clone))));
    let Then::Socket(mut socket) = decide(&inquiry, &[]).ok().unwrap().then else { panic!("no socket") };
    let mut passed = [Vec::new(), Vec::new()];
    for (kind, rest) in bytes.split(|byte| *byte == b'\n').filter_map(<[u8]>::split_first) {
        let (is_clients, mut read) = (kind & 1 == 1, Vec::new());
        let mut frame = Frame::message(rest.to_vec(), OpCode::Data(Data::Text), true);
        frame.header_mut().mask = is_clients.then_some([1, 2, 3, 4]);
        if kind & 2 == 2 {
            frame.format(&mut read).unwrap()
        } else {
            read = rest.to_vec()
        }
        match if is_clients { socket.read_client(&read) } else { socket.read_service(&read) } {
            Flow::Unchanged => passed[usize::from(is_clients)].extend(read),
            Flow::Send(sent) => passed[usize::from(is_clients)].extend(sent),
            Flow::Close | Flow::Verify(_) => break,
        }
    }
    for (bytes, receiver) in passed.into_iter().zip([Role::Client, Role::Server]) {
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
