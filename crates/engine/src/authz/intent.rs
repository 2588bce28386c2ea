//! Has the server store an [`Intent`] before its request is forwarded, and tells it what the service responded.

use std::mem;

use crate::authz::{Obligation, RequestContext, ResponseFilter, UpstreamResponse};
use crate::base::{Denial, Pending};
use crate::sync::{Intent, IntentItem};

/// Reads what a service's response says of the items of an intent.
pub trait EffectReader {
    fn needs_body(&self, status: u16) -> bool;

    /// Sets each effect that the response tells of. The server looks the others up.
    fn read(&self, status: u16, body: &[u8], items: &mut [IntentItem]);
}

struct Observer<R> {
    intent: Intent,
    reader: R,
}

/// Call it last, once nothing else can refuse the request. Without a store, it does nothing.
pub async fn forward_with_intent(
    cx: &RequestContext,
    intent: Intent,
    reader: impl EffectReader + 'static,
) -> Result<Obligation, Denial> {
    let Some(store) = cx.env.store.as_ref().filter(|_| !intent.items.is_empty()) else {
        return Ok(Obligation::Forward);
    };
    cx.note(|| "the server stores this intent first, and refuses an id that is not free".into());
    if cx.is_dry_run() {
        return Ok(Obligation::Forward);
    }
    let intent = store.open_intent(intent, &cx.io).await?;
    Ok(if intent.items.is_empty() {
        Obligation::Forward
    } else {
        Obligation::Observe(Box::new(Observer { intent, reader }))
    })
}

impl<R: EffectReader + 'static> ResponseFilter for Observer<R> {
    fn run<'a>(self: Box<Self>, response: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            let (Self { mut intent, reader }, cx) = (*self, &*response.cx);
            let (mut body, mut last) = (Vec::new(), Vec::new());
            // The last chunk waits, so that the client cannot act on the response before the new rules hold.
            while reader.needs_body(response.status) && body.len() <= cx.env.limits.policy_bytes {
                let Some(chunk) = response.next_chunk().await else { break };
                body.extend_from_slice(&chunk);
                response.send(mem::replace(&mut last, chunk));
            }
            reader.read(response.status, &mem::take(&mut body), &mut intent.items);
            intent.items.retain(|item| item.effect.is_some());
            if let Some(store) = cx.env.store.as_ref().filter(|_| !intent.items.is_empty()) {
                store.close_intent(intent, &cx.io).await;
            }
            response.send(last);
            Ok(())
        })
    }
}
