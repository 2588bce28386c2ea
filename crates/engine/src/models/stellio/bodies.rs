//! Requests whose body names entities, or a query.

use std::collections::HashMap;

use serde_json::Value;

use super::change::{Change, Reading};
use super::check::{Check, Named};
use super::owners::{NewEntity, Recorder};
use super::permission::Action;
use super::rights::{RequiredRight, TenantPrincipal};
use super::{StellioPolicy, subject_of};
use crate::authz::{AuthzRequest, Permit, RequestContext, Verdict};
use crate::base::{Denial, Edit, Level, Reason, Rule};
use crate::models::ngsi::{self, Entity, Trust};

const ACCESS_POLICY: [&str; 2] =
    ["specificAccessPolicy", "https://ontology.eglobalmark.com/authorization#specificAccessPolicy"];

/// A batch may name this many entities, or one for each [`BYTES_PER_ENTITY`] of `limits.body_bytes` if that is more.
const MAX_BATCH: usize = 20_000;
const BYTES_PER_ENTITY: usize = 64;

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Written {
    Entity,
    Entities,
    Ids,
}

/// All that is kept of a body while the broker is asked.
#[derive(Default)]
struct Summary {
    /// Each id once, with all that the body could change of it.
    entities: Vec<(String, Option<Change>)>,
    creatable: Vec<NewEntity>,
}

struct Write<'a> {
    policy: &'a StellioPolicy,
    request: AuthzRequest<'a>,
    principal: &'a TenantPrincipal<'a>,
    written: Written,
    required: RequiredRight,
    records: bool,
}

pub(super) async fn decide_write(
    policy: &StellioPolicy,
    request: AuthzRequest<'_>,
    principal: &TenantPrincipal<'_>,
    written: Written,
    required: RequiredRight,
) -> Verdict {
    let env = &request.cx.env;
    let records = env.store.is_some() && !matches!(required, RequiredRight::May(_));
    if principal.is_admin && !records {
        return Ok(Permit::forward(None));
    }
    if records && written == Written::Entities {
        request.cx.edit(Edit::Set("accept-encoding".into(), "identity".into()));
    }
    let (rule, recorded) = match (Write { policy, request, principal, written, required, records }).check().await {
        // An admin's body is read only to learn of new entities, and never refused.
        Err(denial) if principal.is_admin => {
            let cause = denial.hint.unwrap_or(denial.message);
            env.platform.log(Level::Warn, &format!("postern: no owner is recorded for an admin's request: {cause}"));
            (None, None)
        }
        checked => checked?,
    };
    match recorded {
        Some(recorder) => Ok(Permit { rule, obligation: recorder.attach(request.cx) }),
        None => Ok(Permit::forward(rule)),
    }
}

/// Checks the body of a query by POST, and gives the request's contexts.
pub(super) async fn read_query(policy: &StellioPolicy, cx: &RequestContext) -> Result<ngsi::Contexts, Denial> {
    let (_, query, contexts) = read(policy, cx, true).await?;
    ngsi::check_query_body(&query)?;
    Ok(contexts)
}

