//! For a host that makes no call while a response passes: the filter asks the service itself, and then replies.

use std::rc::Rc;

use crate::authz::{Obligation, Permit, RequestContext, ResponseFilter, UpstreamResponse, Verdict, unfilterable};
use crate::base::{Call, CallError, Denial, HostRequest, HostResponse, Reason, Response, Url};

/// The request itself may be much more work for the service than a look-up.
const CALLS_WORTH_OF_TIME: f64 = 10.0;

/// The filter gets the response in chunks, as it would from a proxy.
const CHUNK_BYTES: usize = 256 << 10;

/// The request's verdict. In audit mode nothing is fetched, since the request goes on to the service in any case.
pub(super) async fn verdict(cx: Rc<RequestContext>) -> Verdict {
    let permit = cx.verdict().await?;
    let Permit { rule, obligation: Obligation::Filter(filter) } = permit else { return Ok(permit) };
    let is_needed = cx.enforces() && !cx.env.platform.capabilities().calls_during_responses;
    let obligation = match is_needed.then(|| filter.policy.service_url()).flatten() {
        Some(url) => Obligation::Reply(Box::pin(fetch(&cx, url, filter)).await?),
        None => Obligation::Filter(filter),
    };
    Ok(Permit { rule, obligation })
}

async fn fetch(cx: &Rc<RequestContext>, url: Url, filter: Box<dyn ResponseFilter>) -> Result<Response, Denial> {
    let (request, limits) = (cx.edited_request(), &cx.env.limits);
    let call = Call {
        method: if request.method == "POST" { "POST" } else { "GET" },
        url,
        headers: request.headers,
        body: cx.kept_body().unwrap_or_default(),
        timeout_seconds: CALLS_WORTH_OF_TIME * limits.call_seconds.0,
        max_bytes: limits.policy_bytes,
    };
    let Response { status, headers, body } = cx.io.call(call).await.map_err(|error| match error {
        CallError::TooLarge(_) => unfilterable(error),
        _ => Reason::BrokerUnavailable.because("the broker could not be asked").hint(error.to_string()),
    })?;
    let (mut headers, mut chunks) = (headers.end_to_end(), body.chunks(CHUNK_BYTES));
    let (response, task) = UpstreamResponse::start(cx, filter, status, headers.clone());
    let mut next_chunk = || HostResponse::Chunk(chunks.next().map(<[u8]>::to_vec));
    cx.io.intercept(task, |request| matches!(request, HostRequest::Chunk).then(&mut next_chunk)).await?;
    response.edits.take().iter().for_each(|edit| headers.apply(edit));
    let mut body = response.take_sent();
    chunks.for_each(|unread| body.extend_from_slice(unread));
    Ok(Response { status, headers, body })
}
