//! What the models for FIWARE read of a batch and of a broker's response.

use std::rc::Rc;

use postern_engine::{Exchange, Headers, Request, Side};
use serde_json::{Value, json};

use crate::host::Host;
use crate::requests::AUTHORIZERS;

const ORCHESTRA: usize = 1;
const ISHARE: usize = 4;

/// The bytes as a batch from a caller who may not delete, and as a response for a caller who may read one type.
pub fn read(bytes: &[u8]) {
    let parsed: Value = serde_json::from_slice(bytes).unwrap_or_default();

    let member = json!({ "tenants": { "T": { "roles": ["entity:op"] } }, "fiware-services": { "T": ["/"] } });
    let mut batch = Request { has_body: true, ..Request::new("POST", "/v2/op/update") };
    batch.headers.push("fiware-service", "T");
    let mut host = start(ORCHESTRA, member, batch);
    host.data(Side::Request, bytes, true);
    let action = parsed["actionType"].as_str().unwrap_or_default().to_lowercase();
    assert!(host.to_service.is_empty() || !matches!(&*action, "delete" | "replace"), "a batch removes data");

    for target in ["/urn:ngsi-ld:DeliveryOrder:1?attrs=eta", "?type=DeliveryOrder&attrs=eta"] {
        let [whole, split] = [bytes.len().max(1), 7].map(|size| {
            let mut read = Request::new("GET", &format!("/ngsi-ld/v1/entities{target}"));
            read.headers.push("accept", "application/geo+json");
            let mut host = start(ISHARE, json!({ "iss": "EU.EORI.NLCARRIER", "sub": "EU.EORI.NLSHOP" }), read);
            host.respond(200, Headers::default());
            bytes.chunks(size).for_each(|chunk| host.data(Side::Response, chunk, false));
            host.data(Side::Response, &[], true);
            host.to_client
        });
        assert!(bytes.starts_with(&whole) && bytes.starts_with(&split), "a response is changed");
        // Only in its canonical form is the text sure to have one `type`, and to be within the limits for items.
        let is_invoice =
            parsed[0]["type"] == "Invoice" && serde_json::to_vec(&parsed).unwrap() == bytes && bytes.len() < 120;
        assert!(!is_invoice || (whole != bytes && split != bytes), "another type passes");
    }
}

fn start(model: usize, claims: Value, request: Request) -> Host {
    let authorizer = AUTHORIZERS.with(|all| all[model].clone());
    let caller = authorizer.presume(claims.as_object().unwrap().clone()).0;
    Host::start(Exchange::explaining(&authorizer, Some(Rc::new(caller))), request)
}
