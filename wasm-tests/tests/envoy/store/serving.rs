//! A filter follows `postern serve` over its restarts.

use std::fs;

use postern_wasm_tests::{Alg, Connection, Guarded, Issuer, Key, Process, Request, config, free_port, now, wait_until};
use serde_json::{Value, json};

use super::health;
use postern_wasm_tests::Folder;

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
