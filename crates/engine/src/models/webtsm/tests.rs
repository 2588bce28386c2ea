use serde_json::{Value, json};

use super::entry::{Holdings, Right};
use super::index::Index;
use crate::authz::Obligation;
use crate::identity::{Caller, ClaimRules};
use crate::sync::StoredRules;
use crate::testing::{Fixture, ISSUER, errors_in, request, token};

fn entry(kind: &str, value: &str) -> Value {
    let triple = |kind: &str, value: &str| json!({ "iss": ISSUER, "type": kind, "value": value });
    json!({ "Owner": triple("sub", "boss"), "Claim": triple(kind, value), "Read": true })
}

fn status(policy: Value, claims: Value, line: &str) -> u16 {
    let fixture = Fixture::new(json!({ "policy": { "model": "webtsm", "inline": policy.to_string() } }));
    let (method, target) = line.split_once(' ').unwrap();
    fixture.plain_status(request(method, target, Some(&token(1, claims))))
}

#[test]
fn current_id_returns_the_payload_byte_for_byte() {
    let fixture = Fixture::new(json!({ "policy": { "model": "webtsm", "inline": "repositories: {}" } }));
    let payload = format!("{{ \"n\": 1.50,\n\"sub\": 7, \"iss\": \"{ISSUER}\", \"aud\": \"hub\", \"exp\": 2e9 }}");
    let token = crate::testing::key(1).sign(json!({}), payload.as_bytes()).unwrap();
    for _uncached_then_cached in 0..2 {
        let permit = fixture.decide(request("GET", "/auth/current-id", Some(&token)), b"").unwrap();
        assert!(matches!(permit.obligation, Obligation::Reply(reply) if reply.body == payload.as_bytes()));
    }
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
fn no_method_or_spelling_escapes_an_operation() {
    let holding = |name: &str, flags: [bool; 3]| {
        let mut entry = entry("sub", name);
        [entry["Read"], entry["Write"], entry["Delete"]] = flags.map(Value::from);
        entry
    };
    let operations = [
        ("GET", "/export", "Delete"),
        ("GET", "/open/**", "Read"),
        ("HEAD", "/open/probe", "Delete"),
        ("POST", "/wipe.dry", "Write"),
        ("POST", "/wipe", "Delete"),
        ("POST", "/7/löschen", "Delete"),
        ("POST", "/*/preview", "Read"),
    ];
    let entries = [("r", [true, false, false]), ("w", [false, true, false]), ("all", [true; 3])];
    let entries = entries.map(|(name, flags)| holding(name, flags));
    let policy = json!({
        "operations": operations.map(|(method, path, needs)| json!({ "method": method, "path": path, "needs": needs })),
        "repositories": { "R": entries, "%52": entries },
    });
    for (method, path, want) in [
        ("HEAD", "R/export", [403, 403, 200]),
        ("HEAD", "R/export.csv", [403, 403, 200]),
        ("HEAD", "R/open/probe", [403, 403, 200]),
        ("HEAD", "R/exports", [200, 403, 200]),
        ("POST", "R/WIPE.json", [403, 403, 200]),
        ("POST", "R/%2577ipe", [403, 403, 200]),
        ("POST", "R/wipe%20", [403, 403, 200]),
        ("POST", "R/007/L%C3%96SCHEN", [403, 403, 200]),
        ("POST", "R/wipe.dry", [403, 200, 200]),
        ("POST", "R/a.b/100%25", [403, 200, 200]),
        ("POST", "R/a/preview", [200, 403, 200]),
        ("POST", "R/a/preview.json", [403, 403, 200]),
        ("GET", "%2552/a", [400; 3]),
    ] {
        let line = format!("{method} /repositories/{path}");
        assert_eq!(["r", "w", "all"].map(|sub| status(policy.clone(), json!({ "sub": sub }), &line)), want, "{line}");
    }
}

#[test]
fn the_index_agrees_with_a_scan_of_the_records() {
    let claims = json!({ "iss": ISSUER, "role": ["a", "b", "a"] });
    let caller = Caller::presumed(claims.as_object().unwrap().clone(), &ClaimRules::default());
    let (held, mut random) = (Holdings::of(&caller), fastrand::Rng::with_seed(5));
    let (mut index, mut records) = (<Index>::default(), [const { None::<Value> }; 4]);
    for _ in 0..3000 {
        let id = random.usize(..records.len());
        let mut new = entry("role", ["a", "b", "c", ""][random.usize(..4)]);
        (new["ID"], new["Read"], new["Write"]) = (id.to_string().into(), random.bool().into(), random.bool().into());
        records[id] = random.bool().then_some(new);
        let text = records[id].as_ref().map(|entry| json!({ "repository": "R", "entry": entry }).to_string());
        _ = index.apply(&format!("r/{id}"), text.as_deref());
        assert_eq!(index.0.contains_key("r"), records.iter().any(Option::is_some));
        for right in Right::ALL {
            let gives = |entry: &Value| {
                matches!(entry["Claim"]["value"].as_str(), Some("a" | "b")) && entry[format!("{right:?}")] == true
            };
            let found = index.0.get("r").is_some_and(|rights| rights.applying(&held, right).any(|(_, has)| has));
            assert_eq!(found, records.iter().flatten().any(gives));
        }
    }
}

#[test]
fn an_invalid_file_is_refused_with_its_line() {
    for (text, cause) in [
        ("repositories:\n  a: []\n  A: []", "line 3: `A` differs from `a` only in case"),
        ("repositories:\n  a:\n    - { Read: true }", "line 3"),
        ("when_no_rules: allow", "is not one of deny, read_write"),
        ("authenticated_reads:", "is empty"),
        ("operations: [{ method: POST, path: /a, needs: read }]", "did you mean `Read`"),
    ] {
        assert!(errors_in("webtsm", text).contains(cause), "{text}: {}", errors_in("webtsm", text));
    }
}
