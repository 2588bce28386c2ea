//! The server's side of an intent: which ids are free, what the broker has done, and the permissions that follow.

use std::collections::HashSet;

use serde_json::json;

use super::{Rules, StellioAdmin, bad_request, record_key, scopes};
use crate::authz::{AdminContext, IntentPlan, IntentRules};
use crate::base::{Denial, Pending, Quoted, Reason};
use crate::models::stellio::StellioPolicy;
use crate::models::stellio::broker::{Broker, Found, Presence, batches};
use crate::models::stellio::index::{Assignment, Index, PERMISSION};
use crate::models::stellio::owners::NewEntity;
use crate::models::stellio::permission::{AUTHENTICATED, Action, Class, Permission, Target, id_from};
use crate::sync::{Act, Effect, Intent, IntentItem, Write};

/// What a permission and its key take in the store, besides its tenant, target and subjects.
const PERMISSION_BYTES: usize = 330;

/// The responses to this many look-ups of histories are held at once.
const HISTORIES_AT_ONCE: usize = 1000;

/// The permissions of one intent's tenant, at one moment.
struct Present<'a> {
    policy: &'a StellioPolicy,
    rules: &'a Rules,
    intent: &'a Intent,
}

impl IntentRules for StellioAdmin {
    fn screen<'a>(&'a self, intent: &'a mut Intent, cx: &'a AdminContext<'a>) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            if intent.realm.contains(|character: char| !character.is_ascii_graphic()) {
                return Err(bad_request("it names no tenant"));
            }
            if intent.act == Act::Erase {
                return Ok(());
            }
            let found = self.presence(intent, cx).await?;
            let kept = self.with_present(intent, |present| {
                intent.items.iter().filter_map(|it| present.screen(it, found.get(&it.id)).transpose()).collect()
            })?;
            Result::map(kept, |kept| intent.items = kept)
        })
    }

    fn admit(&self, intent: &Intent) -> Result<u64, Denial> {
        if intent.act == Act::Erase {
            return Ok(0);
        }
        let bytes =
            |target: &str| (PERMISSION_BYTES + intent.realm.len() + target.len() + 2 * intent.account.len()) as u64;
        let on_scopes: u64 =
            scopes::named(intent.items.iter()).into_keys().take(scopes::MAX_NEW).map(|it| bytes(&it)).sum();
        self.with_present(intent, |present| {
            intent.items.iter().try_fold(on_scopes, |sum, item| {
                let entity = NewEntity::of(item);
                // The filter's copy of the permissions may be behind, and so may the look-up.
                if present.on_entity(&item.id).next().is_some() && !present.may_reuse(item, &entity) {
                    return Err(just_taken(item));
                }
                Ok(sum + bytes(&item.id) * (1 + u64::from(entity.access.is_some())))
            })
        })?
    }

    fn look_up<'a>(&'a self, intent: &'a mut Intent, cx: &'a AdminContext<'a>) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            let found = self.presence(intent, cx).await?;
            for item in &mut intent.items {
                let is_done = match (intent.act, found.get(&item.id)) {
                    (_, None) => false,
                    (Act::Erase, Some(presence)) => *presence == Presence::Absent,
                    (Act::Create, Some(Presence::HistoryOnly)) => !NewEntity::of(item).had_history,
                    (Act::Create, Some(presence)) => *presence != Presence::Absent,
                };
                item.effect = is_done.then_some(Effect::Observed);
            }
            Ok(())
        })
    }

    fn prepare<'a>(
        &'a self,
        intent: &'a Intent,
        cx: &'a AdminContext<'a>,
    ) -> Pending<'a, Result<IntentPlan<'a>, Denial>> {
        Box::pin(async move {
            let broker = self.broker(intent, cx);
            let items = intent.items.iter().filter(|item| matches!(item.effect, Some(Effect::Done | Effect::Observed)));
            if intent.act == Act::Erase {
                // Deleting a history leaves the entity in some brokers, and its permissions must then stay.
                let found = entities(&broker, items).await?;
                return Ok(Box::new(move |done: &[&IntentItem]| {
                    let gone = done.iter().filter(|item| found.get(&item.id) == Some(&Presence::Absent));
                    self.with_present(intent, |present| gone.flat_map(|item| present.removals(item)).collect())
                }) as IntentPlan<'a>);
            }
            let mut named = scopes::named(items);
            self.with_present(intent, |present| scopes::keep_unnamed(&mut named, present.indexes()))?;
            let unused = scopes::unused(named, &broker, cx).await;
            Ok(Box::new(move |done: &[&IntentItem]| {
                self.with_present(intent, |present| present.grants(done, unused.clone(), cx))
            }))
        })
    }
}

