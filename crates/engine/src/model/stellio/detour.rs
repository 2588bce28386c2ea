//! For a host that makes no call while an answer passes: the filter asks the broker itself, and then replies.

use super::broker::{Broker, unavailable};
use crate::answer::unfilterable;
use crate::http::Response;
use crate::job::{Call, CallFault};
use crate::model::Case;
use crate::ngsi::ROOT;
use crate::text::path_segment;
use crate::{Denial, Inquiry};

/// The request itself may be much more work for the broker than a look-up.
const CALLS_WORTH_OF_TIME: f64 = 10.0;

/// Never in audit mode, where the request goes on to the service whatever the filter has done.
pub(super) fn is_needed(inquiry: &Inquiry) -> bool {
    inquiry.enforces() && !inquiry.gate.platform.abilities().calls_during_answers
}

/// Sends an allowed query, with its edits, to `broker_url`.
pub(super) async fn ask_broker(case: Case<'_>, body: Vec<u8>) -> Result<Response, Denial> {
    let (inquiry, config) = (case.inquiry, &case.inquiry.gate.config);
    let (request, segments) = (inquiry.edited_request(), case.path.segments());
    let path: Vec<_> = segments.iter().skip(ROOT.len()).map(|segment| path_segment(segment)).collect();
    let target = format!("{}{}", path.join("/"), request.query_for_call());
    let call = Call {
        method: if request.method == "POST" { "POST" } else { "GET" },
        url: Broker::url(config, &target)?,
        headers: request.headers,
        body,
        timeout_seconds: CALLS_WORTH_OF_TIME * config.limits.call_seconds.0,
        most_bytes: config.limits.policy_bytes,
    };
    match inquiry.port.call(call).await {
        Ok(response) => Ok(Response { headers: response.headers.end_to_end(), ..response }),
        Err(fault @ CallFault::TooLarge(_)) => Err(unfilterable(fault)),
        Err(fault) => Err(unavailable(fault.to_string())),
    }
}
