//! The server's routes, and clients that stall.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use postern_wasm_tests::{CREDENTIAL, Database, PATIENCE, Request, wait_until};
use serde_json::json;

use super::{Plant, RULES};

#[test]
fn each_path_and_method_gets_its_own_response() {
    let database = Database::sqlite();
    let plant = Plant::new(&database.location());
    let (_server, boss) = (plant.serve(), plant.issuer.token(json!({ "sub": "boss" })));
    let (other_collection, other_path) = ("keeps only /store/v1/webtsm/default", "this server has no such path");
    for (line, status, text) in [
        ("GET /store/v1/webtsm/default/changes", 200, r#""fresh":true"#),
        ("GET /store/v1/webtsm/default/changes?cursor=%ff&cursor&%", 200, r#""fresh":true"#),
        ("POST /store/v1/webtsm/default/intents", 400, "takes no intents"),
        ("HEAD /store/v1/webtsm/default/changes", 404, ""),
        ("POST /store/v1/webtsm/default/changes", 404, other_collection),
        ("GET /store/v1/webtsm/default/intents", 404, other_collection),
        ("GET /store/v1/webtsm/default/changes/", 404, other_collection),
        ("GET /store/v1/webtsm/%64efault/changes", 404, other_collection),
        ("GET /store/v1/stellio/default/changes", 404, other_collection),
        ("PURGE /store/v1/%ff", 404, other_collection),
        ("GET /store/v1//", 404, other_collection),
        ("GET /store/v1/", 404, other_collection),
    ] {
        let (method, target) = line.split_once(' ').unwrap();
        let response = Request::new(method, target).bearer(CREDENTIAL).send(plant.port);
        assert!(response.status == status && response.text().contains(text), "{line}: {response:?}");
        assert_eq!(Request::new(method, target).bearer(&boss).send(plant.port).status, 401, "{line}");
    }
    for (line, status, text) in [
        ("GET /store", 401, "the server's credential"),
        ("GET /store/v1", 404, other_path),
        ("GET //store/v1/webtsm/default/changes", 404, other_path),
        ("GET /", 404, other_path),
        ("GET /health/", 404, other_path),
        ("GET /repositories/Plant/timeseries", 404, other_path),
        ("POST /health", 405, ""),
        ("POST /p.yaml", 405, ""),
        ("GET /AUTHORIZATION/repositories/", 200, "Plant"),
        ("GET /authorization/x/../repositories", 400, ""),
        ("PURGE /authorization/repositories", 405, "does not take that method"),
        ("PURGE /authorization/repositories/a/b/c", 404, "the management API has no such path"),
    ] {
        let (method, target) = line.split_once(' ').unwrap();
        let response = Request::new(method, target).bearer(&boss).send(plant.port);
        assert!(response.status == status && response.text().contains(text), "{line}: {response:?}");
    }
}

fn stall(port: u16, bytes: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(bytes.as_bytes()).unwrap();
    stream
}

#[test]
fn stalled_clients_keep_nobody_out_and_are_dropped() {
    let database = Database::sqlite();
    let plant = Plant::new(&database.location());
    let (_server, port) = (plant.serve_after("ulimit -n 256"), plant.port);
    let large = format!("{{}}\n{}", format!("# {}\n", "x".repeat(1000)).repeat(4000));
    plant.folder.write("policies/large.yaml", large);
    wait_until("the large policy", || Request::get("/large.yaml").bearer(CREDENTIAL).send(port).status == 200);

    let mut stalled: Vec<_> = (0..260).map(|_| stall(port, "GET /health HTTP/1.1\r\nHost: a\r\n")).collect();
    let poll = format!("GET /large.yaml HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {CREDENTIAL}\r\n\r\n");
    let mut never_reads = stall(port, &poll.repeat(20));
    let unfinished = format!("POST {RULES} HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{{");
    stalled.extend(["", "GET /health HTTP/1.1\r\nHost: a\r\n\r\n", &unfinished].map(|bytes| stall(port, bytes)));
    plant.add_entry("ann");
    stalled[259].set_nonblocking(true).unwrap();
    assert_eq!(stalled[259].read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock, "it was answered only later");
    stalled[259].set_nonblocking(false).unwrap();

    let rest_of = |mut stream: TcpStream| {
        let mut bytes = Vec::new();
        let outcome = stream.read_to_end(&mut bytes).map_err(|error| error.kind());
        assert!(matches!(outcome, Ok(_) | Err(ErrorKind::ConnectionReset)), "{outcome:?}");
        bytes
    };
    let received: Vec<_> = stalled.into_iter().map(rest_of).collect();
    assert!(received.last().unwrap().starts_with(b"HTTP/1.1 408"));
    wait_until("the client that never reads to be dropped", || never_reads.write_all(b"\r\n").is_err());
}

#[test]
fn large_intents_keep_no_change_from_a_filter() {
    let database = Database::sqlite();
    let plant = Plant::new(&database.location());
    let (_server, port, store) = (plant.serve(), plant.port, "/store/v1/webtsm/default");
    (0..8).for_each(|number| _ = plant.add_entry(&number.to_string().repeat(50_000)));
    let head = format!("POST {store}/intents HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {CREDENTIAL}\r\n");
    let hold = |bytes: usize| {
        let mut stream = stall(port, &format!("{head}Content-Length: {}\r\n\r\n", bytes + 1));
        // The server refuses one for which it has no room.
        _ = stream.write_all(&vec![b' '; bytes]);
        stream
    };
    let mut held = Vec::from_iter([8 << 20; 16].map(hold));
    wait_until("an intent to find no room", || {
        held.push(hold(192 << 10));
        Request::new("POST", format!("{store}/intents"))
            .bearer(CREDENTIAL)
            .body(vec![b' '; 256 << 10])
            .send(port)
            .status
            == 503
    });
    assert_eq!(Request::get(format!("{store}/changes")).bearer(CREDENTIAL).send(port).status, 200);
}
