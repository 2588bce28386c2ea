//! `postern serve` over restarts, and beside clients that stall.

use std::fs;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use postern_wasm_tests::{
    Alg, Connection, Database, Guarded, Issuer, Key, PATIENCE, Process, Request, Server, config, free_port, now,
    wait_until,
};
use serde_json::{Value, json};

use super::{Plant, RULES, entry, health};
use crate::commands::Folder;

fn serve(folder: &Folder, port: u16, flags: &str) -> Process {
    let server =
        Process::start(|_| folder.command(&format!("serve policies --settle 0.2 --listen 127.0.0.1:{port} {flags}")));
    wait_until("the server", || {
        server.assert_running();
        Connection::try_open(port).is_ok_and(|mut it| it.send(&Request::get("/health")).status == 200)
    });
    server
}

fn open(folder: &Folder, path: &str) {
    folder.write("policies/p.yaml", format!("guest:\n  {path}: [READ_ANY]\n"));
}

fn signing() -> Folder {
    let folder = Folder::new();
    folder.write("key.pem", Key::new(Alg::EdDSA, "k1").private_pem());
    open(&folder, "/first");
    folder
}

fn following(folder: &Folder, port: u16) -> Guarded {
    let (url, signers) = (format!("http://127.0.0.1:{port}/p.yaml"), folder.json("public-key key.pem", 0));
    let source = json!({ "inline": null, "url": url, "poll_seconds": 0.1, "signing_keys": signers });
    Guarded::new(&config(&Issuer::start(), "", json!({ "policy": source })))
}

#[track_caller]
fn until_open(hub: &Guarded, path: &str) {
    crate::fixtures::until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get(path));
}

fn policy(port: u16) -> Value {
    health(port).1["policies"]["p.yaml"].take()
}

#[test]
fn a_revision_never_falls_after_a_run_with_the_clock_ahead() {
    let (folder, port, flags) = (signing(), free_port(), "--key key.pem --state state");
    // What such a run leaves behind, in format 1.
    let ahead = (now() as u64 + 86_400) * 1000;
    let head = json!({ "postern_state": 1, "revision": ahead });
    folder.write("state/p.yaml.state", format!("{head}\n{}", folder.read("policies/p.yaml")));
    let (server, hub) = (serve(&folder, port, flags), following(&folder, port));
    until_open(&hub, "/first");
    assert_eq!(policy(port)["revision"], ahead);

    drop(server);
    open(&folder, "/second");
    let server = serve(&folder, port, flags);
    until_open(&hub, "/second");

    drop(server);
    fs::remove_file(folder.path("policies/p.yaml")).unwrap();
    drop(serve(&folder, port, flags));
    let _server = serve(&folder, port, flags);
    open(&folder, "/first");
    until_open(&hub, "/first");
    assert_eq!(policy(port)["revision"], ahead + 2);
}

#[test]
fn servers_that_share_their_state_offer_one_revision() {
    let (folder, ports) = (signing(), [free_port(), free_port()]);
    let _servers = ports.map(|port| serve(&folder, port, "--key key.pem"));
    let first = policy(ports[0]);
    assert_eq!(policy(ports[1]), first);
    open(&folder, "/second");
    wait_until("both to take the edit up", || ports.iter().all(|port| policy(*port) != first));
    assert_eq!(policy(ports[0]), policy(ports[1]));
}

#[test]
fn the_last_good_policy_outlives_a_bad_edit_and_a_restart_but_not_its_removal() {
    let (folder, port) = (signing(), free_port());
    let server = serve(&folder, port, "--key key.pem");
    let good = policy(port);
    assert_eq!((&health(port).1["status"], &good["saved"]), (&json!("ok"), &json!(true)));
    drop(server);
    folder.write("policies/p.yaml", "guest: [");
    let server = serve(&folder, port, "--key key.pem");
    until_open(&following(&folder, port), "/first");
    assert_eq!((&health(port).1["status"], &policy(port)["refused"]), (&json!("degraded"), &json!(true)));
    assert_eq!(policy(port)["revision"], good["revision"]);
    assert_eq!(fs::read_dir(folder.path("policies")).unwrap().count(), 1);

    fs::remove_file(folder.path("policies/p.yaml")).unwrap();
    wait_until("the removal", || policy(port).is_null());
    drop(server);
    folder.write("policies/p.yaml", "guest: [");
    let _server = serve(&folder, port, "--key key.pem");
    assert_eq!(Request::get("/p.yaml").send(port).status, 503);
}

#[test]
fn policies_are_served_where_no_state_can_be_kept() {
    let (folder, newer) = (signing(), "{\"postern_state\":2}\n");
    folder.write("newer/p.yaml.state", newer);
    for (state, cause) in [("key.pem/state", "cannot write to"), ("newer", "format 2")] {
        let port = free_port();
        let server = serve(&folder, port, &format!("--state {state}"));
        assert_eq!(Request::get("/p.yaml").send(port).json()["name"], "p");
        assert_eq!(policy(port)["saved"], false);
        assert!(server.log().contains(cause), "{}", server.log());
    }
    assert_eq!(folder.read("newer/p.yaml.state"), newer);
}

#[test]
fn a_files_name_stays_on_its_line_of_the_log() {
    let folder = Folder::new();
    folder.write("policies/a\u{1b}[2J\n\u{9b}\u{2028}.yaml", "guest: [");
    for flags in ["", "--json"] {
        let log = serve(&folder, free_port(), flags).log();
        assert!(log.lines().count() == 2 && !log.contains(['\u{1b}', '\u{9b}', '\u{2028}']), "{log}");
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
    let mut plant = Plant::start(&database);
    plant.server.kill();
    let port = plant.server.port;
    plant.server = Server::start_after("ulimit -n 256", &plant.config, &database, port);
    let large = format!("{{}}\n{}", format!("# {}\n", "x".repeat(1000)).repeat(4000));
    fs::write(plant.server.process.folder().join("policies/large.yaml"), large).unwrap();
    wait_until("the large policy", || Request::get("/large.yaml").send(port).status == 200);

    let mut stalled: Vec<_> = (0..260).map(|_| stall(port, "GET /health HTTP/1.1\r\nHost: a\r\n")).collect();
    let mut never_reads = stall(port, &"GET /large.yaml HTTP/1.1\r\nHost: a\r\n\r\n".repeat(20));
    let unfinished = format!("POST {RULES} HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n{{");
    stalled.extend(["", "GET /health HTTP/1.1\r\nHost: a\r\n\r\n", &unfinished].map(|bytes| stall(port, bytes)));
    let post = plant.request("boss", "POST", RULES).json(&entry(&plant.issuer, "ann"));
    assert_eq!(post.send(port).status, 201);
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
