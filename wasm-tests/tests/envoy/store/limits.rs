//! What callers can make the store hold, and lists that are too long for one response.

use std::collections::BTreeSet;

use postern_wasm_tests::{Database, Gateway};
use serde_json::{Value, json};

use super::{DATA, Plant, RULES, entry};
use postern_wasm_tests::Folder;

/// As an earlier release may have stored them: for each of `subjects` an entry that `boss` owns, with its place as ID.
fn import(plant: &Plant, database: &Database, subjects: impl Iterator<Item = String>) {
    let record = |(id, subject): (usize, String)| {
        let mut stored = entry(&plant.issuer, &subject);
        (stored["ID"], stored["Owner"]) = (json!(id.to_string()), entry(&plant.issuer, "boss")["Claim"].take());
        (format!("plant/{id}"), json!({ "repository": "Plant", "entry": stored }))
    };
    let (folder, records) = (Folder::new(), subjects.enumerate().map(record).collect::<Value>());
    folder
        .write("rules.json", json!({ "postern_export": 1, "collections": { "webtsm/default": records } }).to_string());
    folder.run(&format!("serve import rules.json --store {}", database.location()), 0);
}

/// Posts entries of 10 KB as `subject`, each with another `Owner`. Returns how many fit, and the refusal.
fn fill(plant: &Plant, subject: &str) -> (usize, String) {
    let post = |number: usize| {
        let mut new = entry(&plant.issuer, &"x".repeat(10_000));
        new["Owner"] = entry(&plant.issuer, &format!("{subject}-{number}"))["Claim"].take();
        plant.gateway.send(&plant.request(subject, "POST", RULES).json(&new))
    };
    let (count, refusal) = (0..20).map(post).enumerate().find(|(_, response)| response.status != 201).unwrap();
    assert_eq!(refusal.status, 507, "{refusal:?}");
    (count, refusal.text())
}

#[test]
fn a_record_an_author_and_the_store_each_have_a_limit() {
    Database::each(|database| {
        let limits = json!({ "store": { "owner_bytes": 50_000, "total_bytes": 80_000 } });
        let mut plant = Plant::with(database, json!({}), limits);
        plant.manage("boss", &format!("POST {RULES}"), Some(&entry(&plant.issuer, &"x".repeat(1_000_000))), 413);
        let mut deputy = entry(&plant.issuer, "ann");
        deputy["Owner"] = deputy["Claim"].clone();
        let deputy = plant.manage("boss", &format!("POST {RULES}"), Some(&deputy), 201);

        let (count, refusal) = fill(&plant, "boss");
        assert!(count == 5 && refusal.contains("store.owner_bytes"), "{count}: {refusal}");
        plant.restart(database);
        plant.manage("boss", &format!("POST {RULES}"), Some(&entry(&plant.issuer, "bob")), 507);
        let (count, refusal) = fill(&plant, "ann");
        assert!(count == 3 && refusal.contains("store.total_bytes"), "{count}: {refusal}");
        plant.manage("ann", &format!("DELETE {}", deputy.header("location").unwrap()), None, 204);
        plant.gateway.refuses(plant.request("ann", "GET", DATA), 403);
    });
}

#[test]
fn a_store_that_is_past_the_limits_opens_whole_and_comes_in_pages() {
    let database = Database::sqlite();
    let mut plant = Plant::start(&database);
    let large = (0..18).map(|number| format!("{number}{}", "x".repeat(1_000_000)));
    import(&plant, &database, large.chain(["ann".into()]));
    plant.restart(&database);
    plant.until_read_gets("ann", 200);

    for (first, pointer) in [(RULES, ""), ("/authorization/repositories", "/Plant")] {
        let (mut next, mut pages, mut ids) = (Some(first.to_owned()), 0, Vec::new());
        while let Some(path) = next {
            let page = plant.manage("boss", &format!("GET {path}"), None, 200);
            ids.extend(page.json().pointer(pointer).unwrap().as_array().unwrap().iter().map(|it| it["ID"].to_string()));
            next = page.header("link").map(|link| link.strip_suffix(r#">; rel="next""#).unwrap()[1..].to_owned());
            pages += 1;
        }
        assert_eq!((pages, ids.len(), BTreeSet::from_iter(&ids).len()), (3, 20, 20));
    }

    plant.manage("boss", &format!("POST {RULES}"), Some(&entry(&plant.issuer, "bob")), 507);
    plant.manage("boss", &format!("PUT {RULES}/0"), Some(&entry(&plant.issuer, "cy")), 200);
    plant.manage("boss", &format!("DELETE {RULES}/1"), None, 204);
    plant.add_entry("bob");
}

#[test]
fn a_list_takes_a_limit_and_an_offset() {
    let database = Database::sqlite();
    let plant = Plant::with(&database, json!({ "disable_owner_check": true }), json!({}));
    plant.add_entry("ann");
    for name in ["Mill", "Well"] {
        plant.manage(
            "boss",
            &format!("POST /authorization/repositories/{name}"),
            Some(&entry(&plant.issuer, "a")),
            201,
        );
    }
    let get =
        |query: &str, status| plant.manage("boss", &format!("GET /authorization/repositories{query}"), None, status);
    let sizes = |query| {
        get(query, 200)
            .json()
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, list)| (name, list.as_array().unwrap().len()))
            .collect::<Value>()
    };
    assert_eq!(sizes(""), json!({ "Mill": 1, "Plant": 2, "Well": 1 }));
    assert_eq!(sizes("?limit=2"), json!({ "Mill": 1, "Plant": 1 }));
    assert_eq!(sizes("?offset=9"), json!({}));
    assert_eq!(
        get("?limit=2", 200).header("link"),
        Some(r#"</authorization/repositories?limit=2&offset=2>; rel="next""#)
    );
    assert_eq!(get("?limit=2&offset=2", 200).header("link"), None);
    ["?limit=0", "/Plant?offset=-1"].iter().for_each(|query| drop(get(query, 400)));
}

#[test]
fn a_response_that_the_filter_cannot_carry_is_not_blamed_on_the_store() {
    let database = Database::sqlite();
    let plant = Plant::with(&database, json!({}), json!({ "limits": { "policy_bytes": 2000 } }));
    import(&plant, &database, ["x".repeat(3000)].into_iter());
    assert!(plant.manage("boss", &format!("GET {RULES}/0"), None, 403).text().contains("over 2000 bytes"));
}
