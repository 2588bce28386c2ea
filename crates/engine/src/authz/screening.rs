//! Checks on a request's head that hold under every model.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::authz::Environment;

use crate::base::{CleanPath, Denial, Quoted, Reason, Request, is_method_override, same_header};

pub(super) const SUBJECT_HEADER: &str = "x-postern-subject";
pub(super) const ISSUER_HEADER: &str = "x-postern-issuer";

const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// IIS, and frameworks that were made to run behind it, route by these in place of the path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Load balancers add these to honest requests, so they are removed and not refused.
pub(super) fn is_path_override(name: &str) -> bool {
    PATH_OVERRIDES.iter().any(|known| same_header(name, known))
}

/// `%` is encoded too, and so is a space that HTTP would trim: two subjects must never look alike.
pub(super) fn identity_header_value(subject: &str) -> String {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let encoded = Cow::from(utf8_percent_encode(subject, ENCODED)).into_owned();
    if encoded.starts_with(' ') || encoded.ends_with(' ') { encoded.replace(' ', "%20") } else { encoded }
}

pub(super) fn check_head(request: &Request, env: &Environment) -> Result<(), Denial> {
    if env.force_https && !is_secure(request, env) {
        return Err(Reason::PlainHttp.because("this service is available only over HTTPS"));
    }
    let overrides = |name: &&str| METHOD_OVERRIDES.iter().any(|known| same_header(name, known));
    if let Some(name) = request.headers.iter().map(|(name, _)| name).find(overrides) {
        return Err(Reason::AmbiguousHeader.because(format!("the header {} would change the method", Quoted(name))));
    }
    match request.lenient_parameter_names().find(|name| is_method_override(name)) {
        Some(name) => {
            Err(Reason::BadRequest.because(format!("the parameter {} would change the method", Quoted(&name))))
        }
        None => Ok(()),
    }
}

pub(super) fn clean_path(request: &Request, env: &Environment) -> Result<CleanPath, Denial> {
    let path = CleanPath::parse(request.raw_path(), env.model_info.slashes)
        .map_err(|error| Reason::AmbiguousPath.because(error.to_string()))?;
    path.strip_prefix(&env.strip_prefix).ok_or_else(|| {
        let hint = format!("`strip_prefix` is {}", env.strip_prefix);
        Reason::OutsidePrefix.because("the path is outside the guarded API").hint(hint)
    })
}

fn is_secure(request: &Request, env: &Environment) -> bool {
    let mut schemes = request.headers.entries("x-forwarded-proto").peekable();
    if env.trust_forwarded_proto && schemes.peek().is_some() {
        return schemes.all(|scheme| scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss"));
    }
    request.tls
}
