//! The look-ups that only this model makes, besides those that it shares.

use crate::base::{CallError, Denial, Response, path_segment};
pub(super) use crate::models::ngsi::broker::*;
use crate::sync::expect_ok;

impl Broker<'_> {
    pub async fn has_history(&self, id: &str) -> Result<bool, Denial> {
        let url = self.url(&format!("temporal/entities/{}?lastN=1", path_segment(id)))?;
        match self.get(&url, None).await {
            Ok(Response { status: 404, .. }) => Ok(false),
            Ok(Response { status: 206, .. }) | Err(CallError::TooLarge(_)) => Ok(true),
            response => expect_ok(&url, response).map(|_| true).map_err(unavailable),
        }
    }
}
