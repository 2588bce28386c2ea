//! Tokens among the subprotocols that a WebSocket upgrade offers.

use crate::base::Request;

/// Browsers cannot set `Authorization` on an upgrade, so they offer the subprotocols `bearer, <token>` or
/// `bearer.<token>`.
#[derive(Default)]
pub struct Offer<'a> {
    pub tokens: Vec<&'a [u8]>,
    /// The entry `bearer`, as the client spelt it.
    pub marker: Option<&'a [u8]>,
    pub others: Vec<&'a [u8]>,
}

impl<'a> Offer<'a> {
    pub const HEADER: &'static str = "sec-websocket-protocol";

    pub fn of(request: &'a Request) -> Self {
        let mut offer = Self::default();
        let mut entries = request.headers.entries(Self::HEADER).filter(|_| request.is_upgrade()).peekable();
        while let Some(entry) = entries.next() {
            match entry.split_at_checked("bearer.".len()) {
                Some((prefix, token)) if prefix.eq_ignore_ascii_case(b"bearer.") => offer.tokens.push(token),
                _ if entry.eq_ignore_ascii_case(b"bearer") && entries.peek().is_some() => {
                    offer.marker = Some(entry);
                    offer.tokens.extend(entries.next());
                }
                _ => offer.others.push(entry),
            }
        }
        offer
    }
}
