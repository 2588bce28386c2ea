//! An entry of the registry, and the blocks of the configuration that models read themselves.

use std::fmt;
use std::rc::Rc;
use std::str::FromStr;
use std::sync::LazyLock;

use serde::{Deserialize, Deserializer, de};

use super::{DEFAULT_MODEL, MODELS};
use crate::authz::{DynModel, Instance, Model, ModelInfo};
use crate::base::{Diagnostics, Member, Node, yaml};
use crate::identity::IssuerConfig;

static NAMES: LazyLock<Vec<&str>> = LazyLock::new(|| MODELS.iter().map(|model| model.as_str()).collect());

/// One of the policy models.
#[derive(Clone, Copy)]
pub struct ModelName {
    pub(crate) info: ModelInfo,
    pub(crate) has_settings: bool,
    /// Whether the model has a management API, whose rules a `store` keeps.
    pub stores_rules: bool,
    pub(crate) build: fn(&ModelSections, &[IssuerConfig], &mut Diagnostics) -> Rc<dyn DynModel>,
    #[cfg(feature = "tools")]
    pub(crate) tools: super::ToolsEntry,
}

/// The configuration's top-level members that name a model.
#[derive(Clone, Default)]
pub struct ModelSections(Vec<Member>);

/// A text that names no model.
#[derive(Debug, thiserror::Error)]
#[error("the models are {}", NAMES.join(", "))]
pub struct UnknownModel;

impl ModelName {
    /// Every model, the default first.
    pub const ALL: &[Self] = MODELS;

    pub(super) const fn of<M: super::Registered>() -> Self {
        Self {
            info: M::INFO,
            has_settings: size_of::<M::Settings>() > 0,
            stores_rules: size_of::<M::Records>() > 0,
            build: |sections, issuers, found| Rc::new(sections.instance::<M>(issuers, found)),
            #[cfg(feature = "tools")]
            tools: M::TOOLS,
        }
    }

    /// As it is written in `policy.model`.
    pub fn as_str(self) -> &'static str {
        self.info.name
    }
}

impl ModelSections {
    pub fn keys() -> Vec<&'static str> {
        MODELS.iter().filter(|model| model.has_settings).map(|model| model.as_str()).collect()
    }

    pub fn of(root: &Node) -> Self {
        let members = root.members().unwrap_or_default().iter();
        Self(members.filter(|member| Self::keys().contains(&&*member.key)).cloned().collect())
    }

    /// The models that have a block here.
    pub fn models(&self) -> impl Iterator<Item = ModelName> {
        self.0.iter().filter_map(|member| member.key.parse().ok())
    }

    /// Where `found` gets an error, the result serves only to look for more.
    pub(super) fn instance<M: Model>(&self, issuers: &[IssuerConfig], found: &mut Diagnostics) -> Instance<M> {
        let section = self.0.iter().find(|member| &*member.key == M::INFO.name);
        let settings = section.and_then(|member| yaml::read_part(&member.value, Some(&member.key), &[], found));
        Instance::new(M::new(settings.unwrap_or_default(), issuers))
    }
}

impl Default for ModelName {
    fn default() -> Self {
        DEFAULT_MODEL
    }
}

impl PartialEq for ModelName {
    fn eq(&self, other: &Self) -> bool {
        self.as_str() == other.as_str()
    }
}

impl fmt::Display for ModelName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

impl FromStr for ModelName {
    type Err = UnknownModel;

    fn from_str(name: &str) -> Result<Self, UnknownModel> {
        MODELS.iter().copied().find(|model| model.as_str() == name).ok_or(UnknownModel)
    }
}

impl<'de> Deserialize<'de> for ModelName {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let name = String::deserialize(from)?;
        name.parse().map_err(|_| de::Error::unknown_variant(&name, &NAMES))
    }
}
