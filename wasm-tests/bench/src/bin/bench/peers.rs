//! What Postern is compared with: no filter, Envoy's `jwt_authn` and `rbac`, and OPA.

use std::fs;
use std::process::Command;

use postern_wasm_tests::envoy::resources::{extension, host, http_listener};
use postern_wasm_tests::envoy::{Listener, cluster};
use postern_wasm_tests::{AUDIENCE, Envoy, Issuer, Process, free_port, jwks};
use serde_json::{Value, json};

/// conda-forge's OPA lacks the Envoy plugin, so its data API is called from Lua.
const ASK_OPA: &str = r#"
function envoy_on_request(request)
  local headers = request:headers()
  local input = string.format('{"input":{"method":%q,"path":%q,"token":%q}}',
    headers:get(":method"), headers:get(":path"), (headers:get("authorization") or ""):sub(8))
  local _, body = request:httpCall("opa", { [":method"] = "POST", [":path"] = "/v1/data/hub/allow", [":authority"] = "opa" }, input, 30000)
  if not (body and body:find('"result":true', 1, true)) then request:respond({ [":status"] = "403" }, "") end
end
"#;

const REGO: &str = r#"
package hub

default allow := false

allow if {
    input.method == "GET"
    [valid, _, claims] := io.jwt.decode_verify(input.token, {"cert": data.keys, "iss": data.issuer, "aud": data.audience})
    valid
    ["", "v2", kind, id] = split(input.path, "/")
    some role in claims.realm_access.roles
    data.rules[role][kind]
    id in claims["https://deephub.io/owned_resources"].provider_ids
}
"#;

pub fn unguarded(envoy: &Envoy, upstream: u16) -> Listener {
    listen(envoy, upstream, Vec::new(), None)
}

/// It checks the role, method and path. It cannot check ownership.
pub fn native_pair(envoy: &Envoy, upstream: u16, issuer: &Issuer, rules: usize) -> Listener {
    let provider = json!({
        "issuer": issuer.url(),
        "audiences": [AUDIENCE],
        "local_jwks": { "inline_string": jwks(&[&issuer.key]).to_string() },
        "forward": true,
        "payload_in_metadata": "claims",
        "jwt_cache_config": { "jwt_cache_size": 100 },
    });
    let authn = json!({ "providers": { "id": provider }, "rules": [{ "match": { "prefix": "/" }, "requires": { "provider_name": "id" } }] });
    let path = ["claims", "realm_access", "roles"].map(|key| json!({ "key": key }));
    let is_driver = json!({ "list_match": { "one_of": { "string_match": { "exact": "driver" } } } });
    let principal = json!({ "sourced_metadata": { "metadata_matcher": { "filter": "envoy.filters.http.jwt_authn", "path": path, "value": is_driver } } });
    let policy = |rule| {
        let conditions = [
            json!({ "url_path": { "path": { "prefix": format!("/v2/things{rule}/") } } }),
            json!({ "header": { "name": ":method", "string_match": { "exact": "GET" } } }),
        ];
        (
            format!("rule{rule}"),
            json!({ "permissions": [{ "and_rules": { "rules": conditions } }], "principals": [principal] }),
        )
    };
    let rbac = json!({ "rules": { "action": "ALLOW", "policies": (0..rules).map(policy).collect::<Value>() } });
    let authn = extension("envoy.filters.http.jwt_authn", "filters.http.jwt_authn.v3.JwtAuthentication", authn);
    listen(envoy, upstream, vec![authn, extension("rbac", "filters.http.rbac.v3.RBAC", rbac)], None)
}

pub fn opa(envoy: &Envoy, upstream: u16, issuer: &Issuer, rules: usize) -> (Listener, Process) {
    let port = free_port();
    let process = Process::start(|folder| {
        let kinds: Value = (0..rules).map(|rule| (format!("things{rule}"), true)).collect();
        let data = json!({ "keys": jwks(&[&issuer.key]).to_string(), "issuer": issuer.url(), "audience": AUDIENCE, "rules": { "driver": kinds } });
        fs::write(folder.join("data.json"), data.to_string()).unwrap();
        fs::write(folder.join("hub.rego"), REGO).unwrap();
        let mut command = Command::new("opa");
        command.current_dir(folder).args([
            "run",
            "--server",
            "--skip-version-check",
            "--log-level",
            "error",
            "--addr",
            &format!("127.0.0.1:{port}"),
        ]);
        command.args([
            "--set",
            "caching.inter_query_builtin_value_cache.named.io_jwt.max_num_entries=1000",
            "hub.rego",
            "data.json",
        ]);
        command
    });
    let lua =
        extension("lua", "filters.http.lua.v3.Lua", json!({ "default_source_code": { "inline_string": ASK_OPA } }));
    (listen(envoy, upstream, vec![lua], Some(cluster("opa", port))), process)
}

pub fn listen(envoy: &Envoy, upstream: u16, filters: Vec<Value>, sidecar: Option<Value>) -> Listener {
    let service = format!("service-{upstream}");
    let clusters = sidecar.into_iter().chain([cluster(&service, upstream)]).collect();
    envoy.listen(clusters, |_| http_listener(filters, host(&service), json!({}))).unwrap()
}
