//! Keeps in a query's response only the entities that the caller may read.

use std::borrow::Cow;
use std::collections::HashSet;
use std::rc::Rc;

use super::broker::{Broker, Found};
use super::permission::Action;
use super::prefixes::{self, Among, Search};
use super::rights::{OwnedPrincipal, RequiredRight, TenantPrincipal};
use super::{StellioPolicy, bodies};
use crate::authz::{
    AuthzRequest, Environment, Extent, ListFilter, Obligation, Permit, Verdict, ask_for_filterable_response,
};
use crate::base::{Denial, HostIo, Owner, OwnerField, Pending, Url, path_segment};
use crate::models::ngsi::{self, StoredAs, Trust};
use crate::stream::{Item, ItemAction, ItemPolicy, Shape};

pub(super) async fn decide(
    policy: &StellioPolicy,
    request: AuthzRequest<'_>,
    principal: &TenantPrincipal<'_>,
    among: Among,
) -> Verdict {
    let (cx, env) = (request.cx, &request.cx.env);
    let broker = principal.broker(env);
    let has_classes = principal.with_rights(env, |rights| rights.has_classes(Action::Read))?;
    if has_classes {
        broker.url("")?;
    }
    cx.note(|| "the response keeps only entities that the caller may read".into());
    ask_for_filterable_response(cx);
    let contexts = match cx.request.method.as_str() {
        "POST" => bodies::read_query(policy, cx).await?,
        _ => policy.contexts.of(&cx.request.headers, None)?,
    };
    let looks_up = has_classes || (contexts.trust() > Trust::Core && broker.base.is_some());

    let policy = Box::new(EntityPolicy {
        env: env.clone(),
        principal: principal.to_owned(),
        url: looks_up.then(|| url_at_broker(&broker, request)).transpose()?,
        contexts,
        among,
        shown: HashSet::new(),
        failure: None,
    });
    let owner_field = OwnerField::named("id");
    let list = ListFilter { policy, shape: Shape::Entities, owner_field, extent: Extent::List, is_nullable: false };
    Ok(Permit { rule: None, obligation: Obligation::Filter(Box::new(list)) })
}

/// The request, with its edits, at `broker_url`.
fn url_at_broker(broker: &Broker<'_>, request: AuthzRequest<'_>) -> Result<Url, Denial> {
    let segments = request.path.segments();
    let path: Vec<_> = segments.iter().skip(ngsi::ROOT.len()).map(|segment| path_segment(segment)).collect();
    broker.url(&format!("{}{}", path.join("/"), request.cx.edited_request().query_for_call()))
}

struct EntityPolicy {
    env: Rc<Environment>,
    principal: OwnedPrincipal,
    /// The list at the broker, where its entities must be looked up.
    url: Option<Url>,
    /// The broker has compacted the response's ids with these.
    contexts: ngsi::Contexts,
    among: Among,
    /// The ids of the latest batch that the caller may see.
    shown: HashSet<String>,
    /// Why the caller's rights could not be read. It fails the response once the batch is resolved.
    failure: Option<Denial>,
}

impl ItemPolicy for EntityPolicy {
    fn decide(&mut self, item: &Item<'_>) -> ItemAction {
        let Some(id) = id_of(item) else { return ItemAction::Drop };
        if self.url.is_some() {
            return if self.shown.contains(&*id) { ItemAction::Keep } else { ItemAction::Defer };
        }
        let is_shown = self.principal.borrow().with_rights(&self.env, |rights| {
            rights.may(Action::Read, &id, &Found::default()).is_some()
                && matches!(self.contexts.stored_as(&id), StoredAs::Itself | StoredAs::Presumed)
        });
        is_shown.map(ItemAction::from).unwrap_or_else(|denial| {
            self.failure = Some(denial);
            ItemAction::Defer
        })
    }

    fn service_url(&self) -> Option<Url> {
        self.url.clone()
    }

    fn resolve<'a>(&'a mut self, batch: &'a [Item<'a>], io: &'a HostIo) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move {
            self.failure.take().map_or(Ok(()), Err)?;
            let ids = batch.iter().filter_map(id_of).map(Cow::into_owned).collect();
            let shown = self.unmistakable(self.allowed(&ids, io).await?, io).await?;
            self.shown = shown.into_iter().map(str::to_owned).collect();
            Ok(())
        })
    }
}

impl EntityPolicy {
    /// Those of `ids` that the caller may read.
    async fn allowed<'i>(&self, ids: &'i HashSet<String>, io: &HostIo) -> Result<Vec<&'i str>, Denial> {
        let (env, principal) = (&*self.env, self.principal.borrow());
        let broker = principal.broker(env);
        let (open, mut allowed): (Vec<_>, Vec<_>) = principal.with_rights(env, |rights| {
            let is_open = |id: &&str| rights.needs_look_up(RequiredRight::May(Action::Read), id);
            let is_possible = |id: &&str| is_open(id) || rights.may(Action::Read, id, &Found::default()).is_some();
            ids.iter().map(String::as_str).filter(is_possible).partition(is_open)
        })?;
        for look_up in broker.plan(open)? {
            let (ids, found) = (look_up.ids.clone(), broker.fetch(look_up, io).await?);
            principal.with_rights(env, |rights| {
                allowed.extend(ids.into_iter().filter(|id| rights.may(Action::Read, id, &found).is_some()));
            })?;
        }
        Ok(allowed)
    }

    /// Those of the readable `ids` that stand for a readable entity, whatever the request's contexts define.
    async fn unmistakable<'i>(&self, ids: Vec<&'i str>, io: &HostIo) -> Result<HashSet<&'i str>, Denial> {
        let principal = self.principal.borrow();
        let broker = principal.broker(&self.env);
        let (mut sure, mut twins, mut presumed, mut doubtful) = (HashSet::new(), Vec::new(), Vec::new(), Vec::new());
        for id in ids {
            match self.contexts.stored_as(id) {
                StoredAs::Itself => _ = sure.insert(id),
                StoredAs::Presumed => presumed.push(id),
                StoredAs::ItselfOr(twin) if self.among == Among::Live => twins.push((id, twin)),
                StoredAs::ItselfOr(_) | StoredAs::Unknown => doubtful.push(id),
            }
        }
        let mut absent = HashSet::new();
        for look_up in broker.plan(twins.iter().map(|(_, twin)| twin.as_str()))? {
            let (ids, found) = (look_up.ids.clone(), broker.fetch(look_up, io).await?);
            absent.extend(ids.into_iter().filter(|twin| found.exists(twin) == Some(false)));
        }
        presumed.extend(twins.iter().filter(|(_, twin)| absent.contains(twin.as_str())).map(|(id, _)| *id));
        for (ids, is_presumed) in [(presumed, true), (doubtful, false)] {
            let search = Search { broker: &broker, io, among: self.among, is_presumed };
            for group in prefixes::in_groups(ids) {
                let alike = search.run(&group).await?;
                let others = alike.others(&group);
                let readable: HashSet<_> = self.allowed(&others, io).await?.into_iter().chain(group.clone()).collect();
                let is_sure = |id: &&str| alike.vouches_for(id) && !alike.has_rival(id, |it| readable.contains(it));
                sure.extend(group.iter().copied().filter(is_sure));
            }
        }
        Ok(sure)
    }
}

/// `None` if no broker could be asked for the id, or if the core context has compacted it.
fn id_of<'a>(item: &Item<'a>) -> Option<Cow<'a, str>> {
    let Owner::Id(id) = item.owner() else { return None };
    ngsi::check_id(&id).is_ok().then_some(id)
}
