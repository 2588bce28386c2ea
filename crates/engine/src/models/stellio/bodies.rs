//! Requests whose body names entities, or a query.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::change::{Change, Reading};
use super::check::{Check, Named};
use super::owners::{NewEntity, Recorded};
use super::permission::Action;
use super::policy::Decider;
use super::rights::RequiredRight;
use crate::authz::{Permit, Verdict};
use crate::base::{Denial, Edit, Reason};
use crate::models::ngsi::{self, Entity};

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

/// Each id once, with all that the body could change of it.
type Changes = Vec<(String, Option<Change>)>;

pub(super) type NewEntities = BTreeMap<String, NewEntity>;

impl Decider<'_> {
    pub async fn decide_write(&self, written: Written, required: RequiredRight) -> Verdict {
        let (env, is_admin) = (&self.cx.env, self.principal.is_admin);
        let records = env.store.is_some() && required.may_create();
        if is_admin && !records {
            return Ok(Permit::forward(None));
        }
        if records && written == Written::Entities {
            self.cx.edit(Edit::Set("accept-encoding".into(), "identity".into()));
        }
        let (changes, mut new) = self.summarize(written, required).await?;
        let named = (0..).zip(&changes).map(|(position, (id, change))| Named { position, id, change: change.as_ref() });
        let Check { rule, absent, .. } = Check::run(self, required, &Vec::from_iter(named)).await?;
        // Whoever may only write an entity must not become its owner.
        new.retain(|id, _| !required.is_upsert() || absent.contains(id.as_str()));
        let kind = match written {
            Written::Entities if required.is_upsert() => Recorded::BatchUpsert,
            Written::Entities => Recorded::BatchCreate,
            _ => Recorded::Single,
        };
        Ok(Permit { rule, obligation: self.record_creation(kind, new).await? })
    }

    /// The body, and the request's contexts. `is_json_ld`: a context could make one id in it read as another.
    pub async fn read_body(&self, is_json_ld: bool) -> Result<(Value, ngsi::Contexts), Denial> {
        let known = |body: Option<&Value>, place: &str| {
            let contexts = self.contexts(body)?;
            let is_checked = is_json_ld && !self.policy.allow_unknown_contexts;
            if is_checked { contexts.known(place, "the policy's `contexts`") } else { Ok(contexts) }
        };
        known(None, "the `Link` header")?;
        let body = ngsi::read_body(self.cx).await?;
        known(Some(&body), "an `@context` of the body").map(|contexts| (body, contexts))
    }

    /// All that is kept of a body while the broker is asked: its changes, and the entities that it may create.
    async fn summarize(&self, written: Written, required: RequiredRight) -> Result<(Changes, NewEntities), Denial> {
        let (cx, is_admin) = (self.cx, self.principal.is_admin);
        let (body, contexts) = self.read_body(written != Written::Ids && !is_admin).await?;
        let max_batch = MAX_BATCH.max(cx.env.limits.body_bytes / BYTES_PER_ENTITY);
        if ngsi::as_list(&body).len() > max_batch {
            return Err(Reason::BodyTooLarge.because(format!("a batch names at most {max_batch} entities")));
        }
        let entities = match written {
            Written::Entity => vec![Entity::of(&body)?],
            Written::Entities => Entity::batch(&body)?,
            Written::Ids => Vec::new(),
        };
        let ids = match written {
            Written::Ids => ngsi::id_list(&body)?,
            _ => entities.iter().map(|entity| entity.id()).collect::<Result<_, _>>()?,
        };
        if !is_admin {
            entities.iter().try_for_each(|entity| entity.check_keywords().map(drop))?;
            // Unknown contexts come this far under `allow_unknown_contexts`, and with a batch delete.
            ids.iter().try_for_each(|id| contexts.trusting_unseen().check_id(id).map(drop))?;
            // That is no JSON-LD, so the broker needs no context for it.
            if written == Written::Ids && contexts.has_unseen {
                cx.remove_header("link");
            }
        }
        let mut new = NewEntities::new();
        for (entity, id) in entities.iter().zip(&ids).filter(|_| required.may_create()) {
            let access = access_policy(*entity).or_else(|denial| if is_admin { Ok(None) } else { Err(denial) })?;
            let scopes = entity.member("scope").and_then(ngsi::one_or_many).into_iter().flatten();
            let first = NewEntity { access, is_upsert: required.is_upsert(), ..NewEntity::default() };
            // Brokers differ on which item of an id counts.
            let known = new.entry((*id).to_owned()).or_insert(first);
            known.access = known.access.min(access);
            known.scopes.extend(scopes.map(str::to_owned));
        }
        // Two items of one id could each bring half of a change.
        let mut items = HashMap::<_, Vec<_>>::new();
        ids.iter().zip(ngsi::as_list(&body)).for_each(|(id, item)| items.entry(*id).or_default().push(item));
        let distinct = ids.iter().filter_map(|id| items.remove_entry(id));
        if is_admin || written == Written::Ids || required == RequiredRight::Create {
            return Ok((distinct.map(|(id, _)| (id.to_owned(), None)).collect(), new));
        }
        self.principal.with_rights(|rights| {
            let replaces = required == RequiredRight::Upsert;
            let reading = Reading { listed: &self.policy.contexts, trust: contexts.trust, replaces, rights };
            (distinct.map(|(id, items)| (id.to_owned(), Change::of(id, &items, None, &reading))).collect(), new)
        })
    }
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
