//! What differs between the proxies. They share an ABI, and little else.

mod envoy;
mod kong;
mod zone;

use postern_engine::authorizer::config::{Config, HostName};
use postern_engine::base::http::{Edit, Headers, Request, Response, Url};
use postern_engine::base::platform::{Capabilities, SignatureCheck};
use postern_engine::{Denial, Rule};
use proxy_wasm::hostcalls;
use proxy_wasm::types::{BufferType, MapType};

/// Whose callback is running.
#[derive(Clone, Copy, Eq, PartialEq)]
pub enum Callback {
    Root,
    Request,
}

pub trait Host {
    fn capabilities(&self) -> Capabilities;

    /// Whether shared memory is sure to exist.
    fn has_shared_memory(&self) -> bool;

    /// Whether shared memory does exist, or `None` where that cannot be told yet.
    fn find_shared_memory(&self, _callback: Callback) -> Option<bool> {
        Some(true)
    }

    /// Whether the proxy serves nothing unguarded after `on_configure` has failed.
    fn refuses_configurations(&self) -> bool;

    /// The proxy's name for the metric `postern.<name>`.
    fn metric_name(&self, name: &str) -> String {
        format!("postern.{name}")
    }

    /// Whether a gauge can be added to, and not only set.
    fn adjusts_gauges(&self) -> bool {
        true
    }

    /// Whether a response can be paused in its body.
    fn holds_responses(&self) -> bool;

    /// Whether the body keeps coming while headers are paused.
    fn holds_headers(&self, config: &Config) -> bool;

    /// Makes a request fail rather than go on if the filter never gets to decide it. Returns what undoes that.
    fn bar_request(&self) -> Option<Vec<u8>> {
        None
    }

    fn unbar_request(&self, _undo: &[u8]) {}

    /// With the request comes whether its headers could not be read.
    fn read_request(&self, header_count: usize, ends: bool, config: &Config) -> (Request, bool);

    fn edit_request(&self, edit: &Edit);

    /// Whether the request's route is known to name `cluster`.
    fn routes_to(&self, _cluster: &str) -> bool {
        false
    }

    /// A count that grows by each byte which the client sends after the request's head.
    fn received_bytes(&self) -> Option<u64> {
        None
    }

    /// Offers a verdict to the proxy's access log.
    fn publish_verdict(&self, _verdict: &Result<Option<Rule>, Denial>) {}

    /// `None` where they cannot be listed.
    fn response_headers(&self, header_count: usize) -> Option<Headers>;

    /// Whether the response now passing is an error of the proxy's own, and so shows nothing of the service.
    fn response_is_proxy_error(&self) -> bool;

    /// Ends the stream, so that the client sees an error where that can be done.
    fn abort(&self);

    /// Whether a request can go on as usual after a call that failed, or whose response had no body.
    fn recovers_from_empty_responses(&self) -> bool {
        true
    }

    /// What names the server of `url` in a call.
    fn upstream(&self, url: &Url, config: &Config) -> String;

    /// Why a call to `upstream` may have been refused.
    fn explain_refused_call(&self, upstream: &str) -> String;

    fn verify_signature(&self, _check: &SignatureCheck<'_>) -> Option<bool> {
        None
    }

    fn sign_rs256(&self, _private_key: &[u8], _message: &[u8]) -> Option<Vec<u8>> {
        None
    }
}

pub fn detect() -> HostName {
    // Few properties can be asked of both: some crash Kong's worker. Envoy's `root_id` may be set to Kong's.
    let is_kong = property(&["plugin_root_id"]).as_deref() == Some(b"0")
        && property(&["xds", "node", "user_agent_name"]).is_none();
    if is_kong { HostName::Kong } else { HostName::Envoy }
}

pub fn named(name: HostName) -> &'static dyn Host {
    match name {
        HostName::Envoy => &envoy::Envoy,
        HostName::Kong => &kong::Kong,
    }
}

/// As bytes: the SDK's `String` getters abort on a value that is not UTF-8.
pub fn headers(map: MapType) -> Headers {
    Headers::new(hostcalls::get_map_bytes(map).unwrap_or_default())
}

pub fn header(map: MapType, name: &str) -> Option<Vec<u8>> {
    hostcalls::get_map_value_bytes(map, name).ok().flatten()
}

pub fn status(map: MapType) -> Option<u16> {
    str::from_utf8(&header(map, ":status")?).ok()?.parse().ok()
}

pub fn edit_headers(map: MapType, edit: &Edit) {
    _ = match edit {
        Edit::Set(name, value) => hostcalls::set_map_value(map, name, Some(value)),
        Edit::Remove(name) => hostcalls::remove_map_value(map, name),
        Edit::Target(target) => hostcalls::set_map_value_bytes(map, ":path", Some(target)),
    };
}

/// `None` unless all `size` bytes can be had: Kong gives nothing of a body that it has put in a file.
pub fn read_buffer(buffer: BufferType, size: usize) -> Option<Vec<u8>> {
    match size {
        0 => Some(Vec::new()),
        _ => hostcalls::get_buffer(buffer, 0, size).ok().flatten().filter(|bytes| bytes.len() == size),
    }
}

/// Kong cuts the new bytes to the size named, and hangs the client if nothing is written over nothing.
pub fn replace_buffer(buffer: BufferType, old_size: usize, bytes: &[u8]) {
    let size = old_size.max(bytes.len());
    if size > 0 {
        _ = hostcalls::set_buffer(buffer, 0, size, bytes);
    }
}

/// Only before the response has begun: Kong cannot reply in place of a response.
pub fn send_reply(reply: &Response) {
    _ = hostcalls::send_http_response(reply.status.into(), text_pairs(&reply.headers).collect(), Some(&reply.body));
}

pub fn text_pairs(headers: &Headers) -> impl Iterator<Item = (&str, &str)> {
    headers.iter().filter_map(|(name, value)| Some((name, str::from_utf8(value).ok()?)))
}

fn property(path: &[&str]) -> Option<Vec<u8>> {
    hostcalls::get_property(path.to_vec()).ok().flatten()
}
