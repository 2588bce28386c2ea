//! Who gets the policies, and where the server takes its credential from.

use postern_wasm_tests::{CREDENTIAL, Request, assert_says, free_port, outcome};
use serde_json::{Value, json};

use super::{Plant, command, health, serve, start};
use crate::new_folder;

const POLICY: &str = "night-shift: { /first: [READ_ANY] }";

const OTHER: &str = "another-credential-for-tests";

/// Asserts that `credential` gets the policy and its name, and that nothing else gets either.
#[track_caller]
fn assert_guarded_by(port: u16, credential: &str) {
    let bundle = Request::get("/p.yaml").bearer(credential).send(port);
    assert_says(&bundle.text(), &["night-shift"]);
    assert_eq!(Request::get("/health").bearer(credential).send(port).json()["policies"]["p.yaml"]["refused"], false);
    for request in [
        Request::get("/p.yaml"),
        Request::get("/%70.yaml?x"),
        Request::get("/none.yaml"),
        Request::new("HEAD", "/p.yaml"),
        Request::get("/p.yaml").header("if-none-match", bundle.header("etag").unwrap()),
        Request::get("/p.yaml").bearer(&format!("{credential}x")),
    ] {
        let refusal = request.send(port);
        assert_eq!((refusal.status, refusal.header("etag")), (401, None), "{refusal:?}");
    }
    let (status, report) = health(port);
    assert_eq!((status, &report["status"], report.get("policies")), (200, &json!("ok"), None));
}

#[test]
fn the_stores_credential_guards_the_policies_unless_they_are_public() {
    let plant = Plant::new("postern.db");
    plant.folder.write("policies/p.yaml", POLICY);
    let server = plant.serve();
    assert_guarded_by(plant.port, CREDENTIAL);
    assert_eq!(plant.request("GET", "/p.yaml").send(plant.port).status, 401);
    drop(server);
    let _server = serve(&plant.folder, plant.port, "--config filter.json --model deephub --public-policies");
    let status = |path| Request::get(path).send(plant.port).status;
    assert_eq!([status("/p.yaml"), status("/store/v1/webtsm/default/changes")], [200, 401]);
}

#[test]
fn a_server_without_a_store_takes_a_credential_from_a_file_or_the_environment() {
    let folder = new_folder();
    folder.write("policies/p.yaml", POLICY);
    folder.write("secret", format!("\u{feff}{CREDENTIAL}\r\n"));
    for (flags, expected) in [("", OTHER), ("--credential-file secret", CREDENTIAL)] {
        let port = free_port();
        let mut serve = command(&folder, port, flags);
        serve.env("POSTERN_CREDENTIAL", OTHER);
        let _server = start(serve, port);
        assert_guarded_by(port, expected);
    }
    folder.write("secret", "hunter2");
    let refusal = folder.run("serve policies --listen 127.0.0.1:0 --credential-file secret", 2);
    assert!(refusal.contains("16 or more") && !refusal.contains("hunter2"), "{refusal}");
    // A template that rendered to nothing must not open the policies.
    let refusal = outcome(command(&folder, 0, "").env("POSTERN_CREDENTIAL", ""), 2).1;
    assert_says(&refusal, &["POSTERN_CREDENTIAL needs 16 or more"]);
}

#[test]
fn a_store_whose_configuration_has_no_credential_needs_the_file_beside_it() {
    let plant = Plant::new("postern.db");
    let mut config: Value = serde_json::from_str(&plant.folder.read("filter.json")).unwrap();
    config["store"].as_object_mut().unwrap().remove("credential");
    plant.folder.write("filter.json", config.to_string());
    let refusal = plant.folder.run("serve policies --listen 127.0.0.1:0 --config filter.json --public-policies", 2);
    assert_says(&refusal, &["POSTERN_CREDENTIAL", "postern.credential"]);
    plant.folder.write("postern.credential", OTHER);
    plant.folder.write("policies/p.yaml", POLICY);
    let _server = plant.serve_after("export POSTERN_CREDENTIAL=that-of-another-service");
    assert_guarded_by(plant.port, OTHER);
}

#[test]
fn without_a_credential_the_server_listens_only_on_loopback() {
    let folder = new_folder();
    // The folder is missing, so a call that passes this check ends at the next one, and never listens.
    let refusal = |flags: &str| folder.run(&format!("serve missing {flags}"), 2);
    folder.write("secret", CREDENTIAL);
    for address in ["0.0.0.0:0", "[::]:0", "[::ffff:0.0.0.0]:0"] {
        assert_says(&refusal(&format!("--listen {address}")), &["--credential-file", "--public-policies"]);
        for flag in ["--public-policies", "--credential-file secret"] {
            assert_says(&refusal(&format!("--listen {address} {flag}")), &["cannot read the folder"]);
        }
    }
    for address in ["127.0.0.1:0", "[::1]:0", "localhost:0", "[::ffff:127.0.0.1]:0"] {
        assert_says(&refusal(&format!("--listen {address}")), &["cannot read the folder"]);
    }
}
