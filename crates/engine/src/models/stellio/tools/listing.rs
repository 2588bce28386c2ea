//! Reads one permission, or a filtered list of them.

use super::selection::{Selection, scope_matches};
use super::{Handler, bad_request, paging, render};
use crate::base::{Denial, Response};
use crate::models::stellio::permission::{Action, Permission};

const FILTERS: [&str; 6] = ["targetId", "targetType", "targetScopeQ", "assignee", "assigner", "action"];

impl Handler<'_> {
    pub(super) async fn retrieve(&self, id: &str) -> Result<Response, Denial> {
        self.check_parameters(&[&render::PARAMETERS])?;
        let permission = self.find(id)?;
        if !self.principal.is(&permission.assignee) {
            self.look_up_targets([&permission.target]).await?;
            self.check_administered(&permission)?;
        }
        self.respond(self.render(&[permission]).await?.pop().unwrap_or_default())
    }

    /// Lists the permissions that are `assigned` to the caller, or else those that the caller administers.
    pub(super) async fn list(&self, assigned: bool) -> Result<Response, Denial> {
        let (filter, page) = (self.filter()?, self.page()?);
        let passes = |it: &Permission| filter(it) && (!assigned || self.principal.is(&it.assignee));
        let mut stored = self.stored(passes);
        stored.sort_unstable_by(|a, b| (&a.created_at, &a.id).cmp(&(&b.created_at, &b.id)));
        let in_file = self.principal.tenant.permissions.iter().filter(|it| passes(it));
        let candidates: Vec<_> = in_file.cloned().chain(stored).collect();
        let (mut results, mut rest, mut batch_size) = (Vec::new(), candidates.as_slice(), page.needed());
        // Judging one may take a look-up, so this stops at the batch that fills the page.
        while !rest.is_empty() && results.len() < page.needed() {
            let batch = rest.split_off(..batch_size.min(rest.len())).unwrap_or_default();
            self.found.take();
            self.look_up_targets(batch.iter().map(|it| &it.target).filter(|_| !assigned)).await?;
            self.with_rights(|rights| {
                results.extend(batch.iter().filter(|it| assigned || self.administers(rights, it)).cloned());
            });
            batch_size = batch_size.saturating_mul(4);
        }
        self.respond_with_page(&page, self.render(page.of(&results)).await?, results.len())
    }

    fn filter(&self) -> Result<impl Fn(&Permission) -> bool, Denial> {
        self.check_parameters(&[&FILTERS, &render::PARAMETERS, &paging::PARAMETERS])?;
        let (query, links) = (&self.query, self.links()?);
        let expand = |name: &str| self.policy.contexts.expand(name, &links).map_err(|it| bad_request(it.to_string()));
        let types = query.first("targetType").map(|text| Selection::parse(text, &expand)).transpose()?;
        // A `+` that was not percent-encoded has become a space.
        let restore = |scope: &str| Ok(scope.replace(' ', "+"));
        let scopes = query.first("targetScopeQ").map(|text| Selection::parse(text, &restore)).transpose()?;
        let action = query.first("action").map(|name| serde_json::from_value::<Action>(name.into())).transpose();
        let action = action.map_err(|_| bad_request("`action` must be `read`, `write`, `admin` or `own`"))?;
        let (ids, assignee, assigner) = (query.list("targetId"), query.first("assignee"), query.first("assigner"));
        Ok(move |permission: &Permission| {
            let class = permission.target.class();
            let selects = |selection: &Option<Selection>, names: Option<&Vec<String>>, fits: fn(&str, &str) -> bool| {
                let has = |term: &str| names.into_iter().flatten().any(|name| fits(term, name));
                selection.as_ref().is_none_or(|selection| selection.holds(&has))
            };
            ids.as_ref().is_none_or(|ids| permission.target.id().is_some_and(|id| ids.contains(&id)))
                && selects(&types, class.and_then(|class| class.types.as_ref()), str::eq)
                && selects(&scopes, class.and_then(|class| class.scopes.as_ref()), scope_matches)
                && assignee.is_none_or(|assignee| assignee == permission.assignee)
                && (assigner.is_none() || assigner == permission.assigner.as_deref())
                && action.is_none_or(|action| permission.action >= action)
        })
    }
}
