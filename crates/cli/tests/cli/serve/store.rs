//! Crashes, versions, old changes and imports.

use std::collections::BTreeSet;
use std::sync::Mutex;
use std::{fs, thread};

use postern_wasm_tests::{CREDENTIAL, Connection, Database, Request, wait_until};
use serde_json::{Value, json};

use super::{EMPTY_EXPORT, Plant, RULES};
use crate::new_folder;

#[test]
fn what_was_acknowledged_before_a_kill_is_there_after_it() {
    Database::each(|database| {
        let (plant, acknowledged) = (Plant::new(&database.location()), Mutex::new(BTreeSet::new()));
        let (server, plant) = (plant.serve(), &plant);
        thread::scope(|scope| {
            for writer in 0..4 {
                let (acknowledged, mut connection) = (&acknowledged, Connection::open(plant.port));
                scope.spawn(move || {
                    let names = (0..).map(|number| format!("{writer}-{number}"));
                    names
                        .take_while(|name| connection.send(&plant.post(name)).status == 201)
                        .for_each(|name| _ = acknowledged.lock().unwrap().insert(name));
                });
            }
            wait_until("some writes", || acknowledged.lock().unwrap().len() > 40);
            drop(server);
        });
        let (_server, entries) = (plant.serve(), plant.request("GET", RULES).send(plant.port).json());
        let subjects = entries.as_array().unwrap().iter().map(|entry| entry["Claim"]["value"].as_str().unwrap().into());
        assert!(BTreeSet::<String>::from_iter(subjects).is_superset(&acknowledged.into_inner().unwrap()));
    });
}

#[test]
fn a_store_of_a_newer_release_is_refused_untouched() {
    Database::each(|database| {
        let (plant, location) = (Plant::new(&database.location()), database.location());
        let _server = plant.serve();
        plant.add_entry("ann");
        database.run("UPDATE postern_schema SET version = 2");
        let contents = || {
            (fs::read(&location).ok(), database.run("SELECT * FROM postern_schema, postern_records, postern_commits"))
        };
        let before = contents();
        assert_eq!(plant.post("bob").send(plant.port).status, 503);
        let refusal =
            plant.folder.run(&format!("serve . --config filter.json --listen 127.0.0.1:0 --store {location}"), 2);
        assert!(refusal.contains("version 2, from a newer release") && !refusal.contains("hunter2"), "{refusal}");
        assert_eq!(contents(), before);
    });
}

#[test]
fn postgresqls_keywords_are_not_taken_for_a_file_name_or_shown() {
    let folder = new_folder();
    folder.write("rules.json", EMPTY_EXPORT);
    let refusal = folder.run("serve import rules.json --store password=hunter2", 2);
    assert!(refusal.contains("postgres://") && !refusal.contains("hunter2"), "{refusal}");
    assert!(!folder.path("password=hunter2").exists());
}

#[test]
fn old_removals_are_forgotten_and_who_lacks_one_takes_a_fresh_copy() {
    Database::each(|database| {
        let plant = Plant::new(&database.location());
        let _server = plant.serve();
        let page = |cursor: &Value| {
            let path = format!("/store/v1/webtsm/default/changes?cursor={}", cursor.as_str().unwrap_or_default());
            Request::get(path).bearer(CREDENTIAL).send(plant.port).json()
        };
        let added = plant.add_entry("ann");
        let before = page(&Value::Null)["cursor"].take();
        assert_eq!(plant.request("DELETE", &added).send(plant.port).status, 204);
        database.run("INSERT INTO postern_commits VALUES ('webtsm/default', 100001, 'a')");
        let removals = || database.run("SELECT COUNT(*) FROM postern_records WHERE value IS NULL");
        plant.add_entry("bob");
        assert_eq!(removals(), "1");
        plant.add_entry("cy");
        assert_eq!((removals(), &page(&before)["fresh"]), ("0".into(), &json!(true)));
    });
}

#[test]
fn the_text_of_an_export_stays_text_in_errors() {
    let (folder, odd) = (new_folder(), "a\u{1b}[2J\nb\u{9b}\u{2028}");
    let name = format!("webtsm/{odd}");
    let record = json!({ "repository": "P", "entry": { "ID": "1", "Owner": { "iss": "i", "type": "t", "value": "v" }, "Claim": { "iss": "i", "type": "t", "value": "v" } } });
    let good = json!({ "postern_export": 1, "collections": { &name: { "p/1": record } } });
    folder.write("rules.json", good.to_string());
    folder.run("serve import rules.json", 0);
    for export in [
        good,
        json!({ "postern_export": 1, "collections": {}, odd: 1 }),
        json!({ "postern_export": 1, "collections": { odd: {} } }),
        json!({ "postern_export": 1, "collections": { "webtsm/a": { odd: 1 } } }),
        json!({ "postern_export": 1, "collections": { "stellio/a": { "permission t i": { odd: 1 } } } }),
    ] {
        folder.write("rules.json", export.to_string());
        let error = folder.run("serve import rules.json", 2);
        assert!(error.contains(r"a\u{1b}[2J\nb\u{9b}\u{2028}") && error.lines().count() == 1, "{error}");
    }
}
