//! Reads one permission, or a filtered list of them.

use super::selection::{Selection, scope_matches};
use super::{Session, bad_request, paging, showing};
use crate::Denial;
use crate::base::http::Response;
use crate::models::stellio::permission::{Action, Permission};

const FILTERS: [&str; 6] = ["targetId", "targetType", "targetScopeQ", "assignee", "assigner", "action"];

impl Session<'_> {
    pub(super) fn retrieve(&self, id: &str) -> Result<Response, Denial> {
        self.check_parameters(&[&showing::PARAMETERS])?;
        let (permission, _) = self.find(id)?;
        if !self.is_assigned(permission) {
            self.check_administered(permission)?;
        }
        self.answer(self.show(&[permission])?.pop().unwrap_or_default())
    }

    pub(super) fn list_assigned(&self) -> Result<Response, Denial> {
        let (mut permissions, page) = (self.filtered()?, self.page()?);
        permissions.retain(|permission| self.is_assigned(permission));
        self.answer_page(&page, self.show(page.of(&permissions))?, permissions.len())
    }

    pub(super) fn list_administered(&self) -> Result<Response, Denial> {
        let (candidates, page) = (self.filtered()?, self.page()?);
        let (mut rest, mut administered) = (candidates.as_slice(), Vec::new());
        // Judging one may take a look-up, so only as many are judged as the page needs, in growing portions.
        let mut portion = page.needed();
        while !rest.is_empty() && administered.len() < page.needed() {
            let judged = rest.split_off(..portion.min(rest.len())).unwrap_or_default();
            let verdicts = self.administered(judged)?;
            administered
                .extend(judged.iter().zip(verdicts).filter(|(_, is_it)| *is_it).map(|(permission, _)| *permission));
            portion = portion.saturating_mul(4);
        }
        self.answer_page(&page, self.show(page.of(&administered))?, administered.len())
    }

    fn is_assigned(&self, permission: &Permission) -> bool {
        self.principal.is(&permission.assignee)
    }

    /// The file's, and then the stored ones from the oldest on.
    fn filtered(&self) -> Result<Vec<&Permission>, Denial> {
        self.check_parameters(&[&FILTERS, &showing::PARAMETERS, &paging::PARAMETERS])?;
        let (query, links) = (&self.query, self.links()?);
        let expand = |name: &str| self.policy.contexts.expand(name, &links);
        let types =
            query.first("targetType").map(|text| Selection::parse(text, &expand)).transpose().map_err(bad_request)?;
        // A `+` that was not percent-encoded has become a space.
        let scopes =
            query.first("targetScopeQ").map(|text| Selection::parse(&text.replace(' ', "+"), &|term| Ok(term.into())));
        let scopes = scopes.transpose().map_err(bad_request)?;
        let action = query.first("action").map(|name| serde_json::from_value::<Action>(name.into())).transpose();
        let action = action.map_err(|_| bad_request("`action` must be `read`, `write`, `admin` or `own`"))?;
        let (ids, assignee, assigner) = (query.list("targetId"), query.first("assignee"), query.first("assigner"));
        let passes = |permission: &&Permission| {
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
        };
        let mut stored: Vec<_> = self.stored().filter(passes).collect();
        stored.sort_unstable_by_key(|permission| (&permission.created_at, &permission.id));
        Ok(self.principal.tenant.permissions.iter().filter(passes).chain(stored).collect())
    }
}
