//! Keeps in a query's answer only the entities that the caller may read.

use std::collections::HashSet;
use std::mem;
use std::rc::Rc;

use super::broker::{Broker, Found};
use super::permission::Action;
use super::prefixes::{self, Among, Search};
use super::rights::{RequiredRight, TenantPrincipal};
use super::{StellioPolicy, bodies, detour};
use crate::authz::response::list::count_filtered;
use crate::authz::response::{
    ResponseFilter, UpstreamResponse, ask_for_filterable_response, begin_whole_list, unfilterable,
};
use crate::base::http::Response;
use crate::base::json::{Owner, OwnerField};
use crate::base::task::Pending;
use crate::models::ngsi::{self, StoredAs, Trust};
use crate::models::{AuthzRequest, concrete};
use crate::stream::{Item, ItemAction, ItemFilter, ItemLimits, Shape};
use crate::{Denial, Obligation, Permit, RequestContext};

/// How much of an answer is gathered before its entities are looked up together.
const GATHERED_BYTES: usize = 256 << 10;

pub(super) async fn decide(
    policy: &StellioPolicy,
    case: AuthzRequest<'_>,
    principal: &TenantPrincipal<'_>,
    among: Among,
) -> Result<Permit, Denial> {
    let (cx, authorizer) = (case.cx, &case.cx.authorizer);
    let has_classes = principal.with_rights(authorizer, |rights| rights.has_classes(Action::Read))?;
    if has_classes {
        Broker::url(&authorizer.config, "")?;
    }
    cx.note(|| "the answer keeps only entities that the caller may read".into());
    ask_for_filterable_response(cx);
    let (body, contexts) = match cx.request.method.as_str() {
        "POST" => bodies::read_query(policy, cx).await?,
        _ => (Vec::new(), policy.contexts.of(&cx.request.headers, None)?),
    };
    let looks_up = has_classes || (contexts.trust() > Trust::Core && authorizer.config.stellio.broker_url.is_some());
    let readable = Readable { looks_up, contexts, among };
    let then = if looks_up && detour::is_needed(cx) {
        Obligation::Reply(readable.filter_whole(cx, principal, detour::ask_broker(case, body).await?).await?)
    } else {
        Obligation::Filter(Box::new(readable))
    };
    Ok(Permit { rule: None, then })
}

#[derive(Clone, Copy)]
struct Readable {
    looks_up: bool,
    /// The broker has compacted the answer's ids with these.
    contexts: ngsi::Contexts,
    among: Among,
}

impl Readable {
    async fn filter(self, answer: &UpstreamResponse) -> Result<(), Denial> {
        let cx = &*answer.cx;
        if !answer.begin_list().await? {
            return Ok(());
        }
        let policy = cx.policy().and_then(|in_force| concrete::<StellioPolicy>(&*in_force.policy));
        let policy = policy.ok_or_else(|| unfilterable("the policy is gone"))?;
        let principal = TenantPrincipal::new(policy, &cx.request, cx.caller().map(Rc::as_ref))?;
        let (mut sieve, mut gathered) = (EntityFilter::new(cx, &principal, self), Vec::new());
        while let Some(chunk) = answer.next_chunk().await {
            gathered.extend(chunk);
            if !self.looks_up || gathered.len() >= GATHERED_BYTES {
                answer.send(sieve.pass(&mem::take(&mut gathered)).await?);
            }
            answer.note_held(gathered.len() + sieve.held());
        }
        let rest = sieve.pass(&gathered).await?;
        sieve.finish().map(|()| answer.send(rest))
    }

    async fn filter_whole(
        self,
        cx: &RequestContext,
        principal: &TenantPrincipal<'_>,
        mut response: Response,
    ) -> Result<Response, Denial> {
        if !begin_whole_list(cx, &mut response)? {
            return Ok(response);
        }
        let mut sieve = EntityFilter::new(cx, principal, self);
        for part in mem::take(&mut response.body).chunks(GATHERED_BYTES) {
            response.body.extend(sieve.pass(part).await?);
        }
        sieve.finish().map(|()| response)
    }
}

impl ResponseFilter for Readable {
    fn guard<'a>(self: Box<Self>, answer: &'a UpstreamResponse) -> Pending<'a, Result<(), Denial>> {
        Box::pin(async move { self.filter(answer).await })
    }
}

struct EntityFilter<'a> {
    cx: &'a RequestContext,
    principal: &'a TenantPrincipal<'a>,
    readable: Readable,
    /// Reads the same bytes first, to learn which ids to look up.
    scout: Option<ItemFilter>,
    filter: ItemFilter,
}

