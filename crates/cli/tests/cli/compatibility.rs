//! What release 0.1.0 has made or shipped must open, whole. `fixtures/0.1.0/README.md` says where it comes from.

use std::fs;
use std::path::Path;

use postern_wasm_tests::{
    CREDENTIAL, Database, Folder, Issuer, Request, Server, assert_says, config, examples, free_port,
};
use serde_json::{Value, json};

use crate::new_folder;
use crate::serve::serve;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/0.1.0");

/// A copy of the fixtures, since opening a store may change it.
fn fixtures() -> Folder {
    let folder = new_folder();
    for part in ["bundles", "envoy", "kong", "kong/behind-kong", "policies", "stores"] {
        for file in fs::read_dir(Path::new(FIXTURES).join(part)).unwrap().map(|entry| entry.unwrap().path()) {
            if file.is_file() {
                folder.write(file.strip_prefix(FIXTURES).unwrap().to_str().unwrap(), fs::read(&file).unwrap());
            }
        }
    }
    folder
}

fn read_json(folder: &Folder, name: &str) -> Value {
    serde_json::from_str(&folder.read(name)).unwrap()
}

/// Asserts that the store holds just what the old `export` does, both in a new export and in the copy for filters.
fn assert_holds(folder: &Folder, location: &str, export: &str) {
    let expected = read_json(folder, export);
    folder.run(&format!("serve export new.json --store {location}"), 0);
    assert_eq!(read_json(folder, "new.json"), expected);
    for (model, count) in [("webtsm", 2), ("stellio", 7)] {
        let port = free_port();
        let settings = json!({ "policy": { "model": model }, "store": Server::settings(port) });
        folder.write("filter.json", config(&Issuer::start(), "{}", settings).to_string());
        let server = serve(folder, port, &format!("--config filter.json --store {location} --model deephub"));
        let page = Request::get(format!("/store/v1/{model}/default/changes")).bearer(CREDENTIAL).send(port).json();
        let records: Vec<(String, Value)> = serde_json::from_value(page["changes"].clone()).unwrap();
        assert_eq!(records.len(), count);
        assert_eq!(Value::from_iter(records), expected["collections"][format!("{model}/default")]);
        assert!(!server.log().contains("grants nothing"), "{}", server.log());
    }
}

#[test]
fn the_stores_open() {
    Database::each(|database| {
        let folder = fixtures();
        match database {
            Database::Sqlite(_) => assert_holds(&folder, "stores/sqlite.db", "stores/sqlite.json"),
            Database::Postgres(_) => {
                database.run(&folder.read("stores/postgres.sql"));
                assert_holds(&folder, &database.location(), "stores/postgres.json");
            }
        }
    });
}

#[test]
fn the_exports_are_imported() {
    Database::each(|database| {
        let (folder, location) = (fixtures(), database.location());
        for export in ["stores/sqlite.json", "stores/postgres.json"] {
            folder.run(&format!("serve import {export} --replace --store {location}"), 0);
            assert_holds(&folder, &location, export);
        }
    });
}

#[test]
fn the_stored_rules_still_decide() {
    let folder = fixtures();
    let (series, hive) = ("/repositories/Plant/timeseries", "/ngsi-ld/v1/entities/urn:ngsi-ld:BeeHive:1");
    for (model, subject, method, path, exit) in [
        ("webtsm", "ann", "POST", series, 0),
        ("webtsm", "ann", "DELETE", series, 1),
        ("webtsm", "eve", "GET", series, 1),
        ("stellio", "ann", "DELETE", hive, 0),
        ("stellio", "bob", "GET", hive, 0),
        ("stellio", "bob", "DELETE", hive, 1),
        ("stellio", "eve", "GET", hive, 1),
    ] {
        folder.write("claims.json", json!({ "iss": "https://id.example", "sub": subject }).to_string());
        let inputs = format!("policies/{model}.yaml --claims claims.json --stored stores/sqlite.json");
        folder.run(&format!("explain {inputs} {method} {path}"), exit);
    }
}

