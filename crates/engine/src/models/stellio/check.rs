//! Checks the right that a request needs on each entity that it names, with the look-ups that this takes.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::broker::{Found, Presence};
use super::change::Change;
use super::rights::{RequiredRight, Rights, TenantPrincipal};
use crate::authz::RequestContext;
use crate::base::{Denial, Quoted, Reason, Rule};

/// How many refused ids of a batch are named.
const MAX_NAMED: usize = 10;

pub(super) struct Check<'a> {
    pub cx: &'a RequestContext,
    pub principal: &'a TenantPrincipal<'a>,
    pub required: RequiredRight,
    /// Look up each id that could be allowed, to learn which are new.
    pub asks_for_all: bool,
}

/// An entity that a request names. No two of a request have the same id.
pub(super) struct Named<'a> {
    pub id: &'a str,
    pub change: Option<&'a Change>,
}

#[derive(Default)]
pub(super) struct Allowed {
    /// One of the permissions that allowed it. A role has none.
    pub rule: Option<Rule>,
    /// The ids that a look-up did not find.
    pub absent: HashSet<String>,
}

#[derive(Default)]
struct Verdicts {
    allowed: Allowed,
    /// The first refusals, by their position in the request.
    refused: BTreeMap<usize, Refusal>,
}

struct Refusal {
    id: String,
    nearest: Option<Rule>,
    would_raise: bool,
}

impl Check<'_> {
    pub async fn run(&self, entities: &[Named<'_>]) -> Result<Allowed, Denial> {
        let (mut verdicts, mut open) = (Verdicts::default(), Vec::new());
        if self.principal.is_admin {
            self.cx.note(|| "the role `stellio-admin` allows it".into());
            open.extend(entities.iter().enumerate().filter(|_| self.asks_for_all));
        } else {
            self.principal.with_rights(&self.cx.env, |rights| {
                for (position, entity) in entities.iter().enumerate() {
                    if self.needs_look_up(rights, entity) {
                        open.push((position, entity));
                    } else {
                        self.judge(rights, (position, entity), &Found::default(), &mut verdicts);
                    }
                }
            })?;
        }
        if !open.is_empty() {
            // Boxed, so that a decision by id does not carry a look-up's state.
            Box::pin(self.look_up_and_judge(open, &mut verdicts)).await?;
        }
        verdicts.finish(self.required)
    }

    fn needs_look_up(&self, rights: &Rights<'_>, entity: &Named<'_>) -> bool {
        let is_allowed = || rights.allows(self.required, entity.id, &Found::default()).is_some();
        let could_raise = entity.change.is_some() && rights.could_gain_admin(entity.id);
        rights.needs_look_up(self.required, entity.id) || ((self.asks_for_all || could_raise) && is_allowed())
    }

    /// Judges after each call, so that no more than one call's entities are held.
    async fn look_up_and_judge(&self, open: Vec<(usize, &Named<'_>)>, verdicts: &mut Verdicts) -> Result<(), Denial> {
        let (env, io) = (&*self.cx.env, &self.cx.io);
        let mut open: HashMap<_, _> = open.into_iter().map(|entry| (entry.1.id, entry)).collect();
        let broker = self.principal.broker(env);
        let mut judge = |entries: Vec<(usize, &Named<'_>)>, found: &Found| {
            let absent = entries.iter().filter(|(_, entity)| found.exists(entity.id) == Some(false));
            verdicts.allowed.absent.extend(absent.map(|(_, entity)| entity.id.to_owned()));
            if self.principal.is_admin {
                return Ok(());
            }
            self.principal
                .with_rights(env, |rights| entries.into_iter().for_each(|it| self.judge(rights, it, found, verdicts)))
        };
        for look_up in broker.plan(open.keys().copied())? {
            let entries: Vec<_> = look_up.ids.iter().filter_map(|id| open.remove(id)).collect();
            let mut found = broker.fetch(look_up, io).await?;
            for (_, Named { id, .. }) in entries.iter().filter(|_| self.required == RequiredRight::UpsertHistory) {
                if found.exists(id) == Some(false) && broker.has_history(id, io).await? {
                    found.set(id, Presence::HistoryOnly);
                }
            }
            judge(entries, &found)?;
        }
        judge(open.into_values().collect(), &Found::default())
    }

    fn judge(&self, rights: &Rights<'_>, entry: (usize, &Named<'_>), found: &Found, verdicts: &mut Verdicts) {
        let (position, &Named { id, change }) = entry;
        if let Some(attributes) = found.attributes(id) {
            self.cx.note(|| {
                let (types, scopes) = (Vec::from_iter(&attributes.types), Vec::from_iter(&attributes.scopes));
                format!("{} has the types {types:?} and the scopes {scopes:?}", Quoted(id))
            });
        }
        let rule = rights.allows(self.required, id, found);
        let would_raise = rule.is_some() && change.is_some_and(|change| rights.would_raise(id, change, found));
        match rule.filter(|_| !would_raise) {
            Some(rule) => verdicts.allowed.rule = verdicts.allowed.rule.take().or(rule),
            None if verdicts.refused.keys().nth(MAX_NAMED - 1).is_some_and(|last| *last < position) => {}
            None => {
                let refusal = Refusal { id: Quoted(id).to_string(), nearest: rights.nearest(id, found), would_raise };
                verdicts.refused.insert(position, refusal);
                if verdicts.refused.len() > MAX_NAMED {
                    verdicts.refused.pop_last();
                }
            }
        }
    }
}

impl Verdicts {
    fn finish(self, required: RequiredRight) -> Result<Allowed, Denial> {
        let Some(first) = self.refused.values().next() else { return Ok(self.allowed) };
        let named = self.refused.values().map(|refusal| refusal.id.as_str()).collect::<Vec<_>>().join(", ");
        let message = match required {
            _ if first.would_raise => {
                format!("a change of types or scope that could raise the caller's right needs `admin`: {named}")
            }
            RequiredRight::May(action) => format!("the caller may not {} this: {named}", action.name()),
            RequiredRight::Create => format!("the caller may not create this: {named}"),
            RequiredRight::Upsert | RequiredRight::UpsertHistory => {
                format!("the caller may not create or write this: {named}")
            }
        };
        Err(Denial { rule: first.nearest.clone(), ..Reason::NoRight.because(message) })
    }
}
