//! The `ishare` model. The case file shows most of the plugin's defects absent, and the rest are here.

mod broker;
mod parties;

use std::collections::BTreeSet;
use std::io::Write;

use postern_wasm_tests::ishare::{DataSpace, PROVIDER, pki, reading, run_cases, token};
use postern_wasm_tests::{Envoy, Gateway, Guarded, Host, OnEnvoy, Reply, Request, Site, cases, now, wait_until};
use serde_json::{Value, json};

const CONSUMER: &str = "EU.EORI.NLCONSUMER";
const ORDER: &str = "/ngsi-ld/v1/entities/urn:ngsi-ld:Order:1";

fn consumer() -> String {
    token(PROVIDER, "", json!({ "sub": CONSUMER }))
}

fn guarded(changes: Value) -> (DataSpace, Guarded) {
    let space = DataSpace::start();
    space.registry.follow(json!({ "holds": reading(PROVIDER, CONSUMER) }));
    let broker = Guarded::new(&space.config(changes));
    (space, broker)
}

#[test]
fn the_cases_pass() {
    [OnEnvoy::Plain, OnEnvoy::HoldHeaders].iter().for_each(|host| run_cases(host, 3).assert_passed());
}

#[test]
fn each_defect_but_the_seventh_has_a_case() {
    let text = cases::text("ishare");
    let number = |rest: &str| rest.split(|it: char| !it.is_ascii_digit()).next().unwrap().parse().ok();
    let noted: BTreeSet<u8> = text.split("Defect ").skip(1).filter_map(number).chain([7]).collect();
    assert_eq!(noted, (1..=18).collect());
}

#[test]
fn defect_7_an_unrelated_deny_takes_nothing_away() {
    let (space, broker) = guarded(json!({}));
    let mut evidence = reading(PROVIDER, CONSUMER);
    let unrelated =
        json!({ "target": { "resource": { "type": "Invoice" }, "actions": ["GET"] }, "rules": [{ "effect": "Deny" }] });
    evidence["policySets"][0]["policies"].as_array_mut().unwrap().insert(0, unrelated);
    space.registry.follow(json!({ "holds": evidence, "answer": "stored" }));
    broker.passes(Request::get(ORDER).bearer(&consumer()));
}

#[test]
fn defect_1_every_link_of_a_chain_is_checked_on_both_verifiers() {
    for native_crypto in [true, false] {
        let (_space, broker) = guarded(json!({ "native_crypto": native_crypto }));
        broker.passes(Request::get(ORDER).bearer(&consumer()));
        for (signing, cause) in [
            ("alg-hs256", "alg"),
            ("invalid-ca", "trusted authority"),
            ("withdrawn-issuing-ca", "withdrawn"),
            ("expired-ca", "expired"),
            ("forged-ca", "not signed by the next"),
            ("issued-by-participant", "may not issue"),
            ("ca-without-key-cert-sign", "may not issue"),
            ("path-too-long", "may not issue"),
            ("unknown-critical-extension", "critical extension"),
            ("only-the-root", "two to eight"),
        ] {
            let refusal =
                broker.refuses(Request::get(ORDER).bearer(&token(PROVIDER, signing, json!({ "sub": PROVIDER }))), 401);
            assert!(refusal.text().contains(cause), "{signing}: {refusal:?}");
        }
    }
}

#[test]
fn defect_10_a_token_with_a_missing_or_odd_claim_gets_401() {
    let (_space, broker) = guarded(json!({}));
    for mut claims in [
        json!({ "iat": "$ABSENT" }),
        json!({ "exp": "$ABSENT" }),
        json!({ "iss": "$ABSENT" }),
        json!({ "iat": now() + 600 }),
        json!({ "aud": [PROVIDER] }),
        json!({ "sub": "" }),
        json!({ "sub": 7 }),
    ] {
        claims.as_object_mut().unwrap().entry("sub").or_insert(PROVIDER.into());
        broker.refuses(Request::get(ORDER).bearer(&token(PROVIDER, "", claims)), 401);
    }
    broker.refuses(Request::get(ORDER).bearer("a.b.c"), 401);
    broker.refuses(Request::get(format!("{ORDER}?jwt={0}&jwt={0}", consumer())), 401);
}

#[test]
fn a_header_with_other_credentials_does_not_end_the_search_for_the_token() {
    let (_space, broker) =
        guarded(json!({ "ishare": { "access_token": { "header_names": ["authorization", "x-token"] } } }));
    let basic = || Request::get(ORDER).header("authorization", "Basic YTpi");
    let received = broker.passes(basic().header("x-token", format!("Bearer {}", consumer())));
    assert_eq!(received.header("authorization"), None);
    broker.refuses(basic(), 401);
    broker.refuses(Request::get(ORDER).bearer("a.b.c").header("x-token", format!("Bearer {}", consumer())), 401);
}

