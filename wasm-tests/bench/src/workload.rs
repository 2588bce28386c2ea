//! The tokens, policies and data of the measurements.

use serde_json::{Value, json};

pub const OWNED: &str = "https://deephub.io/owned_resources";

/// Claims of the size that Keycloak issues, for a driver who owns `p0` up to but not including `p<owned>`.
pub fn claims(number: usize, owned: usize) -> Value {
    json!({
        "sub": format!("5f0c2a1e-7d43-4b0e-9a55-{number:012}"),
        "jti": format!("0b7e6c1d-22aa-4f63-8c1e-{number:012}"),
        "azp": "deephub-web-app",
        "scope": "openid profile email",
        "preferred_username": format!("driver{number}"),
        "email": format!("driver{number}@example.com"),
        "realm_access": { "roles": ["default-roles-omlox", "offline_access", "uma_authorization", "driver"] },
        "resource_access": { "account": { "roles": ["manage-account", "view-profile"] } },
        OWNED: { "provider_ids": (0..owned).map(|id| format!("p{id}")).collect::<Vec<_>>() },
    })
}

/// Lets a driver read their own of each of so many kinds of things.
pub fn policy(rules: usize) -> String {
    (0..rules)
        .fold("driver:\n".to_owned(), |text, rule| text + &format!("  /v2/things{rule}/:provider_id: [READ_OWN]\n"))
}

/// A location with its usual members, of 300 bytes.
pub fn location(provider: usize) -> Value {
    json!({
        "position": { "type": "Point", "coordinates": [7.815694, 48.130216, 1.2] },
        "source": "fdb6df62-bce8-6c23-e342-80bd5c938774",
        "provider_type": "uwb",
        "provider_id": format!("p{provider}"),
        "timestamp_generated": "2026-09-02T22:02:24.355Z",
        "crs": "local",
        "accuracy": 0.3,
        "floor": 1,
        "properties": { "battery": 0.87, "name": "forklift" },
    })
}

/// About so many bytes of locations, of a thousand providers in turn.
pub fn list(bytes: usize) -> Vec<u8> {
    let items: Vec<_> = (0..1000).map(|provider| location(provider).to_string()).collect();
    let items: Vec<_> = items.iter().map(String::as_str).cycle().take(bytes / items[999].len()).collect();
    format!("[{}]", items.join(",")).into_bytes()
}
