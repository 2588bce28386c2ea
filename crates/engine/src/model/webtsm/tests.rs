use serde_json::{Value, json};

use crate::testing::{ISSUER, Rig, faults, request, token};

fn entry(kind: &str, value: &str) -> Value {
    let triple = |kind: &str, value: &str| json!({ "iss": ISSUER, "type": kind, "value": value });
    json!({ "Owner": triple("sub", "boss"), "Claim": triple(kind, value), "Read": true })
}

fn status(policy: Value, claims: Value, line: &str) -> u16 {
    let rig = Rig::new(json!({ "policy": { "model": "webtsm", "inline": policy.to_string() } }));
    let (method, target) = line.split_once(' ').unwrap();
    rig.plain_status(request(method, target, Some(&token(1, claims))))
}

#[test]
fn a_token_holds_the_triples_of_its_top_level_claims() {
    for (kind, value, claims, want) in [
        ("on", "true", json!({ "on": true }), 200),
        ("on", "True", json!({ "on": true }), 403),
        ("n", "1.5", json!({ "n": [null, 1.5] }), 200),
        ("n", "1", json!({ "n": [[1]] }), 403),
        ("a.b", "c", json!({ "a": { "b": "c" } }), 403),
        ("role", "a", json!({ "role": "a b" }), 403),
        ("scope", "a b", json!({ "scope": "a b" }), 403),
        ("scope", "a", json!({ "scope": ["a b"] }), 403),
        ("role", "*", json!({ "role": "a" }), 403),
    ] {
        let policy = json!({ "repositories": { "R": [entry(kind, value)] } });
        assert_eq!(status(policy, claims.clone(), "GET /repositories/R"), want, "{kind}={value} in {claims}");
    }
}

#[test]
fn no_spelling_escapes_a_repositorys_rules() {
    let policy = json!({
        "base_path": "/api",
        "when_no_rules": "read_write",
        "authenticated_reads": ["/repositories/Plant"],
        "operations": [{ "method": "POST", "path": "/wipe", "needs": "Delete" }],
        "repositories": { "Plant": [entry("sub", "u")], "Née": [] },
    });
    for (line, want) in [
        ("GET /API/Repositories/Open", 200),
        ("GET /api/repositories/N%C3%A9e", 200),
        ("POST /api/repositories/Open/WIPE/", 403),
        ("OPTIONS /api/repositories/Open", 403),
        ("GET /api/repositories/Plant", 403),
        ("GET /api/repositories/%70LANT", 403),
        ("GET /api/repositories/Plant%20", 403),
        ("GET /api/repositories/Plant.", 403),
        ("GET /api/repositories/Open/../Plant", 400),
        ("GET /api/Authorization/Repositories/Plant", 501),
    ] {
        assert_eq!(status(policy.clone(), json!({}), line), want, "{line}");
    }
}

#[test]
fn a_faulty_file_is_refused_with_its_line() {
    for (text, cause) in [
        ("repositories:\n  a: []\n  A: []", "line 3: `A` differs from `a` only in case"),
        ("repositories:\n  a:\n    - { Read: true }", "line 3"),
        ("when_no_rules: allow", "is not one of deny, read_write"),
        ("authenticated_reads:", "is empty"),
        ("operations: [{ method: POST, path: /a, needs: read }]", "did you mean `Read`"),
    ] {
        assert!(faults("webtsm", text).contains(cause), "{text}: {}", faults("webtsm", text));
    }
}
