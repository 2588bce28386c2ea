//! A permission: as it is written, and once it has been checked.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::contexts::Contexts;
use crate::base::{Quoted, uuid_of};
pub(super) use crate::models::ngsi::broker::{EntityAttributes, NO_SCOPE};
use crate::models::ngsi::is_scheme;

pub(super) const AUTHENTICATED: &str = "urn:ngsi-ld:Subject:authenticated";
pub(super) const PUBLIC: &str = "urn:ngsi-ld:Subject:public";

/// It becomes part of a key in the store.
const MAX_ID: usize = 1024;

/// Each action includes those before it.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Ord, PartialEq, PartialOrd, Serialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(rename_all = "lowercase")]
pub(super) enum Action {
    Read,
    Write,
    Admin,
    Own,
}

#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(rename = "Permission"))]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
pub(super) struct Draft {
    /// A URI that is unique in the tenant. Default: one made from the rest.
    id: Option<String>,
    #[serde(rename = "type")]
    _kind: Option<Kind>,
    target: DraftTarget,
    /// A `sub`, role or group. Default: any authenticated caller.
    pub assignee: Option<String>,
    action: Action,
    assigner: Option<String>,
    created_at: Option<String>,
    modified_at: Option<String>,
    /// Gives meaning to short names in `types`.
    #[serde(rename = "@context")]
    context: Option<OneOrMany>,
    /// Only a stored record has it.
    #[cfg_attr(feature = "tools", schemars(skip))]
    founder: Option<String>,
}

#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
enum Kind {
    Permission,
}

/// Either `id`, or at least one of `types` and `scopes`.
#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema), schemars(rename = "Target"))]
#[serde(deny_unknown_fields)]
struct DraftTarget {
    id: Option<String>,
    types: Option<OneOrMany>,
    scopes: Option<OneOrMany>,
}

#[derive(Deserialize)]
#[cfg_attr(feature = "tools", derive(schemars::JsonSchema))]
#[serde(untagged, expecting = "expected a string or a list of strings")]
enum OneOrMany {
    One(String),
    Many(Vec<String>),
}

/// It is serialized in the form in which it is stored.
#[derive(Clone, Serialize)]
#[serde(tag = "type", rename_all = "camelCase")]
pub(super) struct Permission {
    pub id: String,
    pub target: Target,
    pub assignee: String,
    pub action: Action,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub assigner: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub created_at: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified_at: Option<String>,
    /// Who got its scope by naming it first, where that is what it rests on. It then reaches no one else's entities.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub founder: Option<String>,
}

#[derive(Clone, Debug, Serialize)]
#[serde(untagged)]
pub(super) enum Target {
    Entity { id: String },
    Class(Class),
}

/// The entities that have one of `types` and one of `scopes`. An absent list asks for nothing.
#[derive(Clone, Debug, Serialize)]
pub(super) struct Class {
    /// IRIs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub types: Option<Vec<String>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scopes: Option<Vec<String>>,
}

