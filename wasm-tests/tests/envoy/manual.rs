//! The manual keeps up with the product.

use std::fs;

use postern_wasm_tests::repository;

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
