//! `bundle`, and `serve` on a folder of policies.

use std::fs;
use std::io::Write;

use postern_wasm_tests::{Connection, Folder, Process, Request, assert_says, free_port, wait_until};

use crate::new_folder;

fn opening(path: &str) -> String {
    format!("guest:\n  {path}: [READ_ANY]\n")
}

fn serve(folder: &Folder, flags: &str) -> (Process, u16) {
    let port = free_port();
    let server = Process::start(|_| folder.command(&format!("serve policies --listen 127.0.0.1:{port} {flags}")));
    wait_until("the server", || {
        Connection::try_open(port).is_ok_and(|mut it| it.send(&Request::get("/health")).status == 200)
    });
    (server, port)
}

#[test]
fn a_faulty_policy_leaves_the_last_bundle_alone() {
    let folder = new_folder();
    folder.write("p.yaml", "{}");
    assert_eq!(folder.json("bundle p.yaml --model webtsm --output p.bundle", 0)["model"], "webtsm");
    let good = folder.read("p.bundle");
    folder.write("p.yaml", "a: { /x: [READ] }");
    assert_says(&folder.run("bundle p.yaml --output p.bundle", 1), &["p.yaml:1"]);
    assert_eq!(folder.read("p.bundle"), good);
}

#[test]
fn serve_waits_for_a_file_to_settle() {
    let folder = new_folder();
    folder.write("policies/p.yaml", opening("/first"));
    let (server, port) = serve(&folder, "--settle 3");
    let mut file = fs::File::create(folder.path("policies/p.yaml")).unwrap();
    // Without its last line, this file is valid and wider.
    file.write_all(opening("/*").as_bytes()).unwrap();
    // By the time that another file has settled, the server has seen this one half written, and still growing.
    folder.write("policies/other.yaml", opening("/other"));
    wait_until("the other file", || {
        file.write_all(b"\n").unwrap();
        let has_settled = Request::get("/other.yaml").send(port).status == 200;
        assert!(Request::get("/p.yaml").send(port).text().contains("/first"));
        has_settled
    });
    file.write_all(b"  /secret: []\n").unwrap();
    wait_until("the whole file", || Request::get("/p.yaml").send(port).text().contains("/secret"));
    assert_eq!(server.log().matches("serving /p.yaml").count(), 2);
}
