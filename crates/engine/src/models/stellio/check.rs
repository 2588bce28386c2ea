//! Checks the right that a request needs on each entity that it names, with the look-ups that this takes.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::broker::{Presence, batches};
use super::change::Change;
use super::policy::Decider;
use super::rights::{RequiredRight, Rights};
use crate::base::{Denial, Quoted, Reason, Rule};

/// How many refused ids of a batch are named.
const MAX_NAMED: usize = 10;

/// An entity that a request names. No two of a request have the same id or position.
pub(super) struct Named<'a> {
    pub position: usize,
    pub id: &'a str,
    pub change: Option<&'a Change>,
}

/// The verdicts on the entities of one request.
pub(super) struct Check<'a> {
    decider: &'a Decider<'a>,
    required: RequiredRight,
    /// Whether an id without an entity is looked up among the histories too.
    asks_for_histories: bool,
    /// One of the permissions that allowed it. A role has none.
    pub rule: Option<Rule>,
    /// The ids that a look-up did not find.
    pub absent: HashSet<&'a str>,
    /// The first refusals, by position: the id, the nearest rule, and whether it is for the change alone.
    refused: BTreeMap<usize, (&'a str, Option<Rule>, bool)>,
}

impl<'a> Check<'a> {
    /// Fails unless the caller has the right on each of the `named` entities.
    pub async fn run(decider: &'a Decider<'a>, required: RequiredRight, named: &[Named<'a>]) -> Result<Self, Denial> {
        let has_store = decider.cx.env.store.is_some();
        // A new entity's types and scopes would open an old history. With a store, the server sees to that.
        let guards_histories = required.may_create()
            && !has_store
            && !decider.cx.is_dry_run()
            && decider.principal.tenant.index.has_classes()
            && decider.broker().base.is_some();
        let asks_for_histories = guards_histories || required == RequiredRight::UpsertHistory;
        let (rule, absent, refused) = Default::default();
        let mut check = Self { decider, required, asks_for_histories, rule, absent, refused };
        // To record owners, each id that could be allowed is looked up, which tells the new ones.
        let (asks_for_all, mut open) = (guards_histories || (required.is_upsert() && has_store), Vec::new());
        if decider.principal.is_admin {
            decider.cx.note(|| "the role `stellio-admin` allows it".into());
            open.extend(named.iter().filter(|_| asks_for_all));
        } else {
            decider.principal.with_rights(|rights| {
                for entity @ Named { id, change, .. } in named {
                    let is_wanted = asks_for_all || (change.is_some() && rights.could_gain_admin(id));
                    let is_allowed = || rights.allows(required, id, None).is_some();
                    if rights.needs_look_up(required, id) || (is_wanted && is_allowed()) {
                        open.push(entity);
                    } else {
                        check.judge(rights, entity, None);
                    }
                }
            })?;
        }
        if !open.is_empty() {
            // Boxed, so that a decision by id does not carry a look-up's state.
            Box::pin(check.look_up_and_judge(open)).await?;
        }
        check.finish()
    }

    /// Judges after each call, so that no more than one call's entities are held.
    async fn look_up_and_judge(&mut self, open: Vec<&Named<'a>>) -> Result<(), Denial> {
        let (principal, broker) = (&self.decider.principal, self.decider.broker());
        let mut open: HashMap<_, _> = open.into_iter().map(|entity| (entity.id, entity)).collect();
        for batch in batches(open.keys().copied()) {
            let mut found = broker.look_up(&batch).await?;
            for id in &batch {
                let Some(presence @ Presence::Absent) = found.get_mut(*id) else { continue };
                let history = if self.asks_for_histories { broker.has_history(id).await? } else { None };
                self.asks_for_histories = history.is_some();
                if history == Some(true) {
                    *presence = Presence::HistoryOnly;
                } else {
                    self.absent.insert(id);
                }
            }
            if !principal.is_admin {
                let entities = batch.iter().filter_map(|id| open.remove(id));
                principal.with_rights(|rights| entities.for_each(|it| self.judge(rights, it, found.get(it.id))))?;
            }
        }
        if principal.is_admin {
            return Ok(());
        }
        // No broker could be asked for these.
        principal.with_rights(|rights| open.into_values().for_each(|entity| self.judge(rights, entity, None)))
    }

    fn judge(&mut self, rights: &Rights<'_>, &Named { position, id, change }: &Named<'a>, found: Option<&Presence>) {
        if let Some(Presence::Live(attributes)) = found {
            self.decider.cx.note(|| {
                let (types, scopes) = (Vec::from_iter(&attributes.types), Vec::from_iter(&attributes.scopes));
                format!("{} has the types {types:?} and the scopes {scopes:?}", Quoted(id))
            });
        }
        let rule = rights.allows(self.required, id, found);
        let would_raise = rule.is_some() && change.is_some_and(|change| rights.would_raise(id, change, found));
        match rule.filter(|_| !would_raise) {
            Some(rule) => self.rule = self.rule.take().or(rule),
            None if self.refused.keys().nth(MAX_NAMED - 1).is_some_and(|last| *last < position) => {}
            None => _ = self.refused.insert(position, (id, rights.nearest(id, found), would_raise)),
        }
        if self.refused.len() > MAX_NAMED {
            self.refused.pop_last();
        }
    }

    fn finish(self) -> Result<Self, Denial> {
        let Some((_, nearest, would_raise)) = self.refused.values().next() else { return Ok(self) };
        let cause = match self.required {
            _ if *would_raise => "a change of types or scope that could raise the caller's right needs `admin`",
            RequiredRight::May(action) => &format!("the caller may not {action:?} this").to_lowercase(),
            RequiredRight::Create => "the caller may not create this",
            RequiredRight::Upsert | RequiredRight::UpsertHistory => "the caller may not create or write this",
        };
        let ids: Vec<_> = self.refused.values().map(|(id, ..)| Quoted(id).to_string()).collect();
        Err(Denial { rule: nearest.clone(), ..Reason::NoRight.because(format!("{cause}: {}", ids.join(", "))) })
    }
}