#[test]
fn the_bundles_open_and_their_signatures_hold() {
    let folder = fixtures();
    let keys = read_json(&folder, "bundles/signing-keys.json");
    let source = json!({ "inline": null, "url": "http://127.0.0.1/p.bundle", "signing_keys": keys });
    folder.write("signed.json", config(&Issuer::start(), "", json!({ "policy": source })).to_string());
    for (name, model, is_signed) in [
        ("warehouse", "deephub", false),
        ("orchestra", "orchestra", false),
        ("webtsm", "webtsm", true),
        ("stellio", "stellio", true),
        ("ishare", "ishare", true),
    ] {
        folder.run(&format!("bundle bundles/{name}.bundle --output {name}.json"), 0);
        let (unpacked, policy) =
            (read_json(&folder, &format!("{name}.json")), folder.read(&format!("policies/{name}.yaml")));
        assert_eq!((&unpacked["model"], &unpacked["policy"]), (&json!(model), &json!(policy)));
        folder.run(&format!("check bundles/{name}.bundle --config signed.json"), if is_signed { 0 } else { 1 });
    }
}

#[test]
fn the_example_configurations_are_accepted() {
    let folder = fixtures();
    // The example leaves its credential to the user.
    let with_store = folder.read("envoy/with-store.yaml");
    folder.write("with-store.yaml", with_store.replace(r#"credential: """#, &format!("credential: {CREDENTIAL}")));
    for (name, pointer) in [("wasm-plugin", "/spec/pluginConfig"), ("traffic-extension", "/spec/wasm/pluginConfig")] {
        let resource = examples::yaml(&format!("{FIXTURES}/envoy/istio/{name}.yaml"));
        folder.write(&format!("{name}.json"), resource.pointer(pointer).unwrap().to_string());
    }
    for file in [
        "envoy/envoy.yaml",
        "with-store.yaml",
        "wasm-plugin.json",
        "traffic-extension.json",
        "kong/kong.yaml",
        "kong/behind-kong/kong.yaml",
    ] {
        folder.run(&format!("check {file}"), 0);
    }
    // A hub on Kong does better with one more line, which the warning gives.
    let line = "service_url: http://hub:8082";
    assert_says(&folder.run("check --strict kong/kong.yaml", 1), &[&format!("add `{line}`")]);
    folder.write("kong.yaml", format!("{}{:14}{line}\n", folder.read("kong/kong.yaml"), ""));
    folder.run("check --strict kong.yaml", 0);
}

#[test]
fn the_example_policies_are_accepted_and_pass_their_tests() {
    let folder = fixtures();
    for name in ["hospital", "ishare", "orchestra", "stellio", "warehouse", "webtsm"] {
        folder.run(&format!("check policies/{name}.yaml"), 0);
    }
    assert_says(&folder.run("test policies", 0), &["95 passed, 0 failed in 6 files"]);
}

#[test]
fn init_keeps_the_store_and_the_credential_of_the_configuration_that_it_replaces() {
    let folder = fixtures();
    let old = folder.read("envoy/with-store.yaml").replace(r#"credential: """#, &format!("credential: {CREDENTIAL}"));
    folder.write("gateway/envoy.yaml", old);
    fs::copy(folder.path("stores/sqlite.db"), folder.path("postern.db")).unwrap();
    let flags = "--upstream http://service --issuer http://127.0.0.1:1 --audience a --policy policies/webtsm.yaml";
    let done = folder.json(&format!("init {flags} --output gateway --force"), 0);
    assert_says(done["next"][0].as_str().unwrap(), &["--store postern.db "]);
    assert!(!folder.read("gateway/envoy.yaml").contains(CREDENTIAL) && !folder.path("gateway/postern.db").exists());
    let port = free_port();
    let _server = serve(&folder, port, "--config gateway/envoy.yaml");
    let page = Request::get("/store/v1/webtsm/default/changes").bearer(CREDENTIAL).send(port).json();
    assert_eq!(page["changes"].as_array().unwrap().len(), 2);
    assert!(!folder.path("gateway/envoy.yaml.store-id").exists());
}