impl<'a> EntityFilter<'a> {
    fn new(cx: &'a RequestContext, principal: &'a TenantPrincipal<'a>, readable: Readable) -> Self {
        let limits = &cx.authorizer.config.limits;
        let filter = || ItemFilter::new(Shape::Entities, OwnerField::named("id"), ItemLimits::from(limits));
        Self { cx, principal, readable, scout: readable.looks_up.then(filter), filter: filter() }
    }

    async fn pass(&mut self, bytes: &[u8]) -> Result<Vec<u8>, Denial> {
        let (contexts, mut kept) = (self.readable.contexts, Vec::new());
        let filtered = match &mut self.scout {
            Some(scout) => {
                let mut ids = HashSet::new();
                let note = |id: &str| {
                    ids.insert(id.to_owned());
                    false
                };
                scout.push(bytes, &mut by_id(note), &mut Vec::new()).map_err(unfilterable)?;
                let shown = self.unmistakable(self.allowed(&ids).await?).await?;
                self.filter.push(bytes, &mut by_id(|id| shown.contains(id)), &mut kept)
            }
            None => self.principal.with_rights(&self.cx.authorizer, |rights| {
                let may_read = |id: &str| rights.may(Action::Read, id, &Found::default()).is_some();
                let is_plain = |id: &str| matches!(contexts.stored_as(id), StoredAs::Itself | StoredAs::Presumed);
                let is_shown = |id: &str| may_read(id) && is_plain(id);
                self.filter.push(bytes, &mut by_id(is_shown), &mut kept)
            })?,
        };
        filtered.map_err(unfilterable).map(|()| kept)
    }

    /// Those of `ids` that the caller may read.
    async fn allowed<'i>(&self, ids: &'i HashSet<String>) -> Result<Vec<&'i str>, Denial> {
        let (authorizer, broker) = (&*self.cx.authorizer, self.principal.broker(&self.cx.authorizer.config));
        let (open, mut allowed): (Vec<_>, Vec<_>) = self.principal.with_rights(authorizer, |rights| {
            let is_open = |id: &&str| rights.needs_look_up(RequiredRight::May(Action::Read), id);
            let is_possible = |id: &&str| is_open(id) || rights.may(Action::Read, id, &Found::default()).is_some();
            ids.iter().map(String::as_str).filter(is_possible).partition(is_open)
        })?;
        for look_up in broker.plan(open)? {
            let (ids, found) = (look_up.ids.clone(), broker.fetch(look_up, &self.cx.io).await?);
            self.principal.with_rights(authorizer, |rights| {
                allowed.extend(ids.into_iter().filter(|id| rights.may(Action::Read, id, &found).is_some()));
            })?;
        }
        Ok(allowed)
    }

    /// Those of the readable `ids` that stand for a readable entity, whatever the request's contexts define.
    async fn unmistakable<'i>(&self, ids: Vec<&'i str>) -> Result<HashSet<&'i str>, Denial> {
        let (broker, io) = (self.principal.broker(&self.cx.authorizer.config), &self.cx.io);
        let (mut sure, mut twins, mut presumed, mut doubtful) = (HashSet::new(), Vec::new(), Vec::new(), Vec::new());
        for id in ids {
            match self.readable.contexts.stored_as(id) {
                StoredAs::Itself => _ = sure.insert(id),
                StoredAs::Presumed => presumed.push(id),
                StoredAs::ItselfOr(twin) if self.readable.among == Among::Live => twins.push((id, twin)),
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
            let search = Search { broker: &broker, io, among: self.readable.among, is_presumed };
            for group in prefixes::in_groups(ids) {
                let alike = search.run(&group).await?;
                let others = alike.others(&group);
                let readable: HashSet<_> = self.allowed(&others).await?.into_iter().chain(group.clone()).collect();
                let is_sure = |id: &&str| alike.vouches_for(id) && !alike.has_rival(id, |it| readable.contains(it));
                sure.extend(group.iter().copied().filter(is_sure));
            }
        }
        Ok(sure)
    }

    fn held(&self) -> usize {
        self.filter.held() + self.scout.as_ref().map_or(0, ItemFilter::held)
    }

    fn finish(&self) -> Result<(), Denial> {
        count_filtered(&self.cx.authorizer, self.filter.tally());
        self.filter.finish().map_err(unfilterable)
    }
}

/// An item goes if no broker could be asked for its id, or if the core context has compacted that.
fn by_id(mut keeps: impl FnMut(&str) -> bool) -> impl FnMut(&Item<'_>) -> ItemAction {
    move |item| matches!(item.owner(), Owner::Id(id) if ngsi::check_id(&id).is_ok() && keeps(&id)).into()
}