impl StellioAdmin {
    fn broker<'a>(&'a self, intent: &'a Intent, cx: &'a AdminContext<'a>) -> Broker<'a> {
        self.1.model.broker(cx.env, &intent.realm, cx)
    }

    fn with_present<T>(&self, intent: &Intent, read: impl FnOnce(&Present<'_>) -> T) -> Result<T, Denial> {
        Ok(read(&Present { policy: &*self.1.policy()?, rules: &self.0.borrow(), intent }))
    }

    /// What the broker has of each item: an entity, only a history, or nothing.
    async fn presence(&self, intent: &Intent, cx: &AdminContext<'_>) -> Result<Found, Denial> {
        let broker = self.broker(intent, cx);
        let mut found = entities(&broker, intent.items.iter()).await?;
        let mut absent: Vec<_> = found.iter_mut().filter(|(_, presence)| **presence == Presence::Absent).collect();
        // The first call goes alone, since it may show that there is no temporal API.
        let (first, rest) = absent.split_at_mut_checked(1).unwrap_or_default();
        'groups: for group in [first].into_iter().chain(rest.chunks_mut(HISTORIES_AT_ONCE)) {
            let calls = group.iter().map(|(id, _)| broker.history_call(id)).collect::<Result<Vec<_>, _>>()?;
            let responses = cx.host.call_all(calls.clone()).await;
            for (((id, presence), call), response) in group.iter_mut().zip(calls).zip(responses) {
                match Broker::shows_history(id, &call.url, response)? {
                    Some(true) => **presence = Presence::HistoryOnly,
                    Some(false) => {}
                    // Such a broker cannot have erased anything.
                    None if intent.act == Act::Erase => **presence = Presence::HistoryOnly,
                    None => break 'groups,
                }
            }
        }
        Ok(found)
    }
}

