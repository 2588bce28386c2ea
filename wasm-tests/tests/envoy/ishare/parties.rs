//! The satellite's word on each signer.

use postern_wasm_tests::ishare::{DataSpace, PROVIDER, reading, token};
use postern_wasm_tests::{Envoy, Gateway, Guarded, Mock, Reply, Request, Site};
use serde_json::{Value, json};

use super::{CONSUMER, ORDER, consumer, guarded};

/// From a user of `party`.
fn read(party: &str, signing: &str, number: u8) -> Request {
    let claims = json!({ "sub": "u", "jti": number.to_string(), "delegationEvidence": reading(party, "u") });
    Request::get(ORDER).bearer(&token(party, signing, claims))
}

fn inactive() -> Value {
    json!({ "adherence": { "status": "NotActive" } })
}

#[test]
fn a_signer_must_be_active_and_the_satellite_is_asked_once_for_each() {
    let (space, envoy) = (DataSpace::start(), Envoy::start(1));
    let renewed = json!({ "certificates": [{ "x5t#S256": "ab".repeat(32) }] });
    space.satellite.follow(json!({ "parties": { "INACTIVE": inactive(), "UNKNOWN": null, "RENEWED": renewed } }));
    space.registry.follow(json!({ "holds": reading(PROVIDER, CONSUMER) }));
    let broker = Guarded::behind(|service| envoy.serve(Site::new(space.config(json!({})), service.port())));
    for signing in ["wrong-key", "untrusted-ca", "forged-leaf"] {
        broker.refuses(read("FORGED", signing, 0), 401);
    }
    assert_eq!(space.satellite.server.count("/parties"), 0);
    for number in 0..2 {
        broker.passes(read(CONSUMER, "", number));
        for party in ["INACTIVE", "UNKNOWN", "RENEWED"] {
            broker.refuses(read(party, "", number), 401);
        }
    }
    // The four, and the registry.
    assert_eq!(space.satellite.server.count("/parties"), 5);
}

#[test]
fn an_inactive_registry_is_not_believed() {
    let (space, broker) = guarded(json!({}));
    space.satellite.follow(json!({ "parties": { space.registry.identifier: inactive() } }));
    broker.refuses(Request::get(ORDER).bearer(&consumer()), 503);
    broker.logged(&["registry_unavailable", "no active party"]);
}

#[test]
fn a_response_on_a_party_must_be_the_satellites_own() {
    let (space, elsewhere) = (DataSpace::start(), Mock::replying(Reply::status(500)));
    let settings = json!({ "ishare": { "satellite": { "parties_endpoint": elsewhere.url("/p") } } });
    let broker = Guarded::new(&space.config(settings));
    let info = json!({ "parties_info": { "data": [{ "party_id": PROVIDER, "adherence": { "status": "Active" } }] } });
    let signed = |party, signing| Reply::json(200, &json!({ "parties_token": token(party, signing, info.clone()) }));
    let (satellite, own) = (space.satellite.identifier, token(PROVIDER, "", json!({ "sub": PROVIDER })));
    for reply in [Reply::status(500), Reply::json(200, &info), signed(CONSUMER, ""), signed(satellite, "wrong-key")] {
        elsewhere.reply(reply);
        broker.refuses(Request::get(ORDER).bearer(&own), 503);
    }
    elsewhere.reply(signed(satellite, ""));
    broker.passes(Request::get(ORDER).bearer(&own));
}
