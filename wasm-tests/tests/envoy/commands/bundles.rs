//! `bundle` and `serve`, with a filter that follows them.

use std::fs;
use std::os::unix::fs::symlink;

use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use postern_wasm_tests::{
    Alg, Connection, Gateway, Guarded, Issuer, Key, Mock, Process, Reply, Request, Site, config, free_port, now,
    wait_for, wait_until,
};
use serde_json::{Value, json};

use super::Folder;
use crate::fixtures::until_all_respond;

fn opening(path: &str) -> String {
    format!("guest:\n  {path}: [READ_ANY]\n")
}

fn settings(url: String, signers: Value) -> Value {
    let source = json!({ "inline": null, "url": url, "poll_seconds": 0.1, "signing_keys": signers });
    config(&Issuer::start(), "", json!({ "policy": source }))
}

fn following(url: String, signers: Value) -> Guarded {
    Guarded::new(&settings(url, signers))
}

#[track_caller]
fn until_open(hub: &Guarded, path: &str) {
    until_all_respond(&mut hub.connect_to_each_worker(), 200, || Request::get(path));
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
fn a_filter_takes_only_its_signers_bundles_and_never_an_older_one() {
    for alg in [Alg::RS256, Alg::ES256, Alg::ES384, Alg::EdDSA] {
        let (folder, server) = (Folder::new(), Mock::replying(Reply::status(404)));
        folder.write("key.pem", Key::new(alg, "k1").private_pem());
        folder.write("other.pem", Key::new(Alg::ES256, "k1").private_pem());
        let bundle = |path: &str, flags: &str| {
            folder.write("p.yaml", opening(path));
            folder.run(&format!("bundle p.yaml --output p.bundle {flags}"), 0);
            folder.read("p.bundle")
        };
        let (old, new) = (bundle("/old", "--key key.pem"), bundle("/new", "--key key.pem"));
        let hub = following(server.url("/p"), folder.json("public-key key.pem", 0));
        server.reply(Reply::status(200).body(new));
        until_open(&hub, "/new");
        for (refused, cause) in [
            (old.clone(), "older"),
            (bundle("/old", ""), "unsigned"),
            (bundle("/old", "--key other.pem"), "not signed by"),
        ] {
            server.reply(Reply::status(200).body(refused));
            hub.logged(&["keeping the last good copy", cause]);
            hub.refuses(Request::get("/old"), 401);
        }
        folder.write("old.bundle", old);
        folder.run("bundle old.bundle --key key.pem --output p.bundle", 0);
        server.reply(Reply::status(200).body(folder.read("p.bundle")));
        until_open(&hub, "/old");
    }
}

#[test]
fn neither_another_policys_bundle_nor_a_change_of_configuration_gets_past_the_one_in_force() {
    let (folder, server) = (Folder::new(), Mock::replying(Reply::status(404)));
    folder.write("key.pem", Key::new(Alg::EdDSA, "k1").private_pem());
    let [old, own, other] = [("hub", "/old"), ("hub", "/own"), ("other", "/other")].map(|(name, path)| {
        folder.write("p.yaml", opening(path));
        folder.run(&format!("bundle p.yaml --name {name} --key key.pem --output p.bundle"), 0);
        Reply::status(200).body(folder.read("p.bundle"))
    });
    assert_eq!(folder.json("bundle p.bundle --output again.bundle", 0)["name"], "other");
    let mut settings = settings(server.url("/hub.bundle"), folder.json("public-key key.pem", 0));
    server.reply(other);
    let hub = Guarded::new(&settings);
    hub.logged(&["is named `other`", "`hub`"]);
    hub.refuses(Request::get("/other"), 503);
    server.reply(own);
    until_open(&hub, "/own");

    server.reply(Reply::status(404));
    settings["policy"]["headers"] = json!({ "x-key": "rotated" });
    hub.update(Site::new(&settings, hub.service.port()));
    server.reply(old);
    hub.logged(&["nothing fetched yet", "older"]);
    hub.refuses(Request::get("/old"), 503);
}

#[test]
fn serve_follows_edits_renames_and_configmap_swaps_and_never_serves_a_faulty_file() {
    let folder = Folder::new();
    folder.write("key.pem", Key::new(Alg::EdDSA, "k1").private_pem());
    folder.write("policies/p.yaml", opening("/first"));
    let (server, port) = serve(&folder, "--key key.pem --settle 0.2");
    let hub = following(format!("http://127.0.0.1:{port}/p.yaml"), folder.json("public-key key.pem", 0));
    until_open(&hub, "/first");
    let etag = Request::get("/p.yaml").send(port).header("etag").unwrap().to_owned();
    assert_eq!(Request::get("/p.yaml").header("if-none-match", &etag).send(port).status, 304);
    assert_eq!(Request::get("/..%2Fkey.pem").send(port).status, 404);

    folder.write("policies/p.yaml", "guest: [");
    wait_until("the refusal", || server.log().contains("/p.yaml is refused"));
    assert_eq!(Request::get("/p.yaml").send(port).header("etag"), Some(&*etag));

    let swap = |from: &str, to: &str| fs::rename(folder.path(from), folder.path(to)).unwrap();
    swap("policies/p.yaml", "policies/p.yaml~");
    folder.write("policies/.p.yaml.swp", opening("/renamed"));
    swap("policies/.p.yaml.swp", "policies/p.yaml");
    until_open(&hub, "/renamed");

    symlink("..data/p.yaml", folder.path("link")).unwrap();
    for version in ["v1", "v2"] {
        folder.write(&format!("policies/..{version}/p.yaml"), opening(&format!("/{version}")));
        symlink(format!("..{version}"), folder.path("policies/..next")).unwrap();
        swap("policies/..next", "policies/..data");
        (version == "v1").then(|| swap("link", "policies/p.yaml"));
        until_open(&hub, &format!("/{version}"));
    }
    server.signal("TERM");
    assert!(wait_for("the server to stop", || server.exit_status()).success());
    hub.passes(Request::get("/v2"));
}

fn payload(signed: &str) -> Value {
    serde_json::from_slice(&BASE64_URL_SAFE_NO_PAD.decode(signed.split('.').nth(1).unwrap()).unwrap()).unwrap()
}

#[test]
fn what_serve_signs_ends_and_is_signed_again_before() {
    let folder = Folder::new();
    folder.write("key.pem", Key::new(Alg::EdDSA, "k1").private_pem());
    folder.write("policies/p.yaml", opening("/a"));
    let served = |port| Request::get("/p.yaml").send(port).text();
    let (server, port) = serve(&folder, "--key key.pem --settle 0");
    let first = payload(&served(port));
    assert!((first["expires"].as_i64().unwrap() - now() - 72 * 3600).abs() < 60, "{first}");
    drop(server);

    // After a restart with a faulty file, it is the last good version that gets signed.
    folder.write("policies/p.yaml", "guest: [");
    let (_server, port) = serve(&folder, "--key key.pem --settle 0 --expires-in 3");
    let (old, signers) = (served(port), folder.json("public-key key.pem", 0));
    wait_until("the first bundle's end", || now() >= payload(&old)["expires"].as_i64().unwrap());
    assert_eq!(payload(&served(port))["revision"], first["revision"]);
    until_open(&following(format!("http://127.0.0.1:{port}/p.yaml"), signers.clone()), "/a");

    let replaying = Mock::replying(Reply::status(200).body(old));
    let fresh = following(replaying.url("/p.yaml"), signers);
    fresh.logged(&["nothing fetched yet", "has ended"]);
    fresh.refuses(Request::get("/a"), 503);
}

#[test]
fn a_bundle_that_is_made_by_hand_ends_only_if_asked() {
    let folder = Folder::new();
    folder.write("p.yaml", opening("/a"));
    let made = |arguments: &str| {
        folder.run(&format!("bundle {arguments} --output new.bundle"), 0);
        let bundle: Value = serde_json::from_str(&folder.read("new.bundle")).unwrap();
        (bundle["postern_bundle"].clone(), bundle["expires"].as_i64())
    };
    assert_eq!(made("p.yaml"), (1.into(), None));
    let (format, end) = made("p.yaml --expires-in 1");
    assert_eq!(format, 2);
    folder.write("old.bundle", folder.read("new.bundle"));
    wait_until("its end", || now() >= end.unwrap());
    assert!(folder.run("check old.bundle", 1).contains("has ended"));
    assert_eq!(made("old.bundle"), (1.into(), None));
}
