//! Checks on a request's head that hold under every model.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::authz::Environment;
use crate::base::{Denial, Edit, Quoted, Reason, Request, is_method_override, same_header};
use crate::identity::Caller;

const METHOD_OVERRIDES: [&str; 3] = ["x-http-method-override", "x-http-method", "x-method-override"];

/// IIS, and frameworks that were made to run behind it, route by these in place of the path.
const PATH_OVERRIDES: [&str; 2] = ["x-original-url", "x-rewrite-url"];

/// Load balancers add these to honest requests, so they are removed and not refused.
pub(super) fn is_path_override(name: &str) -> bool {
    PATH_OVERRIDES.iter().any(|known| same_header(name, known))
}

/// The headers that tell the service who is calling.
pub(super) fn identity_headers(caller: &Caller) -> impl Iterator<Item = Edit> {
    let identity = [("x-postern-subject", caller.qualified_subject()), ("x-postern-issuer", caller.issuer())];
    identity.into_iter().filter_map(|(name, value)| Some(Edit::Set(name.into(), identity_header_value(value?))))
}

/// `%` is encoded too, and so is a space that HTTP would trim: two subjects must never look alike.
fn identity_header_value(subject: &str) -> String {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let encoded = Cow::from(utf8_percent_encode(subject, ENCODED)).into_owned();
    if encoded.starts_with(' ') || encoded.ends_with(' ') { encoded.replace(' ', "%20") } else { encoded }
}

pub(super) fn check_head(request: &Request, env: &Environment) -> Result<(), Denial> {
    if env.force_https && !is_secure(request, env) {
        return Err(Reason::PlainHttp.because("this service is available only over HTTPS"));
    }
    let overrides = |name: &&str| METHOD_OVERRIDES.iter().any(|known| same_header(name, known));
    if let Some(name) = request.headers.names().find(overrides) {
        return Err(Reason::AmbiguousHeader.because(format!("the header {} would change the method", Quoted(name))));
    }
    if let Some(name) = request.lenient_parameter_names().find(|name| is_method_override(name)) {
        return Err(Reason::BadRequest.because(format!("the parameter {} would change the method", Quoted(&name))));
    }
    Ok(())
}

fn is_secure(request: &Request, env: &Environment) -> bool {
    let mut schemes = request.headers.entries("x-forwarded-proto").peekable();
    if env.trust_forwarded_proto && schemes.peek().is_some() {
        return schemes.all(|scheme| scheme.eq_ignore_ascii_case(b"https") || scheme.eq_ignore_ascii_case(b"wss"));
    }
    request.tls
}