/// Why a permission, in the policy file or in a stored record, is refused.
#[derive(Debug, thiserror::Error)]
pub(super) enum PermissionError {
    #[error(transparent)]
    Json(#[from] serde_json::Error),
    #[error("`id` must be an absolute URI of at most {MAX_ID} bytes")]
    BadId,
    #[error("the context {} is not in `contexts`, so {} has no meaning", Quoted(.url), Quoted(.name))]
    UnknownContext { url: String, name: String },
    #[error("`founder` is no member of a permission")]
    Founder,
    #[error("`assignee` is empty")]
    EmptyAssignee,
    #[error("`types` and `scopes` may not be empty")]
    EmptyList,
    #[error("the target's `id` must be an absolute URI")]
    TargetNotUri,
    #[error("a target has either `id`, or at least one of `types` and `scopes`")]
    MixedTarget,
    #[error("it has no `assignee`")]
    NoAssignee,
    #[error("every authenticated caller can get `write` at most")]
    TooMuchForAuthenticated,
    #[error("the public can get only `read`")]
    TooMuchForPublic,
    #[error("its `id` is not that of its key")]
    OtherId,
    #[error("its key names neither a permission nor a user")]
    UnknownKey,
}

impl Draft {
    /// Checks the shape, and leaves the action to [`Permission::check_action`].
    pub fn complete(self, contexts: &Contexts) -> Result<Permission, PermissionError> {
        if self.founder.is_some() {
            return Err(PermissionError::Founder);
        }
        let urls = self.context.map(OneOrMany::into_list).unwrap_or_default();
        let target = self.target.complete(contexts, &urls.iter().map(String::as_str).collect::<Vec<_>>())?;
        let assignee = self.assignee.unwrap_or_else(|| AUTHENTICATED.to_owned());
        if assignee.is_empty() {
            return Err(PermissionError::EmptyAssignee);
        }
        let id = self.id.unwrap_or_else(|| id_from(&json!([target, assignee, self.action])));
        if !is_uri(&id) || id.len() > MAX_ID {
            return Err(PermissionError::BadId);
        }
        let Self { action, assigner, created_at, modified_at, .. } = self;
        Ok(Permission { id, target, assignee, action, assigner, created_at, modified_at, founder: None })
    }
}

impl DraftTarget {
    fn complete(self, contexts: &Contexts, urls: &[&str]) -> Result<Target, PermissionError> {
        let (types, scopes) = (self.types.map(OneOrMany::into_list), self.scopes.map(OneOrMany::into_list));
        if [&types, &scopes].into_iter().flatten().any(|list| list.is_empty() || list.iter().any(String::is_empty)) {
            return Err(PermissionError::EmptyList);
        }
        match (self.id, types.is_some() || scopes.is_some()) {
            (Some(id), false) if is_uri(&id) => Ok(Target::Entity { id }),
            (Some(_), false) => Err(PermissionError::TargetNotUri),
            (None, true) => {
                let expand = |names: Vec<String>| names.iter().map(|name| contexts.expand(name, urls)).collect();
                Ok(Target::Class(Class { types: types.map(expand).transpose()?, scopes }))
            }
            _ => Err(PermissionError::MixedTarget),
        }
    }
}

impl OneOrMany {
    fn into_list(self) -> Vec<String> {
        match self {
            Self::One(text) => vec![text],
            Self::Many(list) => list,
        }
    }
}

impl Permission {
    pub fn from_record(record: &str) -> Result<Self, PermissionError> {
        let mut draft: Draft = serde_json::from_str(record)?;
        // In a record, nothing is left to a default.
        if draft.assignee.is_none() {
            return Err(PermissionError::NoAssignee);
        }
        let founder = draft.founder.take();
        let mut permission = draft.complete(&Contexts::default())?;
        permission.founder = founder.or_else(|| permission.owns_class().then(|| permission.assignee.clone()));
        permission.check_action().map(|()| permission)
    }

    pub fn check_action(&self) -> Result<(), PermissionError> {
        match self.assignee.as_str() {
            AUTHENTICATED if self.action > Action::Write => Err(PermissionError::TooMuchForAuthenticated),
            PUBLIC if self.action > Action::Read => Err(PermissionError::TooMuchForPublic),
            _ => Ok(()),
        }
    }

    /// In the store, this comes only from naming a scope first.
    pub fn owns_class(&self) -> bool {
        self.action == Action::Own && self.target.class().is_some()
    }

    /// The form in which it is shown.
    #[cfg(feature = "tools")]
    pub fn to_json(&self) -> Value {
        json!(Self { founder: None, ..self.clone() })
    }
}

impl Target {
    #[cfg(feature = "tools")]
    pub fn id(&self) -> Option<&str> {
        if let Self::Entity { id } = self { Some(id) } else { None }
    }

    pub fn class(&self) -> Option<&Class> {
        if let Self::Class(class) = self { Some(class) } else { None }
    }
}

impl Class {
    pub fn holds(&self, entity: &EntityAttributes) -> bool {
        let meets = |wanted: &Option<Vec<String>>, had: &BTreeSet<String>| {
            wanted.as_ref().is_none_or(|wanted| wanted.iter().any(|name| had.contains(name)))
        };
        meets(&self.types, &entity.types) && meets(&self.scopes, &entity.scopes)
    }

    /// Whether every entity of `other` is sure to be one of these.
    #[cfg(feature = "tools")]
    pub fn covers(&self, other: &Self) -> bool {
        let includes = |own: &Option<Vec<String>>, other: &Option<Vec<String>>| {
            let Some(own) = own else { return true };
            other.as_ref().is_some_and(|other| other.iter().all(|name| own.contains(name)))
        };
        includes(&self.types, &other.types) && includes(&self.scopes, &other.scopes)
    }
}

/// A permission's id that is always the same for one `seed`.
pub(super) fn id_from(seed: &Value) -> String {
    format!("urn:ngsi-ld:Permission:{}", uuid_of(&seed.to_string()))
}

fn is_uri(text: &str) -> bool {
    text.split_once(':').is_some_and(|(scheme, rest)| is_scheme(scheme) && !rest.is_empty())
        && !text.contains(|character: char| character.is_whitespace() || character.is_control())
}
