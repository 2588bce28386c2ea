//! `/types` and `/attributes`.

use postern_wasm_tests::Reply;
use serde_json::json;

use super::{City, permission};

const LISTED: &str = "https://example.org/clinic.jsonld";

#[test]
fn counts_need_read_on_each_whole_type_and_names_stay_open() {
    let rights = [
        permission(json!({ "types": "Patient" }), "doctor", "read"),
        permission(json!({ "types": "Patient", "scopes": "/Ward" }), "nurse", "admin"),
        permission(json!({ "types": "https://clinic/Patient" }), "guest", "read"),
        permission(json!({ "types": ["Patient", "Room"] }), "director", "write"),
    ];
    let contexts = json!({ LISTED: { "Patient": "https://clinic/Patient" } });
    let city = City::start(json!({ "permissions": rights, "contexts": contexts }));
    city.gateway.service.handle(|request| {
        let attribute = |types: &[&str]| json!({ "type": "Attribute", "attributeCount": 7, "typeNames": types });
        match request.path().rsplit('/').next().unwrap() {
            "diagnosis" => Reply::json(200, &attribute(&["Patient"])),
            "name" => Reply::json(200, &attribute(&["Patient", "Room"])),
            "attributes" => Reply::json(200, &json!([attribute(&["Patient"]), attribute(&["Room"])])),
            _ => Reply::json(200, &json!({ "attributeCount": 7 })),
        }
    });
    let callers = ["nobody", "nurse", "doctor", "guest", "director", "root+stellio-admin"];
    for (target, context, allowed) in [
        ("/types", "", &callers[..5]),
        ("/types?details=true", "", &callers[..5]),
        ("/attributes?details=false", "", &callers[..5]),
        ("/types/Patient", "", &["doctor", "director"]),
        ("/types/%50atient/", "", &["doctor", "director"]),
        ("/types/ngsi-ld:default-context%2FPatient", "", &["doctor", "director"]),
        ("/types/https:%2F%2Furi.etsi.org%2Fngsi-ld%2Fdefault-context%2FPatient", "", &["doctor", "director"]),
        ("/types/Patient,Room", "", &[]),
        ("/types/Patient", LISTED, &["guest"]),
        ("/types/Patient", "https://example.org/unknown", &[]),
        ("/attributes/diagnosis", "", &["doctor", "director"]),
        ("/attributes/diagnosis", LISTED, &["guest"]),
        ("/attributes/name", "", &["director"]),
        ("/attributes/name", LISTED, &[]),
        ("/attributes/of-no-type", "", &[]),
        ("/attributes?details=true", "", &["director"]),
    ] {
        for caller in callers {
            let request = city.request(caller, &format!("GET {target}"));
            let request = if context.is_empty() { request } else { request.header("link", format!("<{context}>")) };
            city.expect(request, if allowed.contains(&caller) || caller.starts_with("root") { 200 } else { 403 });
        }
    }
    // The context could give a name that the policy does not list another meaning.
    let unlisted = city.request("director", "GET /types/Room").header("link", format!("<{LISTED}>"));
    assert_eq!(city.gateway.passes(unlisted).header("link"), None);
}
