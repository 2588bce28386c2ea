//! Filters a response that is a list.

use crate::Authorizer;
use crate::stream::Tally;

/// Adds a filtered list to the metrics.
pub fn count_filtered(authorizer: &Authorizer, tally: Tally) {
    authorizer.platform.count("filtered.items", tally.removed);
    if tally.skipped > 0 {
        authorizer.platform.count("filtered.items_past_limit", tally.skipped);
    }
}
