//! The policy models, each in a folder of its own. They share only `ngsi`.

mod deephub;
mod ishare;
mod name;
#[allow(missing_docs, reason = "only the fuzz targets see these")]
pub mod ngsi;
mod orchestra;
mod stellio;
#[cfg(feature = "tools")]
mod tools;
mod webtsm;

pub use name::{ModelName, ModelSections};
#[cfg(feature = "tools")]
pub use tools::*;

#[cfg(not(feature = "tools"))]
use crate::authz::Model as Registered;

/// The registry.
const MODELS: &[ModelName] = &[
    DEFAULT_MODEL,
    ModelName::of::<orchestra::Orchestra>(),
    ModelName::of::<webtsm::WebTsm>(),
    ModelName::of::<stellio::Stellio>(),
    ModelName::of::<ishare::Ishare>(),
];

const DEFAULT_MODEL: ModelName = ModelName::of::<deephub::DeepHub>();
