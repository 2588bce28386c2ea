//! The rules for one socket to the hub's topics.

use std::any::Any;
use std::ops::Range;
use std::rc::Rc;

use serde_json::json;

use super::asker::{Asked, Asker};
use super::event::Event;
use super::ledger::{Ledger, Subscription, SubscriptionId};
use super::request::{Action, ClientMessage, check_subscribe};
use super::rights::Access;
use crate::http::CleanPath;
use crate::json::{self, Item, JsonFault, Owner, OwnerField};
use crate::model::deephub::{DeepHubPolicy, Verb};
use crate::socket::{Context, Delivery, Effect, Judgement, MessageGuard, Turn, Verification};
use crate::text::Quoted;
use crate::token::Caller;
use crate::{Denial, Reason, Rule};

const NOT_AUTHORIZED: u16 = 10004;
const READ: &[Verb] = &[Verb::Read];
const PUBLISH: &[Verb] = &[Verb::Create, Verb::Update];

pub(super) struct HubGuard {
    version: &'static str,
    /// The upgrade's caller, who speaks in messages that bring no token.
    stand_in: Option<Rc<Caller>>,
    ledger: Ledger<Asker>,
}

impl HubGuard {
    pub fn new(version: &'static str, stand_in: Option<Rc<Caller>>) -> Self {
        Self { version, stand_in, ledger: Ledger::new() }
    }

    /// Counts the upgrade to `path` as a subscription.
    pub fn subscribed(mut self, policy: &DeepHubPolicy, topic: &str, path: &CleanPath) -> Self {
        let view = Access { caller: self.stand_in.as_deref(), ..reading(policy, self.version, topic) }.view();
        let asked = Asked::ByUpgrade(Rc::new(path.clone()));
        self.ledger.grant(topic.into(), Asker { caller: self.stand_in.clone(), view, asked, is_renewed: false });
        self
    }

    fn decide(
        &mut self,
        turn: Turn,
        message: &ClientMessage<'_>,
        caller: Option<&Rc<Caller>>,
        context: &Context<'_>,
    ) -> Result<Option<Rule>, Denial> {
        let limits = &context.gate.config.limits;
        let has_room = self.ledger.entries() < limits.subscriptions;
        let access =
            Access { caller: caller.map(Rc::as_ref), ..reading(policy_of(context)?, self.version, &message.topic) };
        match message.action {
            Action::Unsubscribe => {
                if has_room {
                    self.ledger.ask(turn, None, context.now)
                } else {
                    self.ledger.tell(turn, context.now)
                }
                Ok(None)
            }
            Action::Publish => {
                let access = Access { verbs: PUBLISH, ..access };
                explain(&access, "", context);
                let rule = message.check_publish(&access)?;
                self.ledger.tell(turn, context.now);
                Ok(Some(rule))
            }
            Action::Subscribe => {
                let (view, ids) = (access.view(), message.wanted_ids(&access)?);
                explain(&access, ids.first().and_then(Option::as_deref).unwrap_or_default(), context);
                let rule = check_subscribe(&access, &view, &ids)?;
                context.note(|| {
                    if view.is_unlimited() { "events pass unchanged" } else { "events are filtered item by item" }
                        .into()
                });
                let asker =
                    Asker { caller: caller.cloned(), view, asked: Asked::ByMessage(ids.into()), is_renewed: false };
                let weight = asker.weight() + self.weight();
                if !has_room || weight > limits.message_bytes {
                    let hint = "see `limits.subscriptions`; all their ids together must fit `limits.message_bytes`";
                    return Err(Reason::MessageTooLarge.because("this socket has too many subscriptions").hint(hint));
                }
                self.ledger.ask(turn, Some((message.topic.as_str().into(), asker)), context.now);
                Ok(Some(rule))
            }
        }
    }

    /// The subscriptions that a message from the hub may belong to.
    fn candidates<'a>(
        &'a self,
        topic: &'a str,
        id: Option<i64>,
    ) -> impl Iterator<Item = &'a Subscription<Asker>> + Clone {
        let live = self.ledger.subscriptions();
        // The subscription that an upgrade counts as has no id, so it takes those that no other has.
        let known = |id| live.iter().any(|live| live.id == id).then_some(id);
        let owner = id.map(|id| known(SubscriptionId::Given(id)).unwrap_or(SubscriptionId::OfUpgrade));
        live.iter().filter(move |live| owner.is_none_or(|id| live.id == id) && *live.topic == *topic)
    }

    fn filter(
        &self,
        text: &[u8],
        topic: &str,
        id: Option<i64>,
        payload: Option<Range<usize>>,
        context: &Context<'_>,
    ) -> Delivery {
        let candidates = self.candidates(topic, id);
        if candidates.clone().any(|live| live.askers.iter().all(|asker| asker.view.is_unlimited())) {
            return Delivery::Unchanged;
        }
        let (Ok(policy), Some(_)) = (policy_of(context), candidates.clone().next()) else { return Delivery::Dropped };
        let access = reading(policy, self.version, topic);
        let may_read = |id: Option<&str>, item: Option<&Item<'_>>| {
            candidates.clone().any(|live| live.askers.iter().all(|asker| asker.may_read(access, id, item)))
        };
        let unread = || if may_read(None, None) { Delivery::Unchanged } else { Delivery::Dropped };
        let (Some(field), Some(payload)) = (access.known.map(|topic| &topic.owner_field), payload) else {
            return unread();
        };
        let keep = &mut |item: &Item<'_>| match item.owner() {
            Owner::Id(id) => may_read(Some(&id), Some(item)),
            Owner::Missing => may_read(None, Some(item)),
            Owner::Ambiguous => false,
        };
        match rewrite(text, payload, field, keep, context) {
            Ok(delivery) => delivery,
            Err(JsonFault::UnknownShape) => unread(),
            Err(_) => Delivery::Dropped,
        }
    }
}

