//! Runs the scripts in `cases/deephub-sockets.json` on any gateway that guards sockets.

use std::collections::HashMap;

use serde_json::{Value, json};

use crate::pair::Pair;
use crate::{Gateway, Guarded, Issuer, Request, cases, config};

/// `guard` starts the filter with a configuration.
pub fn run<G: Gateway>(guard: impl Fn(&Value) -> Guarded<G>) {
    let issuer = Issuer::start();
    let file: Value = serde_json::from_str(&cases::text("deephub-sockets")).unwrap();
    let guard = |policy: &Value| guard(&config(&issuer, policy.as_str().unwrap(), json!({})));
    let gateways: HashMap<_, _> =
        file["policies"].as_object().unwrap().iter().map(|(name, policy)| (name.as_str(), guard(policy))).collect();
    let cases = file["cases"].as_array().unwrap();
    assert!(!cases.is_empty());
    for case in cases {
        println!("{}", case["name"]);
        play(case, &issuer, &gateways[case["policy"].as_str().unwrap()]);
    }
}

fn play(case: &Value, issuer: &Issuer, guarded: &Guarded<impl Gateway>) {
    let mut upgrade = Request::upgrade(case["path"].as_str().unwrap());
    if case["upgrade_claims"].is_object() {
        upgrade = upgrade.bearer(&issuer.token(case["upgrade_claims"].clone()));
    }
    if let Some(status) = case["expect"]["status"].as_u64() {
        guarded.refuses(upgrade, status.try_into().unwrap());
        return;
    }
    let mut steps = case["steps"].to_string();
    for (name, claims) in case["tokens"].as_object().unwrap() {
        steps = steps.replace(&format!("\"$TOKEN:{name}\""), &format!("\"{}\"", issuer.token(claims.clone())));
    }
    let mut pair = Pair::open(guarded, upgrade);
    for step in serde_json::from_str::<Vec<Value>>(&steps).unwrap() {
        match (step.get("client"), step["hub_gets"] == true, &step["client_gets"]) {
            (Some(message), true, _) => pair.passes(message),
            (Some(message), false, expected) => {
                let error = pair.refuses(message.to_string());
                assert!(expected.as_object().unwrap().iter().all(|(name, value)| error[name] == *value), "{error}");
            }
            (None, _, Value::Null) => pair.hub.send(&step["hub"]),
            (None, _, expected) => pair.delivers(&step["hub"], expected),
        }
    }
    // These pass on every socket, so they show that it is open and that nothing else was on its way.
    pair.passes(&json!({ "event": "unsubscribe", "subscription_id": 99 }));
    let last = json!({ "event": "unsubscribed", "subscription_id": 99 });
    pair.delivers(&last, &last);
}