#[test]
fn no_token_but_the_verified_one_reaches_the_service() {
    let places = json!({ "cookie_names": ["session"], "header_names": ["x-token"] });
    let ((_space, broker), (_other, elsewhere)) =
        (guarded(json!({})), guarded(json!({ "ishare": { "access_token": places } })));
    let token = consumer();
    let in_query = || Request::get(format!("{ORDER}?jwt={token}"));
    assert_eq!(broker.passes(in_query().bearer("a.b.c")).header("authorization"), None);
    assert_eq!(broker.passes(in_query().bearer(&token)).header("authorization"), Some(&*format!("Bearer {token}")));
    broker.refuses(Request::get(format!("{ORDER}?access_token=a.b.c")).bearer(&token), 400);

    let received = elsewhere.passes(in_query().bearer("a.b.c").header("x-token", "Bearer d.e.f"));
    assert_eq!((received.header("authorization"), received.header("x-token")), (None, None));
    let received = elsewhere.passes(in_query().header("authorization", "Basic YTpi"));
    assert_eq!(received.header("authorization"), Some("Basic YTpi"));
    elsewhere.refuses(in_query().header("cookie", "session=a.b.c"), 400);
}

#[test]
fn a_form_cannot_write_with_the_token_in_a_cookie() {
    let (_space, broker) = guarded(json!({ "ishare": { "access_token": { "cookie_names": ["session"] } } }));
    let cookie = format!("session={}", token(PROVIDER, "", json!({ "sub": PROVIDER })));
    let post = |label| {
        let request = Request::new("POST", format!("{ORDER}/attrs")).header("cookie", &cookie);
        request.header("content-type", label).body(r#"{"eta":1}"#)
    };
    broker.passes(post("application/json"));
    broker.refuses(post("text/plain"), 415);
}

#[test]
fn only_a_bearer_access_token_counts() {
    let (_space, broker) = guarded(json!({}));
    for mut claims in [json!({ "typ": "ID" }), json!({ "typ": "Refresh" }), json!({ "cnf": { "jkt": "a" } })] {
        claims["sub"] = CONSUMER.into();
        broker.refuses(Request::get(ORDER).bearer(&token(PROVIDER, "", claims)), 401);
    }
}

#[test]
fn a_consumer_that_signs_the_providers_id_as_sub_gets_a_subject_of_its_own() {
    let (_space, broker) = guarded(json!({}));
    let borrowed = json!({ "sub": PROVIDER, "delegationEvidence": reading(CONSUMER, PROVIDER) });
    let own = format!("{CONSUMER}#{PROVIDER}");
    for (signer, claims, subject) in [(PROVIDER, json!({ "sub": PROVIDER }), PROVIDER), (CONSUMER, borrowed, &own)] {
        let received = broker.passes(Request::get(ORDER).bearer(&token(signer, "", claims)));
        assert_eq!(
            ["x-postern-subject", "x-postern-issuer"].map(|name| received.header(name)),
            [Some(subject), Some(signer)]
        );
    }
    let lookalike = token(PROVIDER, "", json!({ "sub": own, "delegationEvidence": reading(PROVIDER, &own) }));
    let received = broker.passes(Request::get(ORDER).bearer(&lookalike));
    assert_eq!(received.header("x-postern-subject"), Some(&*format!("{PROVIDER}#{own}")));
}

#[test]
fn large_requests_that_wait_for_the_registry_have_a_limit_and_keep_no_small_one_out() {
    let (space, envoy) = (DataSpace::start(), Envoy::start(1));
    space.registry.follow(json!({ "holds": reading(PROVIDER, CONSUMER) }));
    let config = space.config(json!({ "limits": { "request_memory_bytes": 4 << 20 } }));
    let broker = Guarded::behind(|service| envoy.serve(Site::new(config, service.port())));
    let token = consumer();
    broker.passes(Request::get(ORDER).bearer(&token));
    let large = |name: &str| {
        let ids: Vec<_> = (0..500).map(|number| format!("x:{number}")).collect();
        Request::get(format!("/ngsi-ld/v1/entities?type=Order&id={}&attrs={}", ids.join(","), name.repeat(1200)))
            .bearer(&token)
    };
    space.registry.server.reply(Reply::stall());
    let mut waiting = std::net::TcpStream::connect(("127.0.0.1", broker.port())).unwrap();
    waiting.write_all(&large("a").head()).unwrap();
    wait_until("the registry to be asked", || space.registry.server.count("/delegation") == 2);
    space.registry.behave();
    assert!(broker.refuses(large("b"), 503).text().contains("waiting for a registry"));
    broker.passes(Request::get(format!("{ORDER}?attrs=eta")).bearer(&token));
    drop(waiting);
    wait_until("the memory to be given back", || broker.send(&large("b")).status == 200);
}

#[test]
fn defect_18_a_repeated_request_makes_no_call_and_envoy_does_the_signing() {
    let (space, envoy) = (DataSpace::start(), Envoy::start(1));
    space.registry.follow(json!({ "holds": reading(PROVIDER, CONSUMER) }));
    let broker = Guarded::behind(|service| envoy.serve(Site::new(space.config(json!({})), service.port())));
    let token = consumer();
    for _ in 0..5 {
        assert_eq!(broker.passes(Request::get(ORDER).bearer(&token)).header("x-postern-subject"), Some(CONSUMER));
    }
    wait_until("the counts", || envoy.stats("postern.decisions.allowed").into_values().eq([5]));
    let stats = envoy.stats("postern");
    let count = |name: &str| stats.get(&format!("wasmcustom.postern.{name}")).copied();
    // Envoy 1.36 has no `sign`, so the module signs the two assertions there.
    let in_module = envoy.admin("/server_info").contains("/1.36.").then_some(2);
    assert_eq!((space.calls(), count("token_cache.misses"), count("signatures.in_module")), (6, Some(1), in_module));
}

#[test]
fn a_server_that_is_slow_or_talks_nonsense_gives_503_and_is_not_remembered() {
    let forged = |script: Value| move |space: &DataSpace| space.registry.follow(script.clone());
    let holding = |key: &str, value: &str| json!({ "holds": reading(PROVIDER, CONSUMER), key: value });
    let nonsense = [
        Reply::stall(),
        Reply::status(200).body("<html>"),
        Reply::status(302).header("location", "/elsewhere"),
        Reply::json(200, &json!({ "access_token": "a\r\nb" })),
        Reply::json(200, &json!({ "access_token": "a", "delegation_token": "a.b.c", "trusted_list_token": 7 })),
        Reply::status(200).body("the registry's own words").broken_off(5),
    ];
    let (space, broker) = guarded(json!({ "limits": { "call_seconds": 2 } }));
    let refused =
        || assert!(!broker.refuses(Request::get(ORDER).bearer(&consumer()), 503).text().contains("own words"));
    for party in [&space.satellite, &space.registry] {
        for reply in &nonsense {
            party.server.reply(reply.clone());
            refused();
        }
        party.behave();
    }
    for spoil in
        [holding("answer", "error"), holding("signer", "other"), holding("signing", "untrusted-ca")].map(forged)
    {
        spoil(&space);
        refused();
    }
    space.registry.follow(holding("answer", "mask"));
    wait_until("the registry to be believed", || broker.send(&Request::get(ORDER).bearer(&consumer())).status == 200);
}

#[test]
fn certificates_in_the_configuration_take_the_satellites_place() {
    let (space, broker) =
        guarded(json!({ "ishare": { "satellite": null, "jws": { "root_ca_file": pki::root_pem() } } }));
    broker.passes(Request::get(ORDER).bearer(&consumer()));
    broker.refuses(Request::get(ORDER).bearer(&token(PROVIDER, "untrusted-ca", json!({ "sub": PROVIDER }))), 401);
    assert!(space.satellite.server.received().is_empty());
}

#[test]
fn a_faulty_configuration_is_refused_without_showing_the_key() {
    let space = DataSpace::start();
    let key = pki::Credentials::of(PROVIDER, "").key.private_pem();
    for (changes, cause) in [
        (json!({ "ishare": { "jws": { "root_ca_file": "/etc/ca.pem" } } }), "cannot open files"),
        (json!({ "ishare": { "jws": { "private_key": null } } }), "FIWARE_JWS_PRIVATE_KEY"),
        (json!({ "ishare": { "jws": { "private_key": key.replace("END", "") } } }), "damaged"),
        (json!({ "ishare": { "jws": { "x5c": pki::root_pem().repeat(2) } } }), "not the key of"),
        (json!({ "ishare": { "ar": null } }), "`ishare.ar` is missing"),
        (json!({ "ishare": { "trusted_registries": ["https://ar.example/path"] } }), "without a path"),
        (json!({ "policy": { "inline": reading(PROVIDER, CONSUMER).to_string() } }), "takes no policy file"),
    ] {
        let log = OnEnvoy::Plain.serve(&space.config(changes).to_string(), 1).err().unwrap();
        assert!(log.contains(cause) && !log.contains(key.lines().nth(3).unwrap()), "{cause}: {log}");
    }
}

#[test]
fn audit_mode_logs_the_missing_right_and_lets_it_pass() {
    let (_space, broker) = guarded(json!({ "mode": "audit" }));
    broker.passes(Request::new("DELETE", ORDER).bearer(&consumer()));
    broker.logged(&["no_right", r#""enforced":false"#, "DELETE on `Order`"]);
}
