//! Where the store's credential comes from, and which other calls carry it.

use super::Config;
use crate::base::Platform;

impl Config {
    /// Fills in `store.credential`, and adds it to the polls for a policy that the store's own server has.
    pub(crate) fn find_credential(&mut self, platform: &dyn Platform) -> Result<(), String> {
        let Some(store) = &mut self.store else { return Ok(()) };
        store.find_credential(platform)?;
        let has_own = self.policy.headers.keys().any(|name| name.eq_ignore_ascii_case("authorization"));
        if !has_own && self.policy.url.as_ref().is_some_and(|url| url.shares_origin(&store.url)) {
            self.policy.headers.insert("authorization".into(), store.authorization());
        }
        Ok(())
    }
}
