//! The harness can see what the other tests rely on it to see.

use postern_wasm_tests::{Connection, Envoy, Guarded, Host, Issuer, Mock, OnEnvoy, Reply, Request, config, wait_for};
use serde_json::json;
use tungstenite::Message;

const OPEN: &str = "guest:\n  '/*': [READ_ANY, CREATE_ANY]\n";

#[test]
fn the_client_notices_a_response_that_is_cut_off() {
    let mock = Mock::replying(Reply::status(200).body("abcdef").broken_off(3));
    let response = Request::get("/").send(mock.port());
    assert_eq!((response.text().as_str(), response.whole), ("abc", false));

    mock.reply(Reply::status(200).stream(|mut wire| wire.write_chunk(b"abc")));
    let response = Request::get("/").send(mock.port());
    assert_eq!((response.text().as_str(), response.whole), ("abc", false));
}

#[test]
fn the_mock_notices_a_request_that_is_cut_off() {
    let mock = Mock::replying(Reply::status(200));
    let request = Request::new("POST", "/").header("content-length", "5");
    mock.respond_on_headers(true);
    assert_eq!(request.send(mock.port()).status, 200);
    assert!(!wait_for("the request", || mock.seen(&request)).whole);
}

#[test]
fn a_stopped_mock_refuses_connections_and_comes_back_on_its_port() {
    let mock = Mock::replying(Reply::status(204));
    mock.stop();
    assert!(Connection::try_open(mock.port()).is_err());
    mock.restart();
    assert_eq!(Request::get("/").send(mock.port()).status, 204);
}

#[test]
fn bodies_and_sockets_get_through_each_kind_of_listener() {
    let config = config(&Issuer::start(), OPEN, json!({ "mode": "audit" }));
    for hub in [
        Guarded::new(&config),
        Guarded::with(&config, |site| site.http2().hold_headers()),
        Guarded::with(&config, |site| site.tls()),
    ] {
        let received = hub.passes(Request::new("POST", "/notes").body("abcdef").chunked(4).trailer("sum", "6"));
        assert_eq!(received.trailers.get("sum"), Some("6"));

        hub.service.reply(Reply::websocket(|mut socket| {
            let message = socket.read().unwrap();
            socket.send(message).unwrap();
            let _ = socket.read();
        }));
        let mut connection = hub.connect();
        assert_eq!(connection.send(&Request::upgrade("/echo")).status, 101);
        let mut socket = connection.into_websocket();
        socket.send(Message::text("hello")).unwrap();
        assert_eq!(socket.read().unwrap(), Message::text("hello"));
    }
}

#[test]
fn every_worker_can_be_reached() {
    let hub = Guarded::new(&config(&Issuer::start(), OPEN, json!({})));
    let statuses: Vec<_> =
        hub.connect_to_each_worker().iter_mut().map(|c| c.send(&Request::get("/a")).status).collect();
    assert_eq!(statuses, vec![200; Envoy::shared().workers()]);
}

#[test]
fn a_refused_configuration_is_reported_and_harms_no_other() {
    let config = config(&Issuer::start(), OPEN, json!({}));
    let before = Guarded::new(&config);
    let log = OnEnvoy::Plain.serve("[", before.service.port()).err().expect("refused");
    assert!(log.contains("rejected"), "{log}");
    before.passes(Request::get("/a"));
    Guarded::new(&config).passes(Request::get("/a"));
}
