//! Envoy.

use postern_engine::authorizer::config::Config;
use postern_engine::base::http::{Edit, Headers, Request, Url};
use postern_engine::base::platform::{Capabilities, SignatureCheck};
use postern_engine::{Denial, Rule};
use prost::Message;
use proxy_wasm::hostcalls;
use proxy_wasm::types::MapType;

use super::{Host, edit_headers, headers, property, status};

pub struct Envoy;

impl Host for Envoy {
    fn capabilities(&self) -> Capabilities {
        Capabilities { writes_to_idle_sockets: false, ..Capabilities::ALL }
    }

    fn has_shared_memory(&self) -> bool {
        true
    }

    fn refuses_configurations(&self) -> bool {
        true
    }

    fn holds_responses(&self) -> bool {
        true
    }

    fn holds_headers(&self, config: &Config) -> bool {
        config.hold_headers
    }

    fn read_request(&self, _: usize, ends: bool, config: &Config) -> (Request, bool) {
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
        (request, false)
    }

    fn edit_request(&self, edit: &Edit) {
        edit_headers(MapType::HttpRequestHeaders, edit);
    }

    fn routes_to(&self, cluster: &str) -> bool {
        property(&["xds", "cluster_name"]).is_some_and(|routed| !routed.is_empty() && routed == cluster.as_bytes())
    }

    fn received_bytes(&self) -> Option<u64> {
        Some(u64::from_le_bytes(property(&["request", "total_size"])?.try_into().ok()?))
    }

    fn publish_verdict(&self, verdict: &Result<Option<Rule>, Denial>) {
        let publish = |name, value: &str| _ = hostcalls::set_property(vec![name], Some(value.as_bytes()));
        let rule = match verdict {
            Ok(rule) => {
                publish("postern.verdict", "allow");
                rule
            }
            Err(denial) => {
                publish("postern.verdict", "deny");
                publish("postern.reason", denial.reason.label());
                &denial.rule
            }
        };
        rule.iter().for_each(|rule| publish("postern.rule", &rule.to_string()));
    }

    fn response_headers(&self, _: usize) -> Option<Headers> {
        Some(headers(MapType::HttpResponseHeaders))
    }

    fn response_is_proxy_error(&self) -> bool {
        status(MapType::HttpResponseHeaders).is_some_and(|status| status >= 400)
            && property(&["response", "code_details"]).is_some_and(|origin| origin != b"via_upstream")
    }

    fn abort(&self) {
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
        let arguments = VerifySignatureArguments {
            hash_function: check.hash.into(),
            public_key: check.public_key.into(),
            signature: check.signature.into(),
            text: check.message.into(),
        };
        call("verify_signature", &arguments).map(|outcome| outcome.result)
    }

    fn sign_rs256(&self, private_key: &[u8], message: &[u8]) -> Option<Vec<u8>> {
        let arguments =
            SignArguments { hash_function: "sha256".into(), private_key: private_key.into(), text: message.into() };
        call("sign", &arguments).filter(|outcome| outcome.result).map(|outcome| outcome.detail)
    }
}

fn call(function: &str, arguments: &impl Message) -> Option<Outcome> {
    let result = hostcalls::call_foreign_function(function, Some(&arguments.encode_to_vec())).ok()?;
    Outcome::decode(result.unwrap_or_default().as_slice()).ok()
}

#[derive(Message)]
#[prost(skip_debug)]
struct VerifySignatureArguments {
    #[prost(string, tag = "1")]
    hash_function: String,
    #[prost(bytes = "vec", tag = "2")]
    public_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    signature: Vec<u8>,
    #[prost(bytes = "vec", tag = "4")]
    text: Vec<u8>,
}

#[derive(Message)]
#[prost(skip_debug)]
struct SignArguments {
    #[prost(string, tag = "1")]
    hash_function: String,
    #[prost(bytes = "vec", tag = "2")]
    private_key: Vec<u8>,
    #[prost(bytes = "vec", tag = "3")]
    text: Vec<u8>,
}

/// The result of either function.
#[derive(Message)]
#[prost(skip_debug)]
struct Outcome {
    #[prost(bool, tag = "1")]
    result: bool,
    /// The signature from `sign`, and the error from `verify_signature`.
    #[prost(bytes = "vec", tag = "2")]
    detail: Vec<u8>,
}