impl Write<'_> {
    async fn check(&self) -> Result<(Option<Rule>, Option<Recorder>), Denial> {
        let Self { request, principal, required, records, .. } = *self;
        let Summary { entities, creatable: mut new } = self.read().await?;
        let named: Vec<_> = entities.iter().map(|(id, change)| Named { id, change: change.as_ref() }).collect();
        let is_upsert = matches!(required, RequiredRight::Upsert | RequiredRight::UpsertHistory);
        let check = Check { cx: request.cx, principal, required, asks_for_all: records && is_upsert };
        let allowed = check.run(&named).await?;
        // Whoever may only write an entity must not become its owner.
        new.retain(|entity| records && (!is_upsert || allowed.absent.contains(&entity.id)));
        let Some(caller) = request.caller.filter(|_| !new.is_empty()) else { return Ok((allowed.rule, None)) };
        let creator = subject_of(caller)?;
        request.cx.env.store.iter().try_for_each(|store| store.check_room(creator))?;
        let is_batch_upsert = is_upsert && self.written == Written::Entities;
        Ok((allowed.rule, Some(Recorder::of_creation(principal, creator, new, is_batch_upsert))))
    }

    async fn read(&self) -> Result<Summary, Denial> {
        let (cx, is_admin) = (self.request.cx, self.principal.is_admin);
        let (_, document, contexts) = read(self.policy, cx, self.written != Written::Ids && !is_admin).await?;
        let max_batch = MAX_BATCH.max(cx.env.limits.body_bytes / BYTES_PER_ENTITY);
        if document.as_array().is_some_and(|batch| batch.len() > max_batch) {
            return Err(Reason::BodyTooLarge.because(format!("a batch names at most {max_batch} entities")));
        }
        let items = document.as_array().map_or(std::slice::from_ref(&document), Vec::as_slice);
        let entities = match self.written {
            Written::Entity => vec![Entity::of(&document)?],
            Written::Entities => Entity::batch(&document)?,
            Written::Ids => Vec::new(),
        };
        let ids = match self.written {
            Written::Ids => ngsi::id_list(&document)?,
            _ => entities.iter().map(|entity| entity.id()).collect::<Result<_, _>>()?,
        };
        if !is_admin {
            entities.iter().try_for_each(|entity| entity.check_keywords().map(drop))?;
            // Unknown contexts come this far under `allow_unknown_contexts`, and with a batch delete.
            ids.iter().try_for_each(|id| contexts.vouched_for().check_id(id).map(drop))?;
            // That is no JSON-LD, so the broker needs no context for it.
            if self.written == Written::Ids && contexts.has_unseen() {
                cx.remove_header("link");
            }
        }
        let new_entity = |(entity, id): (&Entity<'_>, &&str)| {
            let access = access_policy(*entity).or_else(|denial| if is_admin { Ok(None) } else { Err(denial) })?;
            let scopes = entity.member("scope").and_then(ngsi::one_or_many).unwrap_or_default();
            Ok(NewEntity { id: (*id).to_owned(), scopes: scopes.into_iter().map(str::to_owned).collect(), access })
        };
        let creatable =
            entities.iter().zip(&ids).filter(|_| !matches!(self.required, RequiredRight::May(_))).map(new_entity);
        let creatable = creatable.collect::<Result<_, Denial>>()?;
        Ok(Summary { entities: self.changes(&ids, items, contexts.trust())?, creatable })
    }

    fn changes(&self, ids: &[&str], items: &[Value], trust: Trust) -> Result<Vec<(String, Option<Change>)>, Denial> {
        let (mut entities, mut positions) = (Vec::new(), HashMap::new());
        // Two items of one id could each bring half of a change.
        for (id, item) in ids.iter().zip(items) {
            let position = *positions.entry(*id).or_insert_with(|| {
                entities.push((*id, Vec::new()));
                entities.len() - 1
            });
            entities.get_mut(position).into_iter().for_each(|(_, bodies)| bodies.push(item));
        }
        if self.principal.is_admin || self.written == Written::Ids || self.required == RequiredRight::Create {
            return Ok(entities.into_iter().map(|(id, _)| (id.to_owned(), None)).collect());
        }
        self.principal.with_rights(&self.request.cx.env, |rights| {
            let reading = Reading {
                listed: &self.policy.contexts,
                trust,
                replaces: self.required == RequiredRight::Upsert,
                rights,
            };
            let change_of = |id, bodies: &[&Value]| {
                let mut change = rights.could_gain_admin(id).then(Change::default)?;
                bodies.iter().for_each(|body| change.add_body(body, reading));
                Some(change).filter(|change| !change.is_empty())
            };
            entities.iter().map(|(id, bodies)| ((*id).to_owned(), change_of(id, bodies))).collect()
        })
    }
}

/// `is_json_ld`: a context could make one id in it read as another.
async fn read(
    policy: &StellioPolicy,
    cx: &RequestContext,
    is_json_ld: bool,
) -> Result<(Vec<u8>, Value, ngsi::Contexts), Denial> {
    let known = |body: Option<&Value>, place: &str| {
        let contexts = policy.contexts.of(&cx.request.headers, body)?;
        if is_json_ld && !policy.allow_unknown_contexts && contexts.trust() == Trust::Unknown {
            let denial = Reason::UnknownContext.because(format!("{place} is not a known context"));
            return Err(denial.hint("add it to the policy's `contexts`"));
        }
        Ok(contexts)
    };
    known(None, "the `Link` header")?;
    let (body, document) = ngsi::read_body(cx).await?;
    let contexts = known(Some(&document), "an `@context` of the body")?;
    Ok((body, document, contexts))
}

fn access_policy(entity: Entity<'_>) -> Result<Option<Action>, Denial> {
    let actions = ACCESS_POLICY.iter().filter_map(|name| entity.member(name)).map(|property| {
        match property.get("value").unwrap_or(property).as_str() {
            Some("read" | "AUTH_READ") => Ok(Action::Read),
            Some("write" | "AUTH_WRITE") => Ok(Action::Write),
            _ => Err(Reason::BadRequest.because("`specificAccessPolicy` must be `read` or `write`")),
        }
    });
    Ok(actions.collect::<Result<Vec<_>, _>>()?.into_iter().min())
}
