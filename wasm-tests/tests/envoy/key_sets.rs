//! Reading a key set, with signatures checked by Envoy and inside the module.

use postern_wasm_tests::{Alg, Certificate, Gateway, Issuer, Key, Request, base64url, jwks, merge, vectors};
use serde_json::{Value, json};

use crate::fixtures::{on_both_verifiers, reader, zones};

fn changed(key: &Key, changes: Value) -> Value {
    let mut jwk = key.jwk();
    merge(&mut jwk, changes);
    jwk
}

/// With these JWKs configured, tokens signed by `good` pass and those signed by `bad` get 401.
fn check(keys: &[Value], good: &[&Key], bad: &[&Key]) {
    let issuer = Issuer::start();
    let claims = issuer.claims(reader());
    on_both_verifiers(&[issuer.entry(json!({ "jwks": { "keys": keys } }))], |hub| {
        for key in good {
            hub.passes(zones(&key.sign(&claims)));
        }
        for key in bad {
            hub.refuses(zones(&key.sign(&claims)), 401);
        }
    });
}

fn rsa(alg: Alg) -> Key {
    Key::new(alg, "k1")
}

#[test]
fn an_encryption_key_is_skipped_and_never_verifies() {
    let (signing, other) = (rsa(Alg::RS256), Key::new(Alg::RS256, "k2"));
    for marks in [
        json!({ "use": "enc", "alg": "RSA-OAEP" }),
        json!({ "use": "enc", "alg": null }),
        json!({ "use": null, "alg": "RSA-OAEP" }),
        json!({ "use": null, "alg": null, "key_ops": ["encrypt"] }),
    ] {
        check(&[changed(&other, marks), signing.jwk()], &[&signing], &[&other]);
    }
}

#[test]
fn one_odd_key_never_spoils_the_set() {
    let (good, broken) = (Key::new(Alg::ES256, "good"), Key::new(Alg::ES256, "broken"));
    let keys = [
        json!({ "kty": "AKP", "kid": "future" }),
        json!({ "kty": "oct", "kid": "secret", "k": "c2VjcmV0" }),
        json!({ "kty": "RSA", "n": 5, "e": [] }),
        json!({ "kty": "RSA", "n": "", "e": "" }),
        json!("no key"),
        changed(&broken, json!({ "y": null })),
        changed(&broken, json!({ "y": base64url([7; 32]) })),
        changed(&good, json!({ "status": "active", "x5t": "abc", "issuer": { "a": 1 } })),
    ];
    check(&keys, &[&good], &[&broken]);
}

#[test]
fn harmless_quirks_of_encoding_are_tolerated() {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, URL_SAFE, URL_SAFE_NO_PAD};
    let key = rsa(Alg::RS256);
    let modulus = URL_SAFE_NO_PAD.decode(key.jwk()["n"].as_str().unwrap()).unwrap();
    for n in [URL_SAFE.encode(&modulus), STANDARD.encode(&modulus), base64url([&[0], &modulus[..]].concat())] {
        check(&[changed(&key, json!({ "n": n }))], &[&key], &[]);
    }
}

#[test]
fn a_key_without_alg_serves_every_algorithm_that_fits() {
    let all = [Alg::RS256, Alg::RS384, Alg::RS512, Alg::PS256, Alg::PS384, Alg::PS512].map(rsa);
    check(&[changed(&all[0], json!({ "alg": null }))], &all.each_ref(), &[&Key::new(Alg::ES256, "k1")]);
}

#[test]
fn a_key_or_token_without_kid_is_tried_against_the_keys_that_fit() {
    let issuer = Issuer::start();
    let [first, second, nameless, stranger] = ["a", "b", "c", "d"].map(|kid| Key::new(Alg::ES256, kid));
    let keys = [rsa(Alg::RS256).jwk(), first.jwk(), second.jwk(), changed(&nameless, json!({ "kid": null }))];
    let claims = issuer.claims(reader());
    on_both_verifiers(&[issuer.entry(json!({ "jwks": { "keys": keys } }))], |hub| {
        let without_kid = |key: &Key| zones(&key.sign_with(json!({ "alg": "ES256" }), &claims));
        hub.passes(without_kid(&second));
        hub.passes(without_kid(&nameless));
        hub.passes(zones(&nameless.sign(&claims)));
        hub.refuses(without_kid(&stranger), 401);
    });
}

