//! Who is calling: a token's claims, with roles and owned ids worked out once.

use std::collections::BTreeMap;
use std::rc::Rc;

use serde_json::{Map, Value};

use super::claims::{claim_at, id_text};
use super::malformed;
use super::roles::{RoleFinding, roles_at};
use crate::authorizer::config::ClaimRules;
use crate::jose::Key;
use crate::{Denial, Reason, Time};

#[derive(Clone)]
pub struct Caller {
    /// An integer in `sub` has become a string.
    pub claims: Map<String, Value>,
    /// Sorted, without repeats.
    pub roles: Vec<String>,
    /// Why a configured roles claim gave nothing.
    pub role_gaps: Vec<String>,
    pub lifetime: Lifetime,
    /// Each list of the ownership claim, sorted.
    owned: BTreeMap<String, Vec<Box<str>>>,
    key: Option<Rc<Key>>,
}

#[derive(Clone, Copy, Debug)]
pub struct Lifetime {
    pub not_before: Option<Time>,
    pub expires: Time,
}

impl Caller {
    /// Takes `claims` on trust: for `postern explain` and `test`, and for a model that verifies its own tokens.
    pub fn presumed(mut claims: Map<String, Value>, rules: &ClaimRules) -> Self {
        if let Some(subject) = claims.get_mut("sub")
            && let Some(text) = id_text(subject)
        {
            *subject = text.into();
        }
        let (mut roles, mut role_gaps) = (Vec::new(), Vec::new());
        for path in &rules.roles_claims {
            match roles_at(&claims, path, rules.roles_separator.as_deref()) {
                RoleFinding::Roles(found) => roles.extend(found),
                RoleFinding::Nothing(why) => role_gaps.push(why),
            }
        }
        roles.sort_unstable();
        roles.dedup();
        let lists = claim_at(&claims, &rules.ownership_claim).and_then(Value::as_object).into_iter().flatten();
        let owned = lists.filter_map(|(name, list)| {
            let mut ids: Vec<Box<str>> = list.as_array()?.iter().filter_map(id_text).map(Box::from).collect();
            ids.sort_unstable();
            Some((name.clone(), ids))
        });
        let lifetime = Lifetime::of(&claims).unwrap_or(Lifetime { not_before: None, expires: Time(f64::MAX) });
        Self { owned: owned.collect(), claims, roles, role_gaps, lifetime, key: None }
    }

    pub(super) fn verified(claims: Map<String, Value>, rules: &ClaimRules, lifetime: Lifetime, key: Rc<Key>) -> Self {
        Self { lifetime, key: Some(key), ..Self::presumed(claims, rules) }
    }

    /// This caller with further claims that the issuer has vouched for. Roles and owned ids stay.
    pub fn with_claims(&self, more: impl IntoIterator<Item = (String, Value)>) -> Self {
        let mut caller = self.clone();
        caller.claims.extend(more);
        caller
    }

    /// A top-level claim that is a string.
    pub fn text(&self, claim: &str) -> Option<&str> {
        self.claims.get(claim)?.as_str()
    }

    pub fn subject(&self) -> Option<&str> {
        self.text("sub")
    }

    pub fn issuer(&self) -> Option<&str> {
        self.text("iss")
    }

    /// The subject with its issuer, by which the memory of one caller's tokens adds up.
    pub fn qualified_subject(&self) -> String {
        [self.issuer(), self.subject()].map(Option::unwrap_or_default).join(" ")
    }

    pub fn has_same_rights(&self, other: &Self) -> bool {
        self.roles == other.roles && self.owned == other.owned
    }

    pub fn owns(&self, list: &str, id: &str) -> bool {
        self.owns_in(list)(id)
    }

    /// For asking about many ids of one list.
    pub fn owns_in<'a>(&'a self, list: &str) -> impl Fn(&str) -> bool + use<'a> {
        let ids = self.owned.get(list).map(Vec::as_slice).unwrap_or_default();
        move |id| ids.binary_search_by(|owned| (**owned).cmp(id)).is_ok()
    }

    pub fn has_list(&self, list: &str) -> bool {
        self.owned.contains_key(list)
    }

    /// Whether the issuer has stopped publishing the key that signed the token.
    pub fn key_is_withdrawn(&self) -> bool {
        self.key.as_ref().is_some_and(|key| key.is_withdrawn())
    }

    /// The bytes that this holds on to, or a little more.
    pub fn weight(&self) -> usize {
        let names = self.roles.iter().chain(&self.role_gaps).chain(self.owned.keys()).map(String::len);
        let texts = names.chain(self.owned.values().flatten().map(|id| id.len()));
        size_of::<Self>() + object_weight(&self.claims) + MAP_NODE + texts.map(|bytes| bytes + SLOT).sum::<usize>()
    }
}

impl Lifetime {
    pub fn of(claims: &Map<String, Value>) -> Result<Self, Denial> {
        let time = |name| {
            let number =
                |value: &Value| value.as_f64().ok_or_else(|| malformed(format_args!("`{name}` is not a number")));
            claims.get(name).map(|value| number(value).map(Time)).transpose()
        };
        Ok(Self { not_before: time("nbf")?, expires: time("exp")?.ok_or_else(|| malformed("it has no `exp`"))? })
    }

    pub fn check(&self, now: Time, clock_skew: f64) -> Result<(), Denial> {
        if now >= self.expires + clock_skew {
            return Err(Reason::Expired.because(format!("the token expired at {}", self.expires)));
        }
        match self.not_before.filter(|start| now + clock_skew < *start) {
            Some(start) => Err(Reason::NotYetValid.because(format!("the token is not valid before {start}"))),
            None => Ok(()),
        }
    }
}

/// A value's place in its container, with room to grow, and the allocator's share.
const SLOT: usize = 2 * size_of::<Value>();

/// A B-tree's node has eleven slots, of which as few as five may be used.
const MAP_NODE: usize = 12 * (size_of::<String>() + size_of::<Value>());

fn object_weight(object: &Map<String, Value>) -> usize {
    let members = object.iter().map(|(name, value)| name.len() + 16 + weight(value));
    MAP_NODE * object.len().div_ceil(5) + members.sum::<usize>()
}

fn weight(value: &Value) -> usize {
    match value {
        Value::String(text) => text.len() + 16,
        Value::Array(items) => SLOT + items.iter().map(|item| SLOT + weight(item)).sum::<usize>(),
        Value::Object(object) => object_weight(object),
        Value::Null | Value::Bool(_) | Value::Number(_) => 0,
    }
}
