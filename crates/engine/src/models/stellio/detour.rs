//! For a host that makes no call while an answer passes: the filter asks the broker itself, and then replies.

use super::broker::{Broker, unavailable};
use crate::authz::response::unfilterable;
use crate::base::http::Response;
use crate::base::task::{Call, CallError};
use crate::base::text::path_segment;
use crate::models::AuthzRequest;
use crate::models::ngsi::ROOT;
use crate::{Denial, RequestContext};

/// The request itself may be much more work for the broker than a look-up.
const CALLS_WORTH_OF_TIME: f64 = 10.0;

/// Never in audit mode, where the request goes on to the service whatever the filter has done.
pub(super) fn is_needed(cx: &RequestContext) -> bool {
    cx.enforces() && !cx.authorizer.platform.capabilities().calls_during_responses
}

/// Sends an allowed query, with its edits, to `broker_url`.
pub(super) async fn ask_broker(case: AuthzRequest<'_>, body: Vec<u8>) -> Result<Response, Denial> {
    let (cx, config) = (case.cx, &case.cx.authorizer.config);
    let (request, segments) = (cx.edited_request(), case.path.segments());
    let path: Vec<_> = segments.iter().skip(ROOT.len()).map(|segment| path_segment(segment)).collect();
    let target = format!("{}{}", path.join("/"), request.query_for_call());
    let call = Call {
        method: if request.method == "POST" { "POST" } else { "GET" },
        url: Broker::url(config, &target)?,
        headers: request.headers,
        body,
        timeout_seconds: CALLS_WORTH_OF_TIME * config.limits.call_seconds.0,
        max_bytes: config.limits.policy_bytes,
    };
    match cx.io.call(call).await {
        Ok(response) => Ok(Response { headers: response.headers.end_to_end(), ..response }),
        Err(fault @ CallError::TooLarge(_)) => Err(unfilterable(fault)),
        Err(fault) => Err(unavailable(fault.to_string())),
    }
}