impl Present<'_> {
    /// `None` for an entity that exists, and that the request can therefore not create.
    fn screen(&self, item: &IntentItem, found: Option<&Presence>) -> Result<Option<IntentItem>, Denial> {
        let entity = NewEntity::of(item);
        let kept = |entity: NewEntity, had_history| {
            let ownership = self.ownership(&item.id).map(str::to_owned);
            let detail = serde_json::value::to_raw_value(&NewEntity { had_history, ownership, ..entity }).ok();
            Ok(Some(IntentItem { id: item.id.clone(), detail, effect: None }))
        };
        match found {
            Some(Presence::Absent) => kept(entity, false),
            Some(Presence::HistoryOnly) if self.may_reuse(item, &entity) => kept(entity, true),
            Some(Presence::HistoryOnly) => {
                Err(Reason::NoRight.because(format!("the caller may not create this: {}", Quoted(&item.id))))
            }
            // The filter allowed it as a creation, and it would now be a write.
            _ if entity.is_upsert && !self.may_reuse(item, &entity) => Err(just_taken(item)),
            _ => Ok(None),
        }
    }

    fn may_reuse(&self, item: &IntentItem, entity: &NewEntity) -> bool {
        entity.is_administered || self.owners(&item.id).any(|owner| owner == self.intent.account)
    }

    fn removals(&self, item: &IntentItem) -> Vec<Write> {
        let stored = self.rules.index.of(&self.intent.realm).map(|index| index.on_entity(&item.id)).unwrap_or_default();
        stored.iter().map(|it| Write::Remove(record_key(PERMISSION, &self.intent.realm, &it.id))).collect()
    }

    fn grants(&self, done: &[&IntentItem], mut unused: scopes::Holders, cx: &AdminContext<'_>) -> Vec<Write> {
        let creator = self.intent.account.as_str();
        // A response can come so late that the id has been erased, and has become somebody else's.
        let is_sure = |item: &&&IntentItem| {
            self.owners(&item.id).all(|it| it == creator)
                || (item.effect == Some(Effect::Done)
                    && self.ownership(&item.id) == NewEntity::of(item).ownership.as_deref())
        };
        let (mut writes, mut created) = (Vec::new(), HashSet::new());
        for item in done.iter().filter(is_sure) {
            let is_new = |action: &Action| {
                !self.on_entity(&item.id).any(|it| &*it.assignee == AUTHENTICATED && it.action == *action)
            };
            let owner = self.owners(&item.id).next().is_none().then_some((creator, Action::Own));
            let access = NewEntity::of(item).access.filter(is_new).map(|action| (AUTHENTICATED, action));
            for (assignee, action) in owner.into_iter().chain(access) {
                writes.extend(self.grant(Target::Entity { id: item.id.clone() }, assignee, action, cx));
            }
            created.insert(item.id.as_str());
        }
        unused.retain(|_, holders| holders.iter().all(|id| created.contains(id.as_str())));
        scopes::keep_unnamed(&mut unused, self.indexes());
        let classes = unused.into_keys().map(|scope| Target::Class(Class { types: None, scopes: Some(vec![scope]) }));
        writes.into_iter().chain(classes.filter_map(|class| self.grant(class, creator, Action::Own, cx))).collect()
    }

    /// `None` where no such permission can exist, as for a `sub` that is a generic assignee.
    fn grant(&self, target: Target, assignee: &str, action: Action, cx: &AdminContext<'_>) -> Option<Write> {
        let id = id_from(&json!([self.intent.id, target.id(), target.class(), assignee]));
        let key = record_key(PERMISSION, &self.intent.realm, &id);
        let (now, assigner) = (Some(cx.now.to_string()), Some(self.intent.account.clone()));
        let (assignee, created_at, modified_at) = (assignee.to_owned(), now.clone(), now);
        let record =
            json!(Permission { id, target, assignee, action, assigner, created_at, modified_at, founder: None });
        let checked = Permission::from_record(&record.to_string());
        checked.map_err(|cause| cx.host.warn(&format!("a new permission is left out: {cause}"))).ok()?;
        Some(Write::SetOnce(key, record))
    }

    fn indexes(&self) -> impl Iterator<Item = &Index> {
        let in_file = self.policy.tenants.get(&self.intent.realm).map(|tenant| &tenant.index);
        in_file.into_iter().chain(self.rules.index.of(&self.intent.realm))
    }

    fn on_entity(&self, id: &str) -> impl Iterator<Item = &Assignment> {
        self.indexes().flat_map(move |index| index.on_entity(id))
    }

    fn ownership(&self, id: &str) -> Option<&str> {
        self.on_entity(id).find(|it| it.action == Action::Own).map(|it| &*it.id)
    }

    fn owners(&self, id: &str) -> impl Iterator<Item = &str> {
        self.on_entity(id).filter(|it| it.action == Action::Own).map(|it| &*it.assignee)
    }
}

impl NewEntity {
    pub(super) fn of(item: &IntentItem) -> Self {
        item.detail.as_ref().and_then(|detail| serde_json::from_str(detail.get()).ok()).unwrap_or_default()
    }
}

async fn entities<'i>(broker: &Broker<'_>, items: impl Iterator<Item = &'i IntentItem>) -> Result<Found, Denial> {
    let mut found = Found::new();
    for batch in batches(items.map(|item| item.id.as_str())) {
        found.extend(broker.look_up(&batch).await?);
    }
    Ok(found)
}

fn just_taken(item: &IntentItem) -> Denial {
    Reason::Conflict.because(format!("another request has just taken this id: {}", Quoted(&item.id)))
}
