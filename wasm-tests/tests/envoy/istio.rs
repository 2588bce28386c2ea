//! The examples in `envoy/istio/`, on a plain Envoy that is set up as Istio would set it up.

use postern_wasm_tests::{Gateway, Guarded, Issuer, Mock, Reply, Request, examples, jwks, wait_until};
use serde_json::{Value, json};

const ISSUER: &str = "https://id.example.com/realms/omlox";
const POLICY_CLUSTER: &str = "outbound|8181||policies.hub.svc.cluster.local";

/// Istio keeps `pluginConfig` as a protobuf `Struct`, so its numbers arrive as floats.
fn resource(name: &str) -> Value {
    examples::yaml(&format!("envoy/istio/{name}"))
}

#[test]
fn the_examples_fetch_through_istios_clusters_and_guard_a_hub() {
    let entry = &resource("issuer.yaml")["spec"];
    let issuer_cluster =
        format!("outbound|{}||{}", entry["ports"][0]["number"].as_f64().unwrap(), entry["hosts"][0].as_str().unwrap());
    let issuer = Issuer::start();
    let discovery = json!({ "issuer": ISSUER, "jwks_uri": format!("{ISSUER}/certs") });
    issuer.route(&format!("/realms/omlox{}", Issuer::DISCOVERY), Reply::json(200, &discovery));
    issuer.route("/realms/omlox/certs", Reply::json(200, &jwks(&[&issuer.key])));
    let policies = Mock::replying(Reply::status(200).body(examples::text("policies/warehouse.yaml")));
    let token =
        issuer.token(json!({ "iss": ISSUER, "aud": "deephub-service", "realm_access": { "roles": ["driver"] } }));

    for plugin in [&resource("wasm-plugin.yaml")["spec"], &resource("traffic-extension.yaml")["spec"]["wasm"]] {
        assert_eq!(plugin["failStrategy"], "FAIL_RELOAD");
        assert!(plugin["pluginConfig"].to_string().contains("0.0"), "the example has no number to pass as a float");
        let hub = Guarded::with(&plugin["pluginConfig"], |site| {
            site.cluster(&issuer_cluster, issuer.server.port()).cluster(POLICY_CLUSTER, policies.port())
        });
        wait_until("keys and policy", || hub.send(&Request::get("/v2/zones/summary").bearer(&token)).status == 200);
        hub.refuses(Request::get("/v2/providers/other").bearer(&token), 403);
        hub.refuses(Request::get("/v2/providers"), 401);
    }
}
