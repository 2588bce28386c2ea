//! Reads a client's message, and judges it by the rights of whoever speaks.

use std::borrow::Cow;

use serde_json::value::RawValue;

use super::rights::{Access, Grant, Reach, View};
use crate::json::Node;
use crate::json::{self, ClientObject, JsonFault, OwnerField, Step};
use crate::model::deephub::Reference;
use crate::model::deephub::rest::{not_owner, with_roles_hint};
use crate::text::Quoted;
use crate::token::Caller;
use crate::{Denial, Reason, Rule};

/// Each subscription keeps its topic's name.
const LONGEST_TOPIC: usize = 1024;

pub(super) struct ClientMessage<'a> {
    pub action: Action,
    /// Empty for an unsubscribe.
    pub topic: String,
    params: Option<&'a RawValue>,
    payload: Option<&'a RawValue>,
}

#[derive(Clone, Copy, Eq, PartialEq)]
pub(super) enum Action {
    Subscribe,
    Unsubscribe,
    Publish,
}

/// What a subscribe's owner parameter asks for. `None` is a value that is no string.
pub(super) type WantedIds = [Option<Box<str>>];

impl<'a> ClientMessage<'a> {
    pub fn read(text: &'a [u8], depth: usize) -> Result<Self, Denial> {
        let message = json::document(text, depth).and_then(ClientObject::parse).map_err(unreadable)?;
        let [event, topic, params, payload] =
            ["event", "topic", "params", "payload"].map(|name| member(&message, name));
        let (topic, params, payload) = (topic?.and_then(string), params?.filter(|it| it.get() != "null"), payload?);
        let action = match event?.and_then(string).as_deref() {
            Some("subscribe") => Action::Subscribe,
            Some("message") => Action::Publish,
            Some("unsubscribe") => {
                return Ok(Self { action: Action::Unsubscribe, topic: String::new(), params, payload });
            }
            _ => return Err(unreadable("`event` is none of `subscribe`, `unsubscribe` and `message`")),
        };
        match topic.filter(|topic| (1..=LONGEST_TOPIC).contains(&topic.len()) && !topic.contains('/')) {
            Some(topic) => Ok(Self { action, topic, params, payload }),
            None => Err(unreadable(format_args!("`topic` must be a string of 1 to {LONGEST_TOPIC} bytes without `/`"))),
        }
    }

    pub fn token(&self) -> Result<Option<String>, Denial> {
        let not_text = || Reason::MalformedToken.because("`params.token` is not a string");
        self.parameter("token")?.map(|token| string(token).ok_or_else(not_text)).transpose()
    }

    pub fn wanted_ids(&self, access: &Access<'_>) -> Result<Box<WantedIds>, Denial> {
        let Some(name) = access.known.and_then(|topic| topic.owner_parameter.as_deref()) else { return Ok([].into()) };
        let Some(value) = self.parameter(name)?.filter(|value| value.get() != "null") else { return Ok([].into()) };
        Ok(elements(value).unwrap_or_else(|| vec![value]).into_iter().map(|id| string(id).map(Box::from)).collect())
    }

    /// Every item must be covered. A payload without items needs `_ANY`.
    pub fn check_publish(&self, access: &Access<'_>) -> Result<Rule, Denial> {
        let view = access.view();
        let mut items = self.payload.and_then(elements).unwrap_or_default().into_iter();
        let rule = check_item(access, &view, items.next())?;
        items.try_for_each(|item| check_item(access, &view, Some(item)).map(drop)).map(|()| rule)
    }

    fn parameter(&self, name: &str) -> Result<Option<&'a RawValue>, Denial> {
        let Some(params) = self.params else { return Ok(None) };
        member(&ClientObject::parse(params).map_err(|fault| unreadable_member("params", fault))?, name)
    }
}

impl Action {
    pub fn name(self) -> &'static str {
        match self {
            Self::Subscribe => "subscribe",
            Self::Unsubscribe => "unsubscribe",
            Self::Publish => "publish",
        }
    }
}

/// With no ids any READ is enough, since the events get filtered. So it is under a rule for another id.
pub(super) fn check_subscribe(access: &Access<'_>, view: &View, ids: &WantedIds) -> Result<Rule, Denial> {
    let check = |wanted: Option<Option<&str>>| {
        let id = wanted.flatten();
        let grants = access.grants(view, id.unwrap_or_default());
        let allows = |grant: &&Grant| {
            wanted.is_none() || matches!(grant.reach, Reach::Other(..)) || access.covers(grant, id, |_| None)
        };
        widest(grants.iter().filter(allows)).map(|grant| grant.rule.clone()).ok_or_else(|| refuse(access, &grants, id))
    };
    let mut ids = ids.iter().map(Option::as_deref);
    let rule = check(ids.next())?;
    ids.try_for_each(|id| check(Some(id)).map(drop)).map(|()| rule)
}

