//! Pieces of Envoy configuration, as JSON.

use std::sync::LazyLock;

use serde_json::{Value, json};

use crate::{Alg, Certificate, Key, merge};

static CERTIFICATE: LazyLock<Certificate> = LazyLock::new(|| Certificate::self_signed(&Key::new(Alg::RS256, "k1")));

pub fn loopback(port: u16) -> Value {
    json!({ "socket_address": { "address": "127.0.0.1", "port_value": port } })
}

/// A plain HTTP/1.1 cluster of one loopback port.
pub fn cluster(name: &str, port: u16) -> Value {
    let endpoints = json!([{ "lb_endpoints": [{ "endpoint": { "address": loopback(port) } }] }]);
    let protocol = json!({ "explicit_http_config": { "http_protocol_options": { "enable_trailers": true } } });
    let limits = json!({ "max_connections": 20000, "max_pending_requests": 20000, "max_requests": 20000 });
    json!({
        "name": name,
        "connect_timeout": "30s",
        "load_assignment": { "cluster_name": name, "endpoints": endpoints },
        "circuit_breakers": { "thresholds": [limits] },
        "typed_extension_protocol_options": protocol_options(protocol),
    })
}

pub fn with_http2(mut cluster: Value) -> Value {
    let protocol = json!({ "explicit_http_config": { "http2_protocol_options": { "allow_connect": true } } });
    cluster["typed_extension_protocol_options"] = protocol_options(protocol);
    cluster
}

/// The certificate of every TLS listener here.
pub fn certificate_pem() -> &'static str {
    &CERTIFICATE.pem
}

pub fn with_tls(cluster: Value) -> Value {
    trusting(cluster, certificate_pem())
}

pub fn trusting(mut cluster: Value, certificate_pem: &str) -> Value {
    let trust = json!({ "validation_context": { "trusted_ca": { "inline_string": certificate_pem } } });
    cluster["transport_socket"] = tls_socket("Upstream", json!({ "sni": "localhost", "common_tls_context": trust }));
    cluster
}

/// Names a listener and puts it on a free port.
pub fn placed(name: &str, mut listener: Value) -> Value {
    // With `reuse_port`, two processes can be given the same port.
    let place = json!({ "name": name, "stat_prefix": name, "address": loopback(0), "enable_reuse_port": false });
    merge(&mut listener, place);
    merge(&mut listener, json!({ "connection_balance_config": { "exact_balance": {} } }));
    listener
}

/// An HTTP listener that leaves paths as they came, and allows trailers, HTTP/2 and WebSocket upgrades.
pub fn http_listener(mut filters: Vec<Value>, host: Value, changes: Value) -> Value {
    filters.push(extension("router", "filters.http.router.v3.Router", json!({})));
    let mut manager = json!({
        "stat_prefix": "http",
        "normalize_path": false,
        "merge_slashes": false,
        "path_with_escaped_slashes_action": "KEEP_UNCHANGED",
        "http_protocol_options": { "enable_trailers": true },
        "http2_protocol_options": { "allow_connect": true },
        "upgrade_configs": [{ "upgrade_type": "websocket" }],
        "route_config": { "virtual_hosts": [host] },
        "http_filters": filters,
    });
    merge(&mut manager, changes);
    let manager = extension("http", "filters.network.http_connection_manager.v3.HttpConnectionManager", manager);
    json!({ "filter_chains": [{ "filters": [manager] }] })
}

/// A virtual host that sends everything to one cluster.
pub fn host(cluster: &str) -> Value {
    let route = json!({ "match": { "prefix": "" }, "route": { "cluster": cluster, "timeout": "0s" } });
    json!({ "name": "all", "domains": ["*"], "routes": [route] })
}

pub fn tls_terminator(cluster: &str) -> Value {
    let mut listener = tcp_proxy(cluster);
    listener["filter_chains"][0]["transport_socket"] = server_tls();
    listener
}

pub fn tcp_proxy(cluster: &str) -> Value {
    let proxy = json!({ "stat_prefix": "tls", "cluster": cluster });
    let proxy = extension("tcp", "filters.network.tcp_proxy.v3.TcpProxy", proxy);
    json!({ "filter_chains": [{ "filters": [proxy] }] })
}

pub fn server_tls() -> Value {
    let pair = json!({
        "certificate_chain": { "inline_string": CERTIFICATE.pem },
        "private_key": { "inline_string": CERTIFICATE.key_pem },
    });
    tls_socket("Downstream", json!({ "common_tls_context": { "tls_certificates": [pair] } }))
}

pub fn extension(name: &str, kind: &str, settings: Value) -> Value {
    json!({ "name": name, "typed_config": typed(&format!("envoy.extensions.{kind}"), settings) })
}

pub fn typed(kind: &str, mut settings: Value) -> Value {
    settings["@type"] = format!("type.googleapis.com/{kind}").into();
    settings
}

fn tls_socket(side: &str, settings: Value) -> Value {
    extension("envoy.transport_sockets.tls", &format!("transport_sockets.tls.v3.{side}TlsContext"), settings)
}

fn protocol_options(settings: Value) -> Value {
    const KIND: &str = "envoy.extensions.upstreams.http.v3.HttpProtocolOptions";
    json!({ KIND: typed(KIND, settings) })
}
