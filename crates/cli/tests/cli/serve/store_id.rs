//! A store that is not the one which the configuration belongs to.

use std::fs;
use std::process::Command;

use postern_wasm_tests::{CREDENTIAL, Database, Request, assert_says, outcome, wait_until};
use serde_json::Value;

use super::{Plant, command, health, start};

fn poll(plant: &Plant, id: Option<&str>) -> u16 {
    let request = Request::get("/store/v1/webtsm/default/changes").bearer(CREDENTIAL);
    id.into_iter().fold(request, |request, id| request.header("x-postern-store-id", id)).send(plant.port).status
}

#[track_caller]
fn assert_refuses_all(plant: &Plant) {
    let refusal = plant.post("eve").send(plant.port);
    assert_eq!((refusal.status, poll(plant, None)), (503, 503));
    assert_says(&refusal.text(), &["another database", "postern serve import"]);
    assert_eq!(health(plant.port).1["store"], "replaced");
}

fn lose(database: &Database) {
    for table in ["schema", "origin", "records", "commits"] {
        database.run(&format!("DROP TABLE postern_{table}"));
    }
}

#[test]
fn a_lost_database_is_noticed_without_any_filter_until_it_is_imported_or_accepted() {
    Database::each(|database| {
        let (plant, store) = (Plant::new(&database.location()), format!("--store {}", database.location()));
        let mut server = plant.serve();
        plant.add_entry("ann");
        plant.folder.run(&format!("serve export rules.json {store}"), 0);
        for remedy in ["import rules.json", "accept"] {
            drop(server);
            lose(database);
            drop(plant.serve());
            // Nor does the second start take the empty store for the right one.
            server = plant.serve();
            assert_refuses_all(&plant);
            plant.folder.run(&format!("serve {remedy} {store}"), 0);
            plant.add_entry("bob");
            assert_eq!(poll(&plant, None), 200);
        }
    });
}

#[test]
fn the_id_is_kept_beside_the_configuration_and_a_restore_ends_the_refusals() {
    let plant = Plant::new("postern.db");
    let (file, backup) = (plant.folder.path("postern.db"), plant.folder.path("backup"));
    drop(plant.serve());
    fs::rename(&file, &backup).unwrap();
    fs::remove_dir_all(plant.folder.path("state")).unwrap();
    let server = plant.serve();
    assert_refuses_all(&plant);
    fs::rename(&backup, &file).unwrap();
    plant.add_entry("ann");

    drop(server);
    for (kept, cause) in [("", "it is damaged"), (r#"{"postern_store_id":2}"#, "format 2")] {
        plant.folder.write("filter.json.store-id", kept);
        let refusal = outcome(&mut command(&plant.folder, 0, "--config filter.json"), 2).1;
        assert_says(&refusal, &["filter.json.store-id", cause]);
    }
}

#[test]
fn where_nothing_can_be_written_beside_the_configuration_the_state_folder_keeps_the_id() {
    let plant = Plant::new("postern.db");
    // Standard input has no folder, which root could write to whatever its mode.
    let piped = |state: &str| {
        let (serve, mut shell) = (command(&plant.folder, plant.port, "--config - --state"), Command::new("sh"));
        shell.args(["-c", "exec \"$@\" <filter.json", "sh"]).arg(serve.get_program()).args(serve.get_args());
        shell.arg(state).current_dir(plant.folder.path("."));
        shell
    };
    assert_says(&outcome(&mut piped("filter.json/state"), 2).1, &["cannot be kept", "add `id: \""]);
    assert_says(&start(piped("state"), plant.port).log(), &["the store's id is kept in"]);
    fs::remove_file(plant.folder.path("postern.db")).unwrap();
    let _server = start(piped("state"), plant.port);
    assert_refuses_all(&plant);
}

#[test]
fn an_id_in_the_servers_or_a_filters_configuration_must_be_the_stores() {
    let database = Database::sqlite();
    let plant = Plant::new(&database.location());
    let server = plant.serve();
    let id = database.run("SELECT id FROM postern_origin");
    assert_eq!([Some("other"), Some(&id), None].map(|id| poll(&plant, id)), [503, 200, 200]);

    drop(server);
    let mut config: Value = serde_json::from_str(&plant.folder.read("filter.json")).unwrap();
    config["store"]["id"] = "other".into();
    plant.folder.write("filter.json", config.to_string());
    let _server = plant.serve();
    assert_refuses_all(&plant);
    plant.folder.run(&format!("serve accept --store {}", database.location()), 0);
    wait_until("the server to notice", || poll(&plant, Some("other")) == 200);
}