fn check_item(access: &Access<'_>, view: &View, item: Option<&RawValue>) -> Result<Rule, Denial> {
    let node = item.map(|item| Node::from_client(item.get().as_bytes()));
    let item =
        item.filter(|item| item.get().starts_with('{')).map(ClientObject::parse).transpose().map_err(unreadable)?;
    let id_in = |field| item.as_ref().map_or(Ok(None), |item| id_in(item, field));
    let id = access.known.map_or(Ok(None), |topic| id_in(&topic.owner_field))?;
    let grants = access.grants(view, id.as_deref().unwrap_or_default());
    let other_id = |field: &OwnerField| self::id_in(item.as_ref()?, field).ok()?.map(Cow::Owned);
    let grant = widest(grants.iter().filter(|grant| access.covers(grant, id.as_deref(), other_id)));
    let grant = grant.ok_or_else(|| refuse(access, &grants, id.as_deref()))?;
    if let (Reach::Own(_) | Reach::Other(..), Some(item), Some((topic, caller))) =
        (&grant.reach, node, access.known.zip(access.caller))
    {
        let checked = topic.references.iter().try_for_each(|reference| check_reference(reference, item, caller));
        checked.map_err(|denial| denial.rule(grant.rule.clone()))?;
    }
    Ok(grant.rule.clone())
}

fn check_reference(reference: &Reference, item: Node<'_>, caller: &Caller) -> Result<(), Denial> {
    let (list, mut foreign, mut is_there) = (&reference.claim_list, None, false);
    if reference.only_if_claimed && !caller.has_list(list) {
        return Ok(());
    }
    let note = &mut |id: &str| {
        is_there = true;
        foreign = foreign.take().or_else(|| (!caller.owns(list, id)).then(|| not_owner(id, list, caller)));
    };
    item.ids(&reference.field, note).map_err(unreadable)?;
    foreign.or_else(|| (reference.required && !is_there).then(|| not_owner("", list, caller))).map_or(Ok(()), Err)
}

fn widest<'g>(grants: impl Iterator<Item = &'g Grant>) -> Option<&'g Grant> {
    grants.min_by_key(|grant| !matches!(grant.reach, Reach::Any))
}

/// `grants` are those that did not cover `id`.
fn refuse(access: &Access<'_>, grants: &[Grant], id: Option<&str>) -> Denial {
    let Some(caller) = access.caller else { return Reason::NoToken.because("this message needs a token") };
    let (Some(grant), Some(topic)) = (grants.first(), access.known) else {
        let verbs: Vec<_> = access.verbs.iter().map(|verb| verb.name()).collect();
        let message = format!("none of the caller's roles may {} {}", verbs.join(" or "), Quoted(access.topic));
        let nearest = access.roles().find_map(|role| access.rule(role, id.unwrap_or_default()));
        let denial = match nearest {
            Some((rule, _)) => Reason::NoRight.because(message).rule(rule.cite()),
            None => Reason::NoRule.because(message),
        };
        return with_roles_hint(denial, caller);
    };
    let denial = match (&grant.reach, id) {
        (Reach::Other(_, list), _) => {
            Reason::NotOwner.because(format!("an item names none of the caller's {}", Quoted(list)))
        }
        (Reach::Own(Some(list)), Some(id)) if !caller.owns(list, id) => not_owner(id, list, caller),
        (_, Some(id)) => not_owner(id, &topic.claim_list, caller),
        (_, None) => {
            Reason::NotOwner.because(format!("the message names none of the caller's {}", Quoted(&topic.claim_list)))
        }
    };
    denial.rule(grant.rule.clone())
}

fn id_in(item: &ClientObject<'_>, field: &OwnerField) -> Result<Option<String>, Denial> {
    let mut value = member(item, &field.member)?;
    for step in &field.below {
        value = match (value, step) {
            (Some(array), Step::Index(index)) => elements(array).and_then(|elements| elements.get(*index).copied()),
            (Some(object), Step::Member(name)) if object.get().starts_with('{') => {
                member(&ClientObject::parse(object).map_err(unreadable)?, name)?
            }
            _ => None,
        };
    }
    Ok(value.and_then(string))
}

fn member<'a>(object: &ClientObject<'a>, name: &str) -> Result<Option<&'a RawValue>, Denial> {
    object.member(name).map_err(|fault| unreadable_member(name, fault))
}

fn string(value: &RawValue) -> Option<String> {
    json::scan::text(value.get().as_bytes()).map(Cow::into_owned)
}

fn elements(value: &RawValue) -> Option<Vec<&RawValue>> {
    serde_json::from_str(value.get()).ok()
}

fn unreadable_member(name: &str, fault: JsonFault) -> Denial {
    unreadable(format_args!("`{name}`: {fault}"))
}

fn unreadable(cause: impl std::fmt::Display) -> Denial {
    Reason::BadMessage.because(format!("the message cannot be checked: {cause}"))
}