impl MessageGuard for HubGuard {
    fn judge(&mut self, turn: Turn, text: &[u8], context: &mut Context<'_>) -> Option<Judgement> {
        let message = match ClientMessage::read(text, context.gate.config.limits.json_depth) {
            Ok(message) => message,
            Err(denial) => {
                return Some(Judgement { action: "message", topic: None, caller: None, verdict: Err(denial) });
            }
        };
        let brought: Option<Verification> = match message.token().transpose() {
            Some(Ok(token)) => Some(context.verify(token)?),
            Some(Err(denial)) => Some(Err(denial)),
            None => None,
        };
        let stand_in = || self.stand_in.clone().map(|caller| context.check_valid(&caller).map(|()| caller));
        let speaker = brought.clone().or_else(stand_in).transpose();
        let caller = speaker.as_ref().ok().cloned().flatten();
        let verdict = match speaker {
            Err(denial) if message.action != Action::Unsubscribe => Err(denial),
            _ => self.decide(turn, &message, caller.as_ref(), context),
        };
        let verdict = verdict.map(|rule| {
            let renew = |newer| self.ledger.askers().fold(false, |any, (_, asker)| asker.renew(&newer) | any);
            let renews = brought.and_then(Result::ok).is_some_and(renew);
            (rule, Effect { is_answered: message.action != Action::Publish, renews })
        });
        let topic = Some(message.topic).filter(|topic| !topic.is_empty());
        Some(Judgement { action: message.action.name(), topic, caller, verdict })
    }

    fn refusal(&self, denial: &Denial) -> String {
        json!({ "event": "error", "code": NOT_AUTHORIZED, "description": denial.message }).to_string()
    }

    fn deliver(&mut self, text: &[u8], context: &Context<'_>) -> Delivery {
        let answered = match Event::read(text, context.gate.config.limits.json_depth) {
            Some(Event::Message { topic, id, payload }) => return self.filter(text, &topic, id, payload, context),
            Some(Event::Subscribed { topic, id }) => self.ledger.subscribed(topic.as_deref().unwrap_or_default(), id),
            Some(Event::Unsubscribed { id }) => self.ledger.unsubscribed(id),
            Some(Event::Error { code }) => self.ledger.failed(code),
            None => return Delivery::Dropped,
        };
        answered.map_or(Delivery::Unchanged, Delivery::Answer)
    }

    fn oldest_unanswered(&self) -> Option<Turn> {
        self.ledger.oldest_awaited()
    }

    fn weight(&mut self) -> usize {
        self.ledger.askers().map(|(topic, asker)| topic.len() + asker.weight()).sum()
    }

    fn review(&mut self, context: &Context<'_>, policy_is_new: bool) -> Result<(), Denial> {
        self.ledger.expire(context.now);
        self.ledger.askers().try_for_each(|(topic, asker)| {
            if policy_is_new || asker.is_renewed {
                asker.rejudge(reading(policy_of(context)?, self.version, topic), context)?;
            }
            asker.caller.iter().try_for_each(|caller| context.check_alive(caller))
        })
    }
}

/// A guest's reading of `topic`.
fn reading<'a>(policy: &'a DeepHubPolicy, version: &'a str, topic: &'a str) -> Access<'a> {
    Access { policy, version, topic, known: policy.endpoints.topics.find(topic), caller: None, verbs: READ }
}

fn policy_of<'a>(context: &Context<'a>) -> Result<&'a DeepHubPolicy, Denial> {
    let policy: &dyn Any = context.policy();
    policy.downcast_ref().ok_or_else(|| Reason::PolicyUnavailable.because("the policy in force is another model's"))
}

/// The message with only the kept items in its payload.
fn rewrite(
    text: &[u8],
    payload: Range<usize>,
    field: &OwnerField,
    keep: &mut dyn FnMut(&Item<'_>) -> bool,
    context: &Context<'_>,
) -> Result<Delivery, JsonFault> {
    let part = |start, end| json::scan::span(text, start, end);
    let mut rewritten = Vec::with_capacity(text.len());
    rewritten.extend_from_slice(part(0, payload.start));
    let depth = context.gate.config.limits.json_depth;
    let tally = json::filter_whole(part(payload.start, payload.end), field, depth, keep, &mut rewritten)?;
    rewritten.extend_from_slice(part(payload.end, text.len()));
    if tally.removed > 0 {
        context.gate.platform.count("sockets.items_removed", tally.removed);
    }
    Ok(match tally.kept {
        0 => Delivery::Dropped,
        // The filter only ever takes bytes out.
        _ if rewritten.len() == text.len() => Delivery::Unchanged,
        _ => Delivery::Rewritten(rewritten),
    })
}

fn explain(access: &Access<'_>, id: &str, context: &Context<'_>) {
    for role in access.roles() {
        context.note(|| match access.rule(role, id) {
            Some((rule, _)) => {
                format!(
                    "role {}: {} on line {} has {}",
                    Quoted(&role.name),
                    rule.pattern.text(),
                    rule.place.line,
                    rule.rights
                )
            }
            None => format!("role {}: no path matches the topic {}", Quoted(&role.name), Quoted(access.topic)),
        });
    }
}
