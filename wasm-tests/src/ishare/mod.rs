//! A small iSHARE data space, and the runner of `cases/ishare.json`.

mod party;
pub mod pki;

use std::collections::HashMap;

pub use party::Party;
use serde_json::{Value, json};

use crate::cases::{self, Case, CaseRequest, Report};
use crate::{Guarded, Host, free_port, merge, now};

pub const PROVIDER: &str = "EU.EORI.NLPROVIDER";

pub struct DataSpace {
    pub satellite: Party,
    /// The provider's.
    pub registry: Party,
    pub consumers_registry: Party,
    /// A URL at which nothing listens.
    pub down: String,
}

impl DataSpace {
    pub fn start() -> Self {
        let [satellite, registry, consumers_registry] =
            ["EU.EORI.NLSATELLITE", "EU.EORI.NLAR", "EU.EORI.NLCONSUMERAR"].map(Party::start);
        Self { satellite, registry, consumers_registry, down: format!("http://127.0.0.1:{}", free_port()) }
    }

    /// The provider's filter configuration, with `changes` merged into it.
    pub fn config(&self, changes: Value) -> Value {
        let own = pki::Credentials::of(PROVIDER, "");
        let ishare = json!({
            "jws": { "identifier": PROVIDER, "private_key": own.key.private_pem(), "x5c": own.chain_pem() },
            "ar": self.registry.settings("delegation"),
            "satellite": self.satellite.settings("trusted_list"),
            "notification_paths": ["/notify"],
            "contexts": ["https://example.org/context.jsonld"],
            "trusted_registries": [self.consumers_registry.server.url(""), self.down],
        });
        let mut config = json!({ "policy": { "model": "ishare" }, "ishare": ishare, "limits": { "call_seconds": 60 } });
        merge(&mut config, changes);
        config
    }

    /// How many calls the provider's registry and the satellite have had.
    pub fn calls(&self) -> usize {
        self.registry.server.received().len() + self.satellite.server.received().len()
    }
}

/// A token of `signer`'s for the provider, with `changes` merged into its claims.
pub fn token(signer: &str, signing: &str, changes: Value) -> String {
    let mut claims = json!({ "iss": signer, "aud": PROVIDER, "iat": now(), "exp": now() + 600, "jti": "any" });
    for (name, value) in changes.as_object().unwrap() {
        claims[name] = value.clone();
    }
    claims.as_object_mut().unwrap().retain(|_, value| value != "$ABSENT");
    pki::sign(signer, signing, &claims)
}

/// Evidence by which `from` lets `to` read every `Order`.
pub fn reading(from: &str, to: &str) -> Value {
    let target =
        json!({ "resource": { "type": "Order", "identifiers": ["*"], "attributes": ["*"] }, "actions": ["GET"] });
    let sets = json!([{ "policies": [{ "target": target, "rules": [{ "effect": "Permit" }] }] }]);
    json!({ "notBefore": 0, "notOnOrAfter": now() + 3600, "policyIssuer": from, "target": { "accessSubject": to }, "policySets": sets })
}

/// `workers` is how many the host has, each with caches of its own.
pub fn run_cases(host: &impl Host, workers: usize) -> Report {
    let file: Value = serde_json::from_str(&cases::text("ishare")).unwrap();
    let (unlisted, mut setups, mut report) = (Party::start("EU.EORI.NLCONSUMERAR"), HashMap::new(), Report::default());
    for (number, case) in file["cases"].as_array().unwrap().iter().enumerate() {
        let name = case["setup"].as_str().unwrap_or_default();
        let (guarded, space) = setups.entry(name).or_insert_with(|| set_up(host, &file["setups"][name]));
        let (consumer, own) = (format!("EU.EORI.NLCONSUMER{number}"), &space.consumers_registry);
        let words = [
            ("$CONSUMER_AR_URL", own.server.url("")),
            ("$DOWN_AR_URL", space.down.clone()),
            ("$UNLISTED_AR_URL", unlisted.server.url("")),
            ("$CONSUMER_AR", own.identifier.into()),
            ("$PROVIDER_AR", space.registry.identifier.into()),
            ("$PROVIDER", PROVIDER.into()),
            ("$CONSUMER", consumer.clone()),
            ("$USER", format!("user-{number}")),
            ("$OTHER", "EU.EORI.NLOTHER".into()),
        ];
        let case = filled(case, &words);
        let signer = if case["signer"] == "provider" { PROVIDER } else { &consumer };
        let token = case["claims"]
            .is_object()
            .then(|| token(signer, case["signing"].as_str().unwrap_or_default(), case["claims"].clone()));
        space.registry.follow(case["provider_registry"].clone());
        own.follow(case["consumer_registry"].clone());
        let build = |request: &Value| {
            let in_place = filled(request, &[("$TOKEN", token.clone().unwrap_or_default())]);
            let built = serde_json::from_value::<CaseRequest>(in_place.clone()).unwrap().build();
            token.iter().filter(|_| in_place == *request).fold(built, |built, token| built.bearer(token))
        };
        case["before"].as_array().into_iter().flatten().for_each(|request| drop(guarded.passes(build(request))));
        let parsed: Case = serde_json::from_value(case.clone()).unwrap();
        report.record(&parsed.name, parsed.check(guarded, &build(&case["request"]), None));
    }
    assert!(unlisted.server.received().is_empty(), "the unlisted registry was called");
    let space = &setups[""].1;
    assert!(space.satellite.server.count("/trusted_list") <= 2 * workers, "the trusted list is not cached");
    assert!(space.registry.server.count("/token") <= 2 * workers, "access tokens are not cached");
    report
}

fn set_up<H: Host>(host: &H, setup: &Value) -> (Guarded<H::Gateway>, DataSpace) {
    let space = DataSpace::start();
    let mut config = space.config(json!({ "ishare": { "access_token": setup["access_token"] } }));
    if setup["key_format"] == "pkcs1" {
        config["ishare"]["jws"]["private_key"] = pki::Credentials::of(PROVIDER, "").key.pkcs1_pem().into();
    }
    space.satellite.follow(setup["satellite"].clone());
    match setup["down"].as_str() {
        Some("ar") => space.registry.server.stop(),
        Some(_) => space.satellite.server.stop(),
        None => {}
    }
    (Guarded::on(host, &config), space)
}

fn filled(value: &Value, words: &[(&str, String)]) -> Value {
    match value {
        Value::String(text) if text.starts_with("$NOW") => (now() + text["$NOW".len()..].parse().unwrap_or(0)).into(),
        Value::String(text) => {
            words.iter().fold(text.clone(), |text, (word, meaning)| text.replace(word, meaning)).into()
        }
        Value::Array(items) => items.iter().map(|item| filled(item, words)).collect(),
        Value::Object(members) => members.iter().map(|(name, member)| (name.clone(), filled(member, words))).collect(),
        other => other.clone(),
    }
}
