//! The manual describes all that the command can print.

use postern_engine::Reason;
use postern_wasm_tests::examples;

use crate::new_folder;

#[test]
fn every_reason_and_every_setting_is_described() {
    let (operations, labels) = (examples::text("docs/operations.md"), Reason::ALL.iter().map(|reason| reason.label()));
    assert!(labels.len() > 40);
    labels.for_each(|label| assert!(operations.contains(&format!("`{label}`")), "{label}"));

    let schema = new_folder().json("schema configuration", 0);
    let (page, blocks) = (examples::text("docs/configuration.md"), ["IssuerConfig", "PolicyConfig", "Limits"]);
    for block in blocks.iter().map(|name| &schema["definitions"][name]).chain([&schema]) {
        block["properties"]
            .as_object()
            .unwrap()
            .keys()
            .for_each(|key| assert!(page.contains(&format!("`{key}`")), "{key}"));
    }
}
