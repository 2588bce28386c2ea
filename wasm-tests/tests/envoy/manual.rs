//! The manual keeps up with the product.

use std::fs;

use postern_wasm_tests::{examples, repository};
use serde_json::Value;

#[test]
fn every_reason_and_every_setting_is_described() {
    let (operations, reasons) = (examples::text("docs/operations.md"), examples::text("crates/engine/src/decision.rs"));
    let labels: Vec<_> =
        reasons.split("reasons! {").nth(1).unwrap().split('}').next().unwrap().split('"').skip(1).step_by(2).collect();
    assert!(labels.len() > 40);
    labels.iter().for_each(|label| assert!(operations.contains(&format!("`{label}`")), "{label}"));

    let schema: Value = serde_json::from_str(&examples::text("schemas/configuration.json")).unwrap();
    let (page, blocks) = (examples::text("docs/configuration.md"), ["IssuerConfig", "PolicyConfig", "Limits"]);
    for block in blocks.iter().map(|name| &schema["definitions"][name]).chain([&schema]) {
        block["properties"]
            .as_object()
            .unwrap()
            .keys()
            .for_each(|key| assert!(page.contains(&format!("`{key}`")), "{key}"));
    }
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let pages = repository().join("docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    let pages = pages.chain(["README.md", "CHANGELOG.md", "wasm-tests/README.md"].map(|page| repository().join(page)));
    for page in pages.filter(|page| page.extension().is_some_and(|it| it == "md")) {
        let text = fs::read_to_string(&page).unwrap();
        for link in
            text.split("](").skip(1).filter_map(|rest| rest.split(')').next()).filter(|link| !link.contains("://"))
        {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let is_it = |line: &str| {
                line.starts_with('#')
                    && line
                        .trim_start_matches(['#', ' '])
                        .to_lowercase()
                        .replace(['`', '\'', ','], "")
                        .replace(' ', "-")
                        == anchor
            };
            assert!(
                target.exists() && (anchor.is_empty() || fs::read_to_string(target).unwrap().lines().any(is_it)),
                "{link} in {page:?}"
            );
        }
    }
}
