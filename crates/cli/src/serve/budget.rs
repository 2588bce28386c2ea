//! Bounds the memory that the bodies of management requests and their responses take together.

use std::sync::Arc;

use axum::body::{Body, Bytes};
use http_body_util::BodyExt;
use postern_engine::{Denial, Reason};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::connections::CLIENT_TIMEOUT;

const SHARED_BYTES: usize = 128 << 20;

/// This much of each body is not counted, so that callers who hold large ones cannot keep usual ones out.
const UNCOUNTED_BYTES: usize = 64 << 10;

pub struct Budget(Arc<Semaphore>);

/// Bytes that count against a budget until this is dropped.
pub struct Buffer {
    bytes: Vec<u8>,
    permit: OwnedSemaphorePermit,
}

impl Budget {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(SHARED_BYTES)))
    }

    pub async fn read(&self, mut body: Body, max_bytes: usize) -> Result<Buffer, Denial> {
        let reading = async {
            let mut buffer = Buffer { bytes: Vec::new(), permit: self.reserve(0, 0)? };
            while let Some(frame) = body.frame().await {
                let frame = frame.map_err(|_| Reason::BadRequest.because("the body broke off"))?;
                buffer.bytes.extend_from_slice(frame.data_ref().map(|data| &**data).unwrap_or_default());
                if buffer.bytes.len() > max_bytes {
                    return Err(Reason::BodyTooLarge.because(format!("the body is over {max_bytes} bytes")));
                }
                buffer.permit.merge(self.reserve(buffer.bytes.len(), buffer.permit.num_permits())?);
            }
            Ok(buffer)
        };
        let too_slow = |_| Reason::BodyTimeout.because("the body did not come in time");
        timeout(CLIENT_TIMEOUT, reading).await.map_err(too_slow)?
    }

    /// A response's body, which counts until the client has taken it.
    pub fn hold(&self, bytes: Vec<u8>) -> Result<Bytes, Denial> {
        Ok(Bytes::from_owner(Buffer { permit: self.reserve(bytes.len(), 0)?, bytes }))
    }

    /// The room that a body of `length` bytes needs beyond what is `reserved` for it.
    fn reserve(&self, length: usize, reserved: usize) -> Result<OwnedSemaphorePermit, Denial> {
        let more = u32::try_from(length.saturating_sub(UNCOUNTED_BYTES + reserved)).unwrap_or(u32::MAX);
        let overloaded = |_| Reason::Overloaded.because("the server holds too many large bodies; try again");
        self.0.clone().try_acquire_many_owned(more).map_err(overloaded)
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn large_bodies_wait_for_room_and_small_ones_never_do() {
        let budget = Budget::new();
        let held = budget.hold(vec![0; SHARED_BYTES + UNCOUNTED_BYTES]).unwrap();
        let reason = async |bytes| budget.read(vec![0; bytes].into(), 1 << 20).await.err().map(|denial| denial.reason);
        assert_eq!(reason(UNCOUNTED_BYTES).await, None);
        assert_eq!(reason(UNCOUNTED_BYTES + 1).await, Some(Reason::Overloaded));
        drop(held);
        assert_eq!([reason(1 << 20).await, reason(2 << 20).await], [None, Some(Reason::BodyTooLarge)]);
    }
}
