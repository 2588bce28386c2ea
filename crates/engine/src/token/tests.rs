use serde_json::json;

use super::*;
use crate::http::Request;
use crate::testing::{ISSUER, NOON, Rig, jwks, key, merged, request, token};

fn reason(rig: &Rig, token: &str) -> Option<Reason> {
    rig.decide(request("GET", "/a", Some(token)), b"").err().map(|denial| denial.reason)
}

fn issuer(changes: Value) -> Value {
    merged(json!({ "issuer": ISSUER, "audiences": ["hub"], "jwks": jwks(&[1]) }), changes)
}

#[test]
fn claims_are_checked_by_their_value() {
    use Reason::*;
    let rig = Rig::new(json!({}));
    for (claims, want) in [
        (json!({ "aud": ["account", "hub"] }), None),
        (json!({ "aud": "hub2" }), Some(WrongAudience)),
        (json!({ "aud": [["hub"]] }), Some(WrongAudience)),
        (json!({ "aud": null, "azp": "hub" }), Some(WrongAudience)),
        (json!({ "iss": format!("{ISSUER}/") }), Some(UnknownIssuer)),
        (json!({ "iss": null }), Some(UnknownIssuer)),
        (json!({ "exp": NOON.0 - 29.75 }), None),
        (json!({ "exp": NOON.0 - 30.0 }), Some(Expired)),
        (json!({ "exp": -1e300 }), Some(Expired)),
        (json!({ "exp": "1900000000" }), Some(MalformedToken)),
        (json!({ "exp": null }), Some(MalformedToken)),
        (json!({ "nbf": NOON.0 + 30.0 }), None),
        (json!({ "nbf": NOON.0 + 30.5 }), Some(NotYetValid)),
        (json!({ "nbf": "0" }), Some(MalformedToken)),
        (json!({ "padding": "x".repeat(25_000) }), Some(MalformedToken)),
    ] {
        assert_eq!(reason(&rig, &token(1, claims.clone())), want, "{:.100}", claims.to_string());
    }
}

#[test]
fn a_cached_token_still_expires() {
    let (rig, token) = (Rig::new(json!({})), token(1, json!({})));
    assert_eq!((reason(&rig, &token), reason(&rig, &token)), (None, None));
    assert_eq!(rig.platform.metrics.borrow()["token_cache.hits"], 1);
    rig.pass_time(330.0);
    assert_eq!(reason(&rig, &token), Some(Reason::Expired));
}

#[test]
fn a_key_vouches_only_for_its_own_issuer() {
    let rig = Rig::new(json!({ "issuers": [issuer(json!({})), issuer(json!({ "issuer": "b", "jwks": jwks(&[2]) }))] }));
    assert_eq!(reason(&rig, &token(2, json!({ "iss": "b" }))), None);
    assert_eq!(reason(&rig, &token(1, json!({ "iss": "b" }))), Some(Reason::UnknownKey));
}

#[test]
fn only_access_tokens_pass_and_an_issuer_may_ask_for_their_type() {
    let claims = json!({ "iss": ISSUER, "aud": "hub", "exp": NOON.0 }).to_string();
    let typed = |typ| key(1).sign(json!({ "typ": typ }), claims.as_bytes()).unwrap();
    let (lenient, strict) =
        (Rig::new(json!({})), Rig::new(json!({ "issuers": [issuer(json!({ "require_at_jwt": true }))] })));
    for (typ, want) in [("JWT", [true, false]), ("application/at+JWT", [true, true]), ("logout+jwt", [false, false])] {
        assert_eq!([&lenient, &strict].map(|rig| reason(rig, &typed(typ)).is_none()), want, "{typ}");
    }
}

#[test]
fn no_change_to_a_token_passes() {
    let (rig, good) = (Rig::new(json!({})), token(1, json!({ "sub": "u1" })));
    assert_eq!(reason(&rig, &good), None);
    let mut random = fastrand::Rng::with_seed(4);
    for _ in 0..300 {
        let mut changed: Vec<char> = good.chars().collect();
        let (position, character) =
            (random.usize(..changed.len()), random.choice(['A', 'z', '.', '=', '_', 'é']).unwrap());
        match random.u8(..3) {
            0 => changed.insert(position, character),
            1 if changed[position] != character => changed[position] = character,
            _ => drop(changed.remove(position)),
        }
        assert_eq!(reason(&rig, &String::from_iter(changed)).map(Reason::status), Some(401));
    }
}

#[test]
fn roles_come_in_every_shape_and_are_split_only_on_request() {
    let claims =
        json!({ "a.b": ["x", 1], "a": { "b": { "y": {} } }, "scope": "r w", "_claim_names": { "groups": "s" } });
    let at = |path: &[&str], separator| {
        roles_at(claims.as_object().unwrap(), &path.iter().map(|step| step.to_string()).collect::<Vec<_>>(), separator)
    };
    let roles = |names: &[&str]| RoleFinding::Roles(names.iter().map(|name| name.to_string()).collect());
    assert_eq!([at(&["a.b"], None), at(&["a", "b"], None)], [roles(&["x"]), roles(&["y"])]);
    assert_eq!([at(&["scope"], None), at(&["scope"], Some(" "))], [roles(&["r w"]), roles(&["r", "w"])]);
    assert_eq!(at(&["a", "c"], None), RoleFinding::Nothing("the claim `a.c` is absent".into()));
    assert!(matches!(at(&["groups"], None), RoleFinding::Nothing(why) if why.contains("_claim_names")));
}

#[test]
fn a_request_has_one_token_or_is_refused() {
    let places = crate::config::TokenPlaces { cookie: Some("session".into()), query_parameter: Some("jwt".into()) };
    let (header, cookie) = (|value| ("authorization", value), |value| ("cookie", value));
    for (target, headers, want) in [
        ("/", vec![], Ok(None)),
        ("/", vec![header("BEARER  t")], Ok(Some("t"))),
        ("/?a=1&%6Awt=t", vec![], Ok(Some("t"))),
        ("/?access_token=t", vec![], Ok(None)),
        ("/", vec![cookie("a=1; session=\"t\"; sessions=u")], Ok(Some("t"))),
        ("/", vec![header("Bearer t"), cookie("session=t")], Ok(Some("t"))),
        ("/", vec![header("Basic dDp0")], Err(401)),
        ("/", vec![header("Digest a=1, b=2")], Err(401)),
        ("/", vec![header("")], Err(401)),
        ("/", vec![header("Bearer t"), header("Bearer t")], Err(400)),
        ("/", vec![header("Bearer t,Basic dDo=")], Err(400)),
        ("/?access%5Ftoken=u", vec![header("Bearer t")], Err(400)),
        ("/?jwt=t&access_token=u", vec![], Err(400)),
        ("/", vec![cookie("session=t"), cookie("session=u")], Err(400)),
        ("/?access_token=u", vec![cookie("session=t")], Err(400)),
    ] {
        let mut request = Request::new("GET", target);
        headers.iter().for_each(|(name, value)| request.headers.push(name, *value));
        let got = find(&request, &places).map(|found| found.map(|found| found.token.to_vec()));
        assert_eq!(
            got.map_err(|denial| denial.status()),
            want.map(|token| token.map(Vec::from)),
            "{target} {headers:?}"
        );
    }
}
