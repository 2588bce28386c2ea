//! What filters see of replicas, failing databases, imports and restores.

use std::collections::BTreeSet;
use std::{fs, thread};

use postern_wasm_tests::{CREDENTIAL, Database, Gateway, Request, Server, free_port, wait_until};
use serde_json::{Value, json};

use super::{DATA, Plant, RULES, entry, health};
use postern_wasm_tests::Folder;

/// The subjects of the stored entries, as a server shows them.
fn stored_subjects(plant: &Plant, port: u16) -> BTreeSet<String> {
    let entries = plant.request("boss", "GET", RULES).send(port).json();
    entries
        .as_array()
        .unwrap()
        .iter()
        .skip(1)
        .map(|entry| entry["Claim"]["value"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn replicas_lose_no_change_and_let_only_one_of_two_equal_ones_in() {
    Database::each(|database| {
        let plant = Plant::start(database);
        let replica = Server::start(&plant.config, database, free_port());
        let (issuer, boss) = (&plant.issuer, &plant.issuer.token(json!({ "sub": "boss" })));
        let write = |port| {
            (0..25).map(move |number| {
                Request::new("POST", RULES).bearer(boss).json(&entry(issuer, &format!("u{number}"))).send(port).status
            })
        };
        let statuses: Vec<_> = thread::scope(|scope| {
            let writers = [plant.server.port, replica.port]
                .repeat(2)
                .into_iter()
                .map(|port| scope.spawn(move || write(port).collect::<Vec<_>>()));
            writers.collect::<Vec<_>>().into_iter().flat_map(|writer| writer.join().unwrap()).collect()
        });
        let count = |wanted| statuses.iter().filter(|status| **status == wanted).count();
        assert_eq!((count(201), count(409), stored_subjects(&plant, replica.port).len()), (25, 75, 25));
        plant.until_read_gets("u24", 200);
    });
}

#[test]
fn a_lost_database_gives_503_while_the_filters_go_on() {
    Database::each(|database| {
        let plant = Plant::start(database);
        plant.add_entry("ann");
        assert_eq!(health(plant.server.port).1["status"], "ok");
        database.set_reachable(false);
        let refusal = plant.manage("boss", &format!("POST {RULES}"), Some(&entry(&plant.issuer, "bob")), 503);
        assert!(refusal.text().contains("database cannot be read or written"), "{refusal:?}");
        plant.gateway.logged(&["the stored rules", "keeping the last good copy", "database cannot be read"]);
        plant.gateway.passes(plant.request("ann", "GET", DATA));
        let (status, report) = health(plant.server.port);
        assert_eq!((status, &report["status"], &report["store"]), (503, &json!("down"), &json!("down")));
        assert!(!plant.server.process.log().contains("answers again"));
        database.set_reachable(true);
        plant.add_entry("bob");
        assert_eq!(health(plant.server.port).0, 200);
        let log = plant.server.process.log();
        assert!(
            log.contains("the store failed") && log.matches("answers again").count() == 1 && !log.contains("hunter2"),
            "{log}"
        );
    });
}

#[test]
fn a_server_that_starts_without_its_database_takes_no_rule_from_the_filters() {
    Database::each(|empty| {
        let (original, folder) = (Database::sqlite(), Folder::new());
        let mut plant = Plant::start(&original);
        plant.add_entry("ann");
        folder.run(&format!("serve export rules.json --store {}", original.location()), 0);
        for _restart in 0..2 {
            plant.restart(empty);
            wait_until("the server to notice", || plant.server.process.log().contains("another database"));
            let refusal = plant.manage("boss", &format!("POST {RULES}"), Some(&entry(&plant.issuer, "bob")), 503);
            assert!(refusal.text().contains("postern serve import"), "{refusal:?}");
            assert_eq!(health(plant.server.port).1["store"], "replaced");
            let newcomer = Request::get("/store/v1/webtsm/default/changes").bearer(CREDENTIAL);
            assert_eq!(newcomer.send(plant.server.port).status, 503);
            plant.gateway.passes(plant.request("ann", "GET", DATA));
        }
        plant.gateway.logged(&["keeping the last good copy", "another database"]);
        folder.run(&format!("serve import rules.json --store {}", empty.location()), 0);
        plant.add_entry("bob");
        ["bob", "ann"].iter().for_each(|name| plant.until_read_gets(name, 200));
    });
}

#[test]
fn a_full_disk_refuses_the_change_and_keeps_the_rest() {
    Database::each(|database| {
        let mut plant = Plant::start(database);
        plant.add_entry("ann");
        plant.server.kill();
        // A test cannot fill a real disk. SQLite meets a limit on the file's size, and PostgreSQL raises its error.
        if let Database::Postgres(_) = database {
            database.run("CREATE FUNCTION fill() RETURNS trigger AS 'BEGIN RAISE disk_full; END' LANGUAGE plpgsql");
            database.run("CREATE TRIGGER fill BEFORE INSERT ON postern_commits EXECUTE FUNCTION fill()");
        }
        plant.config["store"]["record_bytes"] = (1 << 20).into();
        plant.server = Server::start_after("trap '' XFSZ; ulimit -f 200", &plant.config, database, plant.server.port);
        let large = entry(&plant.issuer, &"x".repeat(500_000));
        let refusal = plant.gateway.send(&plant.request("boss", "POST", RULES).json(&large));
        assert_eq!(refusal.status, if let Database::Postgres(_) = database { 507 } else { 503 }, "{refusal:?}");
        assert_eq!(stored_subjects(&plant, plant.server.port), ["ann".to_owned()].into());
        assert_eq!(health(plant.server.port).1["store"], "write_failed");
        plant.gateway.passes(plant.request("ann", "GET", DATA));
    });
}

#[test]
fn an_export_moves_to_another_database_and_an_import_is_all_or_nothing() {
    Database::each(|database| {
        let (source, folder) = (Database::sqlite(), Folder::new());
        let mut plant = Plant::start(&source);
        plant.add_entry("ann");
        assert!(folder.run(&format!("serve export rules.json --store {}", source.location()), 0).contains("1 record"));
        plant.restart(database);
        folder.run(&format!("serve accept --store {}", database.location()), 0);
        plant.until_read_gets("ann", 403);
        plant.add_entry("bob");

        let import =
            |words: &str, exit| folder.run(&format!("serve import {words} --store {}", database.location()), exit);
        assert!(import("rules.json", 2).contains("--replace"));
        folder.write("damaged.json", folder.read("rules.json").replace("Claim", "Clam"));
        assert!(import("damaged.json --replace", 2).contains("no WebTSM entry"));
        assert_eq!(stored_subjects(&plant, plant.server.port), ["bob".to_owned()].into());
        import("rules.json --replace", 0);
        plant.until_read_gets("ann", 200);
        plant.gateway.refuses(plant.request("bob", "GET", DATA), 403);

        folder.write("filter.json", plant.config.to_string());
        folder.write("ann.json", r#"{"sub":"ann"}"#);
        folder.run(&format!("explain filter.json --claims ann.json --stored rules.json GET {DATA}"), 0);
        assert!(folder.run(&format!("explain filter.json --claims ann.json GET {DATA}"), 1).contains("--stored"));
    });
}

#[test]
fn filters_follow_a_restored_backup_even_once_it_has_caught_up_in_numbers() {
    let database = Database::sqlite();
    let (mut plant, backup) = (Plant::start(&database), format!("{}.backup", database.location()));
    plant.add_entry("ann");
    fs::copy(database.location(), &backup).unwrap();
    plant.add_entry("eve");
    plant.server.kill();
    fs::rename(backup, database.location()).unwrap();
    let unseen = Server::start(&plant.config, &database, free_port());
    for name in ["bob", "cy"] {
        assert_eq!(
            plant.request("boss", "POST", RULES).json(&entry(&plant.issuer, name)).send(unseen.port).status,
            201
        );
    }
    plant.server = Server::start(&plant.config, &database, plant.server.port);
    plant.until_read_gets("eve", 403);
    assert_eq!(["ann", "bob", "cy"].map(|name| plant.read_status(name)), [200; 3]);
}

#[test]
fn a_first_copy_comes_in_pages_and_then_only_changes() {
    Database::each(|database| {
        let (plant, folder) = (Plant::start(database), Folder::new());
        let record = |number| {
            let mut entry = entry(&plant.issuer, &format!("u{number}"));
            (entry["ID"], entry["Owner"]) = (json!(format!("{number}")), entry["Claim"].clone());
            (format!("plant/{number}"), json!({ "repository": "Plant", "entry": entry }))
        };
        let records: Value = (0..9000).map(record).collect();
        folder.write(
            "rules.json",
            json!({ "postern_export": 1, "collections": { "webtsm/default": records } }).to_string(),
        );
        folder.run(&format!("serve import rules.json --store {}", database.location()), 0);
        let page = |cursor: &Value| {
            let path = format!("/store/v1/webtsm/default/changes?cursor={}", cursor.as_str().unwrap_or_default());
            Request::get(path).bearer(CREDENTIAL).send(plant.server.port).json()
        };
        let first = page(&Value::Null);
        // A record of the first page goes while the copy is under way.
        plant.manage("u0", &format!("DELETE {RULES}/0"), None, 204);
        let (mut last, mut rest) = (first.clone(), Vec::new());
        while last["complete"] == false {
            last = page(&last["cursor"]);
            rest.extend(last["changes"].as_array().unwrap().clone());
        }
        assert_eq!(
            (first["changes"].as_array().unwrap().len() + rest.len(), rest.last()),
            (9001, Some(&json!(["plant/0", null])))
        );
        plant.add_entry("ann");
        assert_eq!(page(&last["cursor"])["changes"].as_array().unwrap().len(), 1);
        plant.until_read_gets("u8999", 200);
        plant.until_read_gets("u0", 403);
    });
}

#[test]
fn an_old_copy_of_the_store_gives_503_until_the_server_is_back() {
    let database = Database::sqlite();
    let mut plant = Plant::with(&database, json!({}), json!({ "store": { "max_age_seconds": 4 } }));
    plant.add_entry("ann");
    plant.until_read_gets("ann", 200);
    plant.server.kill();
    plant.until_read_gets("ann", 503);
    plant.gateway.refuses(plant.request("ann", "GET", DATA), 503);
    plant.gateway.logged(&["store_unavailable", "`max_age_seconds`"]);
    plant.restart(&database);
    plant.until_read_gets("ann", 200);
}
