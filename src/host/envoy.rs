//! Envoy's ways.

use postern_engine::authorizer::config::Config;
use postern_engine::base::http::{Edit, Headers, Request, Url};
use postern_engine::base::platform::{Capabilities, SignatureCheck};
use postern_engine::{Denial, Permit};
use proxy_wasm::hostcalls;
use proxy_wasm::types::MapType;

use super::{Host, edit_headers, headers, property, status};

/// Protobuf's wire type of strings and bytes.
const LENGTH_DELIMITED: u8 = 2;

pub struct Envoy;

impl Host for Envoy {
    fn capabilities(&self) -> Capabilities {
        Capabilities::ALL
    }

    fn has_shared_memory(&self) -> bool {
        true
    }

    fn refuses_configurations(&self) -> bool {
        true
    }

    fn holds_answers(&self) -> bool {
        true
    }

    fn holds_headers(&self, config: &Config) -> bool {
        config.hold_headers
    }

    fn read_request(&self, _: usize, ends: bool, config: &Config) -> (Request, Result<(), Denial>) {
        let headers = headers(MapType::HttpRequestHeaders);
        // A client's `x-forwarded-proto` sets `:scheme` and `request.scheme`, so ask the connection itself.
        let is_tls = || property(&["connection", "tls_version"]).is_some_and(|version| !version.is_empty());
        let request = Request {
            method: headers.text(":method").unwrap_or_default().to_owned(),
            target: headers.first(":path").unwrap_or_default().to_vec(),
            tls: config.force_https && is_tls(),
            has_body: !ends,
            headers,
        };
        (request, Ok(()))
    }

    fn edit_request(&self, edit: &Edit) {
        edit_headers(MapType::HttpRequestHeaders, edit);
    }

    fn routed_cluster(&self) -> Option<Vec<u8>> {
        property(&["xds", "cluster_name"])
    }

    fn publish_verdict(&self, verdict: &Result<Permit, Denial>) {
        let publish = |name, value: &str| _ = hostcalls::set_property(vec![name], Some(value.as_bytes()));
        let rule = match verdict {
            Ok(permit) => {
                publish("postern.verdict", "allow");
                &permit.rule
            }
            Err(denial) => {
                publish("postern.verdict", "deny");
                publish("postern.reason", denial.reason.label());
                &denial.rule
            }
        };
        rule.iter().for_each(|rule| publish("postern.rule", &rule.to_string()));
    }

    fn answer_headers(&self, _: usize) -> Option<Headers> {
        Some(headers(MapType::HttpResponseHeaders))
    }

    fn answer_is_proxy_error(&self) -> bool {
        status(MapType::HttpResponseHeaders).is_some_and(|status| status >= 400)
            && property(&["response", "code_details"]).is_some_and(|origin| origin != b"via_upstream")
    }

    fn cut_off_answer(&self) {
        _ = hostcalls::reset_http_response();
    }

    fn upstream(&self, url: &Url, config: &Config) -> String {
        config.cluster(url)
    }

    fn explain_refused_call(&self, upstream: &str) -> String {
        format!("Envoy has no cluster `{upstream}`; add it, or name another under `clusters`")
    }

    /// An Envoy without the function says `NotFound`, and the engine then verifies by itself.
    fn verify_signature(&self, check: &SignatureCheck<'_>) -> Option<bool> {
        let arguments = protobuf(&[check.hash.as_bytes(), check.public_key, check.signature, check.message]);
        let result = hostcalls::call_foreign_function("verify_signature", Some(&arguments)).ok()?;
        // Field 1, `result`, is written first, and only when it is true.
        Some(result.is_some_and(|result| result.starts_with(&[1 << 3, 1])))
    }

    fn sign_rs256(&self, private_key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
        let result =
            hostcalls::call_foreign_function("sign", Some(&protobuf(&[b"sha256", private_key, message]))).ok()??;
        // After a true `result` comes field 2, the signature, whose length takes two bytes.
        result.strip_prefix(&[1 << 3, 1, 2 << 3 | LENGTH_DELIMITED])?.get(2..).map(<[u8]>::to_vec)
    }
}

/// A protobuf message whose fields, numbered from 1, are all strings or bytes.
fn protobuf(fields: &[&[u8]]) -> Vec<u8> {
    let mut message = Vec::with_capacity(fields.iter().map(|field| field.len() + 6).sum());
    for (number, field) in (1..).zip(fields) {
        message.push(number << 3 | LENGTH_DELIMITED);
        let mut length = field.len();
        while length >= 0x80 {
            message.push(length as u8 | 0x80);
            length >>= 7;
        }
        message.push(length as u8);
        message.extend_from_slice(field);
    }
    message
}
