//! Checks on a request's head that hold under every model.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::config::Config;
use crate::http::{CleanPath, Headers, Request, Slashes, same_header};
use crate::text::Quoted;
use crate::{Denial, Reason};

pub(super) const SUBJECT_HEADER: &str = "x-postern-subject";

const RESERVED_PREFIX: &str = "x-postern-";

const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// Whether a service could take this lower-case name for one that only the filter may set.
pub fn is_reserved_header(name: &str) -> bool {
    name.get(..RESERVED_PREFIX.len()).is_some_and(|start| same_header(start, RESERVED_PREFIX))
}

/// `%` is encoded too, and so is a space that HTTP would trim: two subjects must never look alike.
pub(super) fn subject_header_value(subject: &str) -> String {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let encoded = Cow::from(utf8_percent_encode(subject, ENCODED)).into_owned();
    if encoded.starts_with(' ') || encoded.ends_with(' ') { encoded.replace(' ', "%20") } else { encoded }
}

pub(super) fn check_head(request: &Request, config: &Config) -> Result<(), Denial> {
    if config.force_https && !is_secure(request, config) {
        return Err(Reason::PlainHttp.because("this service is available only over HTTPS"));
    }
    let overrides = |name: &&str| METHOD_OVERRIDES.iter().any(|known| same_header(name, known));
    match request.headers.iter().map(|(name, _)| name).find(overrides) {
        Some(name) => {
            Err(Reason::AmbiguousHeader.because(format!("the header {} would change the method", Quoted(name))))
        }
        None => Ok(()),
    }
}

pub(super) fn clean_path(request: &Request, config: &Config, slashes: Slashes) -> Result<CleanPath, Denial> {
    let path = CleanPath::parse(request.raw_path(), slashes)
        .map_err(|fault| Reason::AmbiguousPath.because(fault.to_string()))?;
    path.strip_prefix(&config.strip_prefix.0).ok_or_else(|| {
        let hint = format!("`strip_prefix` is {}", config.strip_prefix.0);
        Reason::OutsidePrefix.because("the path is outside the guarded API").hint(hint)
    })
}

/// A body is checked as UTF-8, so the service must not be told to read it as anything else.
pub(super) fn check_body_coding(headers: &Headers) -> Result<(), Denial> {
    let parameters = headers.all("content-type").flat_map(|value| value.split(|byte| b";,".contains(byte)));
    let mut charsets = parameters.filter_map(|parameter| {
        let parameter = String::from_utf8_lossy(parameter).to_ascii_lowercase().replace([' ', '\t', '"'], "");
        parameter.strip_prefix("charset=").map(str::to_owned)
    });
    let is_ascii_alike =
        |charset: String| match charset.strip_prefix("iso-8859-").or(charset.strip_prefix("windows-125")) {
            Some(number) => number.parse::<u8>().is_ok(),
            None => matches!(&*charset, "utf-8" | "utf8" | "ascii" | "us-ascii" | "latin1"),
        };
    if headers.has_content_coding() || !charsets.all(is_ascii_alike) {
        return Err(Reason::UnreadableBody.because("the body must be checked, so it must be uncompressed UTF-8"));
    }
    Ok(())
}

fn is_secure(request: &Request, config: &Config) -> bool {
    let mut schemes = request.headers.entries("x-forwarded-proto").peekable();
    if config.trust_forwarded_proto && schemes.peek().is_some() {
        return schemes.all(|scheme| scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss"));
    }
    request.tls
}