#[test]
fn a_kid_is_opaque_and_need_not_be_unique() {
    let [ec, twin, stranger] = [(); 3].map(|()| Key::new(Alg::ES256, "ab+c/d="));
    let rsa = rsa(Alg::RS256).named("ab+c/d=");
    check(&[rsa.jwk(), ec.jwk(), twin.jwk()], &[&rsa, &ec, &twin], &[&stranger, &ec.named("ab-c_d")]);
}

#[test]
fn x5c_counts_only_where_the_numbers_are_missing() {
    let (key, other) = (rsa(Alg::RS256), Key::new(Alg::RS256, "k2").named("k1"));
    let chain = json!([Certificate::self_signed(&key).base64()]);
    check(&[changed(&key, json!({ "n": null, "e": null, "x5c": chain }))], &[&key], &[&other]);
    for blank in [json!(null), json!("")] {
        check(
            &[json!({ "kty": "RSA", "kid": "k1", "n": blank, "e": blank, "x": blank, "x5c": chain })],
            &[&key],
            &[&other],
        );
    }
    check(&[changed(&other, json!({ "x5c": chain }))], &[&other], &[&key]);
}

#[test]
fn a_short_rsa_key_is_skipped_with_a_warning() {
    let (issuer, weak) = (Issuer::start(), Key::rsa(Alg::RS256, "weak", 1024));
    on_both_verifiers(&[issuer.entry(json!({ "jwks": jwks(&[&weak, &issuer.key]) }))], |hub| {
        hub.refuses(zones(&weak.sign(&issuer.claims(reader()))), 401);
        hub.passes(zones(&issuer.token(reader())));
        hub.logged(&["[warning]", "weak", "2048"]);
    });
}

#[test]
fn public_key_takes_a_pem_key_of_any_kind_or_a_certificate() {
    for alg in [Alg::RS256, Alg::PS384, Alg::ES256, Alg::ES384, Alg::ES512, Alg::EdDSA] {
        let issuer = Issuer::with_key(Key::new(alg, "k1"));
        let stranger = Key::new(alg, "k2").sign(&issuer.claims(reader()));
        let mut forms = vec![issuer.key.public_pem()];
        if matches!(alg, Alg::RS256 | Alg::ES256) {
            forms.push(Certificate::self_signed(&issuer.key).pem.replace('\n', "\r\n"));
        }
        for pem in forms {
            on_both_verifiers(&[issuer.entry(json!({ "public_key": pem }))], |hub| {
                hub.passes(zones(&issuer.token(reader())));
                hub.refuses(zones(&stranger), 401);
            });
        }
    }
}

#[test]
#[ignore = "needs the public vectors"]
fn the_signing_keys_of_real_providers_in_the_vectors_load() {
    let folder = vectors("jose/providers");
    let issuer = Issuer::start();
    for provider in ["auth0", "cognito", "entra", "google", "keycloak", "okta", "onelogin"] {
        let set: Value =
            serde_json::from_slice(&std::fs::read(folder.join(format!("{provider}.jwks.json"))).unwrap()).unwrap();
        on_both_verifiers(&[issuer.entry(json!({ "jwks": set }))], |hub| {
            // No token goes with these keys. A forged one shows by its reason whether the key was loaded.
            for jwk in set["keys"].as_array().unwrap() {
                let forged = rsa(Alg::RS256).named(jwk["kid"].as_str().unwrap()).sign(&issuer.claims(reader()));
                let path = format!("/{}", fastrand::u64(..));
                hub.refuses(Request::get(&path).bearer(&forged), 401);
                let line = hub.logged(&[&path]);
                assert_eq!(line.contains("bad_signature"), jwk["use"] != "enc", "{provider}: {line}");
            }
        });
    }
}
