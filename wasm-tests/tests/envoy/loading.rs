//! Configurations and policies as people write them, and the faults that stop a load.

use postern_wasm_tests::{AUDIENCE, Envoy, Guarded, Host, Issuer, Mock, OnEnvoy, Reply, Request, Site};
use postern_wasm_tests::{config, jwks, vectors};
use serde_json::{Value, json};

use crate::fixtures::{POLICY, holder_of, reader, until_all_respond, zones};

#[track_caller]
fn assert_refused(config: impl ToString, words: &[&str]) {
    let service = Mock::replying(Reply::status(200));
    let log = OnEnvoy::Plain.serve(&config.to_string(), service.port()).err().expect("the configuration was loaded");
    let is_named = log.lines().any(|line| line.contains("wasm log") && words.iter().all(|word| line.contains(word)));
    assert!(is_named, "expected {words:?} in\n{log}");
}

#[test]
fn the_configuration_may_be_yaml() {
    let issuer = Issuer::start();
    let (url, keys) = (issuer.url(), jwks(&[&issuer.key]));
    let yaml = format!(
        "# Ours\nissuers:\n  - issuer: {url}\n    audiences: [{AUDIENCE}]\n    jwks: {keys}\n\
         policy:\n  inline: |\n    reader:\n      /v2/zones: [READ_ANY]\n"
    );
    let hub = Guarded::behind(|service| Envoy::shared().serve(Site::new(&yaml, service.port())));
    hub.passes(zones(&issuer.token(reader())));
    hub.refuses(Request::get("/v2/zones"), 401);
}

#[test]
fn a_bad_configuration_is_refused_with_its_cause() {
    let issuer = Issuer::start();
    let changed = |changes: Value| config(&issuer, POLICY, changes);
    let entry = |settings: Value| changed(json!({ "issuers": [issuer.entry(settings)] }));
    assert_refused("", &["postern"]);
    assert_refused("issuers: []\nmode: [\n", &["postern"]);
    assert_refused("issuers: []\n\nstrip_prefx: /a\n", &["line 3:", "strip_prefx", "strip_prefix"]);
    assert_refused(changed(json!({ "mode": "enforcing" })), &["enforcing"]);
    assert_refused(changed(json!({ "issuers": [] })), &["issuers"]);
    assert_refused(changed(json!({ "policy": null })), &["policy"]);
    assert_refused(changed(json!({ "policy": { "model": "deephb" } })), &["deephb", "deephub"]);
    assert_refused(changed(json!({ "policy": { "url": "policies/a.yaml" } })), &["URL"]);
    assert_refused(changed(json!({ "policy": { "signing_keys": { "keys": [] } } })), &["signing_keys"]);
    assert_refused(entry(json!({ "audiences": null })), &["audiences"]);
    assert_refused(entry(json!({ "public_key": "no key" })), &["public_key"]);
    assert_refused(entry(json!({ "jwks": jwks(&[&issuer.key]), "jwks_url": issuer.url() })), &["only one"]);
}

#[test]
fn an_envoy_with_kongs_root_id_is_still_taken_for_envoy() {
    let (issuer, service) = (Issuer::start(), Mock::replying(Reply::status(200)));
    let serve =
        |changes| Envoy::shared().try_serve(Site::new(config(&issuer, POLICY, changes), service.port()).root_id("0"));
    assert!(serve(json!({ "mode": "enforcing" })).is_err());
    let hub = serve(json!({ "host": "envoy" })).unwrap();
    assert_eq!(zones(&issuer.token(reader())).send(hub.port()).status, 200);
}

#[test]
fn a_policy_past_its_limit_is_refused_and_aliases_count() {
    let issuer = Issuer::start();
    let limited = |bytes: usize| config(&issuer, POLICY, json!({ "limits": { "policy_bytes": bytes } }));
    Guarded::new(&limited(POLICY.len() + 200)).passes(Request::get("/health"));
    assert_refused(limited(POLICY.len() - 1), &["limit"]);

    let mut bomb = "a0: &a0 [READ_ANY, READ_ANY]\n".to_owned();
    for level in 1..20 {
        bomb += &format!("a{level}: &a{level} [{}]\n", vec![format!("*a{}", level - 1); 9].join(", "));
    }
    assert_refused(config(&issuer, &bomb, json!({})), &["alias"]);
    assert_refused(config(&issuer, &format!("a: {}", "[".repeat(100_000)), json!({})), &["policy.inline", "line 1:"]);
}

#[test]
fn a_policy_means_the_same_however_it_is_spelled() {
    const ROLES: [&str; 3] = ["2024", "no", "omlox™-api-role"];
    let plain = ROLES.map(|role| format!("{role}:\n  /v2/zones:\n    - READ_ANY\n")).concat();
    let utf16 = |bytes: fn(u16) -> [u8; 2]| format!("\u{feff}{plain}").encode_utf16().flat_map(bytes).collect();
    let anchored =
        "2024: &zones\n  /v2/zones: &read [READ_ANY]\nno:\n  <<: *zones\nomlox™-api-role: { /v2/zones: *read }";
    let as_json = Value::from_iter(ROLES.map(|role| (role, json!({ "/v2/zones": ["READ_ANY"] }))));
    let spellings: [(&str, Vec<u8>); 7] = [
        ("plain", plain.clone().into()),
        ("CRLF", plain.replace('\n', "\r\n").into()),
        ("byte-order mark", format!("\u{feff}{plain}").into()),
        ("UTF-16LE", utf16(u16::to_le_bytes)),
        ("UTF-16BE", utf16(u16::to_be_bytes)),
        ("anchors and merge keys", anchored.into()),
        ("JSON with tabs", serde_json::to_string_pretty(&as_json).unwrap().replace("  ", "\t").into()),
    ];
    let issuer = Issuer::start();
    for (name, bytes) in spellings {
        println!("{name}");
        let server = Mock::replying(Reply::status(200).body(bytes.clone()));
        let mut policies = vec![json!({ "inline": null, "url": server.url("/policy") })];
        policies.extend(String::from_utf8(bytes).map(|text| json!({ "inline": text })));
        for policy in policies {
            let hub = Guarded::new(&config(&issuer, "", json!({ "policy": policy })));
            until_all_respond(&mut hub.connect_to_each_worker(), 401, || Request::get("/v2/zones"));
            for role in ROLES {
                hub.passes(zones(&issuer.token(holder_of(role))));
            }
            hub.refuses(zones(&issuer.token(holder_of("false"))), 403);
        }
    }
}

#[test]
#[ignore = "needs the public vectors"]
fn the_vendors_policy_in_the_vectors_loads() {
    let path = vectors("deephub/deephub-advanced-setup.permissions.yaml");
    let hub = Guarded::new(&config(&Issuer::start(), &std::fs::read_to_string(path).unwrap(), json!({})));
    hub.passes(Request::get("/health"));
    hub.refuses(Request::get("/v2/zones"), 401);
}
