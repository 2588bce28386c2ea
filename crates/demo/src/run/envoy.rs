//! Makes the demo's Envoy configuration from `envoy/envoy.yaml`, by changing the lines that a user would.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result, ensure};
use serde_json::{Value, json};

use super::options::Url;

const TEMPLATE: &str = include_str!("../../../../envoy/envoy.yaml");
const CLUSTERS: &str = "\n  clusters:\n";
const TRUST_STORES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// Where everything is.
pub struct Wiring<'a> {
    pub port: u16,
    pub module: &'a Path,
    pub hub: &'a Url,
    pub issuer: &'a Url,
    pub jwks: Option<&'a Url>,
    pub audience: &'a str,
    pub policy: &'a Url,
}

impl Wiring<'_> {
    pub fn configuration(&self) -> Result<String> {
        let (listeners, _) = TEMPLATE.split_once(CLUSTERS).context("envoy/envoy.yaml has no clusters")?;
        let mut text = listeners.to_owned();
        for (old, new) in self.changes() {
            ensure!(text.matches(old).count() == 1, "envoy/envoy.yaml must have `{old}` exactly once");
            text = text.replace(old, &new);
        }

        let fetched = [Some(self.issuer), self.jwks, Some(self.policy)].into_iter().flatten();
        let mut clusters: BTreeMap<_, _> = fetched.map(|url| (format!("{}:{}", url.host, url.port), url)).collect();
        clusters.insert("hub".into(), self.hub);
        text.push_str(CLUSTERS);
        for (name, url) in clusters {
            text.push_str(&format!("    - {}\n", cluster(&name, url)?));
        }
        Ok(text)
    }

    /// Values go in as JSON strings, which YAML reads back unchanged whatever they hold.
    fn changes(&self) -> [(&'static str, String); 6] {
        let (host, prefix) = (json!(self.hub.authority), json!(format!("{}/", self.hub.path)));
        let keys = self.jwks.map(|url| format!("\n{:32}jwks_url: {}", "", json!(url.text))).unwrap_or_default();
        [
            ("address: 0.0.0.0, port_value: 8080", format!("address: 127.0.0.1, port_value: {}", self.port)),
            ("/etc/envoy/postern.wasm", json!(self.module.to_string_lossy()).to_string()),
            ("http://issuer:8081", format!("{}{keys}", json!(self.issuer.text))),
            ("[deephub-service]", json!([self.audience]).to_string()),
            ("http://policies:8181/warehouse.yaml", json!(self.policy.text).to_string()),
            ("{ cluster: hub,", format!("{{ cluster: hub, host_rewrite_literal: {host}, prefix_rewrite: {prefix},")),
        ]
    }
}

fn cluster(name: &str, url: &Url) -> Result<Value> {
    let host = url.host.trim_matches(['[', ']']);
    let is_address = host.parse::<IpAddr>().is_ok();
    let endpoint = json!({ "address": { "socket_address": { "address": host, "port_value": url.port } } });
    Ok(json!({
        "name": name,
        "type": if is_address { "STATIC" } else { "STRICT_DNS" },
        "dns_lookup_family": "V4_PREFERRED",
        "load_assignment": { "cluster_name": name, "endpoints": [{ "lb_endpoints": [{ "endpoint": endpoint }] }] },
        "transport_socket": url.tls.then(|| tls(host, is_address)).transpose()?,
    }))
}

fn tls(host: &str, is_address: bool) -> Result<Value> {
    let store = std::env::var_os("SSL_CERT_FILE")
        .map(PathBuf::from)
        .or_else(|| TRUST_STORES.iter().map(PathBuf::from).find(|path| path.is_file()))
        .with_context(|| format!("found no certificates to check {host} against: set SSL_CERT_FILE to a PEM file"))?;
    let name = json!({ "san_type": if is_address { "IP_ADDRESS" } else { "DNS" }, "matcher": { "exact": host } });
    Ok(json!({
        "name": "envoy.transport_sockets.tls",
        "typed_config": {
            "@type": "type.googleapis.com/envoy.extensions.transport_sockets.tls.v3.UpstreamTlsContext",
            "sni": if is_address { "" } else { host },
            "common_tls_context": {
                "tls_params": { "tls_maximum_protocol_version": "TLSv1_3" },
                "validation_context": {
                    "trusted_ca": { "filename": store.to_string_lossy() },
                    "match_typed_subject_alt_names": [name],
                },
            },
        },
    }))
}
