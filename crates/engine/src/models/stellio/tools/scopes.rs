//! Finds the scopes that a creator is the first to name.

use std::collections::{BTreeMap, HashSet};

use crate::authz::AdminContext;
use crate::base::{Denial, Quoted, path_segment};
use crate::models::stellio::broker::{Broker, MAX_IDS, ids_in};
use crate::models::stellio::index::Index;
use crate::models::stellio::owners::NewEntity;
use crate::sync::IntentItem;

/// Each costs a call, for which the creator waits.
pub(super) const MAX_NEW: usize = 100;

/// A longer one would not fit into a look-up's URL.
const MAX_SCOPE_BYTES: usize = 2048;

/// For each scope, the ids of the new entities that have it.
pub(super) type Holders = BTreeMap<String, HashSet<String>>;

pub(super) fn named<'i>(items: impl Iterator<Item = &'i IntentItem>) -> Holders {
    let mut holders = Holders::new();
    for item in items {
        for scope in NewEntity::of(item).scopes.into_iter().filter(|scope| is_plain(scope)) {
            holders.entry(scope).or_default().insert(item.id.clone());
        }
    }
    holders
}

/// Keeps those that no permission names.
pub(super) fn keep_unnamed<'a>(scopes: &mut Holders, indexes: impl Iterator<Item = &'a Index>) {
    if !scopes.is_empty() {
        let named = indexes.flat_map(Index::classes).flat_map(|it| it.class.scopes.iter().flatten());
        named.for_each(|scope| _ = scopes.remove(scope));
    }
}

/// Those that no older entity has. Otherwise the first to name a scope on a broker with data would own all of it.
pub(super) async fn unused(scopes: Holders, broker: &Broker<'_>, cx: &AdminContext<'_>) -> Holders {
    let mut unused = Holders::new();
    for (scope, new) in scopes.into_iter().take(MAX_NEW) {
        match is_held_only_by(&scope, &new, broker).await {
            Ok(is_unused) => unused.extend(is_unused.then_some((scope, new))),
            Err(Denial { hint, message, .. }) => {
                cx.host.warn(&format!("the scope {} gets no owner: {}", Quoted(&scope), hint.unwrap_or(message)));
            }
        }
    }
    unused
}

async fn is_held_only_by(scope: &str, new: &HashSet<String>, broker: &Broker<'_>) -> Result<bool, Denial> {
    let mut seen = HashSet::new();
    for offset in (0..=new.len()).step_by(MAX_IDS) {
        // Without `pick`, Scorpio finds the query too wide.
        let path =
            format!("entities?scopeQ={}&local=true&pick=id&limit={MAX_IDS}&offset={offset}", path_segment(scope));
        let url = broker.url(&path)?;
        let page = ids_in(&url, broker.get(&url, None).await)?;
        // An id that comes twice means that the pages have shifted, and could have hidden an older entity.
        if !page.iter().all(|id| new.get(id).is_some_and(|id| seen.insert(id))) {
            return Ok(false);
        }
        if page.len() < MAX_IDS {
            return Ok(!seen.is_empty());
        }
    }
    Ok(false)
}

/// Whether `scopeQ` reads it as just this one scope.
fn is_plain(scope: &str) -> bool {
    let is_level = |level: &str| !level.is_empty() && level.chars().all(|it| it.is_alphanumeric() || "_-".contains(it));
    scope.len() <= MAX_SCOPE_BYTES && scope.strip_prefix('/').is_some_and(|levels| levels.split('/').all(is_level))
}
